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


def test_without_a_display_it_names_the_video(cli, monkeypatch):
    monkeypatch.setattr("glfw.init", lambda: False)
    assert "run --video" in cli("play", code=2).err


def test_a_notebook_shows_an_episode_inline():
    clip = recording.watch("energy", torque_limit=4, time_limit=0.3)
    assert clip.plot.startswith(b"\x89PNG") and b"ftyp" in clip.video[:12]
    assert "<video" in clip._repr_html_() and "<img" in clip._repr_html_()


def test_a_notebook_without_opengl_still_gets_the_plot(monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "disable")
    with pytest.warns(UserWarning, match="there is no video"):
        clip = recording.watch("zero", time_limit=0.1)
    assert clip.video is None and clip.plot.startswith(b"\x89PNG")
