"""A low-variance advantage estimate for PPO, which can detect the effect of a weak motor."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from nnm_gym.controllers.parts.lookahead import LookAhead, held_steps
from nnm_gym.envs.task import Task

# The weight of a penalty on actions beyond the limit. An action of twice the limit costs as much
# as a delay of this fraction of an action's duration. Without the penalty, a mean far outside the
# action range would get no gradient, because all of its samples are clipped to the same action.
_SATURATION_PENALTY = 0.1
_CHUNK = 2048  # rows per forward pass; few enough to stay in the CPU cache


class PairedAdvantages(BaseCallback):
    """Replaces PPO's advantages by a comparison of each action with the policy's mean action.

    Both actions are simulated on the model from the same state, and the critic rates the two next
    states. One action changes the value far less than the critic's error varies between states,
    so the usual advantage is nearly all noise. Two successors of one state share that error, so it
    cancels. The advantages are compressed by asinh, so that the few large ones near upright do not
    dominate the rest.
    """

    model: Any

    def __init__(self, task: Task) -> None:
        super().__init__()
        duration = held_steps(task.pendulum, task.dt) * task.dt
        self._look_ahead = LookAhead(task.pendulum, duration)
        self._limit = np.array(task.torque_limit)

    def _on_training_start(self) -> None:
        # On average a noisy action is worse than the mean, so a learned noise level would collapse.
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
        """Return how much better each action's next state is than that of the mean action."""
        policy = self.model.policy
        means = policy.get_distribution(torch.from_numpy(observations)).mode().numpy()
        wanted = np.stack([actions, means], axis=1)
        applied = wanted.clip(-1, 1)
        outcomes = self._look_ahead(observations, applied * self._limit)
        values = policy.actor_objective(torch.from_numpy(outcomes.reshape(-1, 6))).numpy()
        excess = np.square(wanted - applied).sum(axis=2)
        scores = values.reshape(-1, 2) - _SATURATION_PENALTY * (1 - self.model.gamma) * excess
        return scores[:, 0] - scores[:, 1]
