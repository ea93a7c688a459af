"""The report: one HTML page that needs no other file, no network and no script."""

import base64
import io
import math
from collections import defaultdict
from collections.abc import Iterator
from html import escape
from itertools import chain

from matplotlib.figure import Figure

from nnm_gym.benchmark.conditions import DISTURBANCES
from nnm_gym.benchmark.report.tables import (
    Table,
    boards,
    details,
    has_sweeps,
    overview,
    ranking,
    remarks,
)
from nnm_gym.benchmark.summary import Summary, cells_on
from nnm_gym.plots.comparison import Curve, panels, time_against_limit, time_by_name
from nnm_gym.support.spelling import limit_text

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
"""


def html_report(results: Summary) -> str:
    settings = results.settings
    versions = ", ".join(f"{name} {version}" for name, version in settings.versions.items())
    parts = [
        "<h1>WeakDoublePendulum-v0</h1>",
        f"<p>The {escape(settings.suite)} suite, on the {escape(settings.backend)} back end, "
        f"with {escape(versions)}.</p>",
        *map(_table, overview(results)),
        f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in remarks(results))}</ul>",
        *(_picture(*each) for each in figures(results)),
        _table(details(results)),
    ]
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>nnm-gym benchmark</title>\n<style>{_CSS}</style>\n"
        + "\n".join(parts)
        + "\n</html>\n"
    )


def figures(results: Summary) -> Iterator[tuple[str, str, Figure]]:
    """The title, the caption and the picture of each figure that these results allow."""
    start = results.settings.conditions[0].task.start
    names = list(map(results.title, results.settings.rows))
    for robot in (robot for each, robot in boards(results) if each == start):
        caption = (
            f"From {start}, with 95% intervals. A median that is a failure has no point, and an "
            "interval that includes failure runs off the top."
        )
        curves, suffix = _times(results, start, robot), f", {robot}" if robot else ""
        if len({x for curve in curves.values() for x in curve.x}) > 1:
            caption += " An unequal pair of motors stands at its mean."
            yield f"Time against torque limit{suffix}", caption, time_against_limit(names, curves)
        elif curves:
            yield f"Swing-up time{suffix}", caption, time_by_name(names, curves)

    if has_sweeps(results):
        sweeps: dict[str, dict[str, Curve]] = defaultdict(dict)
        limit = results.settings.conditions[0].task.torque_limit
        for disturbance, sweep in DISTURBANCES.items():
            for name in results.settings.rows:
                cells = results.select(name, start, disturbance)
                if cells := [each for each in cells if each.condition.task.torque_limit == limit]:
                    sizes = [cell.condition.size for cell in cells]
                    rates = [100 * cell.success.value for cell in cells]
                    sweeps[f"{disturbance}, {sweep.unit}"][results.title(name)] = Curve(
                        sizes, rates
                    )
        caption = (
            f"At {limit_text(limit)} N·m. The controllers keep the nominal model. The curves are "
            "shifted a little sideways, so that all show."
        )
        yield "Robustness", caption, panels(names, sweeps, "success, %", sweeps=True)

    climbs: dict[str, dict[str, Curve]] = defaultdict(dict)
    for cell in results.cells:
        task, trace = cell.condition.task, results.traces.get((cell.controller, cell.condition))
        if trace and task.start == start:
            label = f"time at {limit_text(task.torque_limit)} N·m, s"
            climbs[label][results.title(cell.controller)] = Curve(trace["time"], trace["energy"])
    if climbs:
        caption = "The energy in the episode of seed 0, until a little after the swing-up."
        yield "Sample trajectories", caption, panels(names, climbs, "energy, J", sweeps=False)


def _times(results: Summary, start: str, robot: str) -> dict[str, Curve]:
    curves = {}
    for name in chain(*ranking(results, start, robot).values()):
        cells = cells_on(results, name, start, robot)
        limits = [sum(cell.condition.task.torque_limit) / (1 if robot else 2) for cell in cells]
        times = [cell.swing_up_time for cell in cells]
        if any(math.isfinite(time.value) for time in times):
            curves[results.title(name)] = Curve(limits, *zip(*times, strict=True))
    return curves


def _table(table: Table) -> str:
    header = "".join(f"<th>{escape(text)}</th>" for text in table.header)
    rows = (
        "".join(f"<td>{escape(text)}</td>" for text in row)
        if row[1:]
        else f'<td class="group" colspan="{len(table.header)}">{escape(row[0])}</td>'
        for row in table.rows
    )
    body = "\n".join(f"<tr>{row}</tr>" for row in (header, *rows))
    return f'{_heading(table.title, table.note)}<div class="scroll"><table>\n{body}\n</table></div>'


def _picture(title: str, caption: str, figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    image = f'<img alt="{escape(title)}" src="{source}">'
    return f'{_heading(title, caption)}<div class="scroll">{image}</div>'


def _heading(title: str, note: str) -> str:
    return f"<h2>{escape(title)}</h2>\n<p>{escape(note)}</p>\n"
