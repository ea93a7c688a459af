import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import make

from nnm_gym import CHAIN_ID, Pendulum, controllers, wrappers
from nnm_gym.envs.task import make_env, make_task


@pytest.mark.parametrize("links", [2, 4])
def test_it_passes_both_checkers(links):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    env = gym.make(CHAIN_ID, links=links)
    assert (env.observation_space.shape, env.action_space.shape) == ((3 * links,), (links,))
    check_env(env.unwrapped, skip_render_check=True)
    check_for_sb3(env)


@pytest.mark.parametrize(
    "settings", [{"torque_limit": (2, 1)}, {"start": "anywhere", "reward": "sparse"}]
)
def test_two_links_follow_the_double_pendulum_through_a_swing_up(settings):
    settings = {"torque_limit": 2, "time_limit": 12} | settings
    chain, pair = gym.make(CHAIN_ID, links=2, **settings), make(**settings)
    policy, truncated = controllers.make("nnm-mode2", chain), False
    ours, theirs = chain.reset(seed=3), pair.reset(seed=3)
    while not truncated:
        action, _ = policy.predict(ours[0])
        ours, theirs = chain.step(action), pair.step(action)
        np.testing.assert_allclose(np.hstack(ours[:4]), np.hstack(theirs[:4]), atol=1e-12)
        assert ours[4] == pytest.approx(theirs[4], abs=1e-12)
        truncated = ours[3]
    assert ours[4]["is_success"] and ours[4]["settle_time"] < 12


def test_the_energy_is_mujocos_and_upright_at_rest_has_the_whole_reward():
    env = gym.make(CHAIN_ID, links=5, torque_limit=[1, 2, 3, 4, 5]).unwrapped
    _, info = env.reset(options={"state": np.linspace(-2, 3, 10)})
    mujoco.mj_energyPos(env.model, env.data)
    mujoco.mj_energyVel(env.model, env.data)
    assert info["energy"] == pytest.approx(env.data.energy.sum() + env.pendulum.max_energy / 2)
    env.step([0.5, -2, 0, 1, 0])
    assert env.data.qfrc_actuator.tolist() == [0.5, -2, 0, 4, 0]
    env.reset(options={"state": np.pi * np.eye(10)[0]})
    assert env.step(np.zeros(5))[1] == pytest.approx(1)
    env.reset(options={"state": [np.pi, 0.06, 0.06, 0, 0, 0, 0, 0, 0, 0]})
    assert env.step(np.zeros(5))[1] < 0.5


def test_a_task_makes_its_chain_again_and_settings_can_change():
    task = make_task(0.44, links=3)
    env = gym.make(CHAIN_ID, torque_limit=0.44).unwrapped
    assert env.task == make_env(task).unwrapped.task == task
    env.torque_limit = 0.22
    assert env.torque_limit == (0.22,) * 3 and env.time_limit == pytest.approx(2 * task.time_limit)


def test_a_frame_shows_every_link():
    with gym.make(CHAIN_ID, render_mode="rgb_array", width=96, height=96, overlay=False) as env:
        frames = []
        for last in (0, 1.5):
            env.reset(options={"state": [1.5, 0, last, 0, 0, 0]})
            frames.append(env.render())
    columns = np.flatnonzero((frames[0] != frames[1]).any(axis=(0, 2)))
    assert 70 < columns.min() < columns.max() < 92


def test_bad_input_is_named():
    for settings, message in [
        ({"links": 1}, "links must be a whole number, 2 or more"),
        ({"links": 11}, "at most 10"),
        ({"torque_limit": (1, 2)}, "a number or 3 numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            gym.make(CHAIN_ID, **settings)
    for settings in ({"rig": "encoder"}, {"pendulum": Pendulum(gravity=1)}):
        with pytest.raises(ValueError, match=r"two links|the paper's links"):
            make_task(links=3, **settings)
    with pytest.raises(ValueError, match="SensorNoise works only with two links"):
        wrappers.SensorNoise(gym.make(CHAIN_ID), 0.1, 0.1)
    env = gym.make(CHAIN_ID).unwrapped
    env.reset()
    with pytest.raises(ValueError, match=r"action must have shape \(3,\)"):
        env.step([0, 0])
    env.model.body_mass[1] = 2
    with pytest.raises(ValueError, match="cannot follow an edit"):
        env.step([0, 0, 0])
    with pytest.raises(ValueError, match=r"train world-model --torque-limit 0\.5 --links 3"):
        controllers.make("ppo", gym.make(CHAIN_ID))
    for name in ("mpc", "min-time", "adaptive", "nnm-lp", "nnm-paper-mode1", "energy", "fvi"):
        with pytest.raises(ValueError, match="only with two links"):
            controllers.make(name, gym.make(CHAIN_ID))
