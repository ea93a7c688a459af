"""Split the log of a control loop into the runs that can be fitted."""

import numpy as np

from nnm_gym.identification.recording import SHORTEST, Recording, longest_loss
from nnm_gym.support.checks import Array, InputError

LOOP_TITLES = ["time", "pos1", "pos2", "tau1", "tau2", "vel1", "vel2", "run", "status"]
STATUSES = ("ok", "doubted", "lost", "stopped")
_BEFORE_STOP = 0.5  # s in which the fault behind a stop may have spoilt the readings already


def runs_of(table: Array, lines: Array, name: str) -> list[Recording]:
    """Return each long enough stretch without a reset, a pause or a long loss of readings.

    `table` has the columns `LOOP_TITLES`, with the index of each status.
    """
    times, runs, statuses = table[:, 0], table[:, 7], table[:, 8]
    is_usable = statuses != STATUSES.index("stopped")
    for row in np.flatnonzero(is_usable[:-1] & ~is_usable[1:]):
        is_usable &= (runs != runs[row]) | (times < times[row] - _BEFORE_STOP)
    is_lost = ~np.isfinite(table[:, 1] + table[:, 2])
    seen = np.flatnonzero(is_usable & ~is_lost)
    steps = np.diff(times[seen])
    longest = 0.9 * longest_loss(float(np.median(np.diff(times)))) if len(seen) > 1 else 0
    is_break = (np.diff(runs[seen]) != 0) | (steps < 0) | (steps > longest)
    stretches = [x for x in np.split(seen, np.flatnonzero(is_break) + 1) if len(x)]
    stretches = [x for x in stretches if times[x[-1]] - times[x[0]] >= SHORTEST]
    if not stretches:
        raise InputError(f"{name} has no run that lasts {SHORTEST:g} s without a pause or a stop")
    recordings = []
    for stretch in stretches:
        rows = slice(stretch[0], stretch[-1] + 1)
        own, speeds = np.nan_to_num(table[rows]), table[rows, 5:7][~is_lost[rows]]
        recordings.append(
            Recording(
                own[:, 0],
                own[:, 1:3],
                own[:, 3:5],
                own[:, 5:7] if np.isfinite(speeds).all() else None,
                f"{name} from line {lines[stretch[0]]}" if stretches[1:] else name,
                lines[rows],
                is_lost[rows],
            )
        )
    return recordings
