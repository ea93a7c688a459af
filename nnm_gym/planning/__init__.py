"""Swing-ups planned offline and online."""

from nnm_gym.planning.plan import Plan

__all__ = ["Plan"]
