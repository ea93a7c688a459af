"""Improve the plans that ship: for each of the paper's limits, one with no reserve and one with.

    python scripts/plans.py SEED TRIES [LIMIT ...]

The search goes on from each shipped plan, or starts afresh if you delete that. The shipped ones are
the result of 1 to 20 tries each. A try takes from seconds at 0.5 N·m to a minute at 0.02 N·m.
"""

import sys

import numpy as np

from nnm_gym import assets
from nnm_gym.benchmark.paper import LIMITS
from nnm_gym.planning.plan import USUAL_RESERVE, Plan, plan_name
from nnm_gym.planning.planner import find_plan

if __name__ == "__main__":
    if len(sys.argv) < 3:
        raise SystemExit(__doc__)
    seed, tries = map(int, sys.argv[1:3])
    for limit in map(float, sys.argv[3:] or LIMITS):
        for reserve in (0.0, USUAL_RESERVE):
            path = assets.FOLDER / plan_name(np.full(2, limit), reserve)
            start = Plan.load(path) if path.exists() else None
            plan = find_plan(limit, seed=seed, tries=tries, reserve=reserve, start=start)
            plan.save(path)
            print(f"{limit} N·m, reserve {reserve}: {plan.swing_up_time} s", flush=True)
