"""The user's cache folder, which keeps what was computed for their own pendulums and limits."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import platformdirs

from nnm_gym.physics.pendulum import Pendulum, stored_fields

_root: ContextVar[Path | None] = ContextVar("cache", default=None)


@contextmanager
def cache_in(root: Path) -> Iterator[None]:
    """Within the block, this thread's cache is there."""
    token = _root.set(root)
    try:
        yield
    finally:
        _root.reset(token)


def cache_folder(pendulum: Pendulum) -> Path:
    """The folder for these links, under NNM_GYM_CACHE or the platform's place. It may not exist."""
    root = (
        _root.get()
        or os.environ.get("NNM_GYM_CACHE")
        or platformdirs.user_cache_dir("nnm-gym", False)
    )
    links = json.dumps(stored_fields(pendulum.frictionless()), sort_keys=True)
    return Path(root) / hashlib.sha256(links.encode()).hexdigest()[:16]
