"""Minimum-time swing-ups. Reading a plan needs only the core; finding one needs the plan extra."""

from nnm_gym.planning.plan import Plan

__all__ = ["Plan"]
