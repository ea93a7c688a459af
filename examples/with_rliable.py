"""Give the ladder's scores to rliable, for its aggregate metrics and their intervals.

pip install rliable "arch<8" "pandas<3"
python examples/with_rliable.py
"""

import numpy as np
from rliable import library, metrics

from nnm_gym import benchmark

scores = benchmark.run("ladder", published=True).scores()


def aggregates(runs: np.ndarray) -> np.ndarray:
    gap = metrics.aggregate_optimality_gap(runs, gamma=100)  # the reference time earns 100 points
    return np.array([metrics.aggregate_mean(runs), metrics.aggregate_iqm(runs), gap])


values, intervals = library.get_interval_estimates(scores, aggregates, reps=500)
for row, (mean, iqm, gap) in values.items():
    low, high = intervals[row][:, 1]
    middle = f"interquartile mean {iqm:5.1f} ({low:.1f} to {high:.1f})"
    print(f"{row:16} mean {mean:5.1f}, {middle}, optimality gap {gap:5.1f}")
