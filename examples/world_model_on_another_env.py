"""The world-model learner on Gymnasium's Pendulum-v1, with only its sizes changed.

It takes 4,000 env steps and about half a minute to reach a return of about -150. Random actions
have one of about -1,200.
"""

import gymnasium as gym
import numpy as np
import torch

from nnm_gym.training import Stage, WorldModelLearner

STAGE = Stage(
    torque_limit=(2.0,),
    env_steps=4000,
    actions=1_600_000,
    rounds=8,
    updates=400,
    episode=100,
    hold=1,
    horizon=50,
)


def make_env(torque_limit: object = None) -> gym.Env:
    """The env has one torque limit only. The learner wants actions within [-1, 1]."""
    return gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), np.float32(-1), np.float32(1))


torch.set_num_threads(1)
learner = WorldModelLearner(make_env, [STAGE], seed=2_000_000)
learner.learn()

env, returns = make_env(), np.zeros(100)
for seed in range(len(returns)):
    observation, truncated = env.reset(seed=seed)[0], False
    while not truncated:
        observation, reward, terminated, truncated, info = env.step(learner.act(observation))
        returns[seed] += float(reward)
print(f"After {learner.env_steps} env steps, the mean return is {returns.mean():.0f}")
