"""Write video to disk frame by frame, because a long episode would not fit in memory."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import imageio_ffmpeg

from nnm_gym.support.checks import one_of
from nnm_gym.support.files import atomic, require_writable

_H264 = {"codec": "libx264", "quality": 6}
_GIF_PALETTE = "split[a][b];[a]palettegen=stats_mode=single[p];[b][p]paletteuse=new=1:dither=none"
_FORMATS: dict[str, dict[str, Any]] = {
    ".mp4": _H264,
    ".mov": _H264,
    ".mkv": _H264,
    ".webm": {"codec": "libvpx-vp9", "quality": None},
    ".gif": {"codec": "gif", "pix_fmt_out": "pal8", "output_params": ["-vf", _GIF_PALETTE]},
}


def require_video_path(path: Path) -> None:
    one_of("video format", path.suffix.lower(), _FORMATS)
    require_writable(path)


@contextmanager
def video_writer(path: Path, size: int, fps: float) -> Iterator[Callable[[Any], None]]:
    """Yields a function that writes square RGB frames. The file appears only if no error occurs."""
    with atomic(path) as scratch:
        options = _FORMATS[path.suffix.lower()]
        with closing(
            imageio_ffmpeg.write_frames(scratch, (size, size), fps=fps, **options)
        ) as pipe:
            pipe.send(None)
            yield pipe.send
