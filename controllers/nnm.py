"""Our improved version of the controller of Sachtler et al. `nnm_paper` has it as published.

A nonlinear normal mode (NNM) is a family of periodic orbits of the unforced pendulum, one for each
energy. The controller keeps the pendulum on that family while it adds energy, until an orbit passes
close to upright:

    τ   = τ_M + τ_E
    τ_M = M·(−k_p·(q − q_d) − k_d·(q̇ − q̇_d))      with (q_d, q̇_d) on the orbit of energy E
    τ_E = α·tanh((E_des − E) / width)·M·q̇         with the largest α that the motors allow

These laws are in `parts/climb.py`, and `parts/state_machine.py` chooses among the stages. This file
sets their gains.
"""

import warnings
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnm_gym import modes
from nnm_gym.controllers.parts.climb import Design, sampled_gains
from nnm_gym.controllers.parts.hold import design_hold
from nnm_gym.controllers.parts.layer import Signals
from nnm_gym.controllers.parts.overrides import overrides_hook
from nnm_gym.controllers.parts.state_machine import (
    AIM,
    ANY_STAGE,
    BOOTSTRAP,
    HOLD,
    RECORD,
    START,
    SWING_UP,
    state_machine_torques,
    usable_limit,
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
# The departures from the paper that `without` can take back.
DEPARTURES = (
    "lead",
    "projection",
    "early-start",
    "narrow-tanh",
    "high-target",
    "early-hold",
    "cap",
    "small-swing",
)

# √k_p divided by the fast mode's frequency. For the paper's pendulum, k_p = 151 s⁻².
_STABILISER_RATE = 1.25
# rad. Multiplied by the weaker limit, it is the energy error at which pumping eases off.
_TANH_ANGLE = 0.03
_PAPERS_TANH_WIDTH = 1.0  # J
_TARGET_SHARE = 0.1  # E_des lies this far along the way from E_max down to E_crit
# For each mode, the largest shoulder torque that the swing-up uses, as a multiple of the elbow's
# limit. More would push the pendulum off the mode harder than the elbow can steer it back.
_SHOULDER_CAP = {1: 3.0, 2: 1.25}
_NO_CAP = 1e12  # out of reach, and finite because a limit may be zero

# For each mode, the fraction of E_max up to which `small_swing_torque` may act. It uses torque that
# the paper's law leaves unused, and on mode 2 there is little of that.
_SMALL_SWING_PUMPING = {1: 0.1, 2: 0.0}
_LOAD_DECAY_TIME = 5.0  # how slowly "peak_load" decays, in time constants of the slow mode


class NNMController(StagedController):
    """Our improved controller after Sachtler et al., which climbs a nonlinear normal mode.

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
        without: Departures from the paper to take back, in order to measure what each is worth:
            "lead", "projection", "early-start", "narrow-tanh", "high-target", "early-hold", "cap"
            and "small-swing".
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
    # overuses the elbow.
    _ELBOW_CAP = _NO_CAP

    def __init__(
        self,
        env: Any,
        mode: int = 2,
        *,
        manifold: Eigenmanifold | PathLike | None = None,
        k_p: float | None = None,
        law: str = "auto",
        without: Collection[str] = (),
        compensate_friction: bool = True,
        estimate_state: bool | None = None,
    ) -> None:
        without = [without] if isinstance(without, str) else without
        for departure in without:
            one_of("departure", departure, DEPARTURES)
        if "early-start" in without:  # Bootstrap then brakes to rest, which a push would undo
            self._PERIODS_BEFORE_PUSH = np.inf
        super().__init__(
            env, compensate_friction=compensate_friction, estimate_state=estimate_state
        )
        one_of("mode", mode, MODES)
        one_of("law", law, LAWS)
        self._require_both_motors("the NNM controller")
        self.manifold = self._checked_manifold(mode, manifold)
        self._caps = (_NO_CAP if "cap" in without else _SHOULDER_CAP[mode]), self._ELBOW_CAP
        self._aims = self._aims_for(1.0 if "high-target" in without else _TARGET_SHARE)
        self.law = self._checked_law(law, self._aims["critical"].max())
        self._design = self._designed(k_p, may_use_nearest=law != "phase", without=without)
        hold = design_hold(self.pendulum, self._feedback_rate)
        self._settings = (
            tuple(self._c),
            tuple(self._design),
            tuple(hold),
            tuple(self.manifold.chart),
        )
        self._parts = np.zeros((1, 2)), np.zeros((1, 2))
        self._overridden_hooks = [name for name in self._HOOKS if overrides_hook(self, name)]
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
        if self._overridden_hooks:
            self._before = memory.copy()
        records = as_records(memory, RECORD)
        torques, stabilisers = self._parts = self._stage_torques(
            signals.observations, signals.which, signals.spare, records, ANY_STAGE
        )
        self._stages = memory[:, 0].astype(np.intp)
        for name in self._overridden_hooks:
            rows = np.isin(self._stages, _STAGES_OF_HOOKS[name])
            users_memory = memory[:, width_of(RECORD) :]
            torques[rows] = self._hook_torques(name, signals, users_memory)[rows]
            stabilisers[rows] = 0
        return torques

    def _built_in(self, stage: int, observations: Array, limits: Array) -> Array:
        observations = numbers("observations", observations).reshape(-1, 6)
        n = len(observations)
        limits = numbers("limits", limits, (n, 2))
        rows = self._before.copy() if len(self._before) == n else np.zeros((n, width_of(RECORD)))
        records = as_records(rows, RECORD)
        torques, _ = self._stage_torques(
            observations, self._which_limits(n), limits, records, stage
        )
        return torques / limits

    def _stage_torques(
        self, observations: Array, which: NDArray[np.intp], spare: Array, own: Records, forced: int
    ) -> tuple[Array, Array]:
        return state_machine_torques(
            self._settings, self._aims, which, spare, observations, own, forced
        )

    def _aims_for(self, target_share: float) -> Records:
        aims = np.zeros(len(self._limits), AIM)
        top = self.pendulum.max_energy
        for aim, limit in zip(aims, self._usable_limits(), strict=True):
            aim["critical"] = self.manifold.critical_energy(limit)
            aim["target"] = top - target_share * (top - aim["critical"])
            aim["weaker"] = limit.min()
        return aims

    def _designed(
        self, k_p: float | None, may_use_nearest: bool, without: Collection[str]
    ) -> Design:
        mode = self.manifold.mode
        slow, fast = self._rates
        rate = _STABILISER_RATE * fast if k_p is None else positive("k_p", k_p) ** 0.5
        k_p, k_d = (rate**2, 2 * rate) if "lead" in without else sampled_gains(rate, self.dt)
        small_swing = 0.0 if "small-swing" in without else _SMALL_SWING_PUMPING[mode]
        return Design(
            k_p=k_p,
            k_d=k_d,
            dt=self.dt,
            lead=0.0 if "lead" in without else self.dt / 2,
            brake_rate=self._feedback_rate,
            slow_rate=slow,
            shape=linear_modes(self.pendulum).shapes[mode - 1].copy(),
            tanh_width=_PAPERS_TANH_WIDTH if "narrow-tanh" in without else 0.0,
            tanh_angle=0.0 if "narrow-tanh" in without else _TANH_ANGLE,
            caps=self._caps,
            projects="projection" not in without,
            starts_early="early-start" not in without,
            holds_early="early-hold" not in without,
            stray_threshold=self._STRAY_THRESHOLDS[self.law],
            small_swing_energy=small_swing * self.pendulum.max_energy,
            load_decay=np.exp(-slow * self.dt / _LOAD_DECAY_TIME),
            nearness=(fast if self.law == "nearest" else 0.0, fast if may_use_nearest else 0.0),
        )

    def _usable_limits(self) -> Array:
        return np.array([usable_limit(limit, self._caps) for limit in self._limits])

    def _loaded(self) -> list[Array]:
        return [self.manifold.chart.levels]

    def _warn_of_friction(self) -> None:
        limit = self._usable_limits().min(axis=0)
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
        if law != "auto":
            return law
        return "nearest" if valid < energy else "phase"

    def _checked_manifold(self, mode: int, given: Eigenmanifold | PathLike | None) -> Eigenmanifold:
        if given is None:
            return modes.load(mode, self.pendulum)
        manifold = given if isinstance(given, Eigenmanifold) else Eigenmanifold.load(given)
        name = "the eigenmanifold" if manifold is given else str(given)
        require_same_pendulum(name, manifold.pendulum, self.pendulum)
        if manifold.mode != mode:
            raise InputError(f"{name} is of mode {manifold.mode}, but mode {mode} was asked for")
        return manifold
