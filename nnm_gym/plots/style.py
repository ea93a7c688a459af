"""What the figures share: their look, and how they are saved."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from nnm_gym.support.checks import one_of
from nnm_gym.support.files import atomic, require_writable

JOINT_COLOURS = ("#1f77b4", "#f28e1c")  # as the links are drawn
MODE_COLOURS = {1: "#1f77b4", 2: "#d62728"}

_STYLE: Any = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "font.size": 9.5,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "svg.hashsalt": "nnm-gym",
    "text.parse_math": False,  # an agent's name may hold dollar signs
}


@contextmanager
def styled(width: float, height: float) -> Iterator[Figure]:
    """A figure of this size in inches, to be filled within the block."""
    with matplotlib.rc_context(_STYLE):
        yield Figure((width, height), layout="constrained")


def require_picture_path(path: Path) -> None:
    formats = [f".{name}" for name in FigureCanvasBase.get_supported_filetypes()]
    one_of("picture format", path.suffix.lower(), formats)
    require_writable(path)


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=130)
