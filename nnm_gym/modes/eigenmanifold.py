"""The eigenmanifold of one mode, and its file format."""

from functools import lru_cache
from itertools import pairwise, takewhile

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from nnm_gym.modes import floquet
from nnm_gym.modes.chart import (
    STENCIL,
    Chart,
    along_family,
    has_phase,
    lagrange_weights,
    level_of,
    states_at,
    states_in_time,
    with_ghosts,
)
from nnm_gym.modes.closed_form import ClosedForm
from nnm_gym.modes.shooting import amplitude, sample
from nnm_gym.physics.dynamics import gravity_torque, mass_entries, potential_energy, trig_of
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import Pendulum, as_torque_limit
from nnm_gym.physics.stored import Format, Stored
from nnm_gym.support.checks import Array, InputError, Unsupported, numbers
from nnm_gym.support.files import PathLike

MODES = (1, 2)  # the slow mode and the fast mode

# A pendulum's file holds each orbit's shooting nodes only; the states between them are integrated
# on loading. A model's file, since version 2, opens without the model. Its nodes are the whole
# table, and its stability is the Jacobians of the segments.
FORMAT = Format("eigenmanifold", 2, ("levels", "nodes", "periods", "stability"))
_PHASE_MARGIN = 5e-4  # `state` ignores an invalid phase that begins within this fraction of E_max
_MAX_SAMPLES = 1024
_UNSTABLE = 1.001  # a model's multiplier; near 1, finite differences leave that much doubt
_JOIN_TOLERANCE = 1e-5  # on the gaps between segments, relative to the range; real gaps are 1e-9


