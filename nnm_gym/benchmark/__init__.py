"""Compare the baseline controllers and your own agents from the same initial states.

A *condition* is one setting of the env, such as a torque limit and a start. A *row* is a named
controller or agent, and may pool several training seeds. A *cell* holds the episodes of one row
under one condition.
"""

from nnm_gym.agents.entrant import Factory, Wrapped
from nnm_gym.benchmark.ladder import REFERENCE_TIMES
from nnm_gym.benchmark.results import Results
from nnm_gym.benchmark.runner import run

__all__ = ["REFERENCE_TIMES", "Factory", "Results", "Wrapped", "run"]
