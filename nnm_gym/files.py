"""Stored files: written atomically, and for arrays, labelled with what they were made for."""

import dataclasses
import json
import os
import shutil
import sys
import tempfile
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import numpy as np
from filelock import FileLock, Timeout

from nnm_gym.checks import Array, InputError, numbers
from nnm_gym.physics.pendulum import Pendulum, stored_fields

PathLike: TypeAlias = str | os.PathLike[str]

# What NumPy, zipfile and json raise on a file with missing or changed bytes.
_DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError, TypeError)


def require_writable(path: PathLike) -> None:
    """Refuse a path that cannot take a file, so that a long job fails before it starts."""
    path = Path(path)
    if _written_in_place(path) and os.access(path, os.W_OK):
        return
    folder = next(parent for parent in Path(os.path.realpath(path)).parents if parent.exists())
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write to {path.parent}: {folder} is not a writable folder")


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A scratch path that replaces `path` if the block ends well, and vanishes otherwise.

    A link stays one, and its target is replaced. A pipe or a device gets the finished bytes.
    """
    path = Path(path)
    require_writable(path)
    if _written_in_place(path):
        with tempfile.TemporaryDirectory() as folder:
            yield (scratch := Path(folder, path.name))
            stream = _standard_stream(path)
            with scratch.open("rb") as source, stream or path.open("wb") as target:
                shutil.copyfileobj(source, target)
        return
    suffix, path = path.suffix, Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}{suffix}")
    try:
        yield scratch
        if path.exists():
            shutil.copymode(path, scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _written_in_place(path: Path) -> bool:
    """Whether a new file under this name would cut it off from its reader or its other names."""
    if not path.exists() or path.is_dir():
        return False
    return not path.is_file() or path.stat().st_nlink > 1 or _descriptor_of(path) is not None


def _descriptor_of(path: Path) -> int | None:
    """Of standard output or error, if that goes to `path`."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
    return None


def _standard_stream(path: Path) -> BinaryIO | None:
    """Opening it anew would write from the start, over what else is printed."""
    if (descriptor := _descriptor_of(path)) is None:
        return None
    sys.stdout.flush()
    return os.fdopen(os.dup(descriptor), "wb")


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Make a folder, and hold it against other processes. A kill lets go of it."""
    require_writable(folder / ".lock")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise InputError(f"another process is writing to {folder}") from None
    with lock:
        yield


class Stored(NamedTuple):
    """The contents of an array file."""

    pendulum: Pendulum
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
            "pendulum": json.dumps(stored_fields(stored.pendulum)),
            "settings": json.dumps(stored.settings),
        }
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **labels, **stored.arrays)

    def read(self, path: PathLike) -> Stored:
        if not Path(path).is_file():
            raise InputError(f"there is no {self.kind} file at {path}")
        try:
            with Path(path).open("rb") as file:
                if not zipfile.is_zipfile(file):
                    raise ValueError("it is not a whole .npz archive")
                file.seek(0)
                entries = dict(np.load(file, allow_pickle=False))
            kind, version = str(entries["kind"]), int(entries["format_version"])
            if kind == self.kind and version <= self.version:
                return Stored(
                    Pendulum(**json.loads(str(entries["pendulum"]))),
                    dict(json.loads(str(entries["settings"]))),
                    {name: numbers(name, entries[name]) for name in self.arrays},
                )
        except KeyError as error:
            raise self.damaged(path, f"it has no entry {error}") from None
        except _DAMAGE as error:
            raise self.damaged(path, str(error)) from None
        if kind != self.kind:
            raise InputError(f"{path} is a file of kind {kind!r}, expected {self.kind!r}")
        raise InputError(
            f"{path} has format version {version}, and this nnm-gym reads up to {self.version}: "
            "upgrade nnm-gym"
        )

    def damaged(self, path: PathLike, cause: str) -> InputError:
        return InputError(f"{path} is damaged or is no {self.kind} file: {cause}")


def require_same_pendulum(what: str, made_for: Pendulum, used_on: Pendulum) -> None:
    """Refuse something made for other rigid bodies. Friction may differ: no file models it."""
    made, used = (dataclasses.asdict(each.frictionless()) for each in (made_for, used_on))
    differences = [f"{key} {made[key]}, not {used[key]}" for key in made if made[key] != used[key]]
    if differences:
        raise InputError(f"{what} was made for another pendulum: {'; '.join(differences)}")
