"""The double pendulum as a `System`, by its equations of motion."""

import numpy as np

from nnm_gym.physics.dynamics import gravity_torque, mass_matrix, trig_of
from nnm_gym.physics.integrator import flow, flow_jacobian, rate
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array

STEPS = 192  # RK4 steps per segment: 0.05 to 1 ms for the paper's pendulum


class ClosedForm:
    is_symmetric, has_ceiling, tolerance = True, True, 2e-7
    # Near E_max an error grows 1e10-fold over a quarter period, and 5-fold over a segment.
    segments = 16

    def __init__(self, pendulum: Pendulum) -> None:
        self._c, self._linear = pendulum.frictionless().coefficients, linear_modes(pendulum)

    def linear_mode(self, mode: int) -> tuple[float, Array]:
        frequency, shape = self._linear.frequencies[mode - 1], self._linear.shapes[mode - 1]
        stiffness = self._c.weight1 + self._c.weight2 * shape.sum() ** 2
        return frequency, shape * np.sqrt(2 / stiffness)

    def heights(self, q: Array, ceiling: float) -> tuple[float, float, Array]:
        """The ceiling is E_max. Half-angle formulas avoid cancellation near it, and near zero."""
        weights, halves = np.array([self._c.weight1, self._c.weight2]), np.cumsum(q) / 2
        below, above = 2 * weights @ np.sin(halves) ** 2, 2 * weights @ np.cos(halves) ** 2
        return below, above, np.array(gravity_torque(self._c, trig_of(*q)))

    def rates(self, states: Array) -> Array:
        return np.transpose(rate(self._c, tuple(states.T), 0, 0))

    def flow(self, nodes: Array, duration: float, samples: int = 1) -> Array:
        states, no_torque, steps = [nodes], np.zeros((len(nodes), 2)), max(STEPS // samples, 1)
        for _ in range(samples):
            states.append(flow(self._c, states[-1], no_torque, duration / samples, steps))
        return np.stack(states[1:], axis=1)

    def jacobians(self, nodes: Array, duration: float, steps: int = STEPS // 4) -> Array:
        """Newton's method needs fewer `steps` here than in the residual."""
        return flow_jacobian(self._c, nodes, np.zeros((len(nodes), 2)), duration, steps, 4)

    def obstacle(self, states: Array) -> None:
        return None

    def summit(self, q: Array) -> None:
        return None

    def stability_index(self, nodes: Array, duration: float) -> float:
        """(μ + 1/μ) / 2, where μ² and 1/μ² are the orbit's two non-trivial multipliers.

        μ is an eigenvalue of the map over half a period, mirrored. In positions and momenta the
        quarter's Jacobian [[A, B], [C, D]] is symplectic, and by the orbit's symmetries that map
        has the trace 4 − 4·tr(A·Dᵀ). Unlike the eigenvalues of the whole period's Jacobian, this
        stays accurate near E_max, where the multipliers exceed 1e30.
        """
        quarter = np.linalg.multi_dot(list(self.jacobians(nodes, duration, STEPS)[::-1]))
        first, last = mass_matrix(self._c, nodes[0, 1]), mass_matrix(self._c, 0.0)
        momenta = last @ quarter[2:, 2:] @ np.linalg.inv(first)
        return 1 - 2 * np.trace(quarter[:2, :2] @ momenta.T)
