import cProfile
import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import make, make_vec
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from nnm_gym import ENV_ID, Pendulum, assets, controllers
from nnm_gym.physics.dynamics import trig_of

pytestmark = pytest.mark.filterwarnings("ignore:a control step of")
ON_DEFAULT_ENV = set(controllers.BASELINES) - {"ppo-stock", "sac-stock", "ppo-unknown"}
# The paper's controller swings so little at first that a reset looks like no jump at all.
UNLIKE = {"random", "nnm-paper-mode1"}
every = pytest.mark.parametrize("name", sorted(ON_DEFAULT_ENV - UNLIKE))


def actions_of(env, policy, keep_state, steps=200):
    observation, state, actions = env.reset(seed=1)[0], None, []
    for _ in range(steps):
        action, state = policy.predict(observation, state if keep_state else None)
        observation = env.step(action)[0]
        actions.append(action)
    return np.array(actions)


@every
def test_a_reused_controller_acts_as_a_fresh_one_with_or_without_its_state(name):
    env = make()
    policy = controllers.make(name, env)
    expected = actions_of(env, policy, True)
    assert all(action in env.action_space for action in expected)
    assert expected.any() == (name != "zero")
    for keep_state, steps in [(True, 3), (False, 200), (False, 50), (True, 100)]:
        assert (actions_of(env, policy, keep_state, steps) == expected[:steps]).all()
    assert (actions_of(env, pickle.loads(pickle.dumps(policy)), False, 50) == expected[:50]).all()


@pytest.mark.parametrize(
    "name",
    ["nnm-mode1", "nnm-paper-mode2", "nnm-lp", "energy", "min-time", "ppo-lqr", "fvi", "mpc"],
)
def test_a_batch_acts_as_its_sub_envs_would(name):
    limits, batch = [0.5, 0.2, 0.5], make_vec(3, torque_limit=[0.5, 0.2, 0.5])
    policy, state = controllers.make(name, batch), None
    singles = [controllers.make(name, make(torque_limit=limit)) for limit in limits]
    observations, states = batch.reset(seed=0)[0], [None] * 3
    for step in range(30):
        starts = np.array([step == 15, False, False])
        actions, state = policy.predict(observations, state, starts)
        for i, single in enumerate(singles):
            fresh = controllers.make(name, make()) if starts[i] else single
            action, states[i] = fresh.predict(observations[i], None if starts[i] else states[i])
            assert action == pytest.approx(actions[i], abs=1e-6)
        observations = batch.step(actions)[0]


@pytest.mark.parametrize("n_envs", [1, 3])
def test_evaluate_policy_runs_the_controller(n_envs):
    env, successes = (
        make_vec_env(ENV_ID, n_envs, seed=0, env_kwargs={"time_limit": 6, "torque_limit": 4}),
        [],
    )

    def note(local, _):
        successes.extend([local["info"]["is_success"]] * int(local["done"]))

    evaluate_policy(controllers.make("nnm-mode2", env), env, 4, callback=note)
    assert successes == [True] * 4


@pytest.mark.parametrize("name", sorted(ON_DEFAULT_ENV - {"random", "mpc", "adaptive"}))
def test_starting_an_episode_prepares_nothing_anew(name):
    """`evaluate_policy` restarts finished sub-envs at every step, so a start must cost no more."""
    policy = controllers.make(name, make())
    observations = make_vec(2).reset(seed=0)[0]
    state, calls = policy.predict(observations)[1], []
    for start in (False, True):
        with cProfile.Profile() as profile:
            policy.predict(observations, state, [start, start])
        calls.append(sum(entry.callcount for entry in profile.getstats()))
    assert calls[0] == calls[1]


@pytest.mark.filterwarnings("ignore:min-time", "error::RuntimeWarning")
@pytest.mark.parametrize("rig", [None, "encoder", {"speed_noise": 0.01}], ids=str)
@pytest.mark.parametrize("name", controllers.BASELINES)
def test_finite_observations_give_finite_torques_however_they_jump(name, rig):
    class Finite(controllers.Layer):
        """A layer of one's own raises at a NaN, which `predict` would turn into no torque."""

    policy = controllers.make(name, make(torque_limit=4, rig=rig).unwrapped.task)
    policy.add_layer(Finite())
    random = np.random.default_rng(0)
    sizes = np.tile([0, 3, 30, 300, 1e4, 1e10, 1e300], 1 if name in ("mpc", "adaptive") else 4)
    angles, speeds, state = np.zeros((len(sizes), 2)), np.zeros((len(sizes), 2)), None
    for _ in range(30):
        jumps, changes = random.random((2, len(sizes), 1)) < 0.3
        angles += np.where(jumps, 3, 0.01) * random.normal(size=angles.shape)
        speeds = np.where(changes, sizes[:, None] * random.normal(size=speeds.shape), speeds)
        observations = np.column_stack([*trig_of(*angles.T), speeds])
        actions, state = policy.predict(observations, state)
        assert (np.abs(actions) <= 1).all()


