"""Load eigenmanifolds from the shipped files or the user's cache, or compute them."""

import functools
import warnings
from contextlib import suppress
from pathlib import Path

from nnm_gym import assets
from nnm_gym.modes.continuation import UnusableMode, compute
from nnm_gym.modes.eigenmanifold import MODES, Eigenmanifold
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.stored import cache_folder
from nnm_gym.support.checks import InputError, one_of
from nnm_gym.support.files import in_turn
from nnm_gym.support.progress import progress_bar


def load(mode: int, pendulum: PendulumLike = None) -> Eigenmanifold:
    """Return the eigenmanifold of one mode of a pendulum.

    Both modes of the paper's pendulum ship with the package. For any other pendulum, a mode is
    computed on first use, which takes seconds, and is then cached.

    Args:
        mode: 1 for the slow mode, or 2 for the fast one.
        pendulum: A `Pendulum`, a dict of its fields, or the path of a parameter file. The default
            is the paper's pendulum. Its friction is ignored.

    Returns:
        The mode's eigenmanifold.

    Raises:
        UnusableMode: If the mode does not lead to upright. The message gives the cause and the
            energy at which it occurs.
    """
    one_of("mode", mode, MODES)
    mode, links = int(mode), as_pendulum(pendulum).frictionless()
    found = _find(mode, links)
    if isinstance(found, Eigenmanifold):
        return found
    other = _find(3 - mode, links)
    advice = f"mode {3 - mode} works" if isinstance(other, Eigenmanifold) else f"and {other}"
    raise UnusableMode(f"{found}; {advice}")


def rebuild(pendulum: Pendulum) -> tuple[list[Eigenmanifold], list[str]]:
    """Recompute both modes, and cache them unless they ship with the package.

    Returns the eigenmanifolds of the usable modes, and the error message of any unusable one.
    """
    manifolds, refusals = [], []
    for mode in MODES:
        try:
            manifolds.append(_compute(mode, pendulum))
        except UnusableMode as refusal:
            refusals.append(str(refusal))
    if not manifolds:
        raise UnusableMode("; and ".join(refusals))
    for manifold in manifolds if pendulum != Pendulum() else ():
        with suppress(OSError, InputError):  # `load` warns if the cache cannot be written
            manifold.save(cache_folder(pendulum) / file_name(manifold.mode))
    return manifolds, refusals


def file_name(mode: int) -> str:
    return f"mode{mode}.npz"


def _compute(mode: int, pendulum: Pendulum) -> Eigenmanifold:
    with progress_bar(f"Computing mode {mode}") as report:
        return compute(mode, pendulum, report)


@functools.lru_cache(maxsize=8)
def _find(mode: int, pendulum: Pendulum) -> Eigenmanifold | str:
    """Return the eigenmanifold, or the error message if the mode is unusable."""
    if pendulum == Pendulum():
        return _read(assets.FOLDER / file_name(mode), mode, pendulum)
    try:
        return _cached(mode, pendulum)
    except UnusableMode as refusal:
        return str(refusal)


def _cached(mode: int, pendulum: Pendulum) -> Eigenmanifold:
    path, manifold = cache_folder(pendulum) / file_name(mode), None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with in_turn(path.with_suffix(".lock")):  # other processes wait, and then read
            try:
                stored = _read(path, mode, pendulum)
                # A file from version 0.2.0 may end where the phase fails, and is then recomputed.
                if "phase" not in (stored.settings.get("early_end") or ""):
                    return stored
            except InputError as error:
                if path.exists():
                    warnings.warn(f"{error}; computing it again", stacklevel=2)
            manifold = _compute(mode, pendulum)
            manifold.save(path)
    except UnusableMode:
        raise
    except (OSError, InputError) as error:
        warnings.warn(f"mode {mode} is not cached ({error}); set NNM_GYM_CACHE", stacklevel=2)
        if manifold is None and path.is_file():
            return _read(path, mode, pendulum)
    return manifold or _compute(mode, pendulum)


def _read(path: Path, mode: int, pendulum: Pendulum) -> Eigenmanifold:
    manifold = Eigenmanifold.load(path, pendulum)
    if manifold.mode != mode:
        raise InputError(f"{path} holds mode {manifold.mode}, not mode {mode}")
    return manifold