class Eigenmanifold:
    """The family of periodic orbits that grows out of one linear mode as the energy rises.

    Each orbit is a brake orbit: an unforced, frictionless swing between two turning points, at
    which all joints are at rest. There is one orbit for each energy.

    Get an instance from `nnm_gym.modes.load`, `nnm_gym.modes.compute` or `Eigenmanifold.load`. The
    methods take energies in J, as numbers or arrays of any shape, from 0 to `top_energy`.

    For a model with n joints, a position is its `qpos`, a state is `qpos` followed by `qvel`, and
    there are 2n multipliers. `state`, `critical_energy` and `stall_energy` need a double pendulum.

    Args:
        stored: The contents of an eigenmanifold's file.

    Attributes:
        mode: The mode's number, from 1 for the slowest.
        top_energy: The energy of the highest orbit, in J. A pendulum's is just below its E_max.
        phase_energy: The energy up to which atan2(q̇1, q1) is a valid phase on every orbit, in J.
        settings: The settings of the computation, and the measured `interpolation_error`.
            `early_end` says where and why the family ends, or is None.
    """

    def __init__(self, stored: Stored) -> None:
        if not _tables_fit(stored):
            raise InputError("its tables do not fit together")
        if not _orbits_join(stored):
            raise InputError("its orbits are not motions of its pendulum")
        self._adopt(stored, stored.pendulum.max_energy)
        levels, nodes, periods = (stored.arrays[name] for name in ("levels", "nodes", "periods"))
        system, samples = ClosedForm(self.pendulum), stored.settings["samples_per_segment"]
        quarters = [
            sample(system, starts, period / 4 / len(starts), samples) / amplitude(level)
            for level, starts, period in zip(levels, nodes, periods, strict=True)
        ]
        self._generators = np.array([quarter[0, :2] for quarter in quarters])
        table = with_ghosts(np.array(quarters))
        self.chart = Chart(levels, table.ravel(), table[0].size, self.pendulum.max_energy)
        self.top_energy = self._energy_at(levels[-1])
        valid = list(takewhile(has_phase, quarters * amplitude(levels)[:, None, None]))
        self.phase_energy = self._energy_at(levels[max(len(valid) - 1, 0)])

    @property
    def pendulum(self) -> Pendulum:
        """The frictionless pendulum that the orbits belong to."""
        if not self._stored.pendulum:
            raise Unsupported(
                "this needs a mode of a Pendulum, from modes.load, and not of a model"
            )
        return self._stored.pendulum

    def period(self, energy: ArrayLike) -> Array:
        """Return the period T(E) of the orbit at each energy.

        Args:
            energy: Energies in J, of any shape.

        Returns:
            The periods in s, with the shape of `energy`.
        """
        return self._interpolate(self._stored.arrays["periods"], energy)

    def generator(self, energy: ArrayLike) -> Array:
        """Return the generator G(E), which is a turning point of the orbit at each energy.

        Of the two turning points, it is the one on the branch that has q1 > 0 at low energy. In
        a model, q1 is the first joint that moves, counted from its rest.

        Args:
            energy: Energies in J, of any shape.

        Returns:
            The unwrapped angles `[q1, q2]` in rad, of shape `(..., 2)`.
        """
        scale = np.sqrt(self._checked(energy) / self._ceiling)
        return self._interpolate(self._generators, energy) * scale[..., None]

    def state(self, energy: ArrayLike, phase: ArrayLike) -> Array:
        """Return the state at a given energy and phase.

        Args:
            energy: Energies in J, of any shape.
            phase: Values of atan2(q̇1, q1) in rad, which broadcast with `energy`.

        Returns:
            The states `[q1, q2, q̇1, q̇2]` in rad and rad/s, of shape `(..., 4)`.

        Raises:
            ValueError: If an energy is above `phase_energy`, unless that is within 0.05% of E_max.
                `orbit` works at every energy.
        """
        energies, phases = np.broadcast_arrays(self._checked(energy), numbers("phase", phase))
        if self.phase_energy <= (1 - _PHASE_MARGIN) * self.pendulum.max_energy:
            require_phase(self, energies.max(initial=0), "orbit(energy, share) needs none")
        states = states_at(self.chart, energies.flatten(), phases.flatten())
        return states.reshape(*energies.shape, 4)

    def orbit(self, energy: ArrayLike, share: ArrayLike) -> Array:
        """Return the state at a given energy and fraction of the period.

        Args:
            energy: Energies in J, of any shape.
            share: The time since the orbit left the generator, as a fraction of the period. It
                broadcasts with `energy`.

        Returns:
            The states `[q1, q2, q̇1, q̇2]` in rad and rad/s, of shape `(..., 4)`.
        """
        energies, shares = np.broadcast_arrays(self._checked(energy), numbers("share", share))
        states = states_in_time(self.chart, energies.flatten(), shares.flatten())
        return states.reshape(*energies.shape, 4)

    def multipliers(self, energy: ArrayLike) -> NDArray[np.complex128]:
        """Return the characteristic (Floquet) multipliers of the orbit at each energy.

        Args:
            energy: Energies in J, of any shape.

        Returns:
            The complex multipliers λ, 1, 1 and 1/λ, with |λ| ≥ 1, of shape `(..., 4)`.
        """
        index = self._interpolate(self._stored.arrays["stability"], energy)
        largest = (np.abs(index) + np.sqrt(index**2 - 1 + 0j)) ** 2
        return np.stack(np.broadcast_arrays(largest, 1, 1, 1 / largest), axis=-1)

    def unstable_energy(self) -> float | None:
        """Return the lowest energy at which a multiplier lies outside the unit circle.

        Returns:
            The energy in J, or None if every orbit is stable.
        """
        levels, index = self.chart.levels, self._stored.arrays["stability"]
        unstable = np.flatnonzero(np.abs(index) > 1)
        if not len(unstable) or unstable[0] == 0:
            return 0.0 if len(unstable) else None
        bracket = levels[unstable[0] - 1 : unstable[0] + 1]
        return self._energy_at(
            scipy.optimize.brentq(lambda x: abs(along_family(levels, index, x)) - 1, *bracket)
        )

    def critical_energy(self, torque_limit: ArrayLike) -> float:
        """Return the energy above which the motors can hold the pendulum at every turning point.

        Only turning points with the first link above the horizontal count.

        Args:
            torque_limit: The limit in N·m, as one number or as (shoulder, elbow).

        Returns:
            The critical energy E_crit, in J.

        Raises:
            ValueError: If the motors cannot hold even the highest turning point.
        """
        limit, c = as_torque_limit(torque_limit), self.pendulum.coefficients

        def excess(level: float) -> float:
            q1, q2 = self.generator(self._energy_at(level))
            gravity = np.abs(gravity_torque(c, trig_of(q1, q2)))
            return max(*(gravity - limit), np.cos(q1))

        levels = self.chart.levels
        if excess(levels[-1]) > 0:
            why = self.settings.get("early_end") or "the table ends there"
            raise Unsupported(
                f"a torque limit of {limit.tolist()} N·m cannot hold even the highest turning "
                f"point of mode {self.mode}: {why}"
            )
        below = next(row for row in reversed(range(len(levels))) if excess(levels[row]) > 0)
        return self._energy_at(scipy.optimize.brentq(excess, levels[below], levels[below + 1]))

    def stall_energy(self, torque_limit: ArrayLike, pendulum: PendulumLike) -> float | None:
        """Return the lowest energy at which friction would stop the swing-up along this mode.

        At that energy, friction removes more over one period than the motors can add with the
        largest torque in the direction of M·q̇.

        Args:
            torque_limit: The limit in N·m, as one number or as (shoulder, elbow).
            pendulum: The pendulum whose damping and dry friction are used.

        Returns:
            The energy in J, or None if the motors overcome friction on every orbit.
        """
        limit, lossy = as_torque_limit(torque_limit), as_pendulum(pendulum)
        if not limit.all():
            raise InputError(f"climbing a mode needs both motors, got {limit.tolist()} N·m")
        c = self.pendulum.coefficients
        quarters = self.chart.table.reshape(len(self.chart.levels), -1, 4)
        for level, quarter in zip(self.chart.levels, quarters, strict=True):
            _, q2, v1, v2 = quarter.T * amplitude(level)
            m11, m12, m22 = mass_entries(c, np.cos(q2))
            speeds = np.array([v1, v2])
            momenta = np.array([m11 * v1 + m12 * v2, m12 * v1 + m22 * v2])
            loads = (np.abs(momenta) / limit[:, None]).max(axis=0)
            gain = (speeds * momenta).sum(axis=0)[loads > 0] @ (1 / loads[loads > 0])
            loss = (lossy.damping @ speeds**2 + lossy.friction @ np.abs(speeds)).sum()
            if loss > gain:
                return self._energy_at(level)
        return None

    def save(self, path: PathLike) -> None:
        """Write the eigenmanifold to an `.npz` file, atomically.

        Args:
            path: The file to write.
        """
        FORMAT.write(path, self._stored)

    @classmethod
    def load(cls, path: PathLike, pendulum: PendulumLike = None) -> "Eigenmanifold":
        """Read an eigenmanifold from a file that `save` wrote.

        Args:
            path: The `.npz` file to read.
            pendulum: If given, the file must have been made for this pendulum, friction aside.

        Returns:
            The eigenmanifold.

        Raises:
            ValueError: If the file is missing, damaged or made for another pendulum.
        """

        def build(stored: Stored) -> Eigenmanifold:
            return ModelEigenmanifold(stored) if "rest" in stored.settings else cls(stored)

        return FORMAT.load(path, build, pendulum)

    def _adopt(self, stored: Stored, ceiling: float) -> None:
        self._stored, self._levels, self._ceiling = stored, stored.arrays["levels"], ceiling
        self.settings = dict(stored.settings)
        self.mode: int = stored.settings["mode"]

    def _energy_at(self, level: float) -> float:
        return float(self._ceiling * amplitude(level) ** 2)

    def _checked(self, energy: ArrayLike) -> Array:
        energies = numbers("energy", energy)
        outside = energies[(energies < 0) | (energies > self.top_energy)]
        if outside.size:
            why = self.settings.get("early_end")
            raise InputError(
                f"mode {self.mode} has orbits from 0 to {self.top_energy:.9g} J, "
                f"got an energy of {outside[0]:.9g} J" + (f"; {why}" if why else "")
            )
        return energies

    def _interpolate(self, values: Array, energy: ArrayLike) -> Array:
        energies = self._checked(energy)
        levels = [level_of(each, self._ceiling) for each in energies.flat]
        found = np.array([along_family(self._levels, values, level) for level in levels])
        return found.reshape(energies.shape + values.shape[1:])[()]


