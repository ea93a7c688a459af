"""Time calls, and give each timing of a table as the median and the range of several runs."""

import os
import platform
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

RUNS = 5  # of each timed table
LEAST_TIME = 0.25  # s, for which a call is repeated in each run

Step = Callable[[], object]


class Timing(NamedTuple):
    """One run's value for a cell of a table."""

    value: float
    unit: str = ""


Table = tuple[list[str], list[list[Any]]]  # its header, and its rows


def rounded(value: float) -> str:
    """To three digits."""
    return f"{float(f'{value:.3g}'):,.10g}"


def over_runs(measure: Callable[[], Table]) -> Table:
    """The table, with the median and the range of each timing."""

    def cell(*runs: Any) -> Any:
        if not isinstance(runs[0], Timing):
            return runs[0]
        low, median, high = map(rounded, np.percentile([x.value for x in runs], [0, 50, 100]))
        return f"{median}{runs[0].unit}" + (f" ({low}–{high})" if low != high else "")

    headers, bodies = zip(*(measure() for _ in range(RUNS)), strict=True)
    return headers[0], [list(map(cell, *rows)) for rows in zip(*bodies, strict=True)]


def processor() -> str:
    info = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    fields = dict(re.findall(r"^(.+?)\s*: (.*)$", info, re.MULTILINE))
    name = fields.get("model name", platform.processor())
    if fields:
        megahertz = float(fields["cpu MHz"])
        name += f" (family {fields['cpu family']}, model {fields['model']}, {megahertz:.0f} MHz)"
    return f"The processor is an {name}, with {os.cpu_count()} logical cores.\n"


def seconds(*steps: Step) -> list[float]:
    """The time of one call of each."""
    times = []
    for step in steps:
        calls, began = 0, time.perf_counter()
        while not calls or time.perf_counter() - began < LEAST_TIME:
            step()
            calls += 1
        times.append((time.perf_counter() - began) / calls)
    return times
