"""The conditions that episodes run under: the env's settings, and at most one disturbance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym

from nnm_gym import ENV_ID, wrappers
from nnm_gym.envs.task import Task, make_task
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Pendulum

Env = gym.Env[Any, Any]

_SPEED_NOISE = 50.0  # 1/s, speed noise over angle noise: a difference of angles at 50 Hz


class Disturbance(NamedTuple):
    """One sweep. A level times `scale(task)` is its size in `unit`."""

    levels: tuple[float, ...]
    scale: Callable[[Task], float]
    unit: str
    apply: Callable[[Task, float, int], Env]  # from the task, the size and the episode's seed


def make_env(task: Task, **more: Any) -> Env:
    return gym.make(ENV_ID, **vars(task), **more)


def _limit(task: Task) -> float:
    return max(task.torque_limit)


def _lean(task: Task) -> float:
    """The angle that the motors can hold, and the error in weight that they can make up."""
    return _limit(task) / task.pendulum.peak_gravity_torque


def _altered(task: Task, **fields: Any) -> Env:
    return make_env(replace(task, pendulum=replace(task.pendulum, **fields)))


def _added(field: str) -> Callable[[Task, float, int], Env]:
    def apply(task: Task, size: float, seed: int) -> Env:
        return _altered(task, **{field: [each + size for each in getattr(task.pendulum, field)]})

    return apply


def _misjudged(field: str) -> Callable[[Task, float, int], Env]:
    """Each link's value is too high or too low by `size` percent; four seeds cover all signs."""

    def apply(task: Task, size: float, seed: int) -> Env:
        factors = [(1 + size / 100) ** (-1 if seed >> link & 1 else 1) for link in range(2)]
        values = [a * b for a, b in zip(getattr(task.pendulum, field), factors, strict=True)]
        return _altered(task, **{field: values})

    return apply


DISTURBANCES = {
    "sensor noise": Disturbance(
        (0.001, 0.003, 0.01, 0.03, 0.1),
        lambda task: 1000 * _lean(task),
        "mrad",
        lambda task, size, _: wrappers.SensorNoise(
            make_env(task), size / 1000, _SPEED_NOISE * size / 1000
        ),
    ),
    "torque noise": Disturbance(
        (0.02, 0.05, 0.1, 0.2, 0.5),
        _limit,
        "N·m",
        lambda task, size, _: wrappers.TorqueNoise(make_env(task), size / _limit(task)),
    ),
    "delay": Disturbance(
        (2, 5, 10, 20, 40),
        lambda task: 1,
        "ms",
        lambda task, size, _: wrappers.ActionDelay(make_env(task), size / 1000),
    ),
    "pushes": Disturbance(
        (0.002, 0.005, 0.01, 0.03, 0.1),
        _limit,
        "N·m·s",
        lambda task, size, _: wrappers.Pushes(make_env(task), size),
    ),
    "viscous friction": Disturbance(
        (0.01, 0.03, 0.1, 0.3, 0.6),
        lambda task: _limit(task) / linear_modes(task.pendulum).frequencies[1],
        "N·m·s/rad",
        _added("damping"),
    ),
    "dry friction": Disturbance((0.01, 0.03, 0.1, 0.2, 0.4), _limit, "N·m", _added("friction")),
    "mass error": Disturbance(
        (0.03, 0.1, 0.3, 1, 3), lambda task: 100 * _lean(task), "%", _misjudged("mass")
    ),
    "inertia error": Disturbance(
        (0.1, 0.3, 1, 3, 6), lambda task: 100 * _lean(task), "%", _misjudged("inertia")
    ),
}


@dataclass(frozen=True)
class Condition:
    """One column of a benchmark, run on the seeds 0 to `seeds` − 1.

    Controllers are set up for `task`, and know nothing of the disturbance.
    """

    task: Task
    seeds: int
    disturbance: str | None = None
    level: float = 0.0

    @property
    def size(self) -> float:
        """The disturbance in its physical unit."""
        if self.disturbance is None:
            return 0.0
        return float(self.level * DISTURBANCES[self.disturbance].scale(self.task))

    def true_env(self, seed: int) -> Env:
        if self.disturbance is None:
            return make_env(self.task)
        return DISTURBANCES[self.disturbance].apply(self.task, self.size, seed)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Condition":
        return cls(**{**fields, "task": make_task(**fields["task"])})


def scaled_limit(limit: float, pendulum: Pendulum) -> float:
    """The limit that is as weak for this pendulum as `limit` is for the paper's, to 3 digits."""
    return float(f"{limit * pendulum.peak_gravity_torque / Pendulum().peak_gravity_torque:.3g}")
