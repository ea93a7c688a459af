"""Try the controllers on other pendulums, with no tuning: some chosen, and 100 random ones.

    python scripts/pendulums.py [NAME=FILE ...]

Each gets one episode, with motors of 5% or 1% of its gravity torque. Thin rods are given as (m1,
m2, l1, l2). With parameter files, it finds the weakest motors that succeed five times in five.
"""

import sys
import warnings
from collections import Counter
from itertools import product, takewhile
from typing import Any

import numpy as np
from pages import DOCS, publish, write_csv
from timing import processor

from nnm_gym import Pendulum, controllers, modes
from nnm_gym.agents.episodes import run_episode
from nnm_gym.agents.world import task_with_default_time
from nnm_gym.envs.randomisation import random_pendulum, rods
from nnm_gym.envs.task import make_env
from nnm_gym.physics.parameters import as_pendulum
from nnm_gym.support.checks import Unsupported
from nnm_gym.support.parallel import Pool, open_pool

# Each controller, and its limit as a share of the peak gravity torque.
COLUMNS = [*product(("nnm-mode1", "nnm-mode2"), (0.05, 0.01)), ("nnm-lp", 0.05), ("mpc", 0.05)]
RANDOM_PENDULUMS, SEED = 100, 0
LADDER = (2, 1.5, 1, 0.7, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02)  # N·m
LADDER_CONTROLLERS, LADDER_EPISODES = ("nnm-mode1", "nnm-mode2", "mpc"), 5


def resized(factor: float) -> Pendulum:
    powers = {"mass": 3, "length": 1, "com": 1, "inertia": 5}
    fields: Any = {
        key: np.multiply(getattr(Pendulum(), key), factor**n) for key, n in powers.items()
    }
    return Pendulum(**fields)


CHOSEN = {
    "the paper's at a tenth the size": resized(0.1),
    "the paper's at ten times the size": resized(10),
    **{
        f"rods {each}": rods(*each)
        for each in [(1, 1, 1, 1), (1, 0.5, 0.6, 0.4), (2, 0.3, 0.5, 0.5)]
    },
}


def outcome(pendulum: Pendulum, name: str, limit: float, seed: int = SEED) -> float | str:
    """The swing-up time, or why there is none."""
    env = make_env(task_with_default_time(limit, pendulum=pendulum))
    try:
        with warnings.catch_warnings(action="ignore"):
            episode = run_episode(env, controllers.make(name, env), seed)
    except Unsupported:
        folds = modes.survey(1 if name == "nnm-mode1" else 2, pendulum).fold_energy is not None
        return "refused: the mode " + ("folds back" if folds else "cannot be tabulated")
    if episode.error:
        raise RuntimeError(episode.error)
    return episode.failure or episode.info["swing_up_time"]


def row(pendulum: Pendulum) -> list[float | str]:
    return [outcome(pendulum, name, x * pendulum.peak_gravity_torque) for name, x in COLUMNS]


def weakest_motor(job: tuple[Pendulum, str]) -> str:
    """The rung of LADDER down to which every episode succeeds, and the first one's time there."""

    def works(limit: float) -> bool:
        return all(isinstance(outcome(*job, limit, seed), float) for seed in range(LADDER_EPISODES))

    if passed := list(takewhile(works, LADDER)):
        bound = "≤ " * (len(passed) == len(LADDER))
        return f"{bound}{passed[-1]:g} N·m, {outcome(*job, passed[-1]):.1f} s"
    first = outcome(*job, LADDER[0])
    return first if isinstance(first, str) else "none"


def publish_files(arguments: list[str], pool: Pool) -> None:
    files = {each.rpartition("=")[0]: as_pendulum(each.rpartition("=")[2]) for each in arguments}
    found = dict(pool.run(weakest_motor, product(files.values(), LADDER_CONTROLLERS)))
    rows = [
        [name, f"{p.peak_gravity_torque:.2f}", "{:.2f}, {:.2f}".format(*p.friction)]
        + [found[p, each] for each in LADDER_CONTROLLERS]
        for name, p in files.items()
    ]
    header = ["weakest motors and swing-up time", "gravity torque, N·m", "dry friction, N·m"]
    write_csv("realaigym-two-motors", [*header, *LADDER_CONTROLLERS], rows)


def publish_others(pool: Pool) -> None:
    generator = np.random.default_rng(SEED)
    drawn = [random_pendulum(generator) for _ in range(RANDOM_PENDULUMS)]
    found = dict(pool.run(row, [*CHOSEN.values(), *drawn]))
    header = [f"{name}, {share:.0%}" for name, share in COLUMNS]
    rows: list[list[Any]] = [
        [name, *(x if isinstance(x, str) else f"{x:.1f} s" for x in found[pendulum])]
        for name, pendulum in CHOSEN.items()
    ]
    write_csv("chosen-pendulums", ["swing-up time", *header], rows)

    kinds = [[x if isinstance(x, str) else "swings up" for x in found[each]] for each in drawn]
    counts = [Counter(column) for column in zip(*kinds, strict=True)]
    names = sorted({name for each in counts for name in each}, key=lambda x: (x != "swings up", x))
    either = [sum("swings up" in each[k:4:2] for each in kinds) for k in (0, 1)]
    rows = [
        [name, *(each[name] for each in counts), *(either if name == "swings up" else ("", ""))]
        for name in names
    ]
    header += ["either mode, 5%", "either mode, 1%"]
    write_csv("random-pendulums", ["pendulums", *header], rows)
    publish(DOCS / "pendulum-results.md", "processor", processor())


if __name__ == "__main__":
    with open_pool() as workers:
        if sys.argv[1:]:
            publish_files(sys.argv[1:], workers)
        else:
            publish_others(workers)
