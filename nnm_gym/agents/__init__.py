"""Turn agents into policies, and play their episodes. No other folder knows an agent's kind.

An agent either acts as it would in its owner's evaluation loop, or is refused before the run.
"""

from nnm_gym.agents.admission import DIVISIONS, TRIVIAL, Admission, admit
from nnm_gym.agents.entrant import (
    BATCHED,
    INTERLEAVED,
    SEQUENTIAL,
    Entrant,
    Factory,
    NotBuilt,
    Wrapped,
    generators_restored,
)
from nnm_gym.agents.episodes import BatchFailed, run_batch, run_episode, vector_env
from nnm_gym.agents.kinds import imported, is_model
from nnm_gym.agents.rows import entrant_of, entrants_of, row_of
from nnm_gym.agents.scorecard import COSTS, FAILURES, TIMES, Step, Trajectory, metrics

__all__ = [
    "BATCHED",
    "COSTS",
    "DIVISIONS",
    "FAILURES",
    "INTERLEAVED",
    "SEQUENTIAL",
    "TIMES",
    "TRIVIAL",
    "Admission",
    "BatchFailed",
    "Entrant",
    "Factory",
    "NotBuilt",
    "Step",
    "Trajectory",
    "Wrapped",
    "admit",
    "entrant_of",
    "entrants_of",
    "generators_restored",
    "imported",
    "is_model",
    "metrics",
    "row_of",
    "run_batch",
    "run_episode",
    "vector_env",
]
