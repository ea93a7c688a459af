"""Measure the baselines without the state estimator, and with it under harder conditions.

    python scripts/estimator.py [raw] [masses] [pendulums]

`raw` has the encoder rig and no estimator. In `masses`, each link is 5% heavier or lighter than the
controller's model. `pendulums` is one episode on each of 50 random pendulums, with encoders of 12
bits and a delay of 14 ms.
"""

import math
import sys
import warnings
from itertools import product
from typing import Any

import numpy as np
from pages import outcome, write_csv

from nnm_gym import Pendulum, Rig, benchmark
from nnm_gym.envs.randomisation import random_pendulum
from nnm_gym.support.checks import Unsupported
from nnm_gym.support.parallel import Pool, open_pool

TIMES = "median swing-up time, s (successes)"
RAW = [f"{name}+raw" for name in ("nnm-mode1", "nnm-mode2", "nnm-lp", "min-time", "mpc", "fvi")]
RAW_LIMIT, RAW_TIME = 0.5, 60  # N·m and s; so long that being slow does not count as a failure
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


def raw(pool: Pool) -> None:
    results = benchmark.run(
        "encoder", controllers=RAW, torque_limits=[RAW_LIMIT], time_limit=RAW_TIME
    )
    outcomes = {cell.controller: outcome(cell) for cell in results.cells}
    write_csv("without-estimator", [TIMES, f"{RAW_LIMIT} N·m"], [[x, outcomes[x]] for x in RAW])


def masses(pool: Pool) -> None:
    m1, m2 = Pendulum().mass
    factors = product((MASS_ERROR, 1 / MASS_ERROR), repeat=2)
    truths = [
        {"true_pendulum": Pendulum(mass=(a * m1, b * m2)), "seeds": EPISODES} for a, b in factors
    ]
    rows = [
        [name, *(pooled(pool, name, [(limit, x) for x in truths]) for limit in MASS_LIMITS)]
        for name in (*NAMES, "fvi")
    ]
    write_csv("wrong-masses", [TIMES, *(f"{limit} N·m" for limit in MASS_LIMITS)], rows)


def pendulums(pool: Pool) -> None:
    random = np.random.default_rng(SEED)
    drawn = [random_pendulum(random) for _ in range(PENDULUMS)]
    jobs = [
        (SHARE * x.peak_gravity_torque, {"pendulum": x, "rig": COARSE, "seeds": 1}) for x in drawn
    ]
    rows = [[name, pooled(pool, name, jobs)] for name in NAMES]
    write_csv("coarse-encoders", [TIMES, f"{SHARE:.0%} of the gravity torque"], rows)


if __name__ == "__main__":
    measures = {each.__name__: each for each in (raw, masses, pendulums)}
    if not measures.keys() >= set(sys.argv[1:]):
        raise SystemExit(__doc__)
    with open_pool() as pool:
        for name in sys.argv[1:] or measures:
            measures[name](pool)
