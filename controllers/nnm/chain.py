"""The NNM controller for any number of links: the laws and stages of `climb`, in plain NumPy."""

import math
from typing import Any

import numpy as np

from nnm_gym import modes
from nnm_gym.controllers.controller import Controller, chain_states
from nnm_gym.controllers.laws import ENTRY_LOAD, EXIT_LOAD
from nnm_gym.controllers.layers import Signals
from nnm_gym.controllers.nnm import climb
from nnm_gym.controllers.nnm.climb import BOOTSTRAP, HOLD, RECORD, START, Design
from nnm_gym.controllers.nnm.improved import LOAD_DECAY_TIME, STABILISER_RATE, NNMController
from nnm_gym.modes.chart import STENCIL
from nnm_gym.physics.chain import Chain, total_energy
from nnm_gym.physics.dynamics import wrap
from nnm_gym.support.checks import Array, Unsupported
from nnm_gym.support.records import Record, as_records, width_of

_DEFAULTS = Design._field_defaults
_POWERS = np.arange(STENCIL + 1)
# From the columns about one of an orbit's table to the coefficients of their polynomial in time.
_TO_POLYNOMIAL = np.linalg.inv((_POWERS[:, None] - STENCIL / 2) ** _POWERS)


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

    _TAKES_CHAINS, _own_memory = True, width_of(RECORD)

    def __init__(self, env: Any, mode: int = 1, estimate_state: bool = False) -> None:
        super().__init__(env, estimate_state=estimate_state)
        if not isinstance(chain := self.pendulum, Chain) or mode > chain.links:
            raise Unsupported(f"mode {mode} needs a chain of {max(mode, 3)} links or more")
        if not self._motors.all():
            raise Unsupported("the NNM controller needs a motor on every joint")
        self.manifold: Any = modes.load(mode, chain)
        self.stage, self._chain = NNMController.STAGES[BOOTSTRAP], chain
        rates, shapes = modes.linear_modes(chain)
        self._shape, self._stiffness = shapes[mode - 1], chain.stiffness
        self._gains = climb.sampled_gains(STABILISER_RATE * rates[-1], self.dt)
        self._load_decay = math.exp(-rates[0] * self.dt / LOAD_DECAY_TIME)
        # The constant torque that just stops the fall from upright, as in `laws.design_hold`.
        falls = np.linalg.solve(shapes, shapes @ self._stiffness / rates[:, None])
        self._balance = np.hstack([self._stiffness, falls])
        # A generator nears upright along the slowest shape. This lean takes 1 N·m to hold.
        lean = shapes[0] / np.abs(self._stiffness @ shapes[0]).max()
        self._critical_gap = lean @ self._stiffness @ lean / 2  # E_max − E_crit in J, at 1 N·m
        if (
            self.manifold.top_energy
            < chain.max_energy - self._critical_gap * self._motors.min() ** 2
        ):
            end = self.manifold.settings["early_end"]
            raise Unsupported(f"these motors cannot hold even the highest turning point: {end}")

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        rows = chain_states(signals.observations), signals.limits, as_records(memory, RECORD)
        torques = np.array([self._torque(*row) for row in zip(*rows, strict=True)])
        self.stage = NNMController.STAGES[int(memory[-1, 0])]
        return torques

    def _torque(self, x: Array, limit: Array, own: Record) -> Array:
        chain, n, top, weakest = self._chain, len(limit), self.pendulum.max_energy, limit.min()
        lean = wrap(x[:n] - np.pi * np.eye(n)[0])
        need = self._balance @ np.append(lean, x[n:])
        can_begin = _load(need, limit) < ENTRY_LOAD and _load(self._stiffness @ lean, limit) < 1
        if can_begin or (own.stage == HOLD and _load(need, limit) < EXIT_LOAD):
            # With this gain, the fastest fall shrinks in a step as much as it would have grown.
            own.stage = HOLD
            return _saturated(-(1 + math.exp(-self._rates[-1] * self.dt)) * need, limit)

        # A torque is held for a whole step, so it is computed for the middle of that step.
        ahead, energy = chain.step(x, 0 * limit, self.dt / 2), float(total_energy(chain, x))
        mass, speed = chain.mass_matrix(ahead[:n]), ahead[n:]
        dq, dv = self._deviation(ahead, min(energy, self.manifold.top_energy), mass).reshape(2, n)
        off_mode = (dv @ mass @ dv + self._rates[0] ** 2 * dq @ mass @ dq) / 2
        own.stage = climb.next_stage(own.stage, energy / top, off_mode / top, weakest / top, True)
        if own.stage == BOOTSTRAP:  # τ = −D·q̇, with a diagonal D
            return -4 / n * self._feedback_rate * x[n:] / np.diag(np.linalg.inv(mass))
        if own.stage == START:
            return _saturated(climb.START_GAIN * mass @ self._shape, limit)

        stabiliser, momentum = -mass @ (self._gains[0] * dq + self._gains[1] * dv), mass @ speed
        share = climb.pumping_share(own, _load(stabiliser, limit), self._load_decay)
        if _load(stabiliser, limit) >= 1 or not momentum.all():
            return _saturated(stabiliser, limit)
        deficit = top - _DEFAULTS["target_share"] * self._critical_gap * weakest**2 - energy
        headroom = ((limit - np.sign(deficit * momentum) * stabiliser) / np.abs(momentum)).min()
        width = max(_DEFAULTS["tanh_angle"] * weakest, headroom * speed @ momentum * self.dt)
        return stabiliser + share * headroom * math.tanh(deficit / width) * momentum

    def _deviation(self, x: Array, energy: float, mass: Array) -> Array:
        """`x` less the nearest state on the orbit of this energy, as `nearest_state` finds it."""
        n, spring = len(mass), self._rates[-1] ** 2 * mass
        q, v = np.split(self.manifold.swing(energy).T.copy(), 2)
        dq, along = wrap(x[:n, None] - q), x[n:] @ mass @ v
        # The way back has the same angles and the opposite speeds.
        distances = (spring @ dq * dq + mass @ v * v).sum(axis=0) - 2 * np.abs(along)
        first = distances[STENCIL // 2 : -STENCIL // 2].argmin()
        near, way = first + _POWERS, math.copysign(1, along[first + STENCIL // 2])
        misses = np.vstack([dq[:, near], x[n:, None] - way * v[:, near]])
        curve, time, metric = _TO_POLYNOMIAL @ misses.T, 0.0, np.zeros((2 * n, 2 * n))
        metric[:n, :n], metric[n:, n:] = spring, mass
        for _ in range(2):  # at the nearest state, the deviation is orthogonal to the orbit
            slope = _POWERS[1:] * time ** _POWERS[:-1] @ curve[1:]
            step = time**_POWERS @ curve @ metric @ slope / (slope @ metric @ slope or 1)
            time = min(max(time - step, -1), 1)
        return time**_POWERS @ curve


def _load(torque: Array, limit: Array) -> float:
    return np.abs(torque / limit).max()


def _saturated(torque: Array, limit: Array) -> Array:
    """Scale a torque into the limits. Clipping each joint alone can reverse an acceleration."""
    return torque / max(_load(torque, limit), 1)
