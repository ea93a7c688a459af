"""Aids that use the model to ease learning: starts, rewards and advantages."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv, VectorWrapper

from nnm_gym.controllers.learned.features import MomentumFeatures
from nnm_gym.controllers.learned.fvi import LookAhead
from nnm_gym.envs.task import Task, is_upright
from nnm_gym.physics.dynamics import REVERSED, kinetic_energy, potential_energy, trig_of
from nnm_gym.physics.integrator import flow
from nnm_gym.physics.linear import GOAL, linear_modes
from nnm_gym.physics.pendulum import TIMESTEP
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.compat import AutoresetMode, autoreset_mode
from nnm_gym.training.model_free import compressed
from nnm_gym.training.policies import GOAL_REWARD

Batch = VectorEnv[Any, Any, Any]

_POOL = 100_000  # start states of each kind
_FALL_STAGES = 120  # evenly spaced samples per fall; the torque changes after each
_FALL_TIME = 20.0  # in time constants of the slow unstable mode: 5.3 s for the paper's pendulum
# The rate at which episodes end when at rest upright, as a multiple of the slow mode's frequency.
_ARRIVAL_RATE = 1.0
# The weight of a penalty on actions beyond the limit. An action of twice the limit costs as much
# as a delay of this fraction of an action's duration. Without the penalty, a mean far outside the
# action range would get no gradient, because all of its samples are clipped to the same action.
_SATURATION_PENALTY = 0.1
_CHUNK = 2048  # rows per forward pass; few enough to stay in the CPU cache


class Starts:
    """A distribution of start states.

    A fraction `rising` lies on falls from upright, reversed in time. A fraction `swinging` has
    random angles and speeds. The rest are the task's own start states.
    """

    def __init__(
        self, task: Task, rising: float, swinging: float, random: np.random.Generator
    ) -> None:
        self._task, self._rising, self._swinging = task, rising, swinging
        self._falls, self._swings = _reversed_falls(task, random), _swings(task, random)

    def draw(self, n: int, random: np.random.Generator) -> Array:
        kind, row = random.random((n, 1)), random.integers(_POOL, size=n)
        states = self._task.starts(random.uniform(-1, 1, (n, 4)))
        states = np.where(kind < self._rising + self._swinging, self._swings[row], states)
        return np.where(kind < self._rising, self._falls[row], states)


def _reversed_falls(task: Task, random: np.random.Generator) -> Array:
    n = -(-_POOL // _FALL_STAGES)
    stage = _FALL_TIME / linear_modes(task.pendulum).frequencies[0] / _FALL_STAGES
    c, steps = task.pendulum.frictionless().coefficients, int(stage / TIMESTEP / 4) + 1
    falls, drift = [np.tile(GOAL, (n, 1))], random.uniform(-1, 1, (n, 2))
    for _ in range(_FALL_STAGES):
        drift = 0.9 * drift + random.normal(0, 0.35, (n, 2))
        falls.append(flow(c, falls[-1], drift.clip(-1, 1) * task.torque_limit, stage, steps))
    return np.concatenate(falls[1:])[:_POOL] * REVERSED


def _swings(task: Task, random: np.random.Generator) -> Array:
    c, n = task.pendulum.coefficients, 4 * _POOL
    angles, speeds = random.uniform(-np.pi, np.pi, (2, n)), random.normal(size=(2, n))
    speeds[1] *= 3
    trig = trig_of(*angles)
    spare = task.pendulum.max_energy * random.uniform(0, 1.05, n) - potential_energy(c, trig)
    speeds *= np.sqrt(spare.clip(0) / kinetic_energy(c, trig, *speeds))
    return np.resize(np.vstack([angles, speeds]).T[spare > 0], (_POOL, 4))


class MixedStarts(VectorWrapper):
    """Starts some episodes on a trajectory that can reach upright, and some in random states.

    The trajectories are falls from upright under random torques, reversed in time. So the agent
    practises the catch from the start of training, without demonstrations from any controller. The
    random states have energies from zero to just above that of upright. All other episodes start
    as the env's own do.

    Args:
        env: A vector env with `autoreset_mode="Disabled"`, whose sub-envs share one task.
        rising: The fraction of episodes that start on a reversed fall.
        swinging: The fraction of episodes that start at random angles and speeds.
    """

    def __init__(self, env: Batch, rising: float = 0.6, swinging: float = 0.3) -> None:
        super().__init__(env)
        if autoreset_mode(env) is not AutoresetMode.DISABLED:
            raise InputError('MixedStarts needs an env with autoreset_mode="Disabled"')
        self._shares, self._random = (rising, swinging), np.random.default_rng(0)
        self._tasks: Sequence[Task] = ()
        self._follow_the_task()

    def _follow_the_task(self) -> None:
        """Compute the start states again if a curriculum has changed the task."""
        tasks = self.env.unwrapped.tasks  # type: ignore[attr-defined]
        if tasks is not self._tasks and len(set(tasks)) > 1:
            raise InputError("MixedStarts needs one torque limit and pendulum for all sub-envs")
        if tasks[:1] != self._tasks[:1]:
            self._starts = Starts(tasks[0], *self._shares, np.random.default_rng(0))
        self._tasks = tasks

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Reset to newly drawn start states, unless `options` has a `"state"`."""
        if seed is not None and None not in np.ravel(seed):
            self._random = np.random.default_rng(seed)
        options = dict(options or {})
        if "state" not in options:
            self._follow_the_task()
            options["state"] = self._starts.draw(self.num_envs, self._random)
        return self.env.reset(seed=seed, options=options)


