"""Atomic file writes, and folder locks."""

import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from filelock import FileLock, Timeout

from nnm_gym.support.checks import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def require_writable(path: PathLike) -> None:
    """Raise if no file can be written at `path`, so that a long job fails before it starts."""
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
    """Yield a temporary path that replaces `path` if the block succeeds, and is deleted if not.

    If `path` is a symlink, its target is replaced. If it is a pipe or a device, the finished file
    is copied into it.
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
    """Whether `path` must be overwritten in place, like a pipe, a device or a hard-linked file.

    Replacing such a file would disconnect it from its reader or from its other names.
    """
    if not path.exists() or path.is_dir():
        return False
    return not path.is_file() or path.stat().st_nlink > 1 or _descriptor_of(path) is not None


def _descriptor_of(path: Path) -> int | None:
    """Return the file descriptor of standard output or error, if that stream goes to `path`."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
    return None


def _standard_stream(path: Path) -> BinaryIO | None:
    """Return a duplicate of standard output or error, if that stream goes to `path`.

    Opening `path` again would write from its start, over what has been printed.
    """
    if (descriptor := _descriptor_of(path)) is None:
        return None
    sys.stdout.flush()
    return os.fdopen(os.dup(descriptor), "wb")


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Create `folder` and lock it against other processes. A killed process releases the lock."""
    require_writable(folder / ".lock")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise InputError(f"another process is writing to {folder}") from None
    with lock:
        yield