def test_a_pendulum_that_is_moved_by_hand_behind_a_rig_still_swings_up():
    env = make_vec(8, rig="encoder", time_limit=25)
    policy, observations, state = controllers.make("nnm-lp", env), env.reset(seed=0)[0], None
    for step in range(1250):
        if step == 3:
            env.state = np.random.default_rng(0).uniform(-3, 3, (8, 4)) * (1, 1, 0, 0)
        actions, state = policy.predict(observations, state)
        observations, *_, info = env.step(actions)
    assert info["is_success"].all()


def test_any_kind_of_env_is_read():
    for env in (
        gym.wrappers.RecordEpisodeStatistics(make(frame_skip=5)),
        gym.make_vec(ENV_ID, 2, "sync", frame_skip=5),
        gym.make_vec(ENV_ID, 2, "async", frame_skip=5),
        gym.wrappers.vector.RecordEpisodeStatistics(make_vec(2, frame_skip=5)),
        VecNormalize(make_vec_env(ENV_ID, 2, env_kwargs={"frame_skip": 5}), norm_obs=False),
    ):
        assert controllers.make("zero", env).dt == 0.005
        env.close()


@pytest.mark.parametrize(
    ("env", "cause"),
    [
        (lambda: gym.make("Pendulum-v1"), "must be a WeakDoublePendulum"),
        (lambda: gym.wrappers.NormalizeObservation(make()), "observation"),
        (lambda: gym.wrappers.vector.NormalizeObservation(make_vec(2)), "observation"),
        (lambda: gym.wrappers.RescaleAction(make(), np.float32(0), np.float32(1)), "action"),
        (lambda: VecNormalize(make_vec_env(ENV_ID)), "VecNormalize"),
        (lambda: gym.wrappers.TransformAction(make(), np.negative, None), "TransformAction"),
    ],
)
def test_an_env_with_a_changed_interface_is_refused(env, cause):
    with pytest.raises(ValueError, match=cause):
        controllers.make("nnm-mode2", env())


def test_random_is_seeded_and_uniform():
    first, second = (controllers.make("random", make(), seed=4) for _ in range(2))
    observations = np.tile([1.0, 0, 1, 0, 0, 0], (2000, 1))
    actions = first.predict(observations)[0]
    assert (actions == second.predict(observations)[0]).all()
    assert actions.std() == pytest.approx(3**-0.5, rel=0.03)


@pytest.mark.parametrize(
    ("name", "settings", "options", "cause"),
    [
        ("nnm", {}, {}, "unknown controller 'nnm'; choose from nnm-mode1"),
        ("nnm-mode1", {}, {"kp": 1}, "unknown nnm-mode1 option 'kp'"),
        ("nnm-lp", {}, {"law": "near"}, "unknown law 'near'"),
        ("nnm-mode1", {"torque_limit": (0, 1)}, {}, "shoulder joint is passive"),
        ("min-time", {"torque_limit": (1, 0)}, {}, "elbow joint is passive"),
        ("nnm-mode1", {}, {"manifold": assets.FOLDER / "mode2.npz"}, "is of mode 2"),
        (
            "nnm-mode2",
            {"pendulum": Pendulum(gravity=5)},
            {"manifold": assets.FOLDER / "mode2.npz"},
            "another pendulum",
        ),
        (
            "min-time",
            {"pendulum": Pendulum(armature=(0.02, 0.01))},
            {"plan": assets.FOLDER / "plan-0.5.npz"},
            r"another pendulum: armature \(0.0, 0.0\), not",
        ),
        ("min-time", {"torque_limit": 0.01}, {}, "nnm-gym plan --torque-limit 0.01"),
        (
            "min-time",
            {"torque_limit": 0.2},
            {"plan": assets.FOLDER / "plan-0.5.npz"},
            "needs 0.5 N·m",
        ),
        (
            "ppo",
            {"torque_limit": 0.01},
            {},
            r"the weakest needs.*nnm-gym train ppo --torque-limit 0.01",
        ),
        ("fvi", {"pendulum": Pendulum(gravity=5)}, {}, "none for this pendulum.*train fvi"),
        ("fvi", {}, {"agent": assets.FOLDER / "ppo-0.5.npz"}, 'is a policy.*"ppo"'),
        ("sac", {}, {"agent": "fvi"}, 'is a value network.*"fvi"'),
        ("ppo", {}, {"agent": assets.FOLDER / "mode1.npz"}, "kind 'eigenmanifold'"),
    ],
)
def test_bad_requests_are_named(name, settings, options, cause):
    with pytest.raises(ValueError, match=cause):
        controllers.make(name, make(**settings), **options)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([np.zeros(4)], "shape"),
        ([np.full(6, np.nan)], "finite"),
        ([np.array([3.0, 2, 1, 0, 0, 0])], "cosines and sines"),
        ([np.array([1.0, 0, 1, 0, 0, 0]), (np.zeros((2, 1)),)], "state must be"),
    ],
)
def test_bad_arguments_of_predict_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        controllers.make("nnm-mode2", make()).predict(*arguments)
