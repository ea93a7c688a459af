import copy
import os
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import make, make_vec, python

from nnm_gym import Pendulum

ENV = "import gymnasium as gym, nnm_gym\nenv = gym.make(nnm_gym.ENV_ID, render_mode={!r})\n"


def frame(env, state=(1, 1, 0, 0), action=(0, 0)):
    env.reset(options={"state": state})
    env.step(action)
    return env.render()


def red(picture):
    return np.sum((picture[..., 0] > 200) & (picture[..., 1] < 120))


def test_the_picture_shows_torques_the_goal_and_the_proportions():
    with make(render_mode="rgb_array") as env:
        plain = frame(env)
        assert (plain.shape, plain.dtype) == ((480, 480, 3), np.uint8)
        assert red(plain) == 0 < red(frame(env, action=(0.3, 0))) < red(frame(env, action=(1, 1)))
        assert frame(env, (3.05, 0, 0, 0))[60, 240, 1] > plain[60, 240, 1] + 50
    with make(render_mode="rgb_array", pendulum=Pendulum(length=(0.8, 0.2))) as env:
        assert (frame(env) != plain).any(axis=2).sum() > 1000


def test_closing_or_copying_one_env_leaves_the_others_frames():
    first, second = make(render_mode="rgb_array"), make(render_mode="rgb_array")
    expected = frame(first)
    assert (frame(second) == expected).all()
    third = copy.deepcopy(first)
    first.close()
    assert (second.render() == expected).all()
    assert (third.render() == expected).all()


def test_a_vector_env_draws_each_sub_env():
    env = make_vec(2, render_mode="rgb_array")
    frames = frame(env, [[1, 1, 0, 0], [2, 0, 0, 0]], np.zeros((2, 2)))
    assert (frames[0] == frame(make(render_mode="rgb_array"))).all()
    assert (frames[0] != frames[1]).any()
    assert np.array_equal(env.call("render"), frames)


def test_headless_rendering_needs_no_setting_and_a_fork_is_told_to_spawn():
    script = ENV.format("rgb_array") + (
        "import os, signal, weakref; weakref.finalize(int, int)\n"
        "env.reset(); print(env.render().std() > 5, flush=True)\n"
        "if os.fork() == 0:\n"
        "    signal.alarm(60)\n"
        "    try: env.render()\n"
        "    except OSError as error: env.close(); print(error, flush=True)\n"
        "    os._exit(0)\n"
        "os.wait()"
    )
    hidden = ("DISPLAY", "MUJOCO_GL", "PYOPENGL_PLATFORM")
    plain = {key: value for key, value in os.environ.items() if key not in hidden}
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", script]
    done = subprocess.run(command, env=plain, capture_output=True, text=True, check=True)
    assert done.stdout.startswith("True\n") and 'context="spawn"' in done.stdout
    assert done.stderr == ""  # although the env was never closed


def test_record_video_single_and_vector():
    pytest.importorskip("moviepy")
    single = gym.wrappers.RecordVideo(make(render_mode="rgb_array"), "single")
    vector = gym.wrappers.vector.RecordVideo(make_vec(2, render_mode="rgb_array"), "vector")
    for env, folder in ((single, "single"), (vector, "vector")):
        env.reset(seed=0)
        for _ in range(4):
            env.step(np.ones(env.action_space.shape))
        env.close()
        assert next(Path(folder).glob("*.mp4")).stat().st_size > 2000


def test_without_opengl_stepping_works_and_drawing_says_what_to_do(monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "disable")
    with pytest.raises(gym.error.DependencyNotInstalled, match="apt install libegl1"):
        frame(make(render_mode="rgb_array"))


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs a virtual screen")
def test_the_window_opens_on_a_virtual_screen():
    script = ENV.format("human") + (
        "env.reset(); env.step([1, 1])\n"
        "canvas = env.unwrapped._renderer._canvases['human']\n"
        "canvas.draw(nnm_gym.Pendulum(), env.unwrapped.state, (0, 0), 0)\n"
        "print(canvas.pixels().std() > 5); env.close()"
    )
    assert python("-c", script, prefix=["xvfb-run", "-a"], PYOPENGL_PLATFORM=None) == "True\n"


@pytest.mark.parametrize(("width", "height"), [(84, 84), (40, 96), (700, 500)])
def test_without_the_overlay_a_frame_depends_on_the_angles_alone(width, height):
    env = make(render_mode="rgb_array", width=width, height=height, overlay=False)
    frames = []
    for action, state in [(1, (1.57, 0, 0, 0)), (-1, (1.57, 0, 9, 9)), (0, (0, 0, 0, 0))]:
        frame(env, action=(action, action))
        env.unwrapped.state = state
        frames.append(env.render())
    assert frames[0].shape == (height, width, 3)
    assert (frames[0] == frames[1]).all()
    moved = (frames[0] != frames[2]).any(axis=(0, 2))
    assert moved.any() and not moved[-1]  # held out level, it is still within the frame


def test_the_picture_follows_the_pendulum():
    other = Pendulum(length=(0.8, 0.5))
    expected = frame(make(render_mode="rgb_array", pendulum=other))
    env, batch = make(render_mode="rgb_array"), make_vec(2, render_mode="rgb_array")
    plain = frame(env)
    env.unwrapped.model.body("link2").pos[2] = -0.8
    batch.set_attr("pendulum", [other, None])
    frames = frame(batch, action=np.zeros((2, 2)))
    assert (frame(env) == expected).all() and (frames[0] == expected).all()
    assert (frames[1] == plain).all() and (plain != expected).any()
