"""Find the plans that ship: for each of the paper's limits, one without a reserve and one with.

    python scripts/plans.py [LIMIT ...]

It takes about half an hour of one core.
"""

import sys

from nnm_gym import assets
from nnm_gym.planning.plan import USUAL_RESERVE
from nnm_gym.planning.planner import find_plan
from nnm_gym.planning.store import plan_name

# For each limit in N·m, the tries without a reserve and with one. A weak motor's take longer.
TRIES = {0.5: (10, 10), 0.3: (20, 10), 0.2: (20, 8), 0.1: (12, 4), 0.05: (10, 3), 0.02: (6, 1)}

if __name__ == "__main__":
    for limit in map(float, sys.argv[1:] or TRIES):
        for reserve, tries in zip((0.0, USUAL_RESERVE), TRIES[limit], strict=True):
            plan = find_plan(limit, tries=tries, reserve=reserve)
            plan.save(assets.FOLDER / plan_name(plan.torque_limit, reserve))
            print(f"{limit} N·m, reserve {reserve}: {plan.swing_up_time} s", flush=True)
