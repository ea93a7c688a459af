"""The controller of Sachtler et al. as published, to be read from top to bottom beside the paper.

    A. Sachtler et al., Swing-Up of a Weakly Actuated Double Pendulum via Nonlinear Normal Modes,
    arXiv:2404.08478.

The symbols are the paper's, with dq for q̇. A number in brackets is one of its equations, and a
Roman numeral one of its sections. Each function takes the state of a single pendulum, in SI units.
The model (1) is in `physics.dynamics`, and the modes of (2) and their orbits come from `modes`.
Everything that the paper leaves open, or that cannot work as printed, is a field of `Choices`.
"""

import functools
import math
import warnings
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy

from nnm_gym import modes
from nnm_gym.controllers.layers import Signals
from nnm_gym.controllers.staged import StagedController
from nnm_gym.modes.eigenmanifold import require_phase
from nnm_gym.physics import dynamics
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.linear import slowness
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum
from nnm_gym.support.checks import Array, InputError, positive, whole

Mesh: TypeAlias = "scipy.interpolate.LinearNDInterpolator"  # SciPy loads it only on first use

# II-C. Eigenmanifold parametrization


def phase(q: Array, dq: Array) -> Array:
    """φ = atan2(q̇1, q1). (3)"""
    return np.arctan2(dq[0], q[0])


@functools.lru_cache(maxsize=4)
def parametrization(mode: int, pendulum: Pendulum, orbits: int, samples: int, even: bool) -> Mesh:
    """Return the function (E, φ) → [X, Ẋ], which gives a state on the eigenmanifold. (4)

    Each orbit is sampled evenly in time. Qhull makes the Delaunay mesh of the samples in the (E, φ)
    plane, and the function weights the three corners of a triangle barycentrically.
    """
    manifold = modes.load(mode, pendulum)
    shares = np.linspace(0, 1, orbits + 2)[1:-1]
    if even:
        shares[0], shares[-1] = 1e-8, 1  # or the mesh would not cover all energies
    else:  # the states change fastest with the energy at its two ends
        shares = _crowded(_crowded(shares))
    energies = np.minimum(shares * pendulum.max_energy, manifold.top_energy)
    # One period from a turning point, in which φ falls from π to −π.
    times = np.linspace(0.5, 1.5, samples + 1)
    states = manifold.orbit(energies[:, None], times)
    q, dq = np.split(states.T, 2)
    phases = phase(q, dq).T
    phases[:, 0], phases[:, -1] = np.pi, -np.pi  # there atan2 could give either sign
    points = np.column_stack([energies.repeat(len(times)), phases.ravel()])
    return scipy.interpolate.LinearNDInterpolator(points, states.reshape(-1, 4))


def _crowded(shares: Array) -> Array:
    """Move numbers between 0 and 1 towards the nearer of the two."""
    return np.sin(np.pi / 2 * shares) ** 2


# III-B. Eigenmanifold stabilization


def desired_state(X: Mesh, E: float, q: Array, dq: Array) -> tuple[Array, Array]:
    """q_d = X(E, φ) and q̇_d = Ẋ(E, φ), with the measured energy and phase. (6), (7)"""
    lowest, highest = X.tri.min_bound[0], X.tri.max_bound[0]
    E_in_mesh = min(max(E, lowest), highest)
    state = X(np.array([E_in_mesh, phase(q, dq)]))[0]
    return state[:2], state[2:]


def stabiliser_torque(M: Array, q: Array, dq: Array, q_d: Array, dq_d: Array, k_p: float) -> Array:
    """τ_M = M·[−k_p·(q − q_d) − k_d·(q̇ − q̇_d)], with k_d = 2·√k_p. It has no number."""
    k_d = 2 * math.sqrt(k_p)
    return M @ (-k_p * wrap(q - q_d) - k_d * (dq - dq_d))


# III-C. Energy injection


def optimal_scale(tau_M: Array, tau_bar: Array, tau_max: Array) -> float:
    """α_opt, the largest α with |τ_M + α·τ̄| ≤ τ_max: the linear program x·α ≤ y."""
    x = tau_bar.tolist() + (-tau_bar).tolist()
    y = (tau_max - tau_M).tolist() + (tau_max + tau_M).tolist()
    if min(y) <= 0:  # τ_M saturates a motor
        return 0.0
    return min((y_i / x_i for x_i, y_i in zip(x, y, strict=True) if x_i > 0), default=0.0)


def energy_torque(
    M: Array, dq: Array, E: float, E_des: float, tau_M: Array, tau_max: Array, tanh_width: float
) -> Array:
    """τ_E = α_opt·tanh(E_des − E)·M·q̇, where the tanh takes energies in `tanh_width`s. (9)"""
    momentum = M @ dq
    tau_bar = math.copysign(1, E_des - E) * momentum  # (8)
    alpha_opt = optimal_scale(tau_M, tau_bar, tau_max)
    return alpha_opt * math.tanh((E_des - E) / tanh_width) * momentum


