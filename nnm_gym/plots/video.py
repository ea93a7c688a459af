"""Write video to disk frame by frame, because a long episode would not fit in memory."""

import tempfile
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import imageio_ffmpeg

from nnm_gym.support.checks import one_of
from nnm_gym.support.files import MARK, is_marked, replacing, require_own

_MARKED = ["-metadata", f"comment={MARK}"]
_H264 = {"codec": "libx264", "quality": 6, "output_params": _MARKED}
_GIF_PALETTE = "split[a][b];[a]palettegen=stats_mode=single[p];[b][p]paletteuse=new=1:dither=none"
_FORMATS: dict[str, dict[str, Any]] = {
    ".mp4": _H264,
    ".mov": _H264,
    ".mkv": _H264,
    ".webm": {"codec": "libvpx-vp9", "quality": None, "output_params": _MARKED},
    ".gif": {"codec": "gif", "pix_fmt_out": "pal8", "output_params": ["-vf", _GIF_PALETTE]},
}
# FFmpeg writes no comments in a GIF. This is GIF89a's comment block, which may precede the trailer.
_GIF_COMMENT = b"\x21\xfe" + bytes([len(MARK)]) + MARK.encode() + b"\x00"


def require_video_path(path: Path) -> None:
    """Raise unless `path` has a known format, and is free or holds a video of ours."""
    one_of("video format", path.suffix.lower(), _FORMATS)
    require_own(path, is_marked)


def write_video(path: Path, frames: Iterable[Any], size: int, fps: float) -> None:
    """Write square RGB frames as a video that is marked as ours."""
    suffix = path.suffix.lower()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, f"video{suffix}")
        pipe = imageio_ffmpeg.write_frames(scratch, (size, size), fps=fps, **_FORMATS[suffix])
        with closing(pipe):
            pipe.send(None)
            for frame in frames:
                pipe.send(frame)
        video = scratch.read_bytes()
    with replacing(path) as file:
        file.write(video[:-1] + _GIF_COMMENT + video[-1:] if suffix == ".gif" else video)
