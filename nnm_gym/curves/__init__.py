"""Learning curves: score a policy while it trains, and compare its curve with the baselines'."""

from nnm_gym.curves.files import Point, Recorder, published, read
from nnm_gym.curves.validation import validate

__all__ = ["Point", "Recorder", "published", "read", "validate"]
