"""A model of an env, fitted to the steps seen, and a vector env that runs inside that model."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from torch import Tensor, nn

from nnm_gym.support.compat import AutoresetMode
from nnm_gym.training.soap import Soap

_DYNAMICS_WIDTHS, _REWARD_WIDTHS = (48, 48, 48), (32, 32, 32)
_LEARNING_RATE, _WARM_UP, _BATCH = 0.02, 30, 256  # the rate rises for 30 updates, then falls to 0
_TINY = 1e-6
# Good rewards are rare. So some of each batch, and some of the imagined starts, are drawn evenly
# over this many levels of the reward.
_LEVELS, _LEVEL_SHARE = 20, 0.3
_FIRST_SHARE = 0.2  # of the imagined starts are first steps of real episodes
_RECENT = 20_000  # the other starts come from this many of the latest steps
# A policy has little to learn where it already earns the best reward. So a recent step with that
# reward is chosen less often, by the first factor, and an episode there ends sooner, by the second.
_BEST_AS_START, _BEST_ENDS_SOONER = 0.1, 4.0
# An entry of an observation is rare if its bin of the histogram holds less than this share.
_BINS, _RARE = 12, 0.01
# Where the reward is flat a policy drifts off, to states that would use up the model's capacity.
# So the model ends at this multiple of the largest observations that were ever rewarded.
_EDGE, _REWARDED = 1.3, 0.02  # the second is a fraction of the range of rewards


class Steps(NamedTuple):
    """Steps of the real env, one in each row."""

    before: Tensor  # the observation
    torque: Tensor  # the action times the torque limit, so that strong motors teach about weak ones
    after: Tensor
    reward: Tensor
    is_first: Tensor


class GatedNetwork(nn.Module):
    """A residual network whose units multiply two signals, as the terms of mechanics often do."""

    def __init__(self, inputs: int, widths: tuple[int, ...], outputs: int) -> None:
        super().__init__()
        # The last row of each matrix is the bias.
        hidden = [torch.randn(n + 1, 2 * m) * 0.8 / n**0.5 for n, m in pairwise((inputs, *widths))]
        self.matrices = nn.ParameterList([*hidden, torch.zeros(widths[-1] + 1, outputs)])

    def forward(self, x: Tensor) -> Tensor:
        *hidden, last = self.matrices
        for depth, matrix in enumerate(hidden):
            gate, signal = torch.addmm(matrix[-1], x, matrix[:-1]).chunk(2, dim=1)
            product = nn.functional.silu(gate) * signal
            x = x + product if depth else product
        return torch.addmm(last[-1], x, last[:-1])

    def fit(self, inputs: Tensor, targets: Tensor, chances: Tensor, updates: int) -> None:
        """Minimise the error's norm, whose square would let the few fast states dominate."""
        optimiser = Soap(self.parameters(), _LEARNING_RATE)
        batches = torch.multinomial(chances, updates * _BATCH, replacement=True).view(-1, _BATCH)
        for done, rows in enumerate(batches):
            share = min((done + 1) / _WARM_UP, 1 - done / updates)
            optimiser.param_groups[0]["lr"] = share * _LEARNING_RATE
            optimiser.zero_grad()
            (self(inputs[rows]) - targets[rows]).norm(dim=1).mean().backward()
            optimiser.step()


