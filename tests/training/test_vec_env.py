import numpy as np
import pytest
from helpers import make_vec
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv

from nnm_gym import ENV_ID, controllers
from nnm_gym.training import MixedStarts, make_sb3_env


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_it_matches_dummy_vec_env_across_episode_ends(mode):
    ours = make_sb3_env(3, backend="mujoco", time_limit=0.1, autoreset_mode=mode)
    theirs = make_vec_env(ENV_ID, 3, env_kwargs={"time_limit": 0.1})
    for env in (ours, theirs):
        env.seed(7)
    assert (ours.reset() == theirs.reset()).all()
    for actions in np.random.default_rng(0).uniform(-1, 1, (12, 3, 2)):
        (*arrays, infos), (*expected, expected_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(arrays, expected)
        for info, other, done in zip(infos, expected_infos, arrays[2], strict=True):
            if done:
                assert info.pop("episode")["l"] == other.pop("episode")["l"]
                np.testing.assert_equal(info, other)


def test_evaluate_policy_on_it():
    env = make_sb3_env(3, time_limit=6)
    returns, lengths = evaluate_policy(
        controllers.make("min-time", env), env, 4, return_episode_rewards=True
    )
    assert lengths == [300] * 4
    assert min(returns) > 150


def test_subprocess_envs_and_the_logged_success_rate():
    settings = {"env_kwargs": {"time_limit": 0.2}, "vec_env_cls": SubprocVecEnv}
    env = make_vec_env(f"nnm_gym:{ENV_ID}", 1, vec_env_kwargs={"start_method": "spawn"}, **settings)
    assert controllers.make("zero", env).dt == 0.02
    callback = EvalCallback(env, eval_freq=16, n_eval_episodes=2, log_path="log", verbose=0)
    PPO("MlpPolicy", env, n_steps=16, batch_size=16).learn(16, callback)
    env.close()
    assert np.load("log/evaluations.npz")["successes"].tolist() == [[False, False]]


def test_mixed_starts():
    env = MixedStarts(make_vec(500, autoreset_mode="Disabled"))
    first, info = env.reset(seed=0)
    assert (env.reset(seed=0)[0] == first).all()
    assert np.mean(info["energy"] < 0.01) == pytest.approx(0.1, abs=0.04)
    assert np.mean(np.abs(info["energy"] - 12.985) < 2) > 0.25
    assert not env.reset(options={"state": np.zeros(4)})[1]["energy"].any()
    with pytest.raises(ValueError, match="Disabled"):
        MixedStarts(make_vec(2))


def test_a_curriculum_reaches_the_chosen_sub_envs():
    env = make_sb3_env(3)
    env.set_attr("torque_limit", 0.1)
    env.set_attr("torque_limit", (0.2, 0.3), indices=[0, 2])
    env.env_method("set_wrapper_attr", "pendulum", {"gravity": 5}, indices=1)
    limits, pendulums = [(0.2, 0.3), (0.1, 0.1), (0.2, 0.3)], [None, {"gravity": 5}, None]
    assert env.get_attr("torque_limit") == limits
    assert env.get_attr("task") == list(make_vec(3, torque_limit=limits, pendulum=pendulums).tasks)
    env.set_attr("torque_limit", [1, 2, 3])
    assert env.env_method("get_wrapper_attr", "torque_limit", indices=2) == [(3, 3)]
    with pytest.raises(ValueError, match="frame_skip cannot be set"):
        env.set_attr("frame_skip", 5)


def test_mixed_starts_follow_a_curriculum():
    changed, fresh = (
        MixedStarts(make_vec(50, autoreset_mode="Disabled", torque_limit=limit))
        for limit in (0.5, 0.1)
    )
    changed.unwrapped.set_attr("torque_limit", 0.1)
    assert (changed.reset(seed=0)[0] == fresh.reset(seed=0)[0]).all()
    changed.unwrapped.set_attr("torque_limit", [0.1, 0.2] * 25)
    with pytest.raises(ValueError, match="one torque limit"):
        changed.reset()
