"""Files that are written whole or not at all, and folders that one process holds."""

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
