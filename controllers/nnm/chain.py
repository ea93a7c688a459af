"""The NNM controller for any number of links: the laws and stages of `climb`."""

import math
from typing import Any

import numpy as np

from nnm_gym import modes
from nnm_gym.controllers.controller import Controller, chain_states
from nnm_gym.controllers.laws import ENTRY_LOAD, EXIT_LOAD
from nnm_gym.controllers.layers import Signals
from nnm_gym.controllers.nnm import climb
from nnm_gym.controllers.nnm.climb import BOOTSTRAP, HOLD, RECORD, START
from nnm_gym.controllers.nnm.improved import LOAD_DECAY_TIME, STABILISER_RATE, NNMController
from nnm_gym.modes.chart import STENCIL, Chart, quarter_at, weights_at_zero
from nnm_gym.physics.chain import Chain, lean_of, total_energy
from nnm_gym.physics.dynamics import quick_wrap
from nnm_gym.physics.jit import Plain, compiled
from nnm_gym.support.checks import Array, Unsupported
from nnm_gym.support.records import Record, as_records, width_of


class ChainController(Controller):
    """The NNM controller for `WeakPendulumChain-v0`, which aims for the nearest state on its mode.

    Args:
        env: The env to read the settings from. Every joint must have a motor.
        mode: The mode to follow, from 1 for the slowest. It is computed on first use, and cached.
        estimate_state: Must be false, as the state estimator works only with two links.

    Attributes:
        manifold: The eigenmanifold that the controller follows.
        stage: The name of the stage that chose the last action, in a batch for the last sub-env.
    """

    _own_memory = width_of(RECORD)

    def __init__(self, env: Any, mode: int = 1, estimate_state: bool = False) -> None:
        super().__init__(env, estimate_state=estimate_state)
        if not isinstance(self.pendulum, Chain) or mode > self._links:
            raise Unsupported(f"mode {mode} needs a chain of {max(mode, 3)} links or more")
        if not self._motors.all():
            raise Unsupported("the NNM controller needs a motor on every joint")
        self._chain = self.pendulum
        self.manifold = modes.load(mode, self._chain)
        self.stage = NNMController.STAGES[BOOTSTRAP]
        rates, shapes = modes.linear_modes(self._chain)
        self._shape = shapes[mode - 1]
        self._k_p, self._k_d = climb.sampled_gains(STABILISER_RATE * rates[-1], self.dt)
        self._load_decay = math.exp(-rates[0] * self.dt / LOAD_DECAY_TIME)

        self._stiffness = self._chain.stiffness
        self._damping = np.linalg.solve(shapes, shapes @ self._stiffness / rates[:, None])
        # With this gain, the fastest fall shrinks in a step as much as it would have grown.
        self._hold_gain = 1 + math.exp(-rates[-1] * self.dt)
        # A generator nears upright along the slowest shape. This lean takes 1 N·m to hold.
        lean = shapes[0] / np.abs(self._stiffness @ shapes[0]).max()
        self._critical_gap = lean @ self._stiffness @ lean / 2  # E_max − E_crit in J, at 1 N·m
        gap = self._chain.max_energy - self.manifold.top_energy
        if gap > self._critical_gap * self._motors.min() ** 2:
            end = self.manifold.settings["early_end"]
            raise Unsupported(f"{end}; these motors cannot hold it {gap:.2g} J below upright")

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        states, records = chain_states(signals.observations), as_records(memory, RECORD)
        torques = np.array(list(map(self._torque, states, signals.limits, records)))
        self.stage = NNMController.STAGES[int(records[-1].stage)]
        return torques

    def _torque(self, x: Array, limit: Array, own: Record) -> Array:
        n, top = self._links, self._chain.max_energy
        gravity = self._stiffness @ lean_of(x[:n])
        # The constant torque that just stops the fall from upright, as in `laws.design_hold`.
        balance = gravity + self._damping @ x[n:]
        can_begin = _load(balance, limit) < ENTRY_LOAD and _load(gravity, limit) < 1
        if can_begin or (own.stage == HOLD and _load(balance, limit) < EXIT_LOAD):
            own.stage = HOLD
            return _saturated(-self._hold_gain * balance, limit)

        # A torque is held for a whole step, so it is computed for the middle of that step.
        ahead = self._chain.step(x, np.zeros(n), self.dt / 2)
        mass, energy = self._chain.mass_matrix(ahead[:n]), float(total_energy(self._chain, x))
        chart = tuple(self.manifold.chart)
        dq, dv = _deviation(chart, energy, ahead, mass, self._rates[-1]).reshape(2, n)
        off_mode = (dv @ mass @ dv + self._rates[0] ** 2 * dq @ mass @ dq) / 2
        shares = energy / top, off_mode / top, limit.min() / top
        own.stage = climb.next_stage(own.stage, *shares, starts_early=True)
        if own.stage == BOOTSTRAP:  # as `laws.bootstrap_torque`, and gentler for more joints
            return -4 / n * self._feedback_rate * x[n:] / np.diag(np.linalg.inv(mass))
        if own.stage == START:
            return _saturated(climb.START_GAIN * mass @ self._shape, limit)

        stabiliser = -mass @ (self._k_p * dq + self._k_d * dv)
        share = climb.pumping_share(own, _load(stabiliser, limit), self._load_decay)
        pumping = self._energy_torque(mass, ahead[n:], energy, stabiliser, limit)
        return _saturated(stabiliser, limit) + share * pumping

    def _energy_torque(
        self, mass: Array, speed: Array, energy: float, base: Array, limit: Array
    ) -> Array:
        """τ_E, as in `climb.energy_torque`."""
        momentum = mass @ speed
        if _load(base, limit) >= 1 or not momentum.all():
            return np.zeros_like(limit)
        margin = climb.TARGET_SHARE * self._critical_gap * limit.min() ** 2
        deficit = self._chain.max_energy - margin - energy
        room = limit - np.sign(deficit * momentum) * base
        headroom = (room / np.abs(momentum)).min()
        work_of_a_step = headroom * speed @ momentum * self.dt
        width = max(climb.TANH_ANGLE * limit.min(), work_of_a_step)
        return headroom * math.tanh(deficit / width) * momentum


