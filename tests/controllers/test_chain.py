import gymnasium as gym
import numpy as np
import pytest
from helpers import play

from nnm_gym import CHAIN_ID, controllers, modes


@pytest.mark.parametrize(("mode", "seconds"), [(1, 2.5), (3, 1.2)])
def test_it_steers_onto_its_mode_and_adds_energy(mode, seconds, low_chain_modes):
    env = gym.make(CHAIN_ID, torque_limit=0.05, time_limit=seconds, reset_noise_scale=0.002)
    policy = controllers.make(f"nnm-mode{mode}", env)
    info, state = play(env, policy), env.unwrapped.state
    assert 5e-4 < info["energy"] < 0.05 and policy.stage == "SwingUp"
    orbit = policy.manifold.orbit(info["energy"], np.linspace(0, 1, 500))
    assert np.abs((orbit - state) / np.abs(orbit).max(axis=0)).max(axis=1).min() < 0.05


def test_it_holds_upright_and_brakes_what_is_far_from_the_mode(low_chain_modes):
    env = gym.make(CHAIN_ID, torque_limit=0.5, time_limit=4, start="upright")
    policy = controllers.make("nnm-mode1", env)
    info = play(env, policy, options={"state": [np.pi + 0.01, -0.01, 0.02, 0, 0.02, 0]})
    assert info["swing_up_time"] == 0 and info["settle_time"] < 4

    observation, info = env.reset(options={"state": [1, -2, 1, 1, -1, 2]})
    action, _ = policy.predict(observation)
    assert policy.stage == "Bootstrap" and np.sign(action).tolist() == [-1, 1, -1]
    assert policy.energy(observation[None]) == pytest.approx(info["energy"])


def test_a_mode_that_ends_too_low_is_refused(monkeypatch):
    env = gym.make(CHAIN_ID)
    low = modes.compute(env.unwrapped.model, max_energy=1e-4)
    monkeypatch.setattr(modes, "load", lambda *given: low)
    with pytest.raises(ValueError, match="cannot hold it 29 J below upright"):
        controllers.make("nnm-mode1", env)


@pytest.mark.slow
def test_three_links_swing_up_with_three_percent_of_the_gravity_torque():
    env = gym.make(CHAIN_ID, torque_limit=0.44)
    info = play(env, controllers.make("nnm-mode1", env))
    assert 30 < info["swing_up_time"] < info["settle_time"] < 40
