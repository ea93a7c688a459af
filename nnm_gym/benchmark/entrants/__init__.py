"""Load agents of many kinds, and call them through one interface.

An agent either acts as it would in its owner's evaluation loop, or is refused before the run with a
message that gives the cause and the remedy.
"""

from nnm_gym.benchmark.entrants.entrant import Entrant
from nnm_gym.benchmark.entrants.kinds import Factory, Wrapped, entrant_of, entrants_of, row_of

__all__ = ["Entrant", "Factory", "Wrapped", "entrant_of", "entrants_of", "row_of"]
