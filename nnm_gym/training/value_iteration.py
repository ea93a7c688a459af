"""Fitted value iteration on the pendulum's model.

The network learns V = exp(−T / horizon), where T is the time until the catch can hold the pendulum.
Many simulated pendulums act greedily on the current V, and V is fitted to their λ-returns. The
normal modes, the plans and the other controllers are not used.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from torch import Tensor, nn

from nnm_gym.controllers.layers.catch import design_catch
from nnm_gym.controllers.learned.agent import Agent, prior_logit
from nnm_gym.controllers.learned.features import MomentumFeatures
from nnm_gym.controllers.learned.fvi import BANG_BANG, CAUGHT, LookAhead, mark_caught
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.files import replacing
from nnm_gym.training.aids import Starts
from nnm_gym.training.baselines import export
from nnm_gym.training.policies import even_network
from nnm_gym.training.runs import AGENT, VALUE_CHECKPOINT, Evaluation, Run

_MAX_TARGET_RATIO = 8.0  # a target is clipped at this multiple of the current value
_WIDTHS = (96, 96, 96)
_NUM_ENVS = 512
_ROLLOUT = 32  # actions per sub-env between two fits
_BATCH = 512
_LEARNING_RATE = 5e-3  # the initial rate, which decays linearly to zero
_WARM_LEARNING_RATE = 3e-3  # the initial rate after a warm start
# If the discount horizon spans more actions than this, both learning rates shrink in proportion.
# One action then changes V so little that the noise of the fit would hide it.
_LONG_HORIZON = 120
_TRACE = 0.8  # the λ of the λ-returns
_EXPLORATION = 0.01  # the fraction of actions that are random
_EPISODE = 2.0  # an episode lasts `MomentumFeatures.climb` plus this many discount horizons
_RISING, _SWINGING = 0.6, 0.3  # the fractions of the start states, as in `MixedStarts`


class ValueIteration:
    """Trains a value network in a run's folder. A killed run resumes bit for bit."""

    def __init__(self, run: Run, folder: Path, warm_start: Path | None) -> None:
        self._run, self._checkpoint = run, folder / VALUE_CHECKPOINT
        task, limit = run.task, np.array(run.task.torque_limit)
        pendulum = task.pendulum.frictionless()  # the controller cancels the friction
        self._features = features = MomentumFeatures(pendulum, limit)
        self._look_ahead = LookAhead(pendulum, run.hold * task.dt)
        self._discount = np.exp(-self._look_ahead.duration / features.horizon)
        episode_seconds = features.climb + _EPISODE * features.horizon
        self._episode_length = episode_seconds / self._look_ahead.duration
        self._torques = np.tile(np.unique(BANG_BANG * limit, axis=0), (_NUM_ENVS, 1, 1))
        catch = design_catch(pendulum, limit, task.dt)
        self._catch = pendulum.coefficients, catch, np.tile(limit, (_NUM_ENVS, 1))

        torch.manual_seed(run.training_seed)
        self._random = np.random.default_rng(run.training_seed)
        self._starts = Starts(task, _RISING, _SWINGING, self._random)
        self._network = even_network(features.MIRROR, _WIDTHS, nn.SiLU)
        self._optimiser = torch.optim.Adam(
            self._network.parameters(), betas=(0.9, 0.99), fused=True
        )
        self._observations = self._draw_starts(_NUM_ENVS)
        self._ages = self._random.integers(self._episode_length, size=_NUM_ENVS)
        self.evaluations: list[Evaluation] = []
        self.steps, self.seconds = 0, 0.0
        if self._checkpoint.exists():
            self._resume()
        elif warm_start is not None:
            self._copy_weights(Agent.load(warm_start / AGENT))

    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        while self.steps < self._run.steps:
            between_updates()
            inputs, targets = self._explore()
            logger.record("train/relative_error", self._fit(inputs, targets))
            self.steps += len(inputs)

    def _logits(self, inputs: Tensor) -> Tensor:
        return self._network(inputs)[..., 0] + prior_logit(self._features, inputs)

    @torch.no_grad()
    def _explore(self) -> tuple[Tensor, Tensor]:
        """Collect a rollout. Return the features of the visited states, and their λ-returns."""
        random = self._random
        shape, rows = (_ROLLOUT, _NUM_ENVS), np.arange(_NUM_ENVS)
        visited, best, continues = np.empty((*shape, 6)), np.empty(shape), np.empty(shape, bool)
        for t in range(_ROLLOUT):
            visited[t] = self._observations
            outcomes = self._look_ahead(visited[t], self._torques)
            inputs = torch.from_numpy(self._features(outcomes)).float()
            logits = self._logits(inputs).clamp(max=CAUGHT / 2).double().numpy()
            mark_caught(*self._catch, outcomes, logits)
            greedy = logits.argmax(axis=1)
            random_choice = random.integers(logits.shape[1], size=len(rows))
            chosen = np.where(random.random(len(rows)) < _EXPLORATION, random_choice, greedy)
            best[t] = 1 / (1 + np.exp(-logits[rows, greedy]))
            self._observations, self._ages = outcomes[rows, chosen], self._ages + 1
            ended = (logits[rows, chosen] >= CAUGHT) | (self._ages >= self._episode_length)
            self._observations[ended], self._ages[ended] = self._draw_starts(int(ended.sum())), 0
            continues[t] = (chosen == greedy) & ~ended
        targets = lambda_returns(best, continues, self._discount, _TRACE)
        inputs = torch.from_numpy(self._features(visited.reshape(-1, 6)))
        return inputs.float(), torch.from_numpy(targets.ravel()).float()

    def _fit(self, inputs: Tensor, targets: Tensor) -> float:
        """Train for one epoch, and return the mean of |1 − target/V|.

        The loss is the cross-entropy weighted by 1/V, so that long times are learned as accurately
        as short ones. Its gradient with respect to the logit is 1 − target/V.
        """
        errors = []
        peak = _WARM_LEARNING_RATE if self._run.warm_start else _LEARNING_RATE
        peak *= min(_LONG_HORIZON * self._look_ahead.duration / self._features.horizon, 1)
        self._optimiser.param_groups[0]["lr"] = peak * (1 - self.steps / self._run.steps)
        for batch in torch.split(torch.from_numpy(self._random.permutation(len(inputs))), _BATCH):
            logits = self._logits(inputs[batch])
            ratios = targets[batch] / logits.detach().sigmoid()
            gradient = 1 - ratios.nan_to_num().clamp(max=_MAX_TARGET_RATIO)
            self._optimiser.zero_grad()
            torch.autograd.backward(logits, gradient / len(batch))
            self._optimiser.step()
            errors.append(gradient)
        return torch.cat(errors).abs().mean().item()

    def _draw_starts(self, n: int) -> Array:
        states = self._starts.draw(n, self._random)
        return np.stack([*trig_of(*states.T[:2]), *states.T[2:]], axis=1)

    def agent(self, provenance: Mapping[str, Any]) -> Agent:
        settings = {"features": self._features.NAME, "mirrored": True, "activation": "silu"}
        settings["output"] = "linear"
        return export([self._network], self._run.task, {**provenance, **settings})

    def _copy_weights(self, agent: Agent) -> None:
        rest = torch.from_numpy(agent.parameters).float()
        for layer in self._network.modules():
            if isinstance(layer, nn.Linear):
                size = (layer.in_features + 1) * layer.out_features
                block, rest = rest[:size].reshape(-1, layer.out_features), rest[size:]
                layer.load_state_dict({"weight": block[:-1].T, "bias": block[-1]})

    def save(self, is_best: bool) -> None:
        """Write the checkpoint. The best network needs no file but its agent's."""
        state = {
            "network": self._network.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "pendulums": [torch.from_numpy(each) for each in (self._observations, self._ages)],
            "random": self._random.bit_generator.state,
            "progress": [self.steps, self.seconds, self.evaluations],
        }
        with replacing(self._checkpoint) as file:
            torch.save(state, file)

    def _resume(self) -> None:
        try:
            state = torch.load(self._checkpoint, weights_only=True)
            self._network.load_state_dict(state["network"])
            self._optimiser.load_state_dict(state["optimiser"])
            self._observations, self._ages = (each.numpy() for each in state["pendulums"])
            self._random.bit_generator.state = state["random"]
            self.steps, self.seconds, self.evaluations = state["progress"]
        except Exception as error:  # a damaged archive can raise anything
            raise InputError(f"{self._checkpoint} is damaged ({type(error).__name__})") from error


def lambda_returns(best: Array, continues: Any, discount: float, trace: float) -> Array:
    """Return the λ-returns G_t = γ·((1 − λ)·V_t + λ·G_{t+1}), or G_t = γ·V_t where a trace is cut.

    Args:
        best: V_t, the value of the best next state at each step, with shape `(steps, envs)`.
        continues: Whether the pendulum continued from that state. If not, the trace is cut.
        discount: γ.
        trace: λ.
    """
    returns = discount * best
    for t in reversed(range(len(best) - 1)):
        returns[t] += discount * trace * continues[t] * (returns[t + 1] - best[t])
    return returns
