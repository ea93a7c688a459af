"""Swing-up planning. `Plan` is the result of the offline planner, which `min-time` tracks."""

from nnm_gym.planning.plan import Plan

__all__ = ["Plan"]
