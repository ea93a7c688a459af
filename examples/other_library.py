"""Bring in an agent of a library that the benchmark does not know.

`Actor` stands for one in the manner of CleanRL. It takes batches of float32, gives a tuple, and
learned under wrappers. The benchmark guesses none of that: say it once, as in your own loop.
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
        """A sample, its log-probability, and the mean."""
        normal: Any = torch.distributions.Normal(self.mean(observations), 0.3)
        sample = normal.sample()
        return sample, normal.log_prob(sample).sum(dim=1), normal.mean


def wrap(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """The wrappers of the training that change observations or actions."""
    return gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(env, 2))


torch.manual_seed(0)
actor = Actor()  # actor.load_state_dict(torch.load("actor.pt"))


def act(observation: Any) -> Tensor:
    """With wrappers, a function of their observation is all that it takes."""
    return actor.get_action(torch.tensor(observation).float()[None])[2][0]


class Batched:
    """Or an object does the wrappers' work, on a batch: the numba back end runs that fastest."""

    batched = True

    def predict(self, observation: Any, state: Any = None) -> tuple[Tensor, Any]:
        frames = np.concatenate([observation if state is None else state, observation], axis=-1)
        return actor.get_action(torch.tensor(frames).float().reshape(-1, 12))[2], observation


agents = {"by a function": benchmark.Wrapped(act, wrap), "by a class": Batched()}
print(benchmark.run(controllers=[], agents=agents, torque_limits=[0.5], time_limit=2, workers=1))
