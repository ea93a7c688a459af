"""Compare controllers and your own agents on MuJoCo, from the same starts."""

from nnm_gym.benchmark.results import Results
from nnm_gym.benchmark.runner import run

__all__ = ["Results", "run"]
