import numpy as np
import pytest
from helpers import make_vec
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv

from nnm_gym import ENV_ID, controllers
from nnm_gym.training import MixedStarts, ShapedReward, ShortStays, make_sb3_env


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
    env = make_vec_env(f"nnm_gym:{ENV_ID}", 2, vec_env_kwargs={"start_method": "spawn"}, **settings)
    assert controllers.make("zero", env).dt == 0.02
    callback = EvalCallback(env, eval_freq=16, n_eval_episodes=2, log_path="log", verbose=0)
    PPO("MlpPolicy", env, n_steps=16, batch_size=32).learn(32, callback)
    env.close()
    assert np.load("log/evaluations.npz")["successes"].tolist() == [[False, False]]


def test_the_aids():
    env = ShortStays(ShapedReward(MixedStarts(make_vec(500, autoreset_mode="Disabled"))), 0.04)
    first, info = env.reset(seed=0)
    assert (env.reset(seed=0)[0] == first).all()
    assert np.mean(info["energy"] < 0.01) == pytest.approx(0.1, abs=0.04)
    assert np.mean(np.abs(info["energy"] - 12.985) < 2) > 0.25

    env.reset(options={"state": [[np.pi, 0, 0, 0], [0, 0, 0, 0]] * 250})
    steps = [env.step(np.zeros((500, 2))) for _ in range(2)]
    assert steps[0][1][:2] == pytest.approx([1, 0], abs=0.01)
    assert [step[3][:2].tolist() for step in steps] == [[False, False], [True, False]]
    with pytest.raises(ValueError, match="Disabled"):
        MixedStarts(make_vec(2))
