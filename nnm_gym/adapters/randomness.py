"""Each episode gets its own random numbers, and the caller's generators are left as they were."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from nnm_gym.adapters.contents import generators_in

_OWNER = threading.RLock()  # of the global generators


def seed_everything(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.manual_seed(seed)


@contextmanager
def generators_restored() -> Iterator[None]:
    """Restore the global random generators on exit.

    Otherwise every training that follows a benchmark would start from the same weights. Threads
    share those generators, so they enter this block one at a time.
    """
    with _OWNER:
        python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
        torch = sys.modules["torch"].get_rng_state() if "torch" in sys.modules else None
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)  # noqa: NPY002
            if torch is not None:
                sys.modules["torch"].set_rng_state(torch)
            elif "torch" in sys.modules:  # PyTorch was imported meanwhile, so give it a random seed
                sys.modules["torch"].default_generator.seed()


def reseed(thing: Any, seed: int) -> None:
    """Reseed the generators inside a fresh copy of an agent, so that episodes draw differently.

    Seed 0 leaves the generators as the agent's owner set them.
    """
    for generator in generators_in(thing) if seed else ():
        if isinstance(generator, np.random.Generator):
            bits = generator.bit_generator
            bits.state = type(bits)([seed, int(generator.integers(2**62))]).state
        elif isinstance(generator, np.random.RandomState):
            generator.seed([seed, generator.randint(2**31)])
        elif isinstance(generator, random.Random):
            generator.seed(f"{seed} {generator.random()}")
        else:  # PyTorch's
            mixed = np.random.default_rng([seed, generator.initial_seed()])
            generator.manual_seed(int(mixed.integers(2**62)))
