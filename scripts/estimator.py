"""Try the state estimator on a wrong model, and on other pendulums behind a worse rig.

python scripts/estimator.py [masses] [pendulums]
"""

import math
import sys
import warnings
from itertools import product
from typing import Any

import numpy as np
from pages import DOCS, publish

from nnm_gym import Pendulum, Rig, benchmark
from nnm_gym.envs.randomisation import random_pendulum
from nnm_gym.support.checks import Unsupported
from nnm_gym.support.parallel import Pool, open_pool
from nnm_gym.support.table import markdown_grid

NAMES = ("nnm-mode2", "mpc")
MASS_ERROR, MASS_LIMITS, EPISODES = 1.05, (0.1, 0.02), 5  # episodes for each pair of signs
COARSE = Rig(2 * math.pi / 2**12, speeds="differenced", delay=0.014, torque_noise=0.003)
PENDULUMS, SHARE, SEED = 50, 0.03, 0


def times_of(job: tuple[str, float, dict[str, Any]]) -> list[float]:
    """A pendulum that a controller refuses counts as a failure."""
    name, limit, options = job
    try:
        with warnings.catch_warnings(action="ignore"):
            results = benchmark.run(
                "encoder", controllers=[name], torque_limits=[limit], workers=1, **options
            )
    except Unsupported:
        return [math.inf]
    return [episode["swing_up_time"] for episode in results.episodes()]


def pooled(pool: Pool, name: str, jobs: list[tuple[float, dict[str, Any]]]) -> str:
    times = np.hstack([each for _, each in pool.run(times_of, [(name, *job) for job in jobs])])
    return f"{np.median(times):.2f} ({np.isfinite(times).sum()}/{len(times)})".replace("inf", "∞")


def masses(pool: Pool) -> str:
    m1, m2 = Pendulum().mass
    factors = product((MASS_ERROR, 1 / MASS_ERROR), repeat=2)
    truths = [
        {"true_pendulum": Pendulum(mass=(a * m1, b * m2)), "seeds": EPISODES} for a, b in factors
    ]
    rows = [
        [name, *(pooled(pool, name, [(limit, x) for x in truths]) for limit in MASS_LIMITS)]
        for name in (*NAMES, "fvi")
    ]
    return markdown_grid(["controller", *(f"{limit} N·m" for limit in MASS_LIMITS)], rows)


def pendulums(pool: Pool) -> str:
    random = np.random.default_rng(SEED)
    drawn = [random_pendulum(random) for _ in range(PENDULUMS)]
    jobs = [
        (SHARE * x.peak_gravity_torque, {"pendulum": x, "rig": COARSE, "seeds": 1}) for x in drawn
    ]
    return markdown_grid(["controller", "swing-up, s"], [[x, pooled(pool, x, jobs)] for x in NAMES])


if __name__ == "__main__":
    with open_pool() as pool:
        for measure in (masses, pendulums):
            if measure.__name__ in sys.argv or not sys.argv[1:]:
                publish(DOCS / "pendulum-results.md", measure.__name__, measure(pool))
