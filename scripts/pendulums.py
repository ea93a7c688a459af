"""Try both modes on other pendulums, with the shipped gains: some chosen, and 30 random ones.

    python scripts/pendulums.py [NAME=FILE ...]

Parameter files join the chosen ones.
"""

import sys
from collections import Counter
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from pages import DOCS, publish, table

from nnm_gym import ENV_ID, Pendulum, controllers, modes
from nnm_gym.checks import Unsupported
from nnm_gym.parallel import open_pool
from nnm_gym.physics.parameters import as_pendulum

SHARES = (0.05, 0.01)  # of the peak gravity torque
RANDOM_PENDULUMS, SEED = 30, 0


def rods(m1: float, m2: float, l1: float, l2: float) -> Pendulum:
    return Pendulum((m1, m2), (l1, l2), (l1 / 2, l2 / 2), (m1 * l1**2 / 12, m2 * l2**2 / 12))


def resized(factor: float) -> Pendulum:
    powers = {"mass": 3, "length": 1, "com": 1, "inertia": 5}
    fields: Any = {
        key: np.multiply(getattr(Pendulum(), key), factor**n) for key, n in powers.items()
    }
    return Pendulum(**fields)


def random_pendulum(random: np.random.Generator) -> Pendulum:
    mass, length = np.exp(random.uniform(np.log([[0.3], [0.2]]), np.log([[3], [1]]), (2, 2)))
    com: Any = length * random.uniform(0.3, 0.9, 2)
    return replace(rods(*mass, *length), com=com)


CHOSEN = {
    "the paper's at a tenth the size": resized(0.1),
    "the paper's at ten times the size": resized(10),
    **{
        f"rods {each}": rods(*each)
        for each in [(1, 1, 1, 1), (1, 0.5, 0.6, 0.4), (2, 0.3, 0.5, 0.5)]
    },
}


def outcome(job: tuple[Pendulum, int, float]) -> str:
    """The settle time, or why there is none. The time limit is stretched for a slow pendulum."""
    pendulum, mode, share = job
    slowness = modes.linear_modes().frequencies[0] / modes.linear_modes(pendulum).frequencies[0]
    limit, seconds = share * pendulum.peak_gravity_torque, 2 / share * max(slowness, 1)
    env = gym.make(ENV_ID, pendulum=pendulum, torque_limit=limit, time_limit=seconds)
    try:
        policy = controllers.NNMController(env, mode)
    except Unsupported as refusal:
        fault = str(refusal).partition(";")[0]
        return "refused: " + (
            "fold" if "folds" in fault else "phase" if "phase" in fault else fault
        )
    (observation, info), truncated = env.reset(seed=SEED), False
    while not truncated:
        observation, _, _, truncated, info = env.step(policy.predict(observation)[0])
    return f"{info['settle_time']:.1f} s" if info["is_success"] else "fails"


def both_modes(job: tuple[Pendulum, tuple[float, ...]]) -> list[str]:
    return [outcome((job[0], mode, share)) for mode in (1, 2) for share in job[1]]


if __name__ == "__main__":
    generator = np.random.default_rng(SEED)
    for argument in sys.argv[1:]:
        name, _, file = argument.rpartition("=")
        CHOSEN[name] = as_pendulum(file)
    chosen = [(pendulum, SHARES) for pendulum in CHOSEN.values()]
    drawn = [(random_pendulum(generator), SHARES[:1]) for _ in range(RANDOM_PENDULUMS)]
    with open_pool() as pool:
        found = dict(pool.run(both_modes, [*chosen, *drawn]))

    header = ["", *(f"mode {mode} at {share:.0%}" for mode in (1, 2) for share in SHARES)]
    rows = [[name, *found[job]] for name, job in zip(CHOSEN, chosen, strict=True)]
    publish(DOCS / "pendulums.md", "chosen", table(header, rows))

    kinds = [["swings up" if each.endswith(" s") else each for each in found[job]] for job in drawn]
    counts = [Counter(column) for column in zip(*kinds, strict=True)]
    names = dict.fromkeys(
        ["swings up", "refused: fold", "refused: phase", "fails", *counts[0], *counts[1]]
    )
    totals = table(
        ["", "mode 1", "mode 2"], [[name, *(each[name] for each in counts)] for name in names]
    )
    served = sum("swings up" in pair for pair in kinds)
    publish(
        DOCS / "pendulums.md",
        "random",
        f"{totals}\nAt least one mode swings up {served} of them.\n",
    )
