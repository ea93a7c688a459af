"""`nnm-gym play`, and episodes in a notebook."""

import os
import shutil
import subprocess
import sys

import pytest

from nnm_gym import recording

# The window gets its keys from a thread, as from a player, and is closed after one episode.
PLAYER = """
import glfw, mujoco.viewer, sys
from nnm_gym.cli import main
launch = mujoco.viewer.launch_passive
def launch_and_play(model, data, key_callback, **options):
    viewer = launch(model, data, key_callback=key_callback, **options)
    sync, set_texts, shown = viewer.sync, viewer.set_texts, []
    def noting(texts):
        shown.append(texts[0][3].split("\\n"))
        set_texts(texts)
    def syncing():
        sync()
        if len(shown) == 1:
            key_callback(glfw.KEY_RIGHT), key_callback(glfw.KEY_DOWN)
        if len(shown) == 8:
            print(*shown[-1], sep="|")
            viewer.close()
    viewer.sync, viewer.set_texts = syncing, noting
    return viewer
mujoco.viewer.launch_passive = launch_and_play
sys.exit(main(["play"]))
"""


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="it needs a virtual screen")
def test_the_keys_drive_the_motors_and_the_record_is_shown():
    env = {key: value for key, value in os.environ.items() if key != "MUJOCO_GL"}
    command = ["xvfb-run", "-a", sys.executable, "-c", PLAYER]
    printed = subprocess.check_output(command, env=env, text=True, timeout=200)
    assert "|+0.500 Nm|-0.500 Nm|not yet|2.56 s" in printed
    assert "Not upright. The record is 2.56 s." in printed


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_it_names_the_video():
    env = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    command = [sys.executable, "-m", "nnm_gym", "play"]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=200)
    assert done.returncode == 2 and "run --video" in done.stderr


def test_a_notebook_shows_an_episode_inline():
    clip = recording.watch("mpc", torque_limit=4, time_limit=0.3)
    assert clip.plot.startswith(b"\x89PNG") and b"ftyp" in clip.video[:12]
    assert "<video" in clip._repr_html_() and "<img" in clip._repr_html_()
