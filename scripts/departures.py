"""Measure each departure of nnm-mode1 and nnm-mode2 from the paper, by taking it back alone.

    python scripts/departures.py

Each figure is the settle time of one episode at 50 Hz. Settle times move in steps of half a period,
so small differences are chance. Two limits are written shoulder:elbow.
"""

import gymnasium as gym
import numpy as np
from pages import write_csv
from replication import Case

from nnm_gym import ENV_ID, controllers
from nnm_gym.controllers.nnm.improved import DEPARTURES
from nnm_gym.support.parallel import open_pool

SEED = 0
CASES = [
    *(Case(mode, limit) for mode in (1, 2) for limit in (0.5, 0.1, 0.02, (0.5, 0.1))),
    Case(2, (4, 0.1)),  # where the cap on the shoulder pays
    Case(2, 0.5, "anywhere"),  # where the early start does
]
ROWS = {"none": (), **{name: (name,) for name in DEPARTURES}, "all": DEPARTURES}


def settle_time(job: tuple[str, Case]) -> float:
    row, case = job
    time_limit = max(40, 10 / np.min(case.limit))
    env = gym.make(ENV_ID, torque_limit=case.limit, start=case.start, time_limit=time_limit)
    policy = controllers.NNMController(env, case.mode, without=ROWS[row])
    observation, info = env.reset(seed=SEED)
    state, truncated = None, False
    while info["settle_time"] == np.inf and not truncated:
        action, state = policy.predict(observation, state)
        observation, _, _, truncated, info = env.step(action)
    return float(info["settle_time"])


if __name__ == "__main__":
    with open_pool() as pool:
        times = dict(pool.run(settle_time, [(row, case) for row in ROWS for case in CASES]))
    rows = [
        [row, *(f"{times[row, case]:.2f}".replace("inf", "fails") for case in CASES)]
        for row in ROWS
    ]
    write_csv("departures", ["settle time in s, without", *map(str, CASES)], rows)