class ModelEigenmanifold(Eigenmanifold):
    """The mode of a MuJoCo model, which answers from its tables alone."""

    def __init__(self, stored: Stored) -> None:
        if not _model_tables_fit(stored):
            raise InputError("its tables do not fit together")
        self._adopt(stored, stored.settings["ceiling"])
        self.top_energy, self.phase_energy = self.settings["top_energy"], 0.0
        self._rest, halves = np.array(self.settings["rest"]), stored.arrays["nodes"]
        if self.settings["is_symmetric"]:
            mirrored = halves[:, -2::-1] * np.repeat([-1, 1], len(self._rest))
            halves = np.concatenate([halves, mirrored], axis=1)
        self._generators = halves[:, 0, : len(self._rest)]
        self._halves = with_ghosts(halves, False, STENCIL // 2)
        self.chart = Chart(self._levels, self._halves.ravel(), self._halves[0].size, self._ceiling)

    def generator(self, energy: ArrayLike) -> Array:
        return self._rest + super().generator(energy)

    def _swing(self, energy: float) -> Array:
        """The states at equal steps over half a period, and STENCIL / 2 more at each end."""
        scaled = along_family(self._levels, self._halves, level_of(energy, self._ceiling))
        return scaled * np.sqrt(energy / self._ceiling) + np.append(self._rest, 0 * self._rest)

    def orbit(self, energy: ArrayLike, share: ArrayLike) -> Array:
        energies, shares = np.broadcast_arrays(self._checked(energy), numbers("share", share) % 1)
        states, swing = np.empty((*energies.shape, 2 * len(self._rest))), lru_cache(1)(self._swing)
        columns = np.arange(float(self._halves.shape[1])) - STENCIL // 2
        for at in np.ndindex(energies.shape):
            place = (1 - abs(2 * shares[at] - 1)) * (len(columns) - STENCIL - 1)
            first = int(place) + 1
            weights = lagrange_weights(columns, first, place)
            states[at] = weights @ swing(float(energies[at]))[first : first + STENCIL]
        states[shares > 0.5, len(self._rest) :] *= -1
        return states

    def multipliers(self, energy: ArrayLike) -> NDArray[np.complex128]:
        segments = self._interpolate(self._stored.arrays["stability"], energy)
        values = np.empty(segments.shape[:-3] + segments.shape[-2:-1], complex)
        for at in np.ndindex(values.shape[:-1]):
            values[at] = floquet.multipliers(segments[at], self.settings["is_symmetric"])
        return values

    def unstable_energy(self) -> float | None:
        def excess(energy: float) -> float:
            return np.abs(self.multipliers(energy)[0]) - _UNSTABLE

        # Between the rows too, since a resonance makes a narrow band of orbits unstable.
        rows = np.arange(len(self._levels))
        levels = np.interp(np.linspace(0, rows[-1], 8 * len(rows)), rows, self._levels)
        energies = np.minimum(self._ceiling * amplitude(levels) ** 2, self.top_energy)
        for below, above in pairwise([0, *energies]):
            if excess(above) > 0:
                return scipy.optimize.brentq(excess, below, above) if below else 0.0
        return None


def _model_tables_fit(stored: Stored) -> bool:
    levels, nodes, periods, stability = (stored.arrays[name] for name in FORMAT.arrays)
    width = 2 * np.size(stored.settings["rest"])
    return bool(
        stored.settings.keys() >= {"mode", "is_symmetric", "ceiling", "top_energy"}
        and (nodes.shape[2:], stability.shape[2:]) == ((width,), (width, width + 1))
        and min(nodes.shape[:2]) >= STENCIL
        and levels.shape == periods.shape == stability.shape[:1] == nodes.shape[:1]
    )


def require_phase(manifold: Eigenmanifold, energy: float, advice: str) -> None:
    """Raise unless the paper's phase is valid on every orbit up to `energy`."""
    if manifold.phase_energy < energy:
        raise Unsupported(
            f"on mode {manifold.mode} of this pendulum, atan2(q̇1, q1) is a phase only up to "
            f"{manifold.phase_energy:.7g} J of the {energy:.7g} J needed; {advice}"
        )


def _tables_fit(stored: Stored) -> bool:
    levels, nodes, periods, stability = (stored.arrays[name] for name in FORMAT.arrays)
    return bool(
        stored.settings.get("mode") in MODES
        and stored.settings.get("samples_per_segment") in range(STENCIL, _MAX_SAMPLES)
        and nodes.ndim == 3
        and nodes.size
        and nodes.shape[2] == 4
        and len(nodes) >= STENCIL
        and levels.shape == periods.shape == stability.shape == nodes.shape[:1]
        and (np.diff(levels) > 0).all()
    )


def _orbits_join(stored: Stored) -> bool:
    """Whether each orbit starts at its stated energy, and each segment ends at the next node."""
    c, system = stored.pendulum.coefficients, ClosedForm(stored.pendulum)
    rows = (stored.arrays[name] for name in ("levels", "nodes", "periods"))
    for level, nodes, period in zip(*rows, strict=True):
        ends = system.flow(nodes, period / 4 / len(nodes))[:, 0]
        height = potential_energy(c, trig_of(*nodes[0, :2])) / stored.pendulum.max_energy
        if not (
            np.abs(ends[:-1] - nodes[1:]).max(initial=0) < _JOIN_TOLERANCE * np.abs(nodes).max()
            and abs(height - amplitude(level) ** 2) < _JOIN_TOLERANCE
        ):
            return False
    return True
