"""An advantage for PPO that can hear a weak motor."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from nnm_gym.controllers.parts.lookahead import LookAhead, held_steps
from nnm_gym.envs.task import Task

# Asking for twice the limit costs this share of an action's time. Otherwise a mean that has left
# the range would never hear of a better one.
_EXCESS = 0.1
_CHUNK = 2048  # rows a pass through the networks, which then stays in the cache


class PairedAdvantages(BaseCallback):
    """Judge each action against the mean action from the same state, both stepped on the model.

    An action changes the value far less than the critic errs from one state to the next, so the
    usual advantage is nearly all noise. Two outcomes of one state share that error, and it cancels.
    The result is compressed by asinh, or the few large ones near the top would drown the rest.
    """

    model: Any

    def __init__(self, task: Task) -> None:
        super().__init__()
        duration = held_steps(task.pendulum, task.dt) * task.dt
        self._look, self._limit = LookAhead(task.pendulum, duration), np.array(task.torque_limit)

    def _on_training_start(self) -> None:
        # Against the mean, noise always loses a little, and so would die out at once.
        self.model.policy.log_std.requires_grad_(False)

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer
        observations, actions = buffer.observations.reshape(-1, 6), buffer.actions.reshape(-1, 2)
        chunks = [slice(i, i + _CHUNK) for i in range(0, len(actions), _CHUNK)]
        gains = np.concatenate([self._gains(observations[each], actions[each]) for each in chunks])
        compressed = np.arcsinh(gains / (np.abs(gains).mean() + 1e-12))
        buffer.advantages = compressed.reshape(buffer.advantages.shape).astype(np.float32)

    @torch.no_grad()
    def _gains(self, observations: Any, actions: Any) -> Any:
        policy = self.model.policy
        means = policy.get_distribution(torch.from_numpy(observations)).mode().numpy()
        wanted = np.stack([actions, means], axis=1)
        applied = wanted.clip(-1, 1)
        outcomes = self._look(observations, applied * self._limit)
        appeal = policy.appeal(torch.from_numpy(outcomes.reshape(-1, 6))).numpy().reshape(-1, 2)
        worth = appeal - _EXCESS * (1 - self.model.gamma) * np.square(wanted - applied).sum(axis=2)
        return worth[:, 0] - worth[:, 1]