@compiled
def _deviation(chart: Plain, energy: float, x: Array, mass: Array, rate: float) -> Array:
    """`x` less the nearest state on the orbit of this energy, as `nearest_state` finds it."""
    swing = quarter_at(Chart(*chart), energy).reshape(-1, len(x))  # here it is half an orbit
    misses, least, best, way = np.empty((STENCIL, len(x))), np.inf, 0, 1.0
    miss, half = misses[0], STENCIL // 2
    for column in range(half, len(swing) - half):
        for direction in (1.0, -1.0):
            _subtract(x, swing, column, direction, miss)
            distance = _inner(miss, miss, mass, rate)
            if distance < least:
                least, best, way = distance, column, direction

    # Refine between the columns: at the nearest state, the deviation is orthogonal to the orbit.
    for k in range(3):
        _subtract(x, swing, best - 1 + k, way, misses[k])
    chord, sides = misses[0] - misses[2], np.empty(STENCIL)
    first = best - half + (_inner(misses[1], chord, mass, rate) > 0)
    for k in range(STENCIL):
        _subtract(x, swing, first + k, way, misses[k])
        sides[k] = _inner(misses[k], chord, mass, rate)
    return weights_at_zero(sides, 0.5) @ misses


def _subtract(x: Array, swing: Array, column: int, way: float, miss: Array) -> None:
    """Fill in `x` less a state of the swing. The way back, −1, has the opposite speeds."""
    n = len(x) // 2
    for i in range(n):
        miss[i] = quick_wrap(x[i] - swing[column, i])
        miss[n + i] = x[n + i] - way * swing[column, n + i]


def _inner(a: Array, b: Array, mass: Array, rate: float) -> float:
    """The inner product of two deviations, whose square is rate²·ΔqᵀMΔq + Δq̇ᵀMΔq̇."""
    n, total = len(mass), 0.0
    for i in range(n):
        for j in range(n):
            total += mass[i, j] * (rate * rate * a[i] * b[j] + a[n + i] * b[n + j])
    return total


def _load(torque: Array, limit: Array) -> float:
    return max(map(abs, (torque / limit).tolist()))


def _saturated(torque: Array, limit: Array) -> Array:
    """Scale a torque into the limits. Clipping each joint alone can reverse an acceleration."""
    return torque / max(_load(torque, limit), 1)
