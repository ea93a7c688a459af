"""Adapt agents of many kinds to one `Factory`. No other folder knows an agent's kind.

An agent either acts as it would in its owner's evaluation loop, or is refused before the run with a
message that gives the cause and the remedy.
"""

from nnm_gym.adapters.entrant import Entrant
from nnm_gym.adapters.factory import Factory, Wrapped
from nnm_gym.adapters.rows import entrant_of, entrants_of, row_of

__all__ = ["Entrant", "Factory", "Wrapped", "entrant_of", "entrants_of", "row_of"]
