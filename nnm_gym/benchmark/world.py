from nnm_gym.agents.world import World, make_world

__all__ = ["World", "make_world"]
