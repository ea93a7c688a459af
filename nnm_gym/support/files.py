"""Write files safely: only over our own, whole or not at all, and one process at a time."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias, cast

from boltons.fileutils import atomic_save
from filelock import FileLock, Timeout

from nnm_gym.support.checks import InputError

PathLike: TypeAlias = str | os.PathLike[str]
IsOwn: TypeAlias = Callable[[Path], bool]

MARK = "Written by nnm-gym"  # stands in a file's metadata or in its first line


def require_own(path: PathLike, is_own: IsOwn) -> None:
    """Raise unless a command may write `path`: it must be new, empty, or written by us.

    A command checks all its outputs so before it starts, and then loses neither work nor files.
    """
    path = Path(path)
    require_writable(path)
    if path.exists() and path.stat().st_size and not is_own(path):
        raise InputError(
            f"{path} exists, and is not a file that this command wrote; choose another path, or "
            "move that file away"
        )


def is_marked(path: Path) -> bool:
    """Whether a picture or a video has `MARK` in its metadata."""
    return MARK.encode() in path.read_bytes()


def begins_with(text: str) -> IsOwn:
    """Return a test of whether a file begins with `text`, such as the header that we write."""
    expected = text.encode()

    def test(path: Path) -> bool:
        with path.open("rb") as file:
            return file.read(len(expected)) == expected

    return test


def require_writable(path: PathLike) -> None:
    """Raise if no file can be written at `path`, so that a long job fails before it starts."""
    path = Path(path)
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "a pipe or a device"
        raise InputError(f"cannot write {path}: it is {kind}; name a file")
    folder = next(parent for parent in Path(os.path.realpath(path)).parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write to {path.parent}: {folder} is not a writable folder")


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path`, or of its link's target, on success."""
    require_writable(path)
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    with atomic_save(str(target), part_file=f".{uuid.uuid4().hex}.part") as file:
        yield cast(BinaryIO, file)


def write_text(path: PathLike, text: str) -> None:
    """Replace `path` by this text in UTF-8, with its line ends as they are."""
    with replacing(path) as file:
        file.write(text.encode())


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Create `folder` and lock it against other processes. A killed process releases the lock."""
    require_writable(folder / ".lock")
    folder.mkdir(parents=True, exist_ok=True)
    with in_turn(folder / ".lock", wait=False):
        yield


@contextmanager
def in_turn(lock_file: Path, *, wait: bool = True) -> Iterator[None]:
    """Run the block once no other process holds this lock, or refuse if we must not `wait`."""
    try:
        lock = FileLock(lock_file).acquire(blocking=wait)
    except Timeout:
        raise InputError(f"another process is writing to {lock_file.parent}") from None
    except (OSError, NotImplementedError) as error:
        raise OSError(
            f"cannot lock {lock_file.parent} ({error}); use a writable disk that has file locks"
        ) from None
    with lock:
        yield
