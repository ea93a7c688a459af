"""Swing-ups planned offline and online. Only finding an offline `Plan` needs the plan extra."""

from nnm_gym.planning.plan import Plan

__all__ = ["Plan"]
