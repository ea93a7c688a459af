"""Pictures and videos carry our mark, and only marked ones may be replaced."""

from pathlib import Path

import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image

from nnm_gym.plots.style import require_picture_path, require_video_path, save, styled, write_video


def assert_only_ours_is_replaced(path, require):
    require(path)
    path.write_bytes(path.read_bytes().replace(b"nnm-gym", b"someone"))
    with pytest.raises(ValueError, match="not a file that this command wrote"):
        require(path)


@pytest.mark.parametrize("suffix", [".png", ".PDF", ".svg", ".eps", ".jpg"])
def test_a_picture(suffix):
    with styled(1, 1) as figure:
        save(figure, path := Path(f"a{suffix}"))
    assert_only_ours_is_replaced(path, require_picture_path)


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm", ".gif"])
def test_a_video(suffix):
    frames = [np.full((16, 16, 3), shade, np.uint8) for shade in (0, 99, 200)]
    write_video(path := Path(f"a{suffix}"), frames, 16, 25)
    assert imageio_ffmpeg.count_frames_and_secs(path)[0] == 3
    if suffix == ".gif":
        with Image.open(path) as gif:
            assert gif.n_frames == 3
    assert_only_ours_is_replaced(path, require_video_path)
