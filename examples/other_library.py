"""Score an agent from a library that the benchmark does not know.

`Actor` stands for an agent in the style of CleanRL. It takes batches of float32, returns a tuple,
and was trained under wrappers. The benchmark does not guess any of that, so you write a small
adapter, as you would in your own evaluation loop. Two ways to do so are shown.
"""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

from nnm_gym import benchmark


class Actor(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.mean = nn.Sequential(nn.Linear(12, 32), nn.Tanh(), nn.Linear(32, 2))

    def get_action(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return a sampled action, its log-probability, and the mean action."""
        normal: Any = torch.distributions.Normal(self.mean(observations), 0.3)
        sample = normal.sample()
        return sample, normal.log_prob(sample).sum(dim=1), normal.mean


def wrap(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """Apply those training wrappers that change observations or actions."""
    return gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(env, 2))


torch.manual_seed(0)
actor = Actor()  # actor.load_state_dict(torch.load("actor.pt"))


def act(observation: Any) -> Tensor:
    """The first way: a function of the wrapped observation, passed to `benchmark.Wrapped`."""
    return actor.get_action(torch.tensor(observation).float()[None])[2][0]


class Batched:
    """The second way: an object that stacks frames itself, in batches. It is fastest on numba."""

    batched = True

    def predict(self, observation: Any, state: Any = None) -> tuple[Tensor, Any]:
        frames = np.concatenate([observation if state is None else state, observation], axis=-1)
        return actor.get_action(torch.tensor(frames).float().reshape(-1, 12))[2], observation


agents = {"by a function": benchmark.Wrapped(act, wrap), "by a class": Batched()}
print(benchmark.run(controllers=[], agents=agents, torque_limits=[0.5], time_limit=2, workers=1))
