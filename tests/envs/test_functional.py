import importlib.util
import sys

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import make

from nnm_gym import Pendulum, benchmark, controllers, functional
from nnm_gym.support.compat import jax_in_float64

KEY = jax.random.key(0)
OTHER = Pendulum(mass=(1, 0.4), damping=(0.01, 0.02), armature=(0.002, 0.004), gravity=8)
ROUGH = Pendulum(friction=(0.1, 0.05))
ENV = functional.make()[0]  # one for most tests, so that it compiles once


@pytest.fixture(autouse=True)
def in_double_precision():
    with jax_in_float64():
        yield


@pytest.fixture(autouse=True, scope="module")
def compiled_quickly():
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def params_of(**settings):
    return functional.make(**settings)[1]


@pytest.mark.parametrize(("pendulum", "tolerance"), [(None, 1e-9), (OTHER, 1e-9), (ROUGH, 1e-6)])
def test_it_matches_mujoco_over_a_second_of_random_torques(pendulum, tolerance):
    random, settings = np.random.default_rng(0), {"torque_limit": (0.5, 2), "pendulum": pendulum}
    theirs, params = make(**settings), params_of(**settings)
    for start in random.uniform(-1, 1, (5, 4)) * (3, 3, 8, 20):
        observation, state = ENV.reset(KEY, params, start)
        assert observation == pytest.approx(theirs.reset(options={"state": start})[0])
        for action in random.uniform(-1.3, 1.3, (50, 2)).astype(np.float32):
            observation, state, *_ = ENV.step(KEY, state, action, params)
            np.testing.assert_allclose(observation, theirs.step(action)[0], rtol=0, atol=tolerance)


@pytest.mark.parametrize("settings", [{}, {"reward": "sparse", "frame_skip": 7, "time_limit": 6.1}])
def test_a_whole_episode_is_judged_alike_and_then_starts_anew(settings):
    (env, params), theirs = functional.make(**settings), make(**settings)
    policies = [controllers.make("min-time", theirs) for _ in range(2)]
    observation, state = env.reset(KEY, params)
    expected, truncated = theirs.reset(options={"state": state.x}), False
    while not truncated:
        action = policies[0].predict(observation)[0]
        results = jax.device_get(env.step(KEY, state, action, params))
        observation, state, reward, terminated, truncated, info = results
        expected = theirs.step(policies[1].predict(expected[0])[0])
        assert (float(reward), terminated, truncated) == pytest.approx(expected[1:4], abs=1e-5)
        assert {key: info[key].item() for key in expected[4]} == pytest.approx(
            expected[4], abs=1e-5
        )
    assert info["is_success"] and not info["non_finite"]
    np.testing.assert_allclose(info["final_observation"], expected[0], atol=1e-6)
    assert (observation == env.reset(KEY, params)[0]).all() and state.tally[0] == 0


@pytest.mark.parametrize("x64", [True, False])
def test_an_episode_is_as_long_as_in_gymnasium_for_any_params(x64):
    with jax.enable_x64(x64):
        for limit in (9, 0.5, 0.3, 0.2, 0.1, 0.07, 0.05, 0.02, (0, 0.4)):
            for pendulum in (None, OTHER):
                settings = {"torque_limit": limit, "pendulum": pendulum}
                assert (
                    ENV.max_steps(params_of(**settings)) == make(**settings).spec.max_episode_steps
                )
        env, params = functional.make(start="anywhere", max_episode_steps=1500)
        assert env.max_steps(params) == 1500
        assert ENV.reset(KEY, params)[0].dtype == (np.float64 if x64 else np.float32)


def total_reward(actions, start, params):
    def step(state, action):
        observation, state, reward, _, _, info = ENV.step(KEY, state, action, params)
        return state, reward + observation[5] + info["energy"]

    return jax.lax.scan(step, ENV.reset(KEY, params, start)[1], actions)[1].sum()


@pytest.mark.slow
def test_batches_of_params_and_gradients_through_everything():
    value, slopes = jax.jit(total_reward), jax.jit(jax.grad(total_reward, (0, 1, 2)))
    actions = np.random.default_rng(0).uniform(-0.9, 0.9, (10, 2))
    params = params_of(pendulum=OTHER)
    params = params.replace(pendulum=params.pendulum.replace(friction=(0.02, 0.01)))
    inputs = actions, np.array([1.0, -2, 3, 4]), params
    flat, unflatten = jax.flatten_util.ravel_pytree(inputs)
    nudged = jax.jit(jax.vmap(lambda nudge: total_reward(*unflatten(flat + nudge))))
    expected = (nudged(1e-6 * np.eye(len(flat))) - nudged(-1e-6 * np.eye(len(flat)))) / 2e-6
    found = jax.flatten_util.ravel_pytree(slopes(*inputs))[0]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
    assert np.count_nonzero(found) == len(flat) - 1  # all but the second link's length
    assert nudged(np.zeros((len(flat),) * 2))[0] == pytest.approx(float(value(*inputs)))

    at_the_limit = [slopes(np.full((10, 2), x), *inputs[1:])[0] for x in (1.0, 1 - 1e-9)]
    np.testing.assert_allclose(*at_the_limit, rtol=1e-6)
    for start in ([0.0, 0, 0, 0], [np.pi, 0, 0, 0]):
        at_rest = slopes(0 * actions, np.array(start), params_of())
        assert np.isfinite(jax.flatten_util.ravel_pytree(at_rest)[0]).all()


