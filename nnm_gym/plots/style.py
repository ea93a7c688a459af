"""The look of the figures, and how figures and videos are saved."""

import io
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import imageio_ffmpeg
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
_PICTURES: dict[str, dict[str, Any]] = {
    ".png": {"metadata": {"Software": MARK}},
    ".pdf": {"metadata": {"Creator": MARK, "CreationDate": None}},
    ".svg": {"metadata": {"Creator": MARK, "Date": None}},
    ".eps": {"metadata": {"Creator": MARK}},
    ".jpg": {"pil_kwargs": {"comment": MARK}},
    ".jpeg": {"pil_kwargs": {"comment": MARK}},
}
_MARKED = ["-metadata", f"comment={MARK}"]
_H264 = {"codec": "libx264", "quality": 6, "output_params": _MARKED}
_GIF_PALETTE = "split[a][b];[a]palettegen=stats_mode=single[p];[b][p]paletteuse=new=1:dither=none"
_VIDEOS: dict[str, dict[str, Any]] = {
    ".mp4": _H264,
    ".mov": _H264,
    ".mkv": _H264,
    ".webm": {"codec": "libvpx-vp9", "quality": None, "output_params": _MARKED},
    ".gif": {"codec": "gif", "pix_fmt_out": "pal8", "output_params": ["-vf", _GIF_PALETTE]},
}
# FFmpeg writes no comments in a GIF. This is GIF89a's comment block, which may precede the trailer.
_GIF_COMMENT = b"\x21\xfe" + bytes([len(MARK)]) + MARK.encode() + b"\x00"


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
    one_of("picture format", path.suffix.lower(), _PICTURES)
    require_own(path, is_marked)


def save(figure: Figure, path: Path, dpi: int = 130) -> None:
    """Save a figure, marked as ours. Commands call `require_picture_path` before they start."""
    suffix = path.suffix.lower()
    with replacing(path) as file, matplotlib.rc_context(_STYLE):
        figure.savefig(file, format=suffix[1:], dpi=dpi, **_PICTURES[suffix])


def require_video_path(path: Path) -> None:
    """Raise unless `path` has a known format, and is free or holds a video of ours."""
    one_of("video format", path.suffix.lower(), _VIDEOS)
    require_own(path, is_marked)


def write_video(path: Path, frames: Iterable[Any], size: int, fps: float) -> None:
    """Write square RGB frames one by one, since all would not fit in memory, and mark the file."""
    suffix = path.suffix.lower()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, f"video{suffix}")
        options = _VIDEOS[suffix] | {"fps": fps, "ffmpeg_log_level": "error"}
        with closing(imageio_ffmpeg.write_frames(scratch, (size, size), **options)) as pipe:
            pipe.send(None)
            for frame in frames:
                pipe.send(frame)
        video = scratch.read_bytes()
    with replacing(path) as file:
        file.write(video[:-1] + _GIF_COMMENT + video[-1:] if suffix == ".gif" else video)
