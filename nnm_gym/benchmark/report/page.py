"""HTML: the report, which needs no other file and no script, and the site's leaderboard."""

import base64
from collections.abc import Sequence
from typing import Any

from jinja2 import DictLoader, Environment

import nnm_gym.benchmark.report.tables as tables
from nnm_gym.benchmark.entries import Entry
from nnm_gym.benchmark.summary import Summary
from nnm_gym.support.files import MARK

HEAD = f"<!doctype html>\n<!-- {MARK} -->"

_TABLES = """{% for table in tables %}
<h2>{{ table.title }}</h2>
<p>{{ table.note }}</p>
<div class="scores"><table>
<thead><tr>{% for text in table.header %}<th>{{ text }}</th>{% endfor %}</tr></thead>
{% for row in table.rows %}<tr>
{% if row[1:] %}{% for text in row %}<td>{{ text }}</td>{% endfor %}
{% else %}<td class="group" colspan="{{ table.header | length }}">{{ row[0] }}</td>{% endif %}
</tr>{% endfor %}
</table></div>
{% endfor %}"""
_OVERVIEW = """{% include "tables" %}
<ul>{% for line in remarks %}<li>{{ line }}</li>{% endfor %}</ul>"""
_LEADERBOARD = """{% include "tables" %}
<h2>The entries</h2>
<ul>{% for x in entries | sort(attribute="name") %}
<li><b>{{ x.name }}</b>, with {{ x.versions["nnm-gym"] }}: {{ x.description }}
{% if x.link %}<a href="{{ x.link }}" rel="nofollow ugc">{{ x.link }}</a>{% endif %}</li>
{% endfor %}</ul>"""
_REPORT = """
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>nnm-gym benchmark</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin: 2.2rem 0 0.2rem; }
p, li { color: #4a5568; }
.scores { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; }
th, td { padding: 0.3rem 0.6rem; text-align: right; border-bottom: 1px solid #e2e8f0; }
td { white-space: nowrap; }
th { border-bottom: 2px solid #1c2430; vertical-align: bottom; overflow-wrap: normal; }
tr > :first-child { text-align: left; position: sticky; left: 0; background: #fff; }
td.group { background: #eef2f7; font-style: italic; }
img { width: 100%; max-width: 32rem; }
img[class^="robustness"], img.trajectories { max-width: 50rem; }
</style>
<h1>WeakDoublePendulum-v0</h1>
<p>The {{ settings.suite }} suite, on the {{ settings.backend }} back end, with
{{ settings.versions.items() | map("join", " ") | join(", ") }}.</p>
{% include "overview" %}
{% for picture, svg in pictures %}
<h2>{{ picture.title }}</h2>
<p>{{ picture.caption }}</p>
<img class="{{ picture.name }}" alt="{{ picture.title }}" src="data:image/svg+xml;base64,{{ svg }}">
{% endfor %}
{% with tables = details %}{% include "tables" %}{% endwith %}
</html>"""
_PAGES = Environment(loader=DictLoader({"tables": _TABLES, "overview": _OVERVIEW}), autoescape=True)


def html_overview(results: Summary, template: str = _OVERVIEW, **more: Any) -> str:
    """The main tables and the remarks, as part of a page."""
    shown = {"tables": tables.overview(results), "remarks": tables.remarks(results)}
    return _PAGES.from_string(template).render(shown | more)


def html_report(results: Summary, pictures: Sequence[tuple[Any, bytes]]) -> str:
    """Return the page. `pictures` pairs each figure with its SVG."""
    encoded = [(picture, base64.b64encode(svg).decode()) for picture, svg in pictures]
    more = {"settings": results.settings, "details": tables.details(results), "pictures": encoded}
    return HEAD + html_overview(results, _REPORT, **more)


def html_leaderboard(entries: Sequence[Entry]) -> str:
    """The scores, and then each entry's points on each rung and its description."""
    shown = [*tables.leaderboard(entries), tables.rung_points([x.standing for x in entries])]
    return _PAGES.from_string(_LEADERBOARD).render(tables=shown, entries=entries)
