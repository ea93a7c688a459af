import copy
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import vector as vector_wrappers
from helpers import make, make_vec, pendulums, states, with_autoreset_modes
from hypothesis import given, settings

from nnm_gym import ENV_ID, Pendulum
from nnm_gym.support import compat
from nnm_gym.support.compat import AutoresetMode

backends = pytest.mark.parametrize("backend", ["mujoco", "numba"])


def assert_same(ours, theirs, tolerance):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if theirs is None:
        assert ours is None
    elif isinstance(theirs, tuple | list) or theirs.dtype == object:
        for a, b in zip(ours, theirs, strict=True):
            assert_same(a, b, tolerance)
    else:
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


@with_autoreset_modes
@backends
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("start", ["anywhere", "upright"])
def test_it_matches_sync_vector_env_across_episode_ends(backend, mode, start):
    limits, common = [(0.5, 0.5), (0.2, 0), (0.1, 0.3)], {"time_limit": 0.2, "start": start}
    ours = make_vec(3, backend, torque_limit=limits, autoreset_mode=mode, **common)
    makers = [lambda limit=limit: make(torque_limit=limit, **common) for limit in limits]
    theirs = SyncVectorEnv(makers, autoreset_mode=mode)
    assert ours.metadata["autoreset_mode"] is theirs.metadata["autoreset_mode"]
    tolerance, random = 1e-12 * (backend == "numba"), np.random.default_rng(0)

    def both(call):
        result = call(theirs)
        assert_same(call(ours), result, tolerance)
        return result

    both(lambda env: env.reset(seed=5))
    for step in range(45):
        actions = random.uniform(-1.5, 1.5, (3, 2)).astype(np.float32)
        mask = both(lambda env, actions=actions: env.step(actions))[3]
        if step in (3, 24):
            mask = mask | (False, True, False)
        elif mode is not AutoresetMode.DISABLED or not mask.any():
            continue
        seed = [None, 9, None] if step == 24 else None
        both(lambda env, m=mask, s=seed: env.reset(seed=s, options={"reset_mask": m.copy()}))


@backends
def test_it_matches_sync_vector_env_in_the_default_mode(backend):
    ours, theirs = (
        make_vec(3, backend, time_limit=0.1),
        gym.make_vec(ENV_ID, 3, "sync", time_limit=0.1),
    )
    assert_same(ours.reset(seed=5), theirs.reset(seed=5), 0)
    for actions in np.random.default_rng(0).uniform(-1, 1, (12, 3, 2)):
        assert_same(ours.step(actions), theirs.step(actions), 1e-12 * (backend == "numba"))


@pytest.mark.parametrize(
    "call",
    [
        *[[name] for name in ("torque_limit", "dt", "task", "render_mode", "np_random_seed")],
        *[["action_space"], ["observation_space"], ["get_wrapper_attr", "action_space"]],
        *[["set_wrapper_attr", "torque_limit", (0.1, 0.3)]],
        *[["has_wrapper_attr", "pendulum"], ["has_wrapper_attr", "nothing"], ["elapsed_steps"]],
    ],
    ids=str,
)
def test_call_serves_each_sub_env_as_in_sync_vector_env(call):
    ours, theirs = make_vec(2, torque_limit=0.2), gym.make_vec(ENV_ID, 2, "sync", torque_limit=0.2)
    for env in (ours, theirs):
        env.reset(seed=7)
        env.step(np.ones((2, 2)))
    answers = ours.call(*call), theirs.call(*call)
    assert answers[0] == answers[1] or call[0] == "set_wrapper_attr"  # Gymnasium 1.0 gives None
    assert ours.get_attr("task") == theirs.get_attr("task")
    assert_same(ours.get_attr("state"), theirs.get_attr("state"), 1e-12)


def test_call_refuses_a_method_of_one_sub_env():
    env = make_vec(2)
    assert env.call("render") == (None, None)
    with pytest.raises(ValueError, match="call it on the vector env"):
        env.call("reset", seed=3)
    with pytest.raises(AttributeError):
        env.get_attr("nothing")


@backends
def test_success_is_reported_as_by_the_single_env(backend):
    env = make_vec(2, backend, frame_skip=100)
    env.reset(options={"state": [[np.pi, 0, 0, 0], [0, 0, 0, 0]]})
    for _ in range(30):
        env.state = [[np.pi, 0, 0, 0], [0, 0, 0, 0]]
        info = env.step(np.zeros((2, 2)))[4]
    assert info["is_success"].tolist() == [True, False]
    assert info["swing_up_time"].tolist() == info["settle_time"].tolist() == [0, np.inf]


def after(backend, start, steps, **settings):
    env = make_vec(len(start), backend, **settings)
    env.reset(options={"state": start})
    for actions in np.random.default_rng(0).uniform(-1, 1, (steps, len(start), 2)):
        env.step(actions)
    return env.state


@settings(max_examples=20)
@given(pendulums, states(60))
def test_the_back_ends_agree_after_a_second(pendulum, state):
    ends = [after(backend, state[None], 50, pendulum=pendulum) for backend in ("mujoco", "numba")]
    np.testing.assert_allclose(*ends, rtol=0, atol=1e-9)


