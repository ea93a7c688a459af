import copy
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import make, pairs, python, states
from hypothesis import given

from nnm_gym import Pendulum, modes
from nnm_gym.envs import task
from nnm_gym.physics.dynamics import energy, trig_of

REST = np.zeros(2)


@pytest.mark.parametrize("library", ["gymnasium.utils", "stable_baselines3.common"])
def test_the_checker_of_a_library_passes_without_a_warning(library):
    checker = pytest.importorskip(f"{library}.env_checker")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        checker.check_env(make().unwrapped, skip_render_check=True)


def test_importing_is_light_and_the_id_can_name_the_module():
    heavy = "{'numba', 'matplotlib', 'torch', 'jax', 'mujoco', 'scipy'} & set(sys.modules)"
    assert python("-c", f"import sys, nnm_gym.cli; print({heavy})") == "set()\n"
    spawned = (
        "import gymnasium as gym\n"
        "make = lambda: gym.make('nnm_gym:WeakDoublePendulum-v0')\n"
        "print(gym.vector.AsyncVectorEnv([make], context='spawn').reset()[0].shape)"
    )
    assert python("-c", spawned) == "(1, 6)\n"


@pytest.mark.parametrize(
    ("settings", "seconds"),
    [
        ({}, 20),
        ({"torque_limit": 2}, 20),
        ({"torque_limit": 0.02}, 500),
        ({"torque_limit": (0, 0.1)}, 100),
        ({"torque_limit": 0.2, "start": "anywhere"}, 100),
        ({"time_limit": 7, "start": "anywhere"}, 7),
    ],
)
def test_the_time_limit(settings, seconds):
    assert make(**settings).unwrapped.task.time_limit == seconds


@pytest.mark.parametrize(("frame_skip", "steps"), [(1, 140), (7, 20), (20, 7), (33, 5), (3000, 1)])
def test_any_frame_skip_truncates_on_time_and_never_terminates(frame_skip, steps):
    env = make(frame_skip=frame_skip, time_limit=0.14)
    env.reset(seed=0)
    ends = [env.step(REST)[2:4] for _ in range(steps)]
    assert ends == [(False, False)] * (steps - 1) + [(False, True)]


def test_starts():
    def sample(**settings):
        env = make(**settings).unwrapped
        return np.array([(env.reset(seed=seed), env.state)[1] for seed in range(200)])

    assert np.abs(sample()).max(axis=0) == pytest.approx([0.01] * 4, abs=5e-4)
    assert (sample(start="upright", reset_noise_scale=0) == (np.pi, 0, 0, 0)).all()
    assert np.abs(sample(start="anywhere")).max(axis=0) == pytest.approx(
        [3.14, 3.14, 0, 0], abs=0.1
    )
    observation, _ = make().reset(options={"state": [1, 2, 3, 4], "minari_autoseed": False})
    assert observation.tolist() == [math.cos(1), math.sin(1), math.cos(2), math.sin(2), 3, 4]


def test_actions_are_clipped_and_scaled_for_each_joint():
    env = make(torque_limit=(0.4, 0.1))
    env.reset(seed=0)
    env.step([7, -0.5])
    assert env.unwrapped.data.ctrl.tolist() == [0.4, -0.05]


def test_unforced_energy_holds_for_100_seconds():
    env = make(time_limit=100)
    env.reset(options={"state": modes.load(2).state(11, 0)})
    assert max(abs(env.step(REST)[4]["energy"] - 11) for _ in range(5000)) < 1e-4


@given(states(300), pairs(-1, 1))
def test_a_step_reports_the_state_that_it_returns(state, action):
    env = make()
    env.reset(options={"state": state})
    observation, reward, _, _, info = env.step(action)
    assert observation in env.observation_space
    assert 0 <= reward <= 1
    assert info["energy"] == energy(Pendulum().coefficients, observation[:4], *observation[4:])


@given(states(3))
def test_upright_and_settled_follow_their_definitions(offset):
    for scale in (0.02, 2e-4):
        q1, q2, v1, v2 = offset * scale
        trig = trig_of(q1 + 3 * np.pi, q2 - 2 * np.pi)
        if abs(max(abs(q1), abs(q1 + q2)) - 0.1) > 1e-9:
            assert task.is_upright(trig) == (max(abs(q1), abs(q1 + q2)) < 0.1)
        if abs(math.hypot(q1, q2) - 1e-3) > 1e-12:
            expected = math.hypot(q1, q2) < 1e-3 and v1 * v1 + v2 * v2 < 1e-6
            assert task.is_settled(trig, v1, v2) == expected


