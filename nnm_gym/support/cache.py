"""The user's cache folder, which keeps what was computed for their own pendulums and limits."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import platformdirs

_root: ContextVar[Path | None] = ContextVar("cache", default=None)


@contextmanager
def cache_in(root: Path) -> Iterator[None]:
    """Within the block, this thread's cache is there."""
    token = _root.set(root)
    try:
        yield
    finally:
        _root.reset(token)


def cache_root() -> Path:
    """NNM_GYM_CACHE, or the platform's place. It may not exist."""
    chosen = _root.get() or os.environ.get("NNM_GYM_CACHE")
    return Path(chosen or platformdirs.user_cache_dir("nnm-gym", False))
