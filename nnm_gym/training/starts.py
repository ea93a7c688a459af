"""Start states that let an agent practise every stage of a swing-up, without a controller."""

import numpy as np

from nnm_gym.envs.task import Task
from nnm_gym.physics.dynamics import REVERSED, kinetic_energy, potential_energy, trig_of
from nnm_gym.physics.integrator import flow
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import TIMESTEP
from nnm_gym.physics.upright import GOAL
from nnm_gym.support.checks import Array

_POOL = 100_000  # start states of each kind
_FALL_STAGES = 120  # evenly spaced samples per fall; the torque changes after each
_FALL_TIME = 20.0  # in time constants of the slow unstable mode: 5.3 s for the paper's pendulum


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
