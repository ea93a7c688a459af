"""How many cores this process may use."""

import os


def usable_cores() -> int:
    """The cores that a scheduler such as Slurm has granted, or else all."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
