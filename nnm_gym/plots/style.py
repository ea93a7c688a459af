"""What the figures share: their look, and how they are saved."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from nnm_gym.support.checks import one_of
from nnm_gym.support.files import MARK, is_marked, replacing, require_own

JOINT_COLOURS = ("#1f77b4", "#f28e1c")  # the colours of the rendered links
MODE_COLOURS = {1: "#1f77b4", 2: "#d62728"}

_STYLE: Any = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.hashsalt": "nnm-gym",
    "text.parse_math": False,  # an agent's name may hold dollar signs
}
# Each format's way to hold the mark. Without a date, the same figure gives the same bytes.
_FORMATS: dict[str, dict[str, Any]] = {
    ".png": {"metadata": {"Software": MARK}},
    ".pdf": {"metadata": {"Creator": MARK, "CreationDate": None}},
    ".svg": {"metadata": {"Creator": MARK, "Date": None}},
    ".eps": {"metadata": {"Creator": MARK}},
    ".jpg": {"pil_kwargs": {"comment": MARK}},
    ".jpeg": {"pil_kwargs": {"comment": MARK}},
}


class _Figure(Figure):
    """A figure that a notebook can show without pyplot, which would show it a second time."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=130)
        return picture.getvalue()


@contextmanager
def styled(width: float, height: float, font_size: float = 9.5) -> Iterator[Figure]:
    """A figure of this size in inches, to be filled within the block."""
    with matplotlib.rc_context(_STYLE | {"font.size": font_size}):
        yield _Figure((width, height), layout="constrained")


def require_picture_path(path: Path) -> None:
    """Raise unless `path` has a known format, and is free or holds a picture of ours."""
    one_of("picture format", path.suffix.lower(), _FORMATS)
    require_own(path, is_marked)


def save(figure: Figure, path: Path, dpi: int = 130) -> None:
    """Save a figure, marked as ours. Commands call `require_picture_path` before they start."""
    suffix = path.suffix.lower()
    with replacing(path) as file, matplotlib.rc_context(_STYLE):
        figure.savefig(file, format=suffix[1:], dpi=dpi, **_FORMATS[suffix])
