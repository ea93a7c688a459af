"""Compare controllers and your own agents, from the same starts."""

from nnm_gym.benchmark.entrants import Factory, Wrapped
from nnm_gym.benchmark.results import Results
from nnm_gym.benchmark.runner import run

__all__ = ["Factory", "Results", "Wrapped", "run"]
