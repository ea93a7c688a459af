"""Check a folder of Numba's cache, since Numba stops at a damaged file or a full disk."""

import functools
import os
import pickle
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

_ROOM = 32 << 20  # bytes; all of the package's compiled code takes less


@functools.cache
def is_usable(folder: Path) -> bool:
    """Delete the files that a killed job left unfinished, and tell whether more have room."""
    try:
        for path in folder.glob("*.nb[ic]"):
            with suppress(FileNotFoundError):  # another process has deleted it
                if not _is_whole(path):
                    path.unlink()
        with tempfile.TemporaryFile(dir=folder) as file:
            file.seek(_ROOM)  # this takes one block, but meets a quota or a limit on a file's size
            file.write(b".")
        return shutil.disk_usage(folder).free > _ROOM
    except OSError:
        return False


def _is_whole(path: Path) -> bool:
    """Whether a file ends as a pickle does."""
    if not path.stat().st_size:
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() == pickle.STOP
