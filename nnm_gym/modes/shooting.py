"""One brake orbit by multiple shooting.

Both modes pass through the hanging position, and the pendulum is symmetric under x → −x and under
time reversal. So the quarter period from the turning point to q = 0 determines the whole orbit.

An orbit is one vector of unknowns: the state at the start of each segment, the logarithm of the
quarter period, and the level log(E / (E_max − E)). States are divided by √(E / E_max), which keeps
them of order one down to zero energy.
"""

import numpy as np

from nnm_gym.physics.dynamics import Real, gravity_torque, mass_matrix, trig_of
from nnm_gym.physics.integrator import flow, flow_jacobian, rate
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Coefficients, Pendulum
from nnm_gym.support.checks import Array

SEGMENTS = 16  # near E_max an error grows 1e10-fold over a quarter period, 5-fold over a segment
STEPS = 192  # RK4 steps per segment: 0.05 to 1 ms for the paper's pendulum
_JACOBIAN_STEPS = STEPS // 4  # Newton's method needs less accuracy here than in the residual
_TOLERANCE = 1e-9  # on the last Newton step
_ITERATIONS = 10
_NO_TORQUE = np.zeros((SEGMENTS, 2))

LEVEL = -1  # the index of the level in the vector of unknowns


def amplitude(level: Real) -> Real:
    """√(E / E_max) at a level."""
    return 1 / np.sqrt(1 + np.exp(-level))


def sample(c: Coefficients, nodes: Array, duration: float, per_segment: int) -> Array:
    """Sample the segments that start at `nodes` at equal time steps, including both ends."""
    states, no_torque = [nodes], np.zeros((len(nodes), 2))
    for _ in range(per_segment):
        steps = max(STEPS // per_segment, 1)
        states.append(flow(c, states[-1], no_torque, duration / per_segment, steps))
    return np.vstack([np.stack(states[:-1], axis=1).reshape(-1, 4), states[-1][-1]])


class Shooting:
    """The boundary-value problem of a frictionless pendulum's brake orbits."""

    def __init__(self, pendulum: Pendulum) -> None:
        self.pendulum = pendulum.frictionless()
        self._c = self.pendulum.coefficients
        self._linear = linear_modes(pendulum)

    def linear_guess(self, mode: int, level: float) -> Array:
        """The harmonic orbit of the linearised pendulum."""
        frequency, shape = self._linear.frequencies[mode - 1], self._linear.shapes[mode - 1]
        stiffness = self._c.weight1 + self._c.weight2 * shape.sum() ** 2
        turning = shape * np.sqrt(2 * self.pendulum.max_energy / stiffness)
        angles = np.arange(SEGMENTS)[:, None] * np.pi / 2 / SEGMENTS
        nodes = np.hstack([np.cos(angles) * turning, -frequency * np.sin(angles) * turning])
        return np.append(nodes, [np.log(np.pi / 2 / frequency), level])

    def unpack(self, orbit: Array) -> tuple[Array, float]:
        """The states (SEGMENTS, 4) at which the segments start, and a segment's duration in s."""
        return orbit[:-2].reshape(-1, 4) * amplitude(orbit[LEVEL]), np.exp(orbit[-2]) / SEGMENTS

    def linearise(self, orbit: Array) -> tuple[Array, Array]:
        """Return the residual of the conditions on an orbit, and its Jacobian.

        Each segment must end where the next starts, the last must end at q = 0, and the first must
        start at rest with the energy of the orbit's level. There is one more unknown than there are
        conditions.
        """
        nodes, duration = self.unpack(orbit)
        scale = amplitude(orbit[LEVEL])
        growth = (1 - scale**2) / 2  # d log(scale) / d level
        ends = flow(self._c, nodes, _NO_TORQUE, duration, STEPS)
        blocks = flow_jacobian(self._c, nodes, _NO_TORQUE, duration, _JACOBIAN_STEPS, 4)

        size = 4 * SEGMENTS
        joins = np.zeros((size, size + 2))
        joins[:, :size] = -np.eye(size, k=4)
        for k, block in enumerate(blocks):
            joins[4 * k : 4 * k + 4, 4 * k : 4 * k + 4] = block
        joins[:, -2] = np.ravel(rate(self._c, tuple(ends.T), 0, 0), "F") * duration / scale
        joins[:, LEVEL] = (np.einsum("kij,kj->ki", blocks, nodes) - ends).ravel() * growth / scale
        gaps = ends.ravel() / scale - np.append(orbit[4:size], np.zeros(4))

        level, slope = self._level_at(*nodes[0, :2])
        start = np.zeros((3, size + 2))
        start[0, 2] = start[1, 3] = 1
        start[2, :2] = slope * scale
        start[2, LEVEL] = slope @ nodes[0, :2] * growth - 1

        # The speeds at q = 0 are free, so their two rows are dropped.
        residual = np.concatenate([gaps[:-2], orbit[2:4], [level - orbit[LEVEL]]])
        return residual, np.vstack([joins[:-2], start])

    def correct(self, guess: Array, normal: Array) -> Array | None:
        """Find the orbit on the plane through `guess` with this normal, or None if Newton fails."""
        orbit = guess
        for _ in range(_ITERATIONS):
            residual, jacobian = self.linearise(orbit)
            step = np.linalg.solve(np.vstack([jacobian, normal]), np.append(residual, 0))
            if not np.abs(step).max() < np.abs(guess).max():
                break
            orbit = orbit - step
            if np.abs(step).max() < _TOLERANCE * np.abs(guess).max():
                return orbit
        return None

    def stability_index(self, orbit: Array) -> float:
        """(μ + 1/μ) / 2, where μ² and 1/μ² are the orbit's two non-trivial multipliers.

        μ is an eigenvalue of the map over half a period, mirrored. In positions and momenta the
        quarter's Jacobian [[A, B], [C, D]] is symplectic, and by the orbit's symmetries that map
        has the trace 4 − 4·tr(A·Dᵀ). Unlike the eigenvalues of the whole period's Jacobian, this
        stays accurate near E_max, where the multipliers exceed 1e30.
        """
        nodes, duration = self.unpack(orbit)
        blocks = flow_jacobian(self._c, nodes, _NO_TORQUE, duration, STEPS, 4)
        quarter = np.linalg.multi_dot(list(blocks[::-1]))
        first, last = mass_matrix(self._c, nodes[0, 1]), mass_matrix(self._c, 0.0)
        momenta = last @ quarter[2:, 2:] @ np.linalg.inv(first)
        return 1 - 2 * np.trace(quarter[:2, :2] @ momenta.T)

    def _level_at(self, q1: float, q2: float) -> tuple[float, Array]:
        """Return the level of a turning point, and its gradient.

        Half-angle formulas avoid cancellation near both zero energy and E_max.
        """
        weights, halves = np.array([self._c.weight1, self._c.weight2]), np.array([q1, q1 + q2]) / 2
        below, above = 2 * weights @ np.sin(halves) ** 2, 2 * weights @ np.cos(halves) ** 2
        slope = np.array(gravity_torque(self._c, trig_of(q1, q2))) * (1 / below + 1 / above)
        return np.log(below / above), slope
