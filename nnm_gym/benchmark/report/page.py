"""The report: one HTML page that needs no other file, no network and no script."""

import base64
from collections.abc import Sequence
from html import escape

from nnm_gym.benchmark.report.figures import Picture
from nnm_gym.benchmark.report.tables import details, training_seeds
from nnm_gym.benchmark.report.writing import html_overview
from nnm_gym.benchmark.summary import Summary
from nnm_gym.support.table import Table, html_heading

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: clamp(1.3rem, 5vw, 2rem); }
h2 { margin: 2.2rem 0 0.2rem; }
p, li { color: #4a5568; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; }
th, td { padding: 0.3rem 0.6rem; text-align: right; border-bottom: 1px solid #e2e8f0; }
td { white-space: nowrap; }
th { border-bottom: 2px solid #1c2430; vertical-align: bottom; overflow-wrap: normal; }
tr > :first-child { text-align: left; font-weight: 600;
                    position: sticky; left: 0; background: #fff; }
td.group { background: #eef2f7; font-style: italic; }
img { width: 100%; min-width: 32rem; max-width: 50rem; }
img[class^="times"], img[class^="costs"] { min-width: 0; max-width: 32rem; }
"""


def html_report(results: Summary, pictures: Sequence[tuple[Picture, bytes]]) -> str:
    """Return the page. `pictures` pairs each figure with its SVG."""
    settings = results.settings
    versions = ", ".join(f"{name} {version}" for name, version in settings.versions.items())
    parts = [
        "<h1>WeakDoublePendulum-v0</h1>",
        f"<p>The {escape(settings.suite)} suite, on the {escape(settings.backend)} back end, "
        f"with {escape(versions)}.</p>",
        html_overview(results),
        *(_picture(*each) for each in pictures),
        *map(Table.html, (details(results), *training_seeds(results))),
    ]
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>nnm-gym benchmark</title>\n<style>{_CSS}</style>\n"
        + "\n".join(parts)
        + "\n</html>\n"
    )


def _picture(picture: Picture, svg: bytes) -> str:
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    image = f'<img class="{picture.name}" alt="{escape(picture.title)}" src="{source}">'
    return f'{html_heading(picture.title, picture.caption)}<div class="scroll">{image}</div>'
