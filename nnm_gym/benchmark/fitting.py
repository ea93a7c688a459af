from nnm_gym.agents.world import rate_advice, task_with_default_time

__all__ = ["rate_advice", "task_with_default_time"]