class Arrival(VectorWrapper):
    """Gives `GOAL_REWARD` for coming to rest upright, and ends the episode there.

    All other steps have zero reward, so the discounted return is largest for the fastest swing-up.
    The episode ends at random, with a probability that grows as the pendulum nears rest. Ending
    after a fixed time upright would need a timer that the agent cannot observe.
    """

    def __init__(self, env: Batch, task: Task) -> None:
        super().__init__(env)
        self._random = np.random.default_rng(0)
        self._features = MomentumFeatures(task.pendulum, task.torque_limit)
        self._chance = _ARRIVAL_RATE * linear_modes(task.pendulum).frequencies[0] * task.dt

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        if seed is not None and None not in np.ravel(seed):
            self._random = np.random.default_rng([*np.ravel(seed), 1])
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Any:
        observations, _, _, truncated, info = self.env.step(actions)
        features = self._features(observations)
        fall = np.hypot(features[:, MomentumFeatures.SLOW], features[:, MomentumFeatures.FAST])
        calm = is_upright(tuple(observations.T[:4])) * (1 - fall).clip(0)
        arrived = self._random.random(self.num_envs) < calm * self._chance
        return observations, GOAL_REWARD * arrived, arrived, truncated, info


@torch.no_grad()
def pair_advantages(look_ahead: LookAhead, task: Task, model: Any) -> None:
    """Replace PPO's advantages by a comparison of each action with the policy's mean action.

    Both actions are simulated from the same state, and the critic rates the two next states. One
    action changes the value far less than the critic's error varies between states, so the usual
    advantage is nearly all noise. Two successors of one state share that error, so it cancels.
    """
    policy, buffer, gains = model.policy, model.rollout_buffer, []
    # On average a noisy action is worse than the mean, so a learned noise level would collapse.
    policy.log_std.requires_grad_(False)
    observations, actions = buffer.observations.reshape(-1, 6), buffer.actions.reshape(-1, 2)
    for rows in (slice(i, i + _CHUNK) for i in range(0, len(actions), _CHUNK)):
        means = policy.get_distribution(torch.from_numpy(observations[rows])).mode().numpy()
        wanted = np.stack([actions[rows], means], axis=1)
        applied = wanted.clip(-1, 1)
        outcomes = look_ahead(observations[rows], applied * task.torque_limit)
        values = policy.actor_objective(torch.from_numpy(outcomes.reshape(-1, 6))).numpy()
        excess = np.square(wanted - applied).sum(axis=2)
        scores = values.reshape(-1, 2) - _SATURATION_PENALTY * (1 - model.gamma) * excess
        gains.append(scores[:, 0] - scores[:, 1])
    buffer.advantages[:] = compressed(np.concatenate(gains)).reshape(buffer.advantages.shape)
