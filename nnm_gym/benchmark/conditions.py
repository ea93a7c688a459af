"""The conditions that episodes run under: the env's settings, and at most one disturbance."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

from nnm_gym import wrappers
from nnm_gym.agents.world import World
from nnm_gym.envs.randomisation import pendulum_of_seed
from nnm_gym.envs.task import Env, Task, make_env, make_task
from nnm_gym.physics.chain import from_stored
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.rig import ENCODER
from nnm_gym.support.checks import one_of

FAMILIES = ("frictionless", "with friction")
SPEED_NOISE = 50.0  # 1/s, ratio of speed noise to angle noise, as for finite differences at 50 Hz


class Disturbance(NamedTuple):
    """A kind of disturbance, and the levels at which the robustness suite tests it."""

    levels: tuple[float, ...]
    scale: Callable[[Task], float]  # turns a level into a size in `unit`
    unit: str
    wrap: Callable[[Env, Task, float], Env] | None = None  # disturbs the env by a size
    alter: Callable[[Pendulum, float, int], Pendulum] | None = None  # by a size, for a seed


def _limit(task: Task) -> float:
    return max(task.torque_limit)


def _torque_ratio(task: Task) -> float:
    """The torque limit divided by the peak gravity torque.

    This is about the angle in rad at which the motors can hold the pendulum, and the relative error
    in weight that they can compensate.
    """
    return _limit(task) / task.pendulum.peak_gravity_torque


def _added(name: str, pendulum: Pendulum, size: float, seed: int) -> Pendulum:
    values: Any = [each + size for each in getattr(pendulum, name)]
    return replace(pendulum, **{name: values})


def _with_error(name: str, pendulum: Pendulum, size: float, seed: int) -> Pendulum:
    """Make each link's `name` too high or too low by `size` percent. Four seeds cover all signs."""
    factors = [(1 + size / 100) ** (-1 if seed >> link & 1 else 1) for link in range(2)]
    values: Any = [a * b for a, b in zip(getattr(pendulum, name), factors, strict=True)]
    return replace(pendulum, **{name: values})


def _percent(task: Task) -> float:
    return 100 * _torque_ratio(task)


DISTURBANCES = {
    "sensor noise": Disturbance(
        (0.001, 0.003, 0.01, 0.03, 0.1),
        lambda task: 1000 * _torque_ratio(task),
        "mrad",
        lambda env, task, size: wrappers.SensorNoise(env, size / 1000, SPEED_NOISE * size / 1000),
    ),
    # Encoders of 16 down to 8 bits. They are part of the task's rig, which controllers know.
    "encoder step": Disturbance((0.25, 1, 4, 16, 64), lambda _: 1000 * ENCODER.angle_step, "mrad"),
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
        alter=partial(_added, "damping"),
    ),
    "dry friction": Disturbance(
        (0.01, 0.03, 0.1, 0.2, 0.4), _limit, "N·m", alter=partial(_added, "friction")
    ),
    "mass error": Disturbance(
        (0.03, 0.1, 0.3, 1, 3), _percent, "%", alter=partial(_with_error, "mass")
    ),
    "inertia error": Disturbance(
        (0.1, 0.3, 1, 3, 6), _percent, "%", alter=partial(_with_error, "inertia")
    ),
}


@dataclass(frozen=True)
class Condition:
    """The settings that episodes run under: one column of a benchmark.

    Controllers are set up for `task`, and are told nothing about the other fields.

    Attributes:
        task: the env's settings.
        seeds: the number of episodes for each agent. They use the seeds 0 to `seeds` − 1.
        disturbance: the name of the disturbance, such as "sensor noise", or None.
        level: the relative size of the disturbance; `size` is its physical size.
        actual_pendulum: the simulated pendulum, if it differs from the task's.
        env_wrappers: the name and the hash of each of the user's wrappers around the env.
        family: "frictionless" or "with friction" if each seed has its own random pendulum, and
            otherwise None.
    """

    task: Task
    seeds: int = field(default=1, compare=False)
    disturbance: str | None = None
    level: float = 0.0
    actual_pendulum: Pendulum | None = None
    env_wrappers: tuple[tuple[str, str], ...] = ()
    family: str | None = None

    @property
    def size(self) -> float:
        """The size of the disturbance in its physical unit, or 0 without a disturbance."""
        if self.disturbance is None:
            return 0.0
        return float(self.level * DISTURBANCES[self.disturbance].scale(self.task))

    @property
    def is_altered(self) -> bool:
        """Whether the simulated pendulum may move differently from the task's model."""
        return bool(self.disturbance or self.actual_pendulum or self.env_wrappers or self.family)

    def within(self, world: World) -> "Condition":
        actual = None if world.pendulum == self.task.pendulum else world.pendulum
        return replace(self, actual_pendulum=actual, env_wrappers=world.labels)

    def true_pendulum(self, seed: int) -> Pendulum:
        """The pendulum that is simulated in the episode with this seed."""
        if self.family is not None:
            friction_for = max(self.task.torque_limit) if self.family == FAMILIES[1] else 0
            return pendulum_of_seed(seed, friction_for)
        alter = self.disturbance and DISTURBANCES[self.disturbance].alter
        pendulum = self.actual_pendulum or self.task.pendulum
        return alter(pendulum, self.size, seed) if alter else pendulum

    def true_env(self, seed: int, backend: str) -> Env:
        """The disturbed env of one episode, without the user's wrappers, which `World` adds."""
        env = make_env(replace(self.task, pendulum=self.true_pendulum(seed)), backend)
        wrap = self.disturbance and DISTURBANCES[self.disturbance].wrap
        return wrap(env, self.task, self.size) if wrap else env

    @lru_cache(1024)  # noqa: B019, as each of many episodes stores it
    def _fields(self) -> dict[str, Any]:
        """The flat form in which it is stored."""
        fields = asdict(self)
        del fields["seeds"]
        fields["true_pendulum"] = fields.pop("actual_pendulum")
        return fields.pop("task") | fields

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> "Condition":
        fields = fields | {"pendulum": from_stored(fields.get("pendulum", {}))}
        task = make_task(**{key: fields[key] for key in vars(make_task()) if key in fields})
        one_of("disturbance", fields["disturbance"], (None, *DISTURBANCES))
        one_of("family", fields.get("family"), (None, *FAMILIES))
        actual = Pendulum(**given) if (given := fields.get("true_pendulum")) else None
        labels = tuple(map(tuple, fields.get("env_wrappers", ())))
        disturbance = fields["disturbance"], float(fields["level"])
        return cls(task, 1, *disturbance, actual, labels, fields.get("family"))


def disturbed_conditions(task: Task, seeds: int) -> Iterator[Condition]:
    """Yield a condition for each level of each disturbance."""
    encoder = ENCODER if task.rig.is_exact else task.rig
    for name, sweep in DISTURBANCES.items():
        for level in sweep.levels:
            condition = Condition(task, seeds, name, level)
            if name == "encoder step":
                rig = replace(encoder, angle_step=condition.size / 1000)
                condition = replace(condition, task=replace(task, rig=rig))
            yield condition


def scaled_limit(limit: float, pendulum: Pendulum) -> float:
    """Scale a torque limit from the paper's pendulum to this one, rounded to 3 digits.

    The limit keeps its ratio to the peak gravity torque.
    """
    return float(f"{limit * pendulum.peak_gravity_torque / Pendulum().peak_gravity_torque:.3g}")
