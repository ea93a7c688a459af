"""Single episodes for a person to look at, and datasets of many."""

from nnm_gym.recording.watching import Clip, watch

__all__ = ["Clip", "watch"]
