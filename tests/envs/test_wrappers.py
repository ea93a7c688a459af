import gymnasium as gym
import numpy as np
import pytest
from helpers import make

from nnm_gym import wrappers

WRAPPERS = [
    lambda env: wrappers.SensorNoise(env, 0.01, 0.1),
    lambda env: wrappers.TorqueNoise(env, 0.1),
    lambda env: wrappers.ActionDelay(env, 0.03),
    lambda env: wrappers.Pushes(env, 0.01, 0.1),
]


def observe(env, seed):
    return np.array([env.reset(seed=seed)[0], *(env.step([0.5, 0.5])[0] for _ in range(30))])


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_disturbances_are_seeded_and_survive_the_spec(wrap):
    env = wrap(make())
    first = observe(env, 1)
    assert (observe(env, 1) == first).all()
    assert (observe(gym.make(env.spec), 1) == first).all()
    assert (observe(make(), 1) != first).any()
    with pytest.raises(ValueError, match="action must be finite"):
        env.step([np.nan, 0])


def test_sensor_noise_has_its_size_and_leaves_the_truth_alone():
    env = wrappers.SensorNoise(make(reset_noise_scale=0), 0.01, 0.2)
    env.reset(seed=0)
    steps = [env.step([0, 0]) for _ in range(900)]
    spread = np.std([step[0] for step in steps], axis=0)
    assert spread[[1, 3, 4, 5]] == pytest.approx([0.01, 0.01, 0.2, 0.2], rel=0.1)
    assert steps[-1][4]["energy"] == 0


@pytest.mark.parametrize(
    ("seconds", "torques"), [(0, [1, 0, 0]), (0.005, [0.75, 0.25, 0]), (0.04, [0, 0, 1])]
)
def test_a_delay_moves_an_impulse(seconds, torques):
    env = wrappers.ActionDelay(make(torque_limit=1), seconds)
    env.reset(seed=0)
    assert [(env.step([a, 0]), env.unwrapped.data.ctrl[0])[1] for a in (1, 0, 0)] == torques
