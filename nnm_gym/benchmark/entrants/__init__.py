"""How an agent is loaded and called.

One rule holds: an agent acts as it would in its owner's own loop, or it is refused before the run,
with the cause and the cure.
"""

from nnm_gym.benchmark.entrants.entrant import Entrant
from nnm_gym.benchmark.entrants.kinds import Factory, Wrapped, entrant_of, entrants_of, row_of

__all__ = ["Entrant", "Factory", "Wrapped", "entrant_of", "entrants_of", "row_of"]
