"""A progress bar on standard error, for long computations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

Report: TypeAlias = Callable[[float], None]  # is called with the fraction done, from 0 to 1


def silent(done: float) -> None:
    """A progress callback that does nothing."""


@contextmanager
def progress_bar(description: str) -> Iterator[Report]:
    """Yield a callback that draws a bar on a terminal, and otherwise prints a line every 10%."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        label = TextColumn("{task.description}", markup=False)
        columns = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        with Progress(*columns, console=console, transient=True) as progress:
            task = progress.add_task(description, total=1)
            yield lambda done: progress.update(task, completed=done)
        return

    tenths = -1

    def report(done: float) -> None:
        nonlocal tenths
        if int(done * 10) > tenths:
            tenths = int(done * 10)
            console.out(f"{description}: {tenths * 10}%", highlight=False)

    yield report