def test_success_takes_three_unbroken_seconds_and_settling_is_remembered():
    env = make(frame_skip=100).unwrapped
    env.reset(options={"state": [0, 0, 0, 0]})

    def at(q1):
        env.state = [q1, 0, 0, 0]
        return env.step(REST)[4]

    infos = [at(q1) for q1 in [0, *[np.pi] * 10, 0, *[np.pi] * 32, 0]]
    assert [i for i, info in enumerate(infos, 1) if info["is_success"]] == [43, 44]
    assert [info["swing_up_time"] for info in infos[-4:]] == [np.inf, 1.3, 1.3, np.inf]
    assert [info["settle_time"] for info in infos] == [np.inf] + [0.2] * 44


def test_rewards():
    def reward(state, kind="dense"):
        env = make(frame_skip=1, reward=kind)
        env.reset(options={"state": state})
        return env.step(REST)[1]

    assert reward([0, 0, 0, 0]) == pytest.approx(0)
    assert reward([np.pi, 0, 0, 0]) == pytest.approx(1)
    assert reward([np.pi, 0, 20, 0]) >= 0.5 > reward([np.pi, 0.11, 0, 0])
    assert reward(modes.load(1).state(12.98, 1)) < 0.11
    assert [reward([q1, 0, 0, 0], "sparse") for q1 in (3.0, 3.1)] == [0, 1]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_bit_for_bit(clone):
    pendulum = Pendulum(mass=(1, 2), friction=(0.01, 0.02))
    env = make(
        torque_limit=(0.3, 0.1), frame_skip=7, time_limit=0.2, start="anywhere", pendulum=pendulum
    )
    env.reset(seed=3)
    for _ in range(10):
        env.step([1, -1])

    def go_on(each):
        return pickle.dumps([each.step([0.3, 1]) for _ in range(25)] + [each.reset()])

    assert go_on(clone(env)) == go_on(env)


def test_nothing_returned_changes_later():
    env = make()
    returned = [env.reset(seed=0), env.step([1, 1])]
    frozen = pickle.dumps(returned)
    env.step([1, 1])
    env.reset()
    assert pickle.dumps(returned) == frozen


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (np.array([np.nan, 0]), "finite"),
        ([0, np.inf], "finite"),
        (np.zeros((1, 2)), "shape"),
        (0.5, "shape"),
        (None, "numeric"),
    ],
)
def test_a_bad_action_changes_nothing(action, cause):
    env, twin = make(), make()
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(ValueError, match=f"action must.*{cause}"):
        env.step(action)
    assert pickle.dumps(env.step([1, 1])) == pickle.dumps(twin.step([1, 1]))


def test_a_blow_up_raises_and_leaves_no_trace():
    env = make().unwrapped
    env.reset(options={"state": [0, 1, 1e5, 0]})
    with pytest.raises(FloatingPointError, match="blew up"):
        env.step(REST)
    assert (env.state.tolist(), env.data.time) == ([0, 1, 1e5, 0], 0)
    env.state = [np.pi, 0, 0, 0]
    assert env.step(REST)[4]["settle_time"] == env.dt  # the failed step was not counted
    env.data.qvel[0] = np.nan
    with pytest.raises(ValueError, match="state must be finite"):
        env.step(REST)
    with pytest.raises(ValueError, match="state must be finite"):
        env.reset(options={"state": [0, 0, np.nan, 0]})
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"torque_limit": -1}, "torque_limit must not be negative"),
        ({"torque_limit": np.nan}, "torque_limit must be finite"),
        ({"torque_limit": (0, 0)}, "zero on both joints"),
        ({"torque_limit": (1, 2, 3)}, "a number or a pair"),
        ({"frame_skip": 2.5}, "frame_skip must be a whole number"),
        ({"time_limit": 0}, "time_limit must be positive"),
        ({"start": "top"}, "unknown start 'top'; choose from hanging, anywhere, upright"),
        ({"reward": "shaped"}, "unknown reward"),
        ({"reset_noise_scale": -1}, "reset_noise_scale"),
        ({"pendulum": "nowhere.yml"}, "nowhere.yml: it cannot be read"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        make(**settings)
