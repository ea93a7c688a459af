"""Any MuJoCo model as a `System`: without damping and friction, counted from its stable rest."""

import copy
from itertools import compress
from typing import Any

import mujoco
import numpy as np
import scipy

from nnm_gym.modes.continuation import UnusableMode
from nnm_gym.physics.model import QUIET
from nnm_gym.support.checks import Array, InputError

_MOST_JOINTS = 16
_PRECISION, _JACOBIAN_PRECISION = 1e-10, 1e-6  # of an integration step, relative to the range
_TRAVELS = (0.15, 0.6)  # rad or m in one segment, which divide the slow from the fast
_NUDGE = 1e-7  # rad or m, for finite differences of a motion
_STIFFNESS_NUDGE = 1e-6  # rad or m, for central differences of a force
_LEAST_SQUARE = 1e-6  # 1/s², the least ω² of a stable rest: a period of 100 minutes
_SAME_FREQUENCY = 1e-6  # relative
_OTHER_STARTS = 24  # of the search for a rest, besides qpos0
_NEAR_SUMMIT = 0.003  # of the way from the rest position
_CHECKED_STATES = 400  # of an arc, for limits and contacts
_TYPES = mujoco.mjtConstraint


class Mechanism:
    has_ceiling, tolerance = False, 4e-8

    def __init__(self, model: Any) -> None:
        _require_supported(model)
        self.solid, self._model = copy.copy(model), _frictionless(model)
        self._data, self._solid_data = mujoco.MjData(self._model), mujoco.MjData(self.solid)
        self._data.warning.number[:] = self._solid_data.warning.number[:] = QUIET
        self.joints = [model.joint(k).name or f"joint {k + 1}" for k in range(model.nq)]
        self.has_springs = model.jnt_stiffness.any() or model.tendon_stiffness.any()
        self.rest = np.zeros(model.nq)
        self.rest = self._nearest_rest()
        if blocked := self._blocked(self.rest):
            raise InputError(
                f"at its rest position, it {blocked}; to ignore limits and contacts, add "
                '<option><flag constraint="disable"/></option>, in a URDF within <mujoco>'
            )
        squares, self._shapes = self._linearised(np.zeros(model.nq))
        self.frequencies = np.sqrt(squares)
        self.is_symmetric = self._has_symmetry()
        self.segments = 32 if model.nq <= 3 + self.is_symmetric else 64  # as errors grow faster

    def linear_mode(self, mode: int) -> tuple[float, Array]:
        frequency, shape = self.frequencies[mode - 1], self._shapes[:, mode - 1]
        if len(same := np.flatnonzero(abs(self.frequencies / frequency - 1) < _SAME_FREQUENCY)) > 1:
            raise UnusableMode(
                f"modes {same[0] + 1} and {same[1] + 1} share the frequency {frequency:.6g} rad/s, "
                "so neither has a shape of its own; change a mass or a spring a little"
            )
        leading = shape[np.abs(shape) > 1e-6 * np.abs(shape).max()][0]
        return frequency, shape * np.sign(leading) * np.sqrt(2) / frequency

    def heights(self, q: Array, ceiling: float) -> tuple[float, float, Array]:
        """V is the work from the rest position, which stays exact however small it is."""
        options = {"epsabs": 0, "epsrel": 1e-13, "full_output": True}
        work = scipy.integrate.quad(lambda share: -self._force(share * q) @ q, 0, 1, **options)[0]
        return work, np.subtract(ceiling, work), -self._force(q)

    def rates(self, states: Array) -> Array:
        model, data, n = self._model, self._data, len(self.rest)
        qpos, qvel, qacc, rates = data.qpos, data.qvel, data.qacc, np.empty_like(states)
        rates[:, :n] = speeds = states[:, n:]
        for q, v, row in zip(self.rest + states[:, :n], speeds, rates[:, n:], strict=True):
            qpos[:], qvel[:] = q, v
            mujoco.mj_forward(model, data)
            row[:] = qacc
        return rates

    def flow(self, nodes: Array, duration: float, samples: int = 1) -> Array:
        return self._integrate(nodes[:, None], duration, samples, _PRECISION)[:, 0]

    def jacobians(self, nodes: Array, duration: float) -> Array:
        nudges = _NUDGE * np.repeat([1, self.frequencies[-1]], len(self.rest))
        starts = nodes[:, None] + np.vstack([0 * nudges, np.diag(nudges)])
        ends = self._integrate(starts, duration, 1, _JACOBIAN_PRECISION)[:, :, 0]
        return (ends[:, 1:] - ends[:, :1]).transpose(0, 2, 1) / nudges

    def obstacle(self, states: Array) -> str | None:
        path = states[:: len(states) // _CHECKED_STATES + 1, : len(self.rest)]
        path = np.vstack([path, -path if self.is_symmetric else states[-1, : len(self.rest)]])
        return next(filter(None, map(self._blocked, self.rest + path)), None)

    def summit(self, q: Array) -> float | None:
        near = _NEAR_SUMMIT * np.linalg.norm(q)
        found = q
        for _ in range(5):  # Newton steps
            found = found + np.linalg.lstsq(self._stiffness(found), self._force(found), None)[0]
            if not np.linalg.norm(found - q) < near:
                return None
        return self.heights(found, np.inf)[0]

    def _integrate(self, starts: Array, duration: float, samples: int, precision: float) -> Array:
        """Integrate bundles of states (k, m, 2n). Returns (k, m, samples, 2n), or NaN on failure.

        The states of a bundle take the same steps, so that their differences are smooth. The slow
        bundles are integrated apart from the fast ones, since they need far fewer steps.
        """
        width, states = starts.shape[2], np.full((*starts.shape, samples), np.nan)
        positions, speeds = np.abs(starts[:, 0]).reshape(len(starts), 2, -1).max(axis=2).T
        ranges = np.repeat([positions.max(), speeds.max()], width // 2)
        travels = duration * np.maximum(speeds, np.append(speeds[1:], 0))  # at the faster end
        paces = np.digitize(travels, _TRAVELS)
        for pace in np.unique(paces):
            group = paces == pace
            solution = scipy.integrate.solve_ivp(
                lambda _, flat: self.rates(flat.reshape(-1, width)).ravel(),
                (0, duration),
                starts[group].ravel(),
                "DOP853",
                np.linspace(0, duration, samples + 1)[1:] if samples > 1 else None,
                first_step=min(duration, 1 / self.frequencies[-1]),
                rtol=precision,
                atol=precision * np.resize(ranges, starts[group].size),
            )
            if solution.success:
                states[group] = solution.y[:, -samples:].reshape(-1, *states.shape[1:])
        return states.swapaxes(2, 3)

    def _force(self, q: Array) -> Array:
        self._data.qpos, self._data.qvel = self.rest + q, 0
        mujoco.mj_forward(self._model, self._data)
        return self._data.qfrc_smooth.copy()

    def _stiffness(self, q: Array) -> Array:
        nudges = _STIFFNESS_NUDGE * np.eye(len(q))
        changes = [self._force(q - nudge) - self._force(q + nudge) for nudge in nudges]
        return np.array(changes) / (2 * _STIFFNESS_NUDGE)

    def _linearised(self, q: Array) -> tuple[Array, Array]:
        """The squared frequencies, and as columns the shapes v, scaled so that vᵀ·M·v = 1."""
        stiffness, mass = self._stiffness(q), np.empty((len(q), len(q)))
        self._force(q)
        for row, unit in zip(mass, np.eye(len(q)), strict=True):
            mujoco.mj_mulM(self._model, self._data, row, unit)
        return scipy.linalg.eigh(stiffness, mass)

    def _descend(self, q: Array) -> Array | None:
        """Find a stable rest by ever shorter Newton steps, which are turned to go downhill."""
        for longest in np.geomspace(0.5, 1e-3, 200):
            try:
                squares, shapes = self._linearised(q)
            except ValueError:  # the mass matrix is singular
                break
            step = shapes @ (self._force(q) @ shapes / np.maximum(np.abs(squares), _LEAST_SQUARE))
            q = q + step / max(np.abs(step).max() / longest, 1)
            if np.abs(step).max() < 1e-12:
                return q if squares[0] > _LEAST_SQUARE else None
        return None

    def _nearest_rest(self) -> Array:
        """Of two that are equally near, a free one is preferred, and then the larger."""
        qpos0, hinges = self._model.qpos0, self._model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE
        draws = np.random.default_rng(0).uniform(-np.pi, np.pi, (_OTHER_STARTS, len(qpos0)))
        offsets = [0, *(draws * np.geomspace(0.01, 1, _OTHER_STARTS)[:, None])]
        rests = [q for q in (self._descend(qpos0 + each) for each in offsets) if q is not None]
        turns = [2 * np.pi * np.round((q - qpos0) / (2 * np.pi)) * hinges for q in rests]
        rests += [q for q in map(self._descend, np.subtract(rests, turns)) if q is not None]
        if not rests:
            is_loose = np.abs(self._stiffness(qpos0 + draws[0])).max(axis=1) < _LEAST_SQUARE
            loose = ", ".join(compress(self.joints, is_loose)) or "every joint"
            raise InputError(f"it has no stable rest: gravity or a spring must stiffen {loose}")
        distances = np.linalg.norm(rests - qpos0, axis=1).round(9)
        ranks = [
            (x, bool(self._blocked(q)), -q.sum()) for x, q in zip(distances, rests, strict=True)
        ]
        return rests[ranks.index(min(ranks))]

    def _has_symmetry(self) -> bool:
        """Whether mirrored states have mirrored accelerations. Raises if a motor exerts a force."""
        draws = np.random.default_rng(0).normal(size=(200, 1, 2 * len(self.rest)))
        is_symmetric = True
        for state in draws * np.geomspace(1e-3, 100, len(draws))[:, None, None]:
            own, mirrored = self.rates(np.vstack([state, -state]))
            is_symmetric &= np.abs(own + mirrored).max() < 1e-10 * np.abs(own).max()
            if self._data.qfrc_actuator.any():
                raise InputError(
                    "a motor acts without a command, as a servo does; make it a joint's spring, or "
                    'add <option><flag actuation="disable"/></option>'
                )
        return bool(is_symmetric)

    def _blocked(self, qpos: Array) -> str | None:
        model, data = self.solid, self._solid_data
        data.qpos = qpos
        mujoco.mj_fwdPosition(model, data)
        if data.nefc == data.nf:  # only dry friction
            return None
        kind, which = data.efc_type[data.nf], data.efc_id[data.nf]
        if kind == _TYPES.mjCNSTR_LIMIT_JOINT.value:
            return f"meets the limit of {self.joints[which]}"
        if kind == _TYPES.mjCNSTR_LIMIT_TENDON.value:
            return "meets the limit of a tendon"
        bodies = model.geom_bodyid[data.contact.geom[which]]
        first, second = (model.body(body).name or f"body {body}" for body in bodies)
        return f"makes contact between {first} and {second}"


def _require_supported(model: Any) -> None:
    slack = np.ptp(model.tendon_lengthspring, axis=1)
    has = {
        "a spring that goes slack": slack.any(),
        "a free or ball joint": model.nq != model.nv,
        "an equality constraint, which MuJoCo makes soft and damped": model.eq_active0.any(),
        "a flex or a plugin": model.nflex or model.nplugin,
        f"{model.njnt} joints, and not 1 to {_MOST_JOINTS}": not 1 <= model.njnt <= _MOST_JOINTS,
    }
    for what in filter(has.get, has):
        raise InputError(
            f"it has {what}; modes need rigid bodies on hinge and slide joints, and smooth forces"
        )


def _frictionless(given: Any) -> Any:
    """A copy without losses. MuJoCo's flag for dampers could switch off gravity compensation."""
    model, bits = copy.copy(given), mujoco.mjtDisableBit
    for name in dir(model):
        if name.endswith(("_damping", "_dampingpoly")):
            getattr(model, name)[:] = 0
    model.opt.density = model.opt.viscosity = model.opt.enableflags = 0
    model.opt.disableflags |= bits.mjDSBL_CONSTRAINT.value | bits.mjDSBL_SENSOR.value
    return model