def test_numba_stays_right_past_its_polynomials():
    start = np.array([[1, 2, 0, speed] for speed in (1, 100, 124, 126, 300, 600)], float)
    np.testing.assert_allclose(after("numba", start, 1), after("mujoco", start, 1), atol=1e-9)


@backends
def test_threads_do_not_change_a_bit(backend):
    start = np.random.default_rng(1).uniform(-3, 3, (1001, 4))
    assert (
        after(backend, start, 2, num_threads=1) == after(backend, start, 2, num_threads=2)
    ).all()


def test_mujoco_without_its_batch_module_gives_the_same_bits(monkeypatch):
    start = np.random.default_rng(1).uniform(-3, 3, (3, 4))
    settings = {"pendulum": [None, {"gravity": 3}, None], "rig": {"delay": 0.004}}
    expected = after("mujoco", start, 3, **settings)
    monkeypatch.setattr("nnm_gym.envs.batch.mujoco_batch", compat._LoopedBatch)
    assert (after("mujoco", start, 3, **settings) == expected).all()


def test_each_sub_env_has_the_time_limit_of_its_torque_limit():
    env = make_vec(3, torque_limit=[0.5, 0.25, 0.1], frame_skip=1000, max_episode_steps=50)
    env.reset(seed=0)
    ends = np.array([env.step(np.zeros((3, 2)))[3] for _ in range(50)])
    assert (ends.argmax(axis=0) + 1).tolist() == [20, 40, 50]


@backends
def test_a_bad_sub_env_is_named_and_none_advances(backend):
    env = make_vec(4, backend)
    env.reset(seed=0)
    actions, before = np.ones((4, 2)), env.state
    actions[2, 1] = np.nan
    with pytest.raises(ValueError, match="sub-env 2 must be finite"):
        env.step(actions)
    with pytest.raises(ValueError, match=r"shape \(4, 2\)"):
        env.step(np.ones(2))
    before[3, 1:3] = 1, 1e5
    env.state = before
    with pytest.raises(FloatingPointError, match="sub-env 3 blew up"):
        env.step(np.ones((4, 2)))
    assert (env.state == before).all()
    assert not list(Path().iterdir())


@backends
def test_copies_go_on_and_results_stay(backend):
    env = make_vec(900, backend, time_limit=0.04, autoreset_mode="SameStep")
    actions = np.ones((900, 2))
    returned = [env.reset(seed=0), env.step(actions)]
    frozen, twin = pickle.dumps(returned), copy.deepcopy(env)
    for _ in range(2):
        assert_same(twin.step(actions), env.step(actions), 0)
    env.reset()
    assert pickle.dumps(returned) == frozen


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pendulum": [Pendulum()] * 2}, "pendulum must be one value, or 3"),
        ({"backend": "jax"}, "unknown backend"),
        ({"torque_limit": np.ones(5)}, "torque_limit must be one value, or 3"),
        ({"num_threads": 0}, "num_threads"),
        ({"stagger": "yes"}, "unknown stagger"),
        ({"autoreset_mode": "never"}, "unknown autoreset_mode"),
    ],
)
def test_bad_settings_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        make_vec(3, **options)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_staggered_sub_envs_end_in_turn_from_the_same_starts_and_then_have_whole_episodes(mode):
    env = make_vec(4, time_limit=0.16, stagger=True, autoreset_mode=mode)
    for _ in range(2):
        assert (env.reset(seed=0)[0] == make_vec(4).reset(seed=0)[0]).all()
        ends = []
        for _ in range(17):
            ends.append(env.step(np.zeros((4, 2)))[3])
            if mode is AutoresetMode.DISABLED and ends[-1].any():
                env.reset(options={"reset_mask": ends[-1].copy()})
        period = 9 if mode is AutoresetMode.NEXT_STEP else 8  # there, a reset takes a step
        steps = [(np.flatnonzero(each)[:2] + 1).tolist() for each in np.transpose(ends)]
        assert steps == [[first, first + period] for first in (2, 4, 6, 8)]


def test_stepping_needs_a_reset():
    env = make_vec(2, autoreset_mode="Disabled", max_episode_steps=1)
    for _ in range(2):
        with pytest.raises(gym.error.ResetNeeded):
            env.step(np.zeros((2, 2)))
        env.reset()
        env.step(np.zeros((2, 2)))


def test_gymnasiums_statistics_and_normalisation_wrappers():
    for wrappers, env in (
        (gym.wrappers, make(time_limit=1)),
        (vector_wrappers, make_vec(3, time_limit=1)),
    ):
        env = wrappers.NormalizeReward(
            wrappers.NormalizeObservation(wrappers.RecordEpisodeStatistics(env))
        )
        env.reset(seed=0)
        for _ in range(50):
            observation, _, _, _, info = env.step(np.ones(env.action_space.shape))
        assert np.all(info["episode"]["l"] == 50)
        assert np.isfinite(observation).all()
