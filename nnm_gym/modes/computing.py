"""Compute the modes of a double pendulum, or of any MuJoCo model."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np

from nnm_gym.modes import continuation
from nnm_gym.modes.chart import has_phase, level_of
from nnm_gym.modes.closed_form import STEPS, ClosedForm
from nnm_gym.modes.continuation import ARRIVES, FOLDS, USEFUL_LEVEL, End, Family, UnusableMode
from nnm_gym.modes.eigenmanifold import MODES, Eigenmanifold, ModelEigenmanifold
from nnm_gym.modes.mechanism import Mechanism
from nnm_gym.modes.shooting import LEVEL, Shooting, amplitude
from nnm_gym.physics.chain import Chain
from nnm_gym.physics.model import chain_model
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.stored import Stored
from nnm_gym.support.checks import InputError, brief, one_of, positive
from nnm_gym.support.files import PathLike
from nnm_gym.support.progress import Report, silent

LOWEST_LEVEL = -20.0  # 2e-9 of E_max: below it the orbits are the linear mode's, to 1e-8
HIGHEST_LEVEL = 18.0  # a relative 1.5e-8 below E_max: 2e-7 J for the paper's pendulum
_SMALLEST_SWING = 3e-4  # rad or m, of a model's lowest orbit
_NO_CEILING = 1e20  # times the lowest orbit's energy


class Survey(NamedTuple):
    """What `survey` returns."""

    reaches_top: bool
    fold_energy: float | None
    monotonic_phase: bool


def compute(
    model: "PathLike | mujoco.MjModel", mode: int = 1, max_energy: float | None = None
) -> Eigenmanifold:
    """Compute one nonlinear normal mode of any model with hinge and slide joints.

    Damping and friction are left out. Energy counts from the stable rest nearest to `qpos0`. If the
    mode folds back or ends below `max_energy`, a warning gives the energy, and the result has the
    orbits below it.

    Args:
        model: The path of an MJCF or URDF file, or a `mujoco.MjModel`, which is not changed.
        mode: The mode's number, from 1 for the slowest.
        max_energy: The highest energy, in J. By default the mode is followed as far as it goes: to
            a fold, an unstable equilibrium, a limit or a contact. With springs it may go on, and
            is left after 200 orbits, or 15 rad or m from the rest.

    Returns:
        The eigenmanifold, in the model's own `qpos` and `qvel`.

    Raises:
        ValueError: If the model has no stable rest, other kinds of joint or equality constraints,
            or if a limit or a contact is in the way below `max_energy`.
    """
    manifold = of_model(mechanism_of(model), mode, max_energy)
    end = manifold.settings["early_end"]
    if end and (max_energy or ARRIVES not in end):
        warnings.warn(f"{end}; the orbits up to {manifold.top_energy:.6g} J are kept", stacklevel=2)
    return manifold


def mechanism_of(model: Any) -> Mechanism:
    from nnm_gym.physics.robot_files import read_any_model

    if not isinstance(model, str | os.PathLike | mujoco.MjModel):
        raise InputError(f"model must be a file's path or a mujoco.MjModel, got {brief(model)}")
    is_file = not isinstance(model, mujoco.MjModel)
    try:
        return Mechanism(read_any_model(Path(model)) if is_file else model)
    except InputError as error:
        raise InputError(f"{model if is_file else 'the model'}: {error}") from None


def of_model(
    system: Mechanism,
    mode: int,
    max_energy: float | None = None,
    progress: Report = silent,
    chain: Any = None,
) -> Eigenmanifold:
    one_of("mode", mode, range(1, len(system.rest) + 1))
    mode, max_energy = int(mode), None if max_energy is None else positive("max_energy", max_energy)
    lowest = (_SMALLEST_SWING / np.abs(system.linear_mode(mode)[1]).max()) ** 2
    ceiling = 2 * (max_energy or _NO_CEILING * lowest)
    lowest_level = min(level_of(lowest, ceiling), -6)  # which leaves enough rows for a stencil
    shooting = Shooting(system, mode, ceiling)
    is_bounded = bool(max_energy) or not system.has_springs
    try:
        family = continuation.follow(shooting, lowest_level, 0, progress, is_bounded)
    except End as failure:
        raise UnusableMode(_sentence(mode, "model", failure)) from None
    shooting, rows, columns, _, end = family
    top = shooting.energy(rows[-1].orbit)
    if max_energy and top > (1 - 1e-12) * max_energy:
        top, end = max_energy, None
    if max_energy and end and end.is_blocked:
        advice = f"pass a max_energy of at most {top:.6g}, or none"
        raise UnusableMode(f"{_sentence(mode, 'model', end)}; {advice}")

    stability = []
    for row in rows:
        ends = row.arc[:: len(row.arc) // system.segments][1:] * shooting.ranges
        size = amplitude(row.orbit[LEVEL])
        rates = system.rates(ends * size) / size
        stability.append(np.dstack([row.blocks, rates]))
    nodes = np.array([row.arc[:: len(row.arc) // columns] for row in rows]) * shooting.ranges
    settings = {
        "early_end": end and _sentence(mode, "model", end),
        "joints": system.joints,
        "rest": system.rest.tolist(),
        "is_symmetric": system.is_symmetric,
        "ceiling": shooting.ceiling,
        "top_energy": float(top),
    }
    return ModelEigenmanifold(_stored(family, chain, settings, nodes, stability))


def of_pendulum(mode: int, pendulum: Pendulum, progress: Report = silent) -> Eigenmanifold:
    """Compute a mode's eigenmanifold, ignoring friction. `progress` gets the fraction done."""
    if isinstance(pendulum, Chain):
        chain = Mechanism(chain_model(pendulum.links))
        chain.tolerance = ClosedForm.tolerance  # which is enough for the weakest motors
        return of_model(chain, mode, None, progress, pendulum)
    system = ClosedForm(pendulum)
    shooting = Shooting(system, mode, pendulum.max_energy)
    try:
        family = continuation.follow(shooting, LOWEST_LEVEL, HIGHEST_LEVEL, progress)
    except End as failure:
        raise UnusableMode(_pendulums_end(shooting, failure)) from None
    segments = [shooting.unpack(row.orbit) for row in family.rows]
    settings = {
        "samples_per_segment": family.columns // system.segments,
        "steps_per_segment": STEPS,
        "early_end": family.end and _pendulums_end(shooting, family.end),
    }
    nodes, stability = [x[0] for x in segments], [system.stability_index(*x) for x in segments]
    return Eigenmanifold(_stored(family, pendulum.frictionless(), settings, nodes, stability))


