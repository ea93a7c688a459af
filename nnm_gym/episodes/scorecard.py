"""Measure episodes as they are played."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nnm_gym.envs.task import STAY, UPRIGHT_ANGLE, Task, is_upright
from nnm_gym.episodes.arenas import Step
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array

TIMES = ("swing_up_time", "settle_time")
COSTS = ("work", "effort", "roughness", "return", "action_us", "peak_speed")
FAILURES = (
    "never reached the energy",
    "missed the catch",
    f"was upright for less than {STAY:g} s when time ran out",
)
_BUFFERED = 8192  # steps of all episodes together, which are measured in one go


class Scorecard:
    """The costs of n episodes, and the whole course of the first.

    Steps are buffered, since measuring them one by one would take longer than simulating them.

    Attributes:
        steps: The number of steps so far.
    """

    def __init__(self, task: Task, n: int, start: Step) -> None:
        self._task, self.steps = task, 0
        rows = max(_BUFFERED // n, 1)
        # Row 0 holds the last step that has been measured.
        self._states = np.zeros((rows + 1, n, 4))
        self._actions, self._torques = np.zeros((2, rows + 1, n, 2))
        self._rewards, self._energies = np.zeros((2, rows + 1, n))
        self._filled = 0
        self._states[0] = start.states
        self._sums = np.zeros((4, n))  # of work, effort, roughness and reward
        self._highest_energy = np.full(n, start.info["energy"])
        self._peak_speed = np.abs(self._states[0, :, 2:]).max(axis=1)
        self._course = [(self._states[:1, 0].copy(), np.empty((0, 2)), np.empty((0, 2)))]

    def add(self, actions: Any, step: Step) -> None:
        row = self._filled = self._filled + 1
        self._states[row] = step.states
        self._actions[row] = actions
        self._torques[row] = step.torques
        self._rewards[row] = step.rewards
        self._energies[row] = step.info["energy"]
        self.steps += 1
        if row == len(self._states) - 1:
            self._measure()

    def add_reward(self, reward: Any) -> None:
        """Count each episode's reward for the steps that are not played."""
        self._measure()
        self._sums[3] += reward

    def course(self) -> tuple[Array, Array, Array]:
        """The first episode's states, the torques that acted, and those that were commanded."""
        self._measure()
        states, torques, commands = map(np.concatenate, zip(*self._course, strict=True))
        return states, torques, commands

    def costs(self, episode: int, action_us: float) -> list[float]:
        """An episode's COSTS."""
        self._measure()
        return [*self._sums[:, episode].tolist(), action_us, self._peak_speed.item(episode)]

    def failure(self, episode: int, pendulum: Pendulum) -> str:
        """Which of FAILURES applies, if the episode has reached its time limit without success."""
        self._measure()
        if is_upright(trig_of(*self._states[0, episode, :2])):
            return FAILURES[2]
        lowest_upright = pendulum.max_energy * (1 + np.cos(UPRIGHT_ANGLE)) / 2
        return FAILURES[1] if self._highest_energy[episode] >= lowest_upright else FAILURES[0]

    def _measure(self) -> None:
        """Add the buffered steps to the sums, and empty the buffer."""
        if not (last := self._filled):
            return
        task, new = self._task, slice(1, last + 1)
        commands = self._actions[: last + 1].clip(-1, 1) * task.torque_limit
        turns = np.diff(self._states[: last + 1, :, :2], axis=0)
        work = _both_joints(np.abs(self._torques[new] * turns))
        effort = _both_joints(commands[new] ** 2) * task.dt
        changes = _both_joints(np.abs(np.diff(commands, axis=0)))
        roughness = changes / (2 * max(task.torque_limit) * task.max_steps)
        # Adding in the order of the steps makes the rounding independent of the batch's size.
        terms = np.stack([work, effort, roughness, self._rewards[new]], axis=1)
        terms[0] += self._sums
        self._sums = np.cumsum(terms, axis=0)[-1]

        speeds = np.abs(self._states[new, :, 2:]).max(axis=0).max(axis=1)
        self._peak_speed = np.maximum(self._peak_speed, speeds)
        self._highest_energy = np.maximum(self._highest_energy, self._energies[new].max(axis=0))
        first = self._states[new, 0].copy(), self._torques[new, 0].copy(), commands[new, 0].copy()
        self._course.append(first)
        self._states[0], self._actions[0] = self._states[last], self._actions[last]
        self._filled = 0


def metrics(
    info: dict[str, Any], error: str | None, costs: Sequence[float], failure: str | None = None
) -> dict[str, Any]:
    """Return an episode's metrics. Times are infinite on failure, and costs NaN after an error."""
    success = error is None and bool(info["is_success"])
    times = {key: float(info[key]) if success else np.inf for key in TIMES}
    costs = [np.nan] * len(COSTS) if error else costs
    outcome = {"is_success": success, "error": error}
    outcome["failure"] = None if success or error else failure
    return outcome | times | dict(zip(COSTS, costs, strict=True))


def _both_joints(values: Array) -> Array:
    return values[..., 0] + values[..., 1]
