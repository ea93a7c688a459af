"""Load eigenmanifolds from the shipped files or the user's cache, or compute them."""

import functools
from contextlib import suppress

from nnm_gym import assets
from nnm_gym.modes.computing import of_pendulum
from nnm_gym.modes.continuation import UnusableMode
from nnm_gym.modes.eigenmanifold import MODES, Eigenmanifold
from nnm_gym.physics.chain import links_of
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
    links = as_pendulum(pendulum).frictionless()
    one_of("mode", mode, range(1, links_of(links) + 1))
    found = _find(mode := int(mode), links)
    if isinstance(found, Eigenmanifold):
        return found
    if links_of(links) > 2:
        raise UnusableMode(found)
    other = _find(3 - mode, links)
    advice = f"mode {3 - mode} works" if isinstance(other, Eigenmanifold) else f"and {other}"
    raise UnusableMode(f"{found}; {advice}")


def rebuild(pendulum: Pendulum) -> tuple[list[Eigenmanifold], list[str]]:
    """Recompute both modes. Returns the usable ones, and the error message of any other."""
    manifolds, refusals = [], []
    for mode in MODES:
        try:
            manifolds.append(_compute(mode, pendulum))
        except UnusableMode as refusal:
            refusals.append(str(refusal))
    if not manifolds:
        raise UnusableMode("; and ".join(refusals))
    return manifolds, refusals


def file_name(mode: int) -> str:
    return f"mode{mode}.npz"


def _compute(mode: int, pendulum: Pendulum) -> Eigenmanifold:
    """Compute a mode, and cache it unless it ships with the package."""
    with progress_bar(f"Computing mode {mode}") as report:
        manifold = of_pendulum(mode, pendulum, report)
    if pendulum != Pendulum():
        manifold.save(cache_folder(pendulum) / file_name(mode))
    return manifold


@functools.lru_cache(maxsize=8)
def _find(mode: int, pendulum: Pendulum) -> Eigenmanifold | str:
    """Return the eigenmanifold, or the error message if the mode is unusable."""
    if pendulum == Pendulum():
        return Eigenmanifold.load(assets.FOLDER / file_name(mode))
    path = cache_folder(pendulum) / file_name(mode)
    with suppress(InputError):
        return Eigenmanifold.load(path, pendulum)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot cache mode {mode} ({error}); set NNM_GYM_CACHE") from None
    with in_turn(path.with_suffix(".lock")):  # other processes wait, and then read
        with suppress(InputError):  # the file is missing or damaged
            return Eigenmanifold.load(path, pendulum)
        try:
            return _compute(mode, pendulum)
        except UnusableMode as refusal:
            return str(refusal)