def survey(mode: int, pendulum: PendulumLike = None) -> Survey:
    """Check whether a mode leads to upright, without building its table.

    This is quicker than `load`, and it reports an unusable mode instead of raising.

    Args:
        mode: 1 for the slow mode, or 2 for the fast one.
        pendulum: A `Pendulum`, a dict of its fields, or the path of a parameter file. The default
            is the paper's pendulum. Its friction is ignored.

    Returns:
        A named tuple. `reaches_top` is whether the energy rises steadily to within a relative 2e-8
            of E_max. `fold_energy` is the energy in J at which the family folds back, or None.
            `monotonic_phase` is whether atan2(q̇1, q1) is a valid phase on all orbits up to a
            relative 3e-4 below E_max.
    """
    one_of("mode", mode, MODES)
    links, monotonic = as_pendulum(pendulum), True
    shooting = Shooting(ClosedForm(links), mode, links.max_energy)
    try:
        first = continuation.first_orbit(shooting, LOWEST_LEVEL).orbit
        for orbit, arc, _ in continuation.trace(
            shooting, first, HIGHEST_LEVEL, continuation.sampled
        ):
            quarter = arc * shooting.ranges * amplitude(orbit[LEVEL])
            monotonic &= orbit[LEVEL] > USEFUL_LEVEL or has_phase(quarter)
    except End as end:
        return Survey(False, end.energy if end.fault == FOLDS else None, bool(monotonic))
    return Survey(True, None, bool(monotonic))


def _stored(
    family: Family, pendulum: Pendulum, settings: dict[str, Any], nodes: Any, stability: Any
) -> Stored:
    orbits = np.array([row.orbit for row in family.rows])
    arrays = {
        "levels": orbits[:, LEVEL].copy(),
        "nodes": np.array(nodes),
        "periods": family.shooting.arcs * np.exp(orbits[:, -2]),
        "stability": np.array(stability),
    }
    settings = {"mode": family.shooting.mode, **settings, "interpolation_error": family.error}
    return Stored(pendulum, settings, arrays)


def _sentence(mode: int, owner: str, end: End, digits: int = 6) -> str:
    return f"mode {mode} of this {owner} {end.fault} at {end.energy:.{digits}g} J"


def _pendulums_end(shooting: Shooting, end: End) -> str:
    share = end.energy / shooting.ceiling
    where = f"{share:.1%} of E_max" if share < 0.999 else f"a relative {1 - share:.0e} below E_max"
    return f"{_sentence(shooting.mode, 'pendulum', end, 4)} ({where})"
