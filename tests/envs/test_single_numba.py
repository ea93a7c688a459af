"""The single env on the numba back end is the same env as on MuJoCo."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import LAB, make
from stable_baselines3.common import env_checker

from nnm_gym import wrappers

ACTIONS = np.random.default_rng(0).uniform(-1.2, 1.2, (50, 2)).astype(np.float32)


def course(env, actions=ACTIONS):
    rows = []
    for action in actions:
        observation, reward, terminated, truncated, info = env.step(action)
        rows.append([*observation, reward, terminated, truncated, *info.values()])
    return np.array(rows, float)


def test_it_passes_the_checkers():
    check_env(make(backend="numba").unwrapped, skip_render_check=True)
    env_checker.check_env(make(backend="numba"))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"start": "anywhere", "torque_limit": (2, 0), "reward": "sparse", "time_limit": 1},
        {"start": "upright", "rig": {"delay": 0.027, "torque_noise": 0.01, "angle_noise": 0.01}},
        {"start": "anywhere", "pendulum": LAB, "frame_skip": 7},
    ],
)
def test_it_follows_mujoco_for_a_second(settings):
    courses = []
    for backend in ("mujoco", "numba"):
        env = wrappers.Pushes(make(backend=backend, **settings), 0.01, interval=0.2)
        env.reset(seed=3)
        first = course(env, ACTIONS[:25])
        env.set_wrapper_attr("torque_limit", 1.5)
        courses.append(np.vstack([first, course(env, ACTIONS[25:])]))
    assert courses[1] == pytest.approx(courses[0], abs=1e-9)


def test_a_copy_goes_on_as_the_original():
    env = make(backend="numba", rig="encoder")
    env.reset(seed=0)
    course(env)
    copies = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = course(env).tolist()
    assert [course(each).tolist() for each in copies] == [expected] * 2
    assert gym.make(env.spec).unwrapped.spec.kwargs["backend"] == "numba"


def test_it_draws_the_same_picture():
    frames = []
    for backend in ("mujoco", "numba"):
        with make(backend=backend, render_mode="rgb_array", width=64, height=64) as env:
            env.reset(options={"state": [1, 2, 0, 0]})
            frames.append(env.render())
    assert np.array_equal(*frames) and np.ptp(frames[0]) > 100


def test_what_it_cannot_do_is_refused_by_name_and_a_bad_action_changes_nothing():
    env = make(backend="numba").unwrapped
    env.reset(seed=0)
    for name in ("model", "data"):
        with pytest.raises(AttributeError, match="mujoco"):
            getattr(env, name)
    before = env.state
    with pytest.raises(ValueError, match="action"):
        env.step(np.array([np.nan, 0], np.float32))
    assert env.state.tolist() == before.tolist()
