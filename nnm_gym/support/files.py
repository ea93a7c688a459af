"""Atomic file writes, and folder locks."""

import errno
import os
import shutil
import sys
import tempfile
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from filelock import FileLock, SoftFileLock, Timeout

from nnm_gym.support.checks import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)
_STALE_AFTER = 30  # s of waiting, after which a lock file is taken for that of a killed job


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


def is_same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two paths lead to one file, by any spelling or link. It need not exist yet."""
    with suppress(OSError):
        return Path(first).samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def require_apart(outputs: Iterable[PathLike | None], inputs: Iterable[Any]) -> None:
    """Raise if a command would write over one of its inputs, or write one file twice."""
    taken = [
        each for each in inputs if isinstance(each, str | os.PathLike) and Path(each).is_file()
    ]
    written = [each for each in outputs if each is not None]
    for k, output in enumerate(written):
        if any(is_same_file(output, each) for each in taken):
            raise InputError(f"{output} is an input, and would be overwritten")
        if any(is_same_file(output, each) for each in written[:k]) and not _written_in_place(
            Path(output)
        ):
            raise InputError(f"{output} is named for two outputs")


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
        with suppress(OSError):  # there is no file yet, or the disk has no permissions to set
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
    if not _has_locks(folder):
        warnings.warn(f"{folder} cannot be locked: run only one job in it at a time", stacklevel=3)
        yield
        return
    try:
        lock = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise InputError(f"another process is writing to {folder}") from None
    with lock:
        yield


@contextmanager
def in_turn(lock_file: Path) -> Iterator[None]:
    """Wait until no other process is in a block with this lock, also on a disk without locks."""
    if _has_locks(lock_file.parent):
        with FileLock(lock_file):
            yield
        return
    marker = lock_file.with_name(f"{lock_file.name}-held")
    lock = SoftFileLock(marker, _STALE_AFTER)
    try:
        held = lock.acquire()
    except Timeout:
        marker.unlink(missing_ok=True)
        held = lock.acquire()
    with held:
        yield


def _has_locks(folder: Path) -> bool:
    """Whether the folder's file system has locks, which some shared disks lack."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True
