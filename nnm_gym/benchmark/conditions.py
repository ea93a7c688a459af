"""The conditions that episodes run under: the env's settings, and at most one disturbance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym

from nnm_gym import ENV_ID, wrappers
from nnm_gym.benchmark.batch_disturbances import BATCH_FORMS, Undisturbed
from nnm_gym.envs.task import Task, make_task
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.rig import ENCODER, Rig

Env = gym.Env[Any, Any]

SPEED_NOISE = 50.0  # 1/s, speed noise over angle noise: a difference of angles at 50 Hz


class Disturbance(NamedTuple):
    """One sweep. A level times `scale(task)` is its size in `unit`."""

    levels: tuple[float, ...]
    scale: Callable[[Task], float]
    unit: str
    wrap: Callable[[Env, Task, float], Env] | None = None  # from the env, the task and the size
    alter: Callable[[Pendulum, float, int], Pendulum] | None = None  # by the size and the seed
    refit: Callable[[Rig, float], Rig] | None = None  # by the size; controllers know their rig


def make_env(task: Task, backend: str = "mujoco", **more: Any) -> Env:
    closed_form = "nnm_gym.envs.closed_form:ClosedFormEnv"
    kind = ENV_ID if backend == "mujoco" else replace(gym.spec(ENV_ID), entry_point=closed_form)
    return gym.make(kind, **vars(task), **more)


def _limit(task: Task) -> float:
    return max(task.torque_limit)


def _lean(task: Task) -> float:
    """The angle that the motors can hold, and the error in weight that they can make up."""
    return _limit(task) / task.pendulum.peak_gravity_torque


def _added(field: str) -> Callable[[Pendulum, float, int], Pendulum]:
    def alter(pendulum: Pendulum, size: float, seed: int) -> Pendulum:
        values: Any = [each + size for each in getattr(pendulum, field)]
        return replace(pendulum, **{field: values})

    return alter


def _misjudged(field: str) -> Callable[[Pendulum, float, int], Pendulum]:
    """Each link's value is too high or too low by `size` percent; four seeds cover all signs."""

    def alter(pendulum: Pendulum, size: float, seed: int) -> Pendulum:
        factors = [(1 + size / 100) ** (-1 if seed >> link & 1 else 1) for link in range(2)]
        values: Any = [a * b for a, b in zip(getattr(pendulum, field), factors, strict=True)]
        return replace(pendulum, **{field: values})

    return alter


DISTURBANCES = {
    "sensor noise": Disturbance(
        (0.001, 0.003, 0.01, 0.03, 0.1),
        lambda task: 1000 * _lean(task),
        "mrad",
        lambda env, task, size: wrappers.SensorNoise(env, size / 1000, SPEED_NOISE * size / 1000),
    ),
    "encoder step": Disturbance(
        (0.25, 1, 4, 16, 64),  # 16 bits to 8
        lambda task: 1000 * ENCODER.angle_step,
        "mrad",
        refit=lambda rig, size: replace(ENCODER if rig.is_exact else rig, angle_step=size / 1000),
    ),
    "torque noise": Disturbance(
        (0.02, 0.05, 0.1, 0.2, 0.5),
        _limit,
        "N·m",
        lambda env, task, size: wrappers.TorqueNoise(env, size / _limit(task)),
    ),
    "delay": Disturbance(
        (2, 5, 10, 20, 40),
        lambda task: 1,
        "ms",
        lambda env, task, size: wrappers.ActionDelay(env, size / 1000),
    ),
    "pushes": Disturbance(
        (0.002, 0.005, 0.01, 0.03, 0.1),
        _limit,
        "N·m·s",
        lambda env, task, size: wrappers.Pushes(env, size),
    ),
    "viscous friction": Disturbance(
        (0.01, 0.03, 0.1, 0.3, 0.6),
        lambda task: _limit(task) / linear_modes(task.pendulum).frequencies[1],
        "N·m·s/rad",
        alter=_added("damping"),
    ),
    "dry friction": Disturbance(
        (0.01, 0.03, 0.1, 0.2, 0.4), _limit, "N·m", alter=_added("friction")
    ),
    "mass error": Disturbance(
        (0.03, 0.1, 0.3, 1, 3), lambda task: 100 * _lean(task), "%", alter=_misjudged("mass")
    ),
    "inertia error": Disturbance(
        (0.1, 0.3, 1, 3, 6), lambda task: 100 * _lean(task), "%", alter=_misjudged("inertia")
    ),
}


@dataclass(frozen=True)
class Condition:
    """One column of a benchmark, run on the seeds 0 to `seeds` − 1.

    Controllers are set up for `task`, and know nothing of the rest.

    Attributes:
        actual_pendulum: the one that is simulated, if that is not the task's.
        env_wrappers: the name and the fingerprint of each of the user's wrappers around the env.
    """

    task: Task
    seeds: int
    disturbance: str | None = None
    level: float = 0.0
    actual_pendulum: Pendulum | None = None
    env_wrappers: tuple[tuple[str, str], ...] = ()

    @property
    def size(self) -> float:
        """The disturbance in its physical unit."""
        if self.disturbance is None:
            return 0.0
        return float(self.level * DISTURBANCES[self.disturbance].scale(self.task))

    @property
    def is_altered(self) -> bool:
        """Whether the pendulum may move other than its task's model says."""
        return bool(self.disturbance or self.actual_pendulum or self.env_wrappers)

    def true_pendulum(self, seed: int) -> Pendulum:
        alter = self.disturbance and DISTURBANCES[self.disturbance].alter
        pendulum = self.actual_pendulum or self.task.pendulum
        return alter(pendulum, self.size, seed) if alter else pendulum

    def true_env(self, seed: int, backend: str = "mujoco", **more: Any) -> Env:
        """But for the user's wrappers, which a `World` adds."""
        task = replace(self.task, pendulum=self.true_pendulum(seed))
        env = make_env(task, backend, **more)
        wrap = self.disturbance and DISTURBANCES[self.disturbance].wrap
        return wrap(env, self.task, self.size) if wrap else env

    def batch_disturbance(self, seeds: range) -> Undisturbed:
        """What `true_env` wraps around each of these episodes, for all of them at once."""
        single = self.true_env(seeds.start)
        form = BATCH_FORMS.get(type(single))
        return form(single, seeds) if form else Undisturbed(None, seeds)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Condition":
        fields = fields | {"task": make_task(**fields["task"])}
        fields["env_wrappers"] = tuple(map(tuple, fields.get("env_wrappers", ())))
        if fields.get("actual_pendulum"):
            fields["actual_pendulum"] = Pendulum(**fields["actual_pendulum"])
        return cls(**fields)


def swept(task: Task, seeds: int) -> Iterator[Condition]:
    """Each disturbance at each of its levels."""
    for name, sweep in DISTURBANCES.items():
        for level in sweep.levels:
            rig = sweep.refit(task.rig, level * sweep.scale(task)) if sweep.refit else task.rig
            yield Condition(replace(task, rig=rig), seeds, name, level)


def scaled_limit(limit: float, pendulum: Pendulum) -> float:
    """The limit that is as weak for this pendulum as `limit` is for the paper's, to 3 digits."""
    return float(f"{limit * pendulum.peak_gravity_torque / Pendulum().peak_gravity_torque:.3g}")
