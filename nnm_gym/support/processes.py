"""Whether this process is a forked copy of another."""

import os

_IMPORTED_IN = os.getpid()


def is_forked() -> bool:
    """Whether this process was forked after `import nnm_gym`."""
    return os.getpid() != _IMPORTED_IN
