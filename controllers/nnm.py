"""The controller of Sachtler et al., which swings up along a nonlinear normal mode (NNM).

A mode is a family of periodic orbits of the unforced pendulum, one for each energy. The controller
keeps the pendulum on that family while it adds energy, until an orbit passes close to upright.
"""

import inspect
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnm_gym import modes
from nnm_gym.controllers.controller import overridden
from nnm_gym.controllers.parts.climb import Design, sampled_gains
from nnm_gym.controllers.parts.hold import design_hold
from nnm_gym.controllers.parts.layer import Signals
from nnm_gym.controllers.parts.state_machine import (
    ANY_STAGE,
    BOOTSTRAP,
    HOLD,
    RECORD,
    START,
    SWING_UP,
    state_machine_torques,
)
from nnm_gym.controllers.staged import StagedController
from nnm_gym.modes import Eigenmanifold
from nnm_gym.modes.eigenmanifold import MODES
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.stored import require_same_pendulum
from nnm_gym.support.checks import Array, InputError, Unsupported, numbers, one_of, positive
from nnm_gym.support.files import PathLike
from nnm_gym.support.records import Records, as_records, width_of
from nnm_gym.support.spelling import limit_text

_STAGES_OF_HOOKS = {"bootstrap": (BOOTSTRAP,), "swing_up": (START, SWING_UP), "hold": (HOLD,)}
LAWS = ("auto", "phase", "nearest")

# √k_p divided by the fast mode's frequency. For the paper's pendulum, k_p = 151 s⁻².
_STABILISER_RATE = 1.25
# rad. Multiplied by the weaker limit, it is the energy error at which pumping eases off.
_TANH_WIDTH = 0.03
_TARGET_SHARE = 0.1  # E_des lies this far along the way from E_max down to E_crit
# For each mode, the largest shoulder torque that the swing-up uses, as a multiple of the elbow's
# limit. More would push the pendulum off the mode harder than the elbow can steer it back.
_SHOULDER_CAP = {1: 3.0, 2: 1.25}

# For each mode, the fraction of E_max up to which `small_swing_torque` may act. It uses torque that
# the paper's law leaves unused, and on mode 2 there is little of that.
_SMALL_SWING_PUMPING = {1: 0.1, 2: 0.0}
_LOAD_DECAY_TIME = 5.0  # how slowly "peak_load" decays, in time constants of the slow mode


def _is_a_hook(controller: Any, name: str) -> bool:
    """Whether a subclass overrides the stage method `name`.

    A subclass with its own `predict` may have an unrelated method of that name with other
    arguments, which does not count.
    """
    own = overridden(type(controller))
    if name in own and "predict" in own:
        try:
            inspect.signature(getattr(controller, name)).bind("observations", "limits", "memory")
        except TypeError:
            return False
    return name in own