# III-D. Controller state machine

BOOTSTRAP, START, SWING_UP, HOLD = range(4)
BETA = 0.01
Q_DES = np.array([np.pi, 0.0])  # upright
ZETA_R = 1.0
_IDENTITY = np.eye(2)


def bootstrap_torque(dq: Array, D_bs: Array) -> Array:
    """τ_bs = −D_bs·q̇. (10)"""
    return -D_bs @ dq


def start_torque(M: Array, v: Array) -> Array:
    """τ_Start = β·M·v, where v is the mode's eigenvector of the linearised pendulum. (11)"""
    return BETA * M @ v


def matrix_root(A: Array) -> Array:
    """The symmetric square root of a positive definite (2, 2) matrix."""
    shifted = A + math.sqrt(A[0, 0] * A[1, 1] - A[0, 1] ** 2) * _IDENTITY
    return shifted / math.sqrt(shifted[0, 0] + shifted[1, 1])


def hold_torque(M: Array, g: Array, q: Array, dq: Array, K_R: Array) -> Array:
    """τ_Hold = −K_R·(q − q_des) − D_R·q̇ + g(q). (12)"""
    root_K, root_M = matrix_root(K_R), matrix_root(M)
    D_R = ZETA_R * (root_K @ root_M + root_M @ root_K)  # (13)
    return -K_R @ wrap(q - Q_DES) - D_R @ dq + g


def next_stage(
    stage: int, *, at_rest: bool, off_mode: bool, at_high_turning_point: bool, has_fallen: bool
) -> int:
    """Bootstrap → Start → SwingUp → Hold, and back to Bootstrap after a failed attempt."""
    if stage == BOOTSTRAP:
        return START if at_rest else BOOTSTRAP
    if stage == START:
        return SWING_UP
    if stage == SWING_UP and off_mode:
        return BOOTSTRAP
    if stage == SWING_UP:
        return HOLD if at_high_turning_point else SWING_UP
    return BOOTSTRAP if has_fallen else HOLD


# What the paper does not say, and the controller that puts it all together


class Choices(NamedTuple):
    """Our values for the paper's pendulum. `PaperController` describes each."""

    k_p: float = 150.0
    k_r: float = 3.0
    d_bs: float = 0.5
    tanh_width: float = 0.002
    epsilon: float = 0.1
    max_error: float = 0.5
    rest_energy: float = 1e-5

    def scaled_to(self, pendulum: Pendulum) -> "Choices":
        """The same choices in the units of another pendulum's weight and period."""
        torque = pendulum.peak_gravity_torque / Pendulum().peak_gravity_torque
        time = slowness(pendulum)
        return self._replace(
            k_p=self.k_p / time**2,
            k_r=self.k_r * torque,
            d_bs=self.d_bs * torque * time,
            tanh_width=self.tanh_width * torque,
            rest_energy=self.rest_energy * torque,
        )


_LONGEST_STEP = 0.01  # s on the paper's pendulum. With longer ones, some swing-ups fail.
_FEWEST_POINTS = 8  # of the mesh, in each direction


