"""The cache folder, which stores the modes and plans computed for a user's own pendulums."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import platformdirs

_root: ContextVar[Path | None] = ContextVar("cache", default=None)


@contextmanager
def cache_in(root: Path) -> Iterator[None]:
    """Use `root` as the cache folder inside the `with` block, for this thread only."""
    token = _root.set(root)
    try:
        yield
    finally:
        _root.reset(token)


def cache_root() -> Path:
    """Return the cache folder, which may not exist yet.

    The default is `NNM_GYM_CACHE` if that is set, and otherwise the platform's user cache.
    """
    chosen = _root.get() or os.environ.get("NNM_GYM_CACHE")
    return Path(chosen or platformdirs.user_cache_dir("nnm-gym", False))
