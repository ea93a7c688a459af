"""Measure episodes as they are played."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.envs.task import STAY, UPRIGHT_ANGLE, Task, all_upright
from nnm_gym.physics.chain import total_energy
from nnm_gym.support.checks import Array, describe

TIMES = ("swing_up_time", "settle_time")
COSTS = ("work", "effort", "roughness", "return", "action_us", "peak_speed")
FAILURES = (
    "never reached the energy",
    "missed the catch",
    f"was upright for less than {STAY:g} s when time ran out",
)
_BUFFERED = 8192  # steps of all episodes together, which are measured in one go


class Step(NamedTuple):
    """What a step did. With one single env, all but `observations` lack the axis of episodes."""

    observations: Any  # what the policies see, one for each episode
    states: Any  # the true states
    torques: Any  # N·m, the mean torques that acted
    rewards: Any
    info: dict[str, Any]
    terminated: bool = False  # only a wrapper terminates, for example as a safety stop
    truncated: bool = False


@dataclass(frozen=True)
class Trajectory:
    """The true course of an episode of n steps, regardless of what the policy observed."""

    task: Task
    states: Array  # (n + 1, 2·links), in rad and rad/s, with unwrapped angles
    torques: Array  # (n, links), in N·m, the mean torque that the motors applied in each step
    commands: Array  # (n, links), in N·m, what the policy asked for, clipped to the limits
    info: dict[str, Any]  # of the last step
    metrics: dict[str, Any]
    error: str | None = None  # why it ended early

    @property
    def times(self) -> Array:
        return np.arange(len(self.states), dtype=float) * self.task.dt

    @property
    def energies(self) -> Array:
        return total_energy(self.task.pendulum, self.states)

    @property
    def failure(self) -> str | None:
        """Why the episode failed, if it reached the time limit without success."""
        return self.metrics["failure"]


class Scorecard:
    """The costs of n episodes, and the whole course of the first.

    Steps are buffered, since measuring them one by one would take longer than simulating them.
    """

    def __init__(self, tasks: Sequence[Task], start: Step) -> None:
        self._tasks, self._task, self.steps, n = tasks, tasks[0], 0, len(tasks)
        self.action_times: list[float] = []  # s, of one episode's `predict` in each timed step
        rows, links = max(_BUFFERED // n, 1), tasks[0].links
        # Row 0 holds the last step that has been measured.
        self._states = np.zeros((rows + 1, n, 2 * links))
        self._actions, self._torques = np.zeros((2, rows + 1, n, links))
        self._rewards, self._energies = np.zeros((2, rows + 1, n))
        self._filled = 0
        self._states[0] = start.states
        self._sums = np.zeros((4, n))  # of work, effort, roughness and reward
        self._highest_energy = np.full(n, start.info["energy"])
        self._peak_speed = np.abs(self._states[0, :, links:]).max(axis=1)
        self._course = [(self._states[:1, 0].copy(), *np.empty((2, 0, links)))]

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

    def stay_until_the_end(self, last: Step) -> None:
        """Give each successful episode its last reward for the steps that are not played."""
        self._measure()
        steps_left = self._task.max_steps - self.steps
        self._sums[3] += np.multiply(last.rewards, last.info["is_success"]) * steps_left

    def results(
        self, last: Step, raised: Exception | None = None
    ) -> tuple[Trajectory, list[dict[str, Any]]]:
        """Return the course of the first episode, and the metrics of all."""
        self._measure()
        error, infos = None, [last.info]
        if raised or last.terminated:
            why = describe(raised) if raised else "an env wrapper terminated it"
            error = f"at {self.steps * self._task.dt:.6g} s: {why}"
        if np.ndim(last.info["energy"]):
            infos = [{key: x[i] for key, x in last.info.items()} for i in range(len(self._tasks))]
        action_us, outcomes = 1e6 * float(np.median(self.action_times or [np.nan])), []
        for i, info in enumerate(infos):
            costs = [*self._sums[:, i].tolist(), action_us, self._peak_speed.item(i)]
            outcomes.append(metrics(info, error, costs, self._failure(i)))
        states, torques, commands = map(np.concatenate, zip(*self._course, strict=True))
        first = Trajectory(self._task, states, torques, commands, infos[0], outcomes[0], error)
        return first, outcomes

    def _failure(self, episode: int) -> str:
        """Which of FAILURES applies, if the episode has reached its time limit without success."""
        if all_upright(self._states[0, episode, : self._task.links]):
            return FAILURES[2]
        lowest_upright = self._tasks[episode].pendulum.max_energy * (1 + np.cos(UPRIGHT_ANGLE)) / 2
        return FAILURES[1] if self._highest_energy[episode] >= lowest_upright else FAILURES[0]

    def _measure(self) -> None:
        """Add the buffered steps to the sums, and empty the buffer."""
        if not (last := self._filled):
            return
        task, new = self._task, slice(1, last + 1)
        commands = self._actions[: last + 1].clip(-1, 1) * task.torque_limit
        turns = np.diff(self._states[: last + 1, :, : task.links], axis=0)
        work = _all_joints(np.abs(self._torques[new] * turns))
        effort = _all_joints(commands[new] ** 2) * task.dt
        changes = _all_joints(np.abs(np.diff(commands, axis=0)))
        roughness = changes / (task.links * max(task.torque_limit) * task.max_steps)
        # Adding in the order of the steps makes the rounding independent of the batch's size.
        terms = np.stack([work, effort, roughness, self._rewards[new]], axis=1)
        terms[0] += self._sums
        self._sums = np.cumsum(terms, axis=0)[-1]

        speeds = np.abs(self._states[new, :, task.links :]).max(axis=0).max(axis=1)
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


def _all_joints(values: Array) -> Array:
    return reduce(np.add, np.moveaxis(values, -1, 0))  # `sum` is slow along a short axis
