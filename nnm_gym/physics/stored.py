"""Array files that record which pendulum they were made for, and each pendulum's cache folder."""

import dataclasses
import hashlib
import json
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.lib.npyio import NpzFile
from numpy.typing import ArrayLike

from nnm_gym.physics.chain import from_stored, links_of
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import Pendulum, stored_fields
from nnm_gym.support.cache import cache_root
from nnm_gym.support.checks import Array, InputError, numbers
from nnm_gym.support.files import PathLike, replacing
from nnm_gym.support.spelling import limit_text

Built = TypeVar("Built")
# What NumPy, zipfile and json raise on a file with missing or changed bytes.
_DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError, TypeError)


class Stored(NamedTuple):
    """The contents of an array file."""

    pendulum: Pendulum  # None for the mode of a MuJoCo model
    settings: Mapping[str, Any]
    arrays: Mapping[str, Array]


@dataclasses.dataclass(frozen=True)
class Format:
    """One kind of `.npz` file, and the newest version of its layout."""

    kind: str
    version: int
    arrays: Sequence[str]

    def write(self, path: PathLike, stored: Stored) -> None:
        labels: dict[str, Any] = {
            "kind": self.kind,
            "format_version": self.version,
            "pendulum": json.dumps(stored.pendulum and stored_fields(stored.pendulum)),
            "settings": json.dumps(stored.settings),
            **stored.arrays,
        }
        with replacing(path) as file:
            np.savez_compressed(file, **labels)

    def read(self, path: PathLike) -> Stored:
        if not Path(path).is_file():
            raise InputError(f"there is no {self.kind} file at {path}")
        try:
            with Path(path).open("rb") as file, NpzFile(file) as archive:
                entries = dict(archive)
            kind, version = str(entries["kind"]), int(entries["format_version"])
            if kind == self.kind and version <= self.version:
                fields = json.loads(str(entries["pendulum"]))
                return Stored(
                    fields and from_stored(fields),
                    dict(json.loads(str(entries["settings"]))),
                    {name: numbers(name, entries[name]) for name in self.arrays},
                )
        except KeyError as error:
            raise self._damaged(path, f"it has no entry {error}") from None
        except _DAMAGE as error:
            raise self._damaged(path, str(error)) from None
        if kind != self.kind:
            raise InputError(f"{path} is a file of kind {kind!r}, expected {self.kind!r}")
        raise InputError(
            f"{path} has format version {version}, and this nnm-gym reads up to {self.version}: "
            "upgrade nnm-gym"
        )

    def load(
        self, path: PathLike, build: Callable[[Stored], Built], pendulum: PendulumLike = None
    ) -> Built:
        """Build an object from a file. A file that `build` refuses counts as damaged."""
        stored = self.read(path)
        if pendulum is not None:
            require_same_pendulum(str(path), stored.pendulum, as_pendulum(pendulum))
        try:
            return build(stored)
        except InputError as error:
            raise self._damaged(path, str(error)) from None

    def is_own(self, path: Path) -> bool:
        """Whether a file is of this kind, so that a command may replace it."""
        with suppress(InputError):
            return bool(self.read(path))
        return False

    def _damaged(self, path: PathLike, cause: str) -> InputError:
        return InputError(f"{path} is damaged or is not a valid {self.kind} file: {cause}")


def require_same_pendulum(what: str, made_for: Pendulum, used_on: Pendulum) -> None:
    """Raise if `what` was made for a pendulum that moves otherwise, apart from its friction."""
    if not made_for:
        raise InputError(f"{what} was made for a MuJoCo model, and not for a Pendulum")
    if links_of(made_for) != links_of(used_on):
        raise InputError(f"{what} was made for {links_of(made_for)} links, not {links_of(used_on)}")
    ours, theirs = made_for.frictionless(), used_on.frictionless()
    if ours != theirs and not np.allclose(ours.coefficients, theirs.coefficients, 1e-12, 0):
        made, used = dataclasses.asdict(ours), dataclasses.asdict(theirs)
        differences = [f"{x} {made[x]}, not {used[x]}" for x in made if made[x] != used[x]]
        raise InputError(f"{what} was made for another pendulum: {'; '.join(differences)}")


def cache_folder(pendulum: Pendulum) -> Path:
    """Return this pendulum's cache folder, which may not exist yet. Friction does not affect it."""
    links = json.dumps(stored_fields(pendulum.frictionless()), sort_keys=True)
    return cache_root() / hashlib.sha256(links.encode()).hexdigest()[:16]


def flags(pendulum: Pendulum, limit: ArrayLike) -> str:
    """Return the command-line flags that select this pendulum and torque limit, for a message."""
    own = "" if pendulum.frictionless() == Pendulum() else " --pendulum FILE"
    if links_of(pendulum) > 2:
        own = f" --links {links_of(pendulum)}"
    return f"--torque-limit {limit_text(limit)}{own}"
