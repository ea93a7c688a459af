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

from nnm_gym.controllers.parts.agent import Agent, prior_logit
from nnm_gym.controllers.parts.catch import design_catches
from nnm_gym.controllers.parts.features import MomentumFeatures
from nnm_gym.controllers.parts.lookahead import BANG_BANG, LookAhead, held_steps
from nnm_gym.controllers.parts.values import CAUGHT, mark_caught
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.files import atomic
from nnm_gym.training import hyperparameters
from nnm_gym.training.export import export
from nnm_gym.training.policies import even_network
from nnm_gym.training.runs import AGENT, Evaluation, Run
from nnm_gym.training.starts import Starts

_CHECKPOINT = "checkpoint.pt"
_MAX_TARGET_RATIO = 8.0  # a target is clipped at this multiple of the current value


class ValueIteration:
    """The `runs.Learner` for fitted value iteration. A killed run resumes bit for bit."""

    def __init__(self, run: Run, folder: Path, warm_start: Path | None) -> None:
        self._run, self._folder, self._recipe = run, folder, hyperparameters.FVI
        recipe, task, limit = self._recipe, run.task, np.array(run.task.torque_limit)
        pendulum = task.pendulum.frictionless()  # the controller cancels the friction
        self._features = features = MomentumFeatures(pendulum, limit)
        self._look_ahead = LookAhead(pendulum, held_steps(pendulum, task.dt) * task.dt)
        self._discount = np.exp(-self._look_ahead.duration / features.horizon)
        episode_seconds = features.climb + recipe.episode * features.horizon
        self._episode_length = episode_seconds / self._look_ahead.duration
        self._torques = np.tile(np.unique(BANG_BANG * limit, axis=0), (recipe.num_envs, 1, 1))
        catches = design_catches(pendulum, limit[None], task.dt)
        limits, which = np.tile(limit, (recipe.num_envs, 1)), np.zeros(recipe.num_envs, np.intp)
        self._catch = pendulum.coefficients, catches, which, limits

        torch.manual_seed(run.training_seed)
        self._random = np.random.default_rng(run.training_seed)
        self._starts = Starts(task, recipe.rising, recipe.swinging, self._random)
        self._network = even_network(features.MIRROR, recipe.widths, nn.SiLU)
        self._optimiser = torch.optim.Adam(
            self._network.parameters(), betas=(0.9, 0.99), fused=True
        )
        self._observations = self._draw_starts(recipe.num_envs)
        self._ages = self._random.integers(self._episode_length, size=recipe.num_envs)
        self.evaluations: list[Evaluation] = []
        self.steps, self.seconds = 0, 0.0
        if (folder / _CHECKPOINT).exists():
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
        recipe, random = self._recipe, self._random
        shape, rows = (recipe.rollout, recipe.num_envs), np.arange(recipe.num_envs)
        visited, best, continues = np.empty((*shape, 6)), np.empty(shape), np.empty(shape, bool)
        for t in range(recipe.rollout):
            visited[t] = self._observations
            outcomes = self._look_ahead(visited[t], self._torques)
            inputs = torch.from_numpy(self._features(outcomes)).float()
            logits = self._logits(inputs).clamp(max=CAUGHT / 2).double().numpy()
            mark_caught(*self._catch, outcomes, logits)
            greedy = logits.argmax(axis=1)
            random_choice = random.integers(logits.shape[1], size=len(rows))
            chosen = np.where(random.random(len(rows)) < recipe.exploration, random_choice, greedy)
            best[t] = 1 / (1 + np.exp(-logits[rows, greedy]))
            self._observations, self._ages = outcomes[rows, chosen], self._ages + 1
            ended = (logits[rows, chosen] >= CAUGHT) | (self._ages >= self._episode_length)
            self._observations[ended], self._ages[ended] = self._draw_starts(int(ended.sum())), 0
            continues[t] = (chosen == greedy) & ~ended
        targets = lambda_returns(best, continues, self._discount, recipe.trace)
        inputs = torch.from_numpy(self._features(visited.reshape(-1, 6)))
        return inputs.float(), torch.from_numpy(targets.ravel()).float()

    def _fit(self, inputs: Tensor, targets: Tensor) -> float:
        """Train for one epoch, and return the mean of |1 − target/V|.

        The loss is the cross-entropy weighted by 1/V, so that long times are learned as accurately
        as short ones. Its gradient with respect to the logit is 1 − target/V.
        """
        recipe, errors = self._recipe, []
        peak = recipe.warm_learning_rate if self._run.warm_start else recipe.learning_rate
        peak *= min(recipe.long_horizon * self._look_ahead.duration / self._features.horizon, 1)
        self._optimiser.param_groups[0]["lr"] = peak * (1 - self.steps / self._run.steps)
        for batch in torch.split(
            torch.from_numpy(self._random.permutation(len(inputs))), recipe.batch
        ):
            logits = self._logits(inputs[batch])
            gradient = 1 - (targets[batch] / logits.detach().sigmoid()).nan_to_num().clamp(
                max=_MAX_TARGET_RATIO
            )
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
        return export(
            [self._network], self._run.task, {**provenance, **settings, "output": "linear"}
        )

    def keep_as_best(self, provenance: Mapping[str, Any]) -> None:
        self.agent(provenance).save(self._folder / AGENT)

    def _copy_weights(self, agent: Agent) -> None:
        rest = torch.from_numpy(agent.parameters).float()
        for layer in self._network.modules():
            if isinstance(layer, nn.Linear):
                size = (layer.in_features + 1) * layer.out_features
                block, rest = rest[:size].reshape(-1, layer.out_features), rest[size:]
                layer.load_state_dict({"weight": block[:-1].T, "bias": block[-1]})

    def checkpoint(self) -> None:
        state = {
            "network": self._network.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "pendulums": [torch.from_numpy(each) for each in (self._observations, self._ages)],
            "random": self._random.bit_generator.state,
            "progress": [self.steps, self.seconds, self.evaluations],
        }
        with atomic(self._folder / _CHECKPOINT) as scratch:
            torch.save(state, scratch)

    def _resume(self) -> None:
        path = self._folder / _CHECKPOINT
        try:
            state = torch.load(path, weights_only=True)
            self._network.load_state_dict(state["network"])
            self._optimiser.load_state_dict(state["optimiser"])
            self._observations, self._ages = (each.numpy() for each in state["pendulums"])
            self._random.bit_generator.state = state["random"]
            self.steps, self.seconds, self.evaluations = state["progress"]
        except Exception as error:  # a damaged archive can raise anything
            raise InputError(f"{path} is damaged ({type(error).__name__})") from error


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
