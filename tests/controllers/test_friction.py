from dataclasses import replace

import numpy as np
import pytest
from helpers import make, make_vec, play

from nnm_gym import Pendulum, controllers, wrappers
from nnm_gym.controllers.layers.friction import mean_friction

ROUGH = Pendulum(friction=(0.15, 0.12), damping=(0.002, 0.004))


def learned(env, policy, steps):
    """(f, b) of each joint, after so many steps."""
    observation, state = env.reset(seed=1_000_000)[0], None
    for _ in range(steps):
        action, state = policy.predict(observation, state)
        observation = env.step(action)[0]
    (own,) = policy.layer_memories(state)["friction"]
    return own["dry"], own["viscous"]


@pytest.mark.parametrize(("first", "last"), [(1, 3), (-2, 1), (0, -1), (1, -1)])
def test_the_mean_friction_is_the_mean_over_the_step(first, last):
    speeds = np.linspace(first, last, 100_001)
    expected = np.mean(0.2 * np.sign(speeds) + 0.05 * speeds)
    assert mean_friction(0.2, 0.05, first, last) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("frame_skip", [4, 20])
def test_it_learns_mujocos_friction_without_being_told(frame_skip):
    policy = controllers.make("nnm-mode2", make(frame_skip=frame_skip))
    dry, viscous = learned(make(pendulum=ROUGH, frame_skip=frame_skip), policy, 5000 // frame_skip)
    assert dry == pytest.approx(ROUGH.friction, abs=0.003)
    assert viscous == pytest.approx(ROUGH.damping, abs=0.001)


@pytest.mark.parametrize(
    "env",
    [
        lambda: wrappers.SensorNoise(make(), 0.002, 0.1),
        lambda: wrappers.Pushes(make(), 0.02, 0.5),
        lambda: make(pendulum=replace(Pendulum(), mass=(0.72, 0.61))),
    ],
)
def test_other_errors_are_not_taken_for_friction(env):
    assert not np.any(learned(env(), controllers.make("nnm-mode2", make()), 250))


@pytest.mark.filterwarnings("ignore:min-time uses the plan")
@pytest.mark.parametrize("start", ["hanging", "anywhere", "upright"])
@pytest.mark.parametrize("name", ["nnm-mode1", "nnm-mode2", "nnm-lp", "min-time"])
def test_without_friction_it_changes_no_bit(name, start):
    limits = [(0.5, 0.5), (0.1, 0.1), (0.02, 0.02), (2, 0.2), (0.5, 5), (6, 1), (10, 10)]
    ends = []
    for on in (True, False):
        env = make_vec(len(limits), torque_limit=limits, start=start, time_limit=28)
        play(env, controllers.make(name, env, compensate_friction=on))
        ends.append(env.state)
    assert (ends[0] == ends[1]).all()


@pytest.mark.parametrize("name", ["nnm-mode2", "min-time"])
def test_a_motor_that_is_too_weak_still_comes_to_rest(name):
    info = play(make(torque_limit=0.43, time_limit=15), controllers.make(name, make()))
    assert info["settle_time"] < 12


@pytest.mark.parametrize(("damping", "low", "high"), [(0.002, 2.7, 3), (0.015, 4.4, 10)])
def test_min_time_keeps_its_plan_while_the_friction_allows(damping, low, high):
    env = make_vec(4, pendulum=Pendulum(damping=(damping, damping)), time_limit=13)
    times = play(env, controllers.make("min-time", make()))["swing_up_time"]
    assert ((low < times) & (times < high)).all()


def test_a_new_episode_forgets_the_friction():
    policy, env = controllers.make("nnm-mode2", make()), make_vec(2, "mujoco", pendulum=ROUGH)
    observations, state = env.reset(seed=0)[0], None
    for _ in range(200):
        actions, state = policy.predict(observations, state)
        observations = env.step(actions)[0]
    actions = policy.predict(observations, state, [True, False])[0]
    fresh = controllers.make("nnm-mode2", make()).predict(observations)[0]
    assert (actions == fresh).all(axis=1).tolist() == [True, False]


@pytest.mark.parametrize("name", ["nnm-mode2", "nnm-lp", "min-time", "sac-lqr"])
def test_it_is_what_makes_the_swing_up_work_on_rough_joints(name):
    env = make(pendulum=replace(ROUGH, friction=(0.2, 0.2)), backend="numba")
    for on in (True, False):
        policy = controllers.make(name, make(), compensate_friction=on)
        assert play(env, policy)["is_success"] == on


def test_a_symmetric_network_alone_sticks_at_the_bottom_and_nowhere_else():
    env = make(pendulum=ROUGH, time_limit=15, backend="numba")
    policy = controllers.make("ppo", make())
    assert play(env, policy)["energy"] < 1e-3
    assert play(env, policy, options={"state": [0.3, 0, 0, 0]})["is_success"]


def test_the_loop_that_drops_the_state_compensates_too():
    env = make(pendulum=ROUGH, time_limit=15, backend="numba")
    policy = controllers.make("min-time", make())
    for seed in range(2):
        observation, truncated = env.reset(seed=seed)[0], False
        while not truncated:
            observation, _, _, truncated, info = env.step(policy.predict(observation)[0])
        assert info["is_success"]


@pytest.mark.slow
def test_heavy_friction_is_not_taken_for_losing_the_mode():
    """Going over to the cautious law would leave too little pumping for what friction takes."""
    rough = make(pendulum=Pendulum(damping=(0.001, 0.001), friction=(0.251, 0.188)), time_limit=30)
    env = wrappers.SensorNoise(wrappers.ActionDelay(rough, 0.01), 0.001, 0.05)
    policy = controllers.make("nnm-lp", make())
    assert all(play(env, policy, 1_000_000 + k)["is_success"] for k in range(8))