class NNMController(StagedController):
    """The controller of Sachtler et al., which adds energy along a nonlinear normal mode.

    Its stages are Bootstrap, Start, SwingUp and Hold. It returns to Bootstrap after a failed
    attempt or a large disturbance.

    A subclass may override `bootstrap`, `swing_up` or `hold` to change the torque of one stage. The
    transitions stay the same, and `super()` returns the built-in actions. An override is called in
    every step with the whole batch, but its result is used only for the sub-envs in its stage. All
    overrides share one `memory`, with `memory_size` numbers for each sub-env.

    Args:
        env: The env to read the settings from. Both joints must have a motor.
        mode: The mode to follow: 1 is the slow one, and 2 the fast one.
        manifold: An `Eigenmanifold` or the path of its file. The default is
            `modes.load(mode, pendulum)`.
        k_p: The stabiliser's proportional gain in 1/s². By default, √k_p is 1.25 times the fast
            mode's frequency.
        law: How the stabiliser picks its target on the orbit of the current energy. "phase" is the
            paper's law, and picks the state with the same atan2(q̇1, q1). "nearest" picks the
            nearest state, and also works where that angle is not a valid phase. "auto" uses "phase"
            if it is valid, and changes to "nearest" if the pendulum strays from the mode.
        compensate_friction: Whether to estimate the joints' friction and cancel it.
        estimate_state: Whether to use the state estimator. The default is as for `Controller`.

    Attributes:
        manifold: The eigenmanifold, or family of orbits, that the controller follows.
        law: The law with which each episode begins: "phase" or "nearest".
    """

    STAGES = ("Bootstrap", "Start", "SwingUp", "Hold")
    _HOOKS = tuple(_STAGES_OF_HOOKS)
    # For each law, the threshold of `has_strayed`.
    _STRAY_THRESHOLDS: Mapping[str, float] = {"phase": 0.4, "nearest": 0.4}
    # The largest elbow torque, as a multiple of the shoulder's limit. Pumping along M·q̇ never
    # overuses the elbow, so this cap is out of reach. It is finite because a limit may be zero.
    _ELBOW_CAP = 1e12

    def __init__(
        self,
        env: Any,
        mode: int = 2,
        *,
        manifold: Eigenmanifold | PathLike | None = None,
        k_p: float | None = None,
        law: str = "auto",
        compensate_friction: bool = True,
        estimate_state: bool | None = None,
    ) -> None:
        super().__init__(
            env, compensate_friction=compensate_friction, estimate_state=estimate_state
        )
        one_of("mode", mode, MODES)
        one_of("law", law, LAWS)
        self._require_both_motors("the NNM controller")
        self.manifold = self._checked_manifold(mode, manifold)
        self._caps = np.array([_SHOULDER_CAP[mode], self._ELBOW_CAP])
        top = self.pendulum.max_energy
        critical = np.array([self.manifold.critical_energy(x) for x in self._usable(self._limits)])
        self._weaker = self._usable(self._limits).min(axis=1)
        self._targets = top - _TARGET_SHARE * (top - critical)
        self.law = self._checked_law(law, critical.max())

        slow, fast = self._rates
        rate = _STABILISER_RATE * fast if k_p is None else positive("k_p", k_p) ** 0.5
        self._design = Design(
            *sampled_gains(rate, self.dt),
            dt=self.dt,
            brake_rate=self._feedback_rate,
            slow_rate=slow,
            shape=linear_modes(self.pendulum).shapes[mode - 1].copy(),
            tanh_width=_TANH_WIDTH,
            small_swing_energy=_SMALL_SWING_PUMPING[mode] * top,
            load_decay=np.exp(-slow * self.dt / _LOAD_DECAY_TIME),
            stray_threshold=self._STRAY_THRESHOLDS[self.law],
            hold=design_hold(self.pendulum, self._feedback_rate),
            nearness=(fast * (self.law == "nearest"), fast * (law != "phase")),
        )
        self._settings = tuple(self._c), tuple(self._design)
        self._parts = np.zeros((1, 2)), np.zeros((1, 2))
        self._overridden_hooks = [name for name in self._HOOKS if _is_a_hook(self, name)]
        self._before: Array = np.zeros((0, width_of(RECORD)))  # the records when this step began
        if self.pendulum != self.pendulum.frictionless():
            self._warn_of_friction()

    @property
    def torque_parts(self) -> dict[str, Array]:
        """The last torque, split into a "stabiliser" part and an "energy" part.

        Each is in N·m, and has the shape of the action. Both are zero outside the SwingUp stage.
        """
        torques, stabilisers = self._parts
        pumping = (torques - stabilisers) * (self._stages == SWING_UP)[:, None]
        shape = *self._batch_shape, 2
        return {"stabiliser": stabilisers.reshape(shape), "energy": pumping.reshape(shape)}

    def bootstrap(self, observations: Array, limits: Array, memory: Array) -> ArrayLike:
        """Compute the actions of Bootstrap, which brakes until the swing is small enough to start.

        Args:
            observations: Shape `(n, 6)`.
            limits: The torque that is left after friction compensation, in N·m, shape `(n, 2)`.
            memory: Shape `(n, memory_size)`, for an override to change in place.

        Returns:
            The torques as fractions of `limits`, shape `(n, 2)`.
        """
        return self._built_in(BOOTSTRAP, observations, limits)

    def swing_up(self, observations: Array, limits: Array, memory: Array) -> ArrayLike:
        """Compute the actions of Start and SwingUp, which steer onto the mode and add energy.

        Args:
            observations: Shape `(n, 6)`.
            limits: The torque that is left after friction compensation, in N·m, shape `(n, 2)`.
            memory: Shape `(n, memory_size)`, for an override to change in place.

        Returns:
            The torques as fractions of `limits`, shape `(n, 2)`.
        """
        return self._built_in(SWING_UP, observations, limits)

    def hold(self, observations: Array, limits: Array, memory: Array) -> ArrayLike:
        """Compute the actions of Hold, which balances by a PD law with gravity compensation.

        Args:
            observations: Shape `(n, 6)`.
            limits: The torque that is left after friction compensation, in N·m, shape `(n, 2)`.
            memory: Shape `(n, memory_size)`, for an override to change in place.

        Returns:
            The torques as fractions of `limits`, shape `(n, 2)`.
        """
        return self._built_in(HOLD, observations, limits)

    @cached_property
    def _memory_size(self) -> int:  # type: ignore[override]
        return width_of(RECORD) + self.memory_size

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        own, self._before = as_records(memory, RECORD), memory.copy()
        batch = signals.observations, signals.which, signals.spare, own
        torques, stabilisers = self._parts = self._stage_torques(*batch, ANY_STAGE)
        self._stages = memory[:, 0].astype(np.intp)
        for name in self._overridden_hooks:
            rows = np.isin(self._stages, _STAGES_OF_HOOKS[name])
            users = memory[:, width_of(RECORD) :]
            torques[rows], stabilisers[rows] = self._hook_torques(name, signals, users)[rows], 0
        return torques

    def _built_in(self, stage: int, observations: Array, limits: Array) -> Array:
        observations = numbers("observations", observations).reshape(-1, 6)
        n, limits = len(observations), numbers("limits", limits, (len(observations), 2))
        rows = self._before.copy() if len(self._before) == n else np.zeros((n, width_of(RECORD)))
        batch = observations, self._which_limits(n), limits, as_records(rows, RECORD)
        return self._stage_torques(*batch, stage)[0] / limits

    def _stage_torques(
        self, observations: Array, which: NDArray[np.intp], spare: Array, own: Records, forced: int
    ) -> tuple[Array, Array]:
        chart, limits, targets = self.manifold.chart, self._usable(spare), self._targets[which]
        batch = limits, self._weaker[which], targets, observations, own
        return state_machine_torques(self._settings, chart, *batch, forced)

    def _usable(self, limits: Array) -> Array:
        return np.minimum(limits, limits[:, ::-1] * self._caps)

    def _loaded(self) -> list[Array]:
        return [self.manifold.chart.levels]

    def _warn_of_friction(self) -> None:
        limit = self._usable(self._limits).min(axis=0)
        stall = self.manifold.stall_energy(limit, self.pendulum)
        if stall is not None:
            warnings.warn(
                f"friction takes more than motors of {limit_text(limit)} N·m can supply: the "
                f"swing-up on mode {self.manifold.mode} will stall at {stall:.3g} J or sooner, and "
                f"upright needs {self.pendulum.max_energy:.3g} J",
                stacklevel=4,
            )

    def _checked_law(self, law: str, energy: float) -> str:
        valid = self.manifold.phase_energy
        if law == "phase" and valid < energy:
            raise Unsupported(
                f"on mode {self.manifold.mode} of this pendulum, atan2(q̇1, q1) is a phase only up "
                f'to {valid:.4g} J of the {energy:.4g} J needed; law="nearest" needs none'
            )
        return law if law != "auto" else "nearest" if valid < energy else "phase"

    def _checked_manifold(self, mode: int, given: Eigenmanifold | PathLike | None) -> Eigenmanifold:
        if given is None:
            return modes.load(mode, self.pendulum)
        manifold = given if isinstance(given, Eigenmanifold) else Eigenmanifold.load(given)
        name = "the eigenmanifold" if manifold is given else str(given)
        require_same_pendulum(name, manifold.pendulum, self.pendulum)
        if manifold.mode != mode:
            raise InputError(f"{name} is of mode {manifold.mode}, but mode {mode} was asked for")
        return manifold
