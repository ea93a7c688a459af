"""The base classes of controllers that go through stages, inside the friction layer."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnm_gym.controllers.controller import Controller
from nnm_gym.controllers.layers import Signals, catch
from nnm_gym.controllers.layers.friction import FrictionLayer
from nnm_gym.physics.chain import require_two_links
from nnm_gym.support.checks import Array, numbers

# The time near hanging until the friction layer pushes, in periods of the slow mode.
_PERIODS_BEFORE_PUSH = 0.5


class StagedController(Controller):
    """A state machine for the frictionless pendulum, inside a layer that cancels friction."""

    STAGES: tuple[str, ...]
    _may_push = True  # whether the friction layer pushes a pendulum that stays near hanging

    def __init__(self, env: Any, compensate_friction: bool, estimate_state: bool | None) -> None:
        super().__init__(env, estimate_state=estimate_state)
        require_two_links(type(self).__name__, self._links)
        if compensate_friction:
            slow, fast = self._rates
            self._c = self.pendulum.frictionless().coefficients
            push_delay = _PERIODS_BEFORE_PUSH * 2 * np.pi / slow if self._may_push else np.inf
            self._add_innermost(FrictionLayer(self._c, self.dt, fast, push_delay))
        self._stages: NDArray[np.intp] = np.zeros(1, np.intp)  # indices into STAGES

    @property
    def stage(self) -> Any:
        """The name of the stage that chose the last action, or an array of names for a batch.

        `STAGES` lists the possible names.
        """
        names = np.array(self.STAGES)[self._stages]
        return names if self._batch_shape else str(names[0])

    def _hook_torques(self, name: str, signals: Signals, memory: Array) -> Array:
        """Call a method such as `swing_up`, and return its torques in N·m.

        They are clipped to the torque that friction leaves. Otherwise, with friction, a control law
        could brake harder than it can pump.
        """
        actions = getattr(self, name)(signals.observations, signals.spare.copy(), memory)
        shares = numbers(f"what {name} returns", actions, signals.spare.shape)
        return shares.clip(-1, 1) * signals.spare


class SwingUpController(StagedController):
    """Base class for your own swing-up law, which adds the LQR catch and friction compensation.

    A subclass overrides `swing_up`, and may set `memory_size`.

    Args:
        env: The env to read the settings from.
        compensate_friction: Whether to estimate the joints' friction and cancel it.
        estimate_state: Whether to use the state estimator. The default is as for `Controller`.
    """

    STAGES = catch.STAGES

    def __init__(
        self, env: Any, *, compensate_friction: bool = True, estimate_state: bool | None = None
    ) -> None:
        super().__init__(env, compensate_friction, estimate_state)
        self._add_innermost(catch.CatchLayer(self._tasks, self._c))

    def swing_up(self, observations: Array, limits: Array, memory: Array) -> ArrayLike:
        """Compute the swing-up actions for a batch. A subclass overrides this method.

        It is called in every step, but its result is ignored wherever the LQR catch has taken over.

        Args:
            observations: Shape `(n, 6)`.
            limits: The torque that is left after friction compensation, in N·m, shape `(n, 2)`.
            memory: Shape `(n, memory_size)`. A row is zero when its episode starts. Change it in
                place to remember something.

        Returns:
            The torques as fractions of `limits`, shape `(n, 2)`. They are then clipped to ±1.
        """
        raise NotImplementedError(f"{type(self).__name__} must override swing_up")

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        self._stages = catch.stages_in(signals)
        return self._hook_torques("swing_up", signals, memory)