class WorldModel(nn.Module):
    """Predicts the next observation, and from that the reward, scaled to lie within [0, 1].

    Args:
        first: The first steps seen. They fix the units in which the networks work.
    """

    def __init__(self, first: Steps) -> None:
        super().__init__()
        size, motors = first.before.shape[1], first.torque.shape[1]
        self.dynamics = GatedNetwork(size + motors, _DYNAMICS_WIDTHS, size)
        self.reward = GatedNetwork(size, _REWARD_WIDTHS, 1)
        self.unit = nn.Buffer(2 * _root_mean_square(first.before))
        self.torque_unit = nn.Buffer(2 * _root_mean_square(first.torque))
        self.change_unit = nn.Buffer(_root_mean_square(first.after - first.before) / self.unit)
        self.edge: Tensor = nn.Buffer(torch.full((size,), torch.inf))

    def fit(self, steps: Steps, updates: int) -> Steps:
        """Fit both networks, and return the steps within the edge, with their rewards scaled."""
        above_worst = steps.reward - steps.reward.min()
        steps = steps._replace(reward=above_worst / (above_worst.max() + _TINY))
        is_rewarded = steps.reward >= _REWARDED * steps.reward.max()
        self.edge = _EDGE * steps.after[is_rewarded].abs().amax(dim=0) + _TINY
        is_inside = (steps.after.abs() < self.edge).all(dim=1)
        steps = Steps(*(column[is_inside] for column in steps))

        chances = _LEVEL_SHARE * _even_over_levels(steps) + (1 - _LEVEL_SHARE) / len(steps.reward)
        before, after = steps.before / self.unit, steps.after / self.unit
        inputs = torch.cat([before, steps.torque / self.torque_unit], dim=1)
        self.dynamics.fit(inputs, (after - before) / self.change_unit, chances, updates)
        self.reward.fit(after, steps.reward[:, None], chances, updates // 2 + 1)
        return steps

    @torch.inference_mode()
    def forward(self, before: Tensor, torque: Tensor, hold: int) -> tuple[Tensor, Tensor, Tensor]:
        """Hold a torque for `hold` steps. Return the observation, its reward, and if it is out."""
        inputs = torch.cat([before / self.unit, torque / self.torque_unit], dim=1)
        state, edge = inputs[:, : len(self.unit)], self.edge / self.unit
        for _ in range(hold):
            state.addcmul_(self.dynamics(inputs), self.change_unit).clamp_(-edge, edge)
        is_out = (state.abs() >= edge).any(dim=1)
        return state * self.unit, self.reward(state)[:, 0].clamp(0, 1), is_out


def _root_mean_square(rows: Tensor) -> Tensor:
    return rows.square().mean(dim=0).sqrt() + _TINY


def _even_over_levels(steps: Steps) -> Tensor:
    """A probability for each step, such that all levels of the reward are equally likely."""
    levels = (steps.reward * _LEVELS).long().clamp(max=_LEVELS - 1)
    chances = 1 / levels.bincount()[levels]
    return chances / chances.sum()


class ImaginedEnv(VectorEnv[Any, Any, Any]):
    """Short episodes inside a world model, which start from real observations.

    Args:
        model: The world model. An episode terminates at its edge.
        num_envs: The number of sub-envs.
        hold: The env steps for which each action is held.
        length: The mean length in env steps of an episode without reward. They end at random.
        longest: The env steps after which an episode ends at the latest.

    Attributes:
        torque_limit: The torque of a full action, for each motor.
        curiosity: How much a reward grows if an entry of the observation has a rare value. It
            is a factor, so that the policy explores among the states that are rewarded at all.
    """

    def __init__(
        self, model: WorldModel, num_envs: int, hold: int, length: float, longest: float
    ) -> None:
        self.metadata = {"autoreset_mode": AutoresetMode.DISABLED}
        self.num_envs, self.curiosity = num_envs, 0.0
        self.torque_limit: Tensor = model.torque_unit
        self.single_observation_space = Box(-np.inf, np.inf, tuple(model.unit.shape))
        self.single_action_space = Box(-1, 1, tuple(model.torque_unit.shape))
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._model, self._hold, self._length, self._longest = model, hold, length, longest
        self._elapsed = torch.zeros(num_envs)
        self._observations = torch.zeros(num_envs, len(model.unit))

    def start_from(self, steps: Steps) -> None:
        """Draw the starts from these steps, as `WorldModel.fit` returns them."""
        chances = _LEVEL_SHARE * _even_over_levels(steps)
        chances += _FIRST_SHARE * steps.is_first / steps.is_first.sum().clamp(min=1)
        recent = 1 - (1 - _BEST_AS_START) * steps.reward[-_RECENT:]
        chances[-_RECENT:] += (1 - _LEVEL_SHARE - _FIRST_SHARE) * recent / recent.sum()
        self._starts, self._cumulative = steps.before, chances.double().cumsum(dim=0)
        self._lowest, self._highest = steps.after.aminmax(dim=0)
        counts = self._bins_of(steps.after).flatten().bincount(minlength=_BINS * len(self._lowest))
        self._rarity = 1 / (1 + counts / (_RARE * len(chances)))

    def _bins_of(self, observations: Tensor) -> Tensor:
        """The bin of each entry, in histograms of all entries that stand side by side."""
        places = (observations - self._lowest) / (self._highest - self._lowest + _TINY)
        return (places * _BINS).long().clamp(0, _BINS - 1) + _BINS * torch.arange(places.shape[1])

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Start new episodes. Like all else here, they use PyTorch's random generator."""
        rows = np.flatnonzero((options or {}).get("reset_mask", np.ones(self.num_envs)))
        draws = torch.rand(len(rows), dtype=torch.double) * self._cumulative[-1]
        self._elapsed[rows] = 0
        self._observations = self._observations.clone()
        self._observations[rows] = self._starts[torch.searchsorted(self._cumulative, draws)]
        return self._observations.numpy(), {}

    def step(self, actions: Any) -> Any:
        self._observations, rewards, is_out = self.look_ahead(self._observations, actions)
        haste = 1 + (_BEST_ENDS_SOONER - 1) * rewards.clamp(max=1)
        is_cut = torch.rand(self.num_envs) < haste * self._hold / self._length
        self._elapsed += self._hold
        is_cut |= self._elapsed >= self._longest
        return self._observations.numpy(), rewards.numpy(), is_out.numpy(), is_cut.numpy(), {}

    def look_ahead(self, observations: Tensor, actions: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Return what `WorldModel` predicts for these actions, without taking them."""
        torques = torch.as_tensor(actions).clamp(-1, 1) * self.torque_limit
        after, rewards, is_out = self._model(observations, torques, self._hold)
        if self.curiosity:
            rarity = self._rarity[self._bins_of(after)].amax(dim=1)
            rewards = rewards * (1 + self.curiosity * rarity)
        return after, rewards, is_out