class PaperController(StagedController):
    """The controller of Sachtler et al. as published, with the paper's laws and state machine.

    It is made for the paper's control rate of 1 kHz, and cancels no friction. `NNMController` is
    our improved version. The defaults serve every torque limit. They are given for the paper's
    pendulum, and are scaled to the weight and the period of any other.

    Args:
        env: The env to read the settings from. Both joints must have a motor.
        mode: The mode to follow: 1 is the slow one, and 2 the fast one.
        k_p: The gain of the eigenmanifold stabiliser, 150 s⁻².
        k_r: The stiffness of Hold at each joint, 3 N·m/rad.
        d_bs: The damping of Bootstrap at each joint, 0.5 N·m·s/rad.
        tanh_width: The energy error at which the injection eases off, 0.002 J. The paper has 1.
        epsilon: The paper's ε = E_max − E_des as a fraction of E_max − E_crit, 0.1. The paper
            has 1.
        max_error: The angle from the eigenmanifold at which a swing-up has failed, 0.5 rad.
        rest_energy: The energy under which Bootstrap has reached the equilibrium, 1e-5 J.
        orbits: The number of orbits in the mesh.
        samples: The number of states that the mesh has on each orbit.
        even_orbits: Whether the orbits are evenly spaced in energy, and not crowded at its ends.
        estimate_state: Whether to use the state estimator. The default is as for `Controller`.

    Attributes:
        choices: The values in use, from `k_p` to `rest_energy`.
    """

    STAGES = ("Bootstrap", "Start", "SwingUp", "Hold")
    _own_memory = 2  # the stage, and q̇1 in the step before

    def __init__(
        self,
        env: Any,
        mode: int = 2,
        *,
        k_p: float | None = None,
        k_r: float | None = None,
        d_bs: float | None = None,
        tanh_width: float | None = None,
        epsilon: float | None = None,
        max_error: float | None = None,
        rest_energy: float | None = None,
        orbits: int = 200,
        samples: int = 600,
        even_orbits: bool = False,
        estimate_state: bool | None = None,
    ) -> None:
        super().__init__(env, compensate_friction=False, estimate_state=estimate_state)
        values = k_p, k_r, d_bs, tanh_width, epsilon, max_error, rest_energy
        options = zip(Choices._fields, values, strict=True)
        given = {name: positive(name, value) for name, value in options if value is not None}
        self.choices = Choices().scaled_to(self.pendulum)._replace(**given)
        orbits = whole("orbits", orbits, _FEWEST_POINTS)
        samples = whole("samples", samples, _FEWEST_POINTS)
        self._mesh = orbits, samples, bool(even_orbits)
        self._require_both_motors("the paper's controller")
        self._manifold = modes.load(mode, self.pendulum)
        self._loaded_arrays = [self._manifold.chart.levels]

        # IV. From E_crit on, the motors can hold the pendulum at a turning point.
        E_max = self.pendulum.max_energy
        limits = {task.torque_limit for task in self._tasks}
        E_crit = {limit: self._manifold.critical_energy(limit) for limit in limits}
        self._E_des = {x: E_max - self.choices.epsilon * (E_max - E_crit[x]) for x in limits}
        self._v = modes.linear_modes(self.pendulum).shapes[mode - 1]
        self._K_R = self.choices.k_r * _IDENTITY
        self._D_bs = self.choices.d_bs * _IDENTITY
        self._tau_M = self._tau_E = np.zeros((1, 2))
        self._check_that_it_applies(max(E_crit.values()))

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        """The torque of each sub-env. `predict` then clips it to ±τ_max at each joint (III-A)."""
        torques, self._tau_M, self._tau_E = np.zeros((3, len(memory), 2))
        for i, limit in enumerate(signals.limits.tolist()):
            E_des, tau_max = self._E_des[tuple(limit)], signals.spare[i]
            torques[i] = self._torque(i, signals.observations[i], E_des, tau_max, memory[i])
        self._stages = memory[:, 0].astype(np.intp)
        return torques

    def _torque(
        self, i: int, observation: Array, E_des: float, tau_max: Array, memory: Array
    ) -> Array:
        """One step of sub-env i."""
        cos1, sin1, cos2, sin2, dq1, dq2 = observation.tolist()
        trig = cos1, sin1, cos2, sin2
        q = np.array([math.atan2(sin1, cos1), math.atan2(sin2, cos2)])
        dq = observation[4:]
        M = dynamics.mass_matrix(self._model, q[1])
        E = dynamics.energy(self._model, trig, dq1, dq2)
        q_d, dq_d = desired_state(self._X, E, q, dq)

        stage, dq1_before = memory[:2].tolist()
        stage = next_stage(
            stage,
            at_rest=self.choices.rest_energy > E,
            off_mode=max(map(abs, wrap(q - q_d).tolist())) > self.choices.max_error,
            at_high_turning_point=dq1 * dq1_before <= 0 and E_des <= E,
            has_fallen=cos1 > 0,
        )
        memory[:2] = stage, dq1

        if stage == BOOTSTRAP:
            return bootstrap_torque(dq, self._D_bs)
        if stage == START:
            return start_torque(M, self._v)
        if stage == HOLD:
            g = np.array(dynamics.gravity_torque(self._model, trig))
            return hold_torque(M, g, q, dq, self._K_R)
        tau_M = stabiliser_torque(M, q, dq, q_d, dq_d, self.choices.k_p)
        tau_E = energy_torque(M, dq, E, E_des, tau_M, tau_max, self.choices.tanh_width)
        self._tau_M[i], self._tau_E[i] = tau_M, tau_E
        return tau_M + tau_E  # (5)

    @property
    def torque_parts(self) -> dict[str, Array]:
        """τ_M and τ_E of the last step before clipping, as "stabiliser" and "energy".

        Each is in N·m, and has the shape of the action. Both are zero outside the SwingUp stage.
        """
        shape = *self._batch_shape, 2
        return {"stabiliser": self._tau_M.reshape(shape), "energy": self._tau_E.reshape(shape)}

    @functools.cached_property
    def _X(self) -> Mesh:
        """The mesh takes seconds to make, so that waits until the first step."""
        return parametrization(self._manifold.mode, self._manifold.pendulum, *self._mesh)

    def _check_that_it_applies(self, E_crit: float) -> None:
        if self.choices.epsilon > 1:
            raise InputError(f"epsilon must be at most 1, got {self.choices.epsilon:g}")
        require_phase(self._manifold, E_crit, "nnm-mode1 and nnm-mode2 need none")
        longest = max(_LONGEST_STEP * slowness(self.pendulum), TIMESTEP)
        if round(self.dt / longest, 6) > 1:
            warnings.warn(
                f"a control step of {1000 * self.dt:g} ms is too long for the paper's laws, which "
                "may fail; use frame_skip=1 as the paper does, or nnm-mode1 or nnm-mode2",
                stacklevel=4,
            )
