"""A chain of any number of the paper's links."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NoReturn

import mujoco
import numpy as np

from nnm_gym.physics.dynamics import energy, trig_of, wrap
from nnm_gym.physics.model import QUIET, chain_model
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array, InputError, Unsupported, whole
from nnm_gym.support.limits import LINKS, require_at_most

_FORECAST_STEP = 0.004  # s, at most


@dataclass(frozen=True)
class Chain(Pendulum):
    """Takes the place of a task's pendulum. Whatever needs the closed form of two links refuses it.

    Joint angles are relative to the link before, and zero when hanging.
    """

    links: int = 3

    @property
    def coefficients(self) -> NoReturn:
        raise Unsupported(f"it works only with two links, and this chain has {self.links}")

    @property
    def peak_gravity_torque(self) -> float:
        return float(self.gravity * self._moments.sum())

    def mass_matrix(self, q: Array) -> Array:
        """M(q), of shape (..., links, links)."""
        angles = q @ self._sums
        coupling = np.cos(angles[..., None] - angles[..., None, :])
        return self._sums @ (self._inertias * coupling) @ self._sums.T

    @property
    def stiffness(self) -> Array:
        """∂²V/∂q² when hanging. Upright has its negative."""
        return self.gravity * self._sums * self._moments @ self._sums.T

    def energies(self, states: Array) -> tuple[Array, Array]:
        """The potential and the kinetic energy of states (..., 2·links), in J."""
        q, v = states[..., : self.links], states[..., self.links :]
        potential = self.gravity * (1 - np.cos(q @ self._sums)) @ self._moments
        return potential, np.einsum("...i,...ij,...j", v, self.mass_matrix(q), v) / 2

    def step(self, state: Array, torques: Array, duration: float) -> Array:
        """Predict the state after `duration` seconds of constant torques."""
        model, data = _simulator(self.links, threading.get_ident())
        steps = int(duration / _FORECAST_STEP) + 1
        model.opt.timestep, data.ctrl = duration / steps, torques
        data.qpos, data.qvel = state.reshape(2, -1)
        mujoco.mj_step(model, data, steps)
        return np.concatenate([data.qpos, data.qvel])

    @cached_property
    def _sums(self) -> Array:
        """From the joints' angles to the links' directions."""
        return np.tri(self.links).T

    @cached_property
    def _levers(self) -> Array:
        """Row i has how far each link j carries the centre of mass of link i, in m."""
        return self.length[0] * np.tri(self.links, k=-1) + self.com[0] * np.eye(self.links)

    @cached_property
    def _moments(self) -> Array:
        return self.mass[0] * self._levers.sum(axis=0)

    @cached_property
    def _inertias(self) -> Array:
        return self.mass[0] * self._levers.T @ self._levers + self.inertia[0] * np.eye(self.links)


@cache
def _simulator(links: int, thread: int) -> tuple[Any, Any]:
    """A model and its data, which threads must not share."""
    model = chain_model(links)
    data = mujoco.MjData(model)
    data.warning.number[:] = QUIET
    return model, data


def with_links(pendulum: Pendulum, links: int | None) -> Pendulum:
    """The chain of this many links, or `pendulum` itself if that is two or None."""
    if links is None or require_at_most("links", whole("links", links, 2), LINKS) == 2:
        return pendulum
    if pendulum not in (Pendulum(), Chain(links=links)):
        raise InputError("a chain has the paper's links; give either links or a pendulum")
    return Chain(links=int(links))


def require_two_links(what: str, links: int) -> None:
    if links > 2:
        raise Unsupported(f"{what} works only with two links, and this chain has {links}")


def lean_of(q: Array) -> Array:
    """Each joint's angle from where it is when upright, in [−π, π)."""
    return wrap(np.concatenate([q[:1] - np.pi, q[1:]]))


def links_of(pendulum: Pendulum) -> int:
    return pendulum.links if isinstance(pendulum, Chain) else 2


def from_stored(fields: Mapping[str, Any]) -> Pendulum:
    """The inverse of `stored_fields`."""
    pair = Pendulum(**{key: value for key, value in fields.items() if key != "links"})
    return with_links(pair, fields.get("links"))


def total_energy(pendulum: Pendulum, states: Array) -> Array:
    """The energy in J of states (..., 2·links), of a chain or of two links."""
    if isinstance(pendulum, Chain):
        return np.add(*pendulum.energies(states))
    q1, q2, v1, v2 = states.T
    return energy(pendulum.coefficients, trig_of(q1, q2), v1, v2)
