"""All the base classes of controllers, for programs that import them from this module."""

from nnm_gym.controllers.controller import Controller, Memory
from nnm_gym.controllers.staged import StagedController, SwingUpController

__all__ = ["Controller", "Memory", "StagedController", "SwingUpController"]