@pytest.mark.parametrize(
    ("start", "action"), [(0, np.nan), (0, np.inf), (np.nan, 0), (1e5, 0)], ids=range(4)
)
def test_what_would_raise_is_flagged(start, action):
    params = params_of()
    _, state = ENV.reset(KEY, params, np.array([0, 1, start, 0], float))
    for each in (action, 0):
        _, state, *_, info = ENV.step(KEY, state, np.array([each, 0], np.float32), params)
        assert info["non_finite"] and not info["is_success"]


def test_starts_fill_their_box():
    env, params = functional.make(start="anywhere")
    _, states = jax.vmap(env.reset, (0, None))(jax.random.split(KEY, 300), params)
    np.testing.assert_allclose(
        [states.x.max(0), -states.x.min(0)], [[3.1, 3.1, 0, 0]] * 2, atol=0.1
    )


def test_bad_input_is_named(monkeypatch):
    params = params_of()
    with pytest.raises(ValueError, match=r"action must have shape \(2,\).*vmap"):
        ENV.step(KEY, ENV.reset(KEY, params)[1], jnp.zeros((3, 2)), params)
    with pytest.raises(ValueError, match="unknown argument 'torque'"):
        functional.make(torque=1)
    with pytest.raises(ValueError, match="must not be negative"):
        functional.make(torque_limit=-1)
    monkeypatch.delitem(sys.modules, "nnm_gym.functional")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r'^[^\n]*pip install "\.\[jax\]"$'):
        importlib.import_module("nnm_gym.functional")


def test_a_policy_keeps_its_precision_on_a_worker():
    gain = jnp.array(1 + 1e-9)
    agents = {"jax": jax.jit(lambda x: (gain - 1) * 1e8 * x[0:4:2])}
    options = {"torque_limits": [0.5], "seeds": 1, "time_limit": 0.02, "reset_noise_scale": 0}
    (cell,) = benchmark.run(controllers=[], agents=agents, workers=2, **options).cells
    assert cell.costs["effort"] == pytest.approx(2 * 0.05**2 * 0.02)


def test_friction_has_no_slope_at_rest_and_torque_has_its_own():
    params = params_of()
    _, at_rest = ENV.reset(KEY, params, np.zeros(4))

    def speeds(friction, action):
        rough = params.replace(pendulum=params.pendulum.replace(friction=friction))
        return ENV.step(KEY, at_rest, action, rough)[0][4:]

    by_friction, by_action = jax.jit(jax.jacfwd(speeds, (0, 1)))(np.zeros(2), np.zeros(2))
    assert not by_friction.any()
    nudged = np.transpose([speeds(np.zeros(2), each) for each in 1e-6 * np.eye(2)])
    np.testing.assert_allclose(by_action, nudged / 1e-6, rtol=1e-6)


def test_a_healthy_step_and_its_gradient_make_no_nan_in_any_branch():
    env, params = functional.make(frame_skip=1)

    def reward(action):
        return env.step(KEY, env.reset(KEY, params)[1], action, params)[2]

    with jax.debug_nans(True), jax.disable_jit():
        assert np.isfinite(jax.grad(reward)(jnp.array([0.5, 2.0]))).all()


def test_the_gymnax_env_is_the_functional_one_with_its_length_in_the_params():
    env, params = functional.make_gymnax(torque_limit=0.2, time_limit=0.04)
    assert (params.max_steps_in_episode, env.default_params) == (2, params)
    space = env.action_space(params)
    action = space.sample(KEY)
    assert space.contains(action) and env.observation_space(params).shape == (6,)

    observation, state = env.reset(KEY)
    expected = ENV.step(KEY, state, action, params_of(torque_limit=0.2))
    assert (env.get_obs(state) == observation).all()
    assert (env.step(KEY, state, action)[0] == expected[0]).all()

    def ends(env, params):
        now, rows = state, []
        for _ in range(6):
            _, now, _, *flags, _ = env.step(KEY, now, action, params)
            rows.append(flags)
        return np.array(rows, int).T.tolist()

    assert ends(env, params) == [[0] * 6, [0, 1] * 3]
    assert jax.eval_shape(env.step, KEY, state, action, params)[0].shape == (6,)  # it can be traced
    legacy = functional.make_gymnax(legacy_step=True, torque_limit=0.2, time_limit=0.04)[0]
    assert ends(legacy, params.replace(max_steps_in_episode=3, torque_limit=(1, 1))) == [
        [0, 0, 1] * 2
    ]


def test_a_rig_reads_and_delays_as_on_mujoco_and_has_its_noise():
    rig, start = {"angle_step": 0.013, "speeds": "differenced", "delay": 0.027}, [0, 0, 18.0, 0]
    single, key = make(rig=rig), jax.random.key(0)
    with jax.enable_x64(True):
        env, params = functional.make(rig=rig)
        observation, state = env.reset(key, params, start)
        assert observation == pytest.approx(single.reset(options={"state": start})[0])
        for action in np.random.default_rng(0).uniform(-1, 1, (30, 2)):
            observation, state, reward, *_ = jax.device_get(env.step(key, state, action, params))
            wanted = single.step(action)
            assert (observation, reward) == (pytest.approx(wanted[0]), pytest.approx(wanted[1]))

    env, params = functional.make(rig={"speed_noise": 0.2, "torque_noise": 0.05}, frame_skip=1)
    keys = jax.random.split(key, 3000)

    def first_step(key):
        return env.step(key, env.reset(key, params)[1], np.ones(2), params)[:2]

    seen, states = jax.device_get(jax.jit(jax.vmap(first_step))(keys))
    assert np.std(seen[:, 4:] - states.x[:, 2:]) == pytest.approx(0.2, rel=0.04)
    assert np.std(states.rig.torques) == pytest.approx(0.05, rel=0.04)
