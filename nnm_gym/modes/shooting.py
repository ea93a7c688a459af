"""One brake orbit by multiple shooting.

A motion without friction can be reversed in time, so the arc from one turning point to the other
determines the whole orbit. If the system is also symmetric under x → −x, as a pendulum is, the arc
ends after a quarter period, at the rest position.

An orbit is one vector of unknowns: the state at the start of each segment, the logarithm of the
arc's duration, and the level log(E / (C − E)). The ceiling C lies above the family, and is E_max
for a pendulum. States count from the rest position. They are divided by the linear mode's range at
the same energy, which keeps them of order one down to zero energy.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from nnm_gym.physics.dynamics import Real
from nnm_gym.support.checks import Array

_ITERATIONS = 10

LEVEL = -1  # the index of the level in the vector of unknowns


class System(Protocol):
    """A mechanism without friction. A state is its n positions, and then its n speeds."""

    is_symmetric: bool
    has_ceiling: bool  # whether the energy at which its modes end is known beforehand
    segments: int  # of an arc
    tolerance: float  # on interpolation between orbits, relative to each quantity's range

    def linear_mode(self, mode: int) -> tuple[float, Array]:
        """The frequency in rad/s, and the linearised system's turning point at 1 J."""

    def heights(self, q: Array, ceiling: float) -> tuple[float, float, Array]:
        """The potential energy V, then `ceiling` − V, and the gradient of V."""

    def rates(self, states: Array) -> Array:
        """The time derivatives of `states` (k, 2n)."""

    def flow(self, nodes: Array, duration: float, samples: int = 1) -> Array:
        """The states (k, samples, 2n) after each of `samples` equal parts of `duration`."""

    def jacobians(self, nodes: Array, duration: float) -> Array:
        """The derivatives (k, 2n, 2n) of the states after `duration`."""

    def obstacle(self, states: Array) -> str | None:
        """What the system does that it must not, such as "touches the floor", if anything."""

    def summit(self, q: Array) -> float | None:
        """The energy of an unstable equilibrium, if one lies very near `q`."""


class Solution(NamedTuple):
    orbit: Array
    tangent: Array  # of the family
    blocks: Array  # the segments' Jacobians


def amplitude(level: Real) -> Real:
    """√(E / C) at a level."""
    return 1 / np.sqrt(1 + np.exp(-level))


def sample(system: System, nodes: Array, duration: float, per_segment: int) -> Array:
    """Sample the segments that start at `nodes` at equal time steps, including both ends."""
    later = system.flow(nodes, duration, per_segment)
    states = np.concatenate([nodes[:, None], later[:, :-1]], axis=1)
    return np.vstack([*states, later[-1, -1]])


class Shooting:
    """The boundary-value problem of one mode's brake orbits."""

    def __init__(self, system: System, mode: int, ceiling: float) -> None:
        self.system, self.mode, self.ceiling = system, mode, ceiling
        self.arcs = 4 if system.is_symmetric else 2  # in a period
        self._frequency, self._turning = system.linear_mode(mode)
        reach = np.abs(self._turning).max() * np.sqrt(ceiling)
        self.ranges = np.repeat([reach, self._frequency * reach], len(self._turning))

    def energy(self, orbit: Array) -> float:
        return float(self.ceiling * amplitude(orbit[LEVEL]) ** 2)

    def linear_guess(self, level: float) -> Array:
        """The harmonic orbit of the linearised system."""
        shape, arc = self._turning / np.abs(self._turning).max(), 2 * np.pi / self.arcs
        angles = np.linspace(0, arc, self.system.segments, endpoint=False)[:, None]
        nodes = np.hstack([np.cos(angles) * shape, -np.sin(angles) * shape])
        return np.append(nodes, [np.log(arc / self._frequency), level])

    def unpack(self, orbit: Array) -> tuple[Array, float]:
        """The states (segments, 2n) at which the segments start, and a segment's duration in s."""
        nodes = orbit[:-2].reshape(-1, len(self.ranges)) * self.ranges * amplitude(orbit[LEVEL])
        return nodes, np.exp(orbit[-2]) / len(nodes)

    def linearise(self, orbit: Array, blocks: Array) -> tuple[Array, Array]:
        """Return the residual of the conditions on an orbit, and its Jacobian.

        `blocks` are the segments' Jacobians. Each segment must end where the next starts, and the
        last where the arc ends. The first must start at rest with the energy of the orbit's level.
        There is one more unknown than there are conditions.
        """
        nodes, duration = self.unpack(orbit)
        size, width, n = nodes.size, len(self.ranges), len(self._turning)
        scales = self.ranges * amplitude(orbit[LEVEL])
        growth = (1 - amplitude(orbit[LEVEL]) ** 2) / 2  # d log(scales) / d level
        ends = self.system.flow(nodes, duration)[:, 0]

        joins = -np.eye(size, size + 2, k=width)
        for first, block in zip(range(0, size, width), blocks, strict=True):
            joins[first : first + width, first : first + width] = block * scales / scales[:, None]
        joins[:, -2] = (self.system.rates(ends) * duration / scales).ravel()
        joins[:, LEVEL] = (
            (np.einsum("kij,kj->ki", blocks, nodes) - ends) * growth / scales
        ).ravel()
        gaps = (ends / scales).ravel() - np.append(orbit[width:size], np.zeros(width))

        below, above, gradient = self.system.heights(nodes[0, :n], self.ceiling)
        slope = gradient * (1 / below + 1 / above)
        start = np.eye(n + 1, size + 2, k=n)
        start[n] = np.append(slope * scales[:n], np.zeros(size + 2 - n))
        start[n, LEVEL] = slope @ nodes[0, :n] * growth - 1

        # A quarter period may end with any speeds, and a half period at any position.
        free = np.arange(n) + size - (n if self.system.is_symmetric else width)
        at_start = np.append(orbit[n:width], np.log(below / above) - orbit[LEVEL])
        residual = np.append(np.delete(gaps, free), at_start)
        return residual, np.vstack([np.delete(joins, free, axis=0), start])

    @np.errstate(all="ignore")
    def correct(self, guess: Array, normal: Array, blocks: Any = None) -> Solution | None:
        """Find the orbit on the plane through `guess` with this normal, or None if Newton fails.

        `blocks` may be an estimate of the segments' Jacobians at `guess`. Later steps compute their
        own: near an equilibrium, slightly outdated ones give a wrong tangent.
        """
        from scipy.sparse import csc_array, linalg  # which a shipped mode does not need

        orbit, unit = guess, max(np.abs(guess[:-2]).max(), 1)
        last = 0.5
        for iteration in range(_ITERATIONS):
            if iteration or blocks is None:
                blocks = self.system.jacobians(*self.unpack(orbit))
            residual, jacobian = self.linearise(orbit, blocks)
            try:
                solver = linalg.splu(csc_array(np.vstack([jacobian, normal])))
            except RuntimeError:  # it is singular
                break
            step = solver.solve(np.append(residual, 0))
            orbit, size = orbit - step, np.abs(step).max() / unit
            if size < self.system.tolerance * 10:
                return Solution(orbit, solver.solve(np.append(0 * residual, 1)), blocks)
            if not size < min(2 * last, 1):
                break
            last = size
        return None
