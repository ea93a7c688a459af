"""The improved NNM controller: its options, its gains, and the stages that one can replace."""

import warnings
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym import modes
from nnm_gym.controllers.by_limit import ByLimit
from nnm_gym.controllers.laws import design_hold
from nnm_gym.controllers.layers import Signals
from nnm_gym.controllers.nnm import climb
from nnm_gym.controllers.nnm.climb import BOOTSTRAP, HOLD, RECORD, START, SWING_UP, Aim, Design
from nnm_gym.controllers.staged import StagedController
from nnm_gym.envs.task import Task
from nnm_gym.modes import Eigenmanifold
from nnm_gym.modes.eigenmanifold import MODES, require_phase
from nnm_gym.physics.stored import require_same_pendulum
from nnm_gym.support.checks import Array, InputError, numbers, one_of, positive
from nnm_gym.support.files import PathLike
from nnm_gym.support.records import as_records, width_of
from nnm_gym.support.spelling import limit_text

_STAGES_OF_HOOKS = {"bootstrap": (BOOTSTRAP,), "swing_up": (START, SWING_UP), "hold": (HOLD,)}
LAWS = ("auto", "phase", "nearest")
_NO_CAP = 1e12  # out of reach, and finite because a limit may be zero
# The departures from the paper that `without` can take back, and the paper's `Design` for each.
DEPARTURES: Mapping[str, Mapping[str, Any]] = {
    "early-start": {"starts_early": False},
    "narrow-tanh": {"tanh_width": 1.0, "tanh_angle": 0.0},
    "high-target": {"target_share": 1.0},
    "early-hold": {"holds_early": False},
    "cap": {"caps": (_NO_CAP, _NO_CAP)},
    "small-swing": {"small_swing_energy": 0.0},
}

# √k_p divided by the fast mode's frequency. For the paper's pendulum, k_p = 151 s⁻².
STABILISER_RATE = 1.25
# For each mode, the largest shoulder torque that the swing-up uses, as a multiple of the elbow's
# limit. More would push the pendulum off the mode harder than the elbow can steer it back.
_SHOULDER_CAP = {1: 3.0, 2: 1.25}
# For each mode, the fraction of E_max up to which `small_swing_torque` may act. It uses torque that
# the paper's law leaves unused, and on mode 2 there is little of that.
_SMALL_SWING_PUMPING = {1: 0.1, 2: 0.0}
LOAD_DECAY_TIME = 5.0  # how slowly "peak_load" decays, in time constants of the slow mode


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
            "early-start", "narrow-tanh", "high-target", "early-hold", "cap" and "small-swing".
        compensate_friction: Whether to estimate the joints' friction and cancel it.
        estimate_state: Whether to use the state estimator. The default is as for `Controller`.

    Attributes:
        manifold: The eigenmanifold, or family of orbits, that the controller follows.
        law: The law with which each episode begins: "phase" or "nearest".
    """

    STAGES = ("Bootstrap", "Start", "SwingUp", "Hold")
    _own_memory = width_of(RECORD)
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
        papers: dict[str, Any] = {}
        for departure in without:
            one_of("departure", departure, DEPARTURES)
            papers |= DEPARTURES[departure]
        self._may_push = "early-start" not in without  # a push would undo the braking to rest
        super().__init__(env, compensate_friction, estimate_state)
        one_of("mode", mode, MODES)
        one_of("law", law, LAWS)
        self._require_both_motors("the NNM controller")
        self.manifold = self._checked_manifold(mode, manifold)
        self._loaded_arrays = [self.manifold.chart.levels]
        design = self._designed(k_p)._replace(**papers)
        self._aims = ByLimit(self._tasks, partial(self._aim, design))
        needed = max(aim.critical for aim in self._aims.laws)
        if law == "phase":
            require_phase(self.manifold, needed, 'law="nearest" needs none')
        self.law = "nearest" if law == "nearest" or self.manifold.phase_energy < needed else "phase"
        fast = self._rates[1]
        self._nearness = fast if self.law == "nearest" else 0.0, 0.0 if law == "phase" else fast
        self._design = design._replace(stray_threshold=self._STRAY_THRESHOLDS[self.law])
        hold = design_hold(self.pendulum, self._feedback_rate)
        self._settings = tuple(map(tuple, (self._c, self._design, hold, self.manifold.chart)))
        self._parts = np.zeros((2, 1, 2))
        self._overridden = [
            name
            for name in _STAGES_OF_HOOKS
            if getattr(type(self), name) is not getattr(NNMController, name)
        ]
        self._before = np.zeros((0, self._own_memory))  # the memory when this step began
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

        The arguments and the result are as for `swing_up`.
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

        The arguments and the result are as for `swing_up`.
        """
        return self._built_in(HOLD, observations, limits)

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        if self._overridden:
            self._before = memory.copy()
        self._parts = self._run(signals.observations, signals.spare, memory, climb.ANY_STAGE)
        self._stages = memory[:, 0].astype(np.intp)
        for name in self._overridden:
            rows = np.isin(self._stages, _STAGES_OF_HOOKS[name])
            torques = self._hook_torques(name, signals, memory[:, self._own_memory :])
            self._parts[0, rows], self._parts[1, rows] = torques[rows], 0
        return self._parts[0]

    def _built_in(self, stage: int, observations: Array, limits: Array) -> Array:
        observations = numbers("observations", observations).reshape(-1, 6)
        n = len(observations)
        limits = numbers("limits", limits, self._limits_for(n).shape)
        memory = self._before.copy() if len(self._before) == n else self._blank_state(n)[0]
        return self._run(observations, limits, memory, stage)[0] / limits

    def _run(self, observations: Array, spare: Array, memory: Array, stage: int) -> Array:
        """Returns the torques, and the part of them that comes from the stabiliser: (2, n, 2)."""
        parts, own = np.zeros((2, len(spare), 2)), as_records(memory, RECORD)
        # Most episodes never need the "nearest" law, which takes a third of the time to compile.
        needs_nearest = self.law == "nearest" or any(own["strayed"].tolist())
        batch = observations, spare, own, parts, stage, self._nearness if needs_nearest else None
        for aim, rows in self._aims.split(len(spare)):
            self._climb((*self._settings, tuple(aim)), rows, *batch)
        return parts

    def _climb(self, *arguments: Any) -> None:
        climb.state_machine(*arguments)

    def _designed(self, k_p: float | None) -> Design:
        mode, (slow, fast) = self.manifold.mode, self._rates
        rate = STABILISER_RATE * fast if k_p is None else positive("k_p", k_p) ** 0.5
        return Design(
            *climb.sampled_gains(rate, self.dt),
            dt=self.dt,
            brake_rate=self._feedback_rate,
            slow_rate=slow,
            shape=tuple(modes.linear_modes(self.pendulum).shapes[mode - 1].tolist()),
            caps=(_SHOULDER_CAP[mode], self._ELBOW_CAP),
            small_swing_energy=_SMALL_SWING_PUMPING[mode] * self.pendulum.max_energy,
            load_decay=np.exp(-slow * self.dt / LOAD_DECAY_TIME),
        )

    def _compile(self) -> None:
        memory = self._blank_state(len(self._motors))[0]
        as_records(memory, RECORD)["strayed"] = 1
        hanging = np.tile([1.0, 0, 1, 0, 0, 0], (len(memory), 1))
        self._run(hanging, self._motors, memory, climb.ANY_STAGE)

    def _aim(self, design: Design, task: Task) -> Aim:
        limit = climb.usable_limit(task.torque_limit, design.caps)
        critical, top = self.manifold.critical_energy(limit), self.pendulum.max_energy
        return Aim(top - design.target_share * (top - critical), critical, min(limit))

    def _warn_of_friction(self) -> None:
        limit = climb.usable_limit(self._motors.min(axis=0), self._design.caps)
        stall = self.manifold.stall_energy(limit, self.pendulum)
        if stall is not None:
            warnings.warn(
                f"friction takes more than motors of {limit_text(limit)} N·m can supply: the "
                f"swing-up on mode {self.manifold.mode} will stall at {stall:.3g} J or sooner, and "
                f"upright needs {self.pendulum.max_energy:.3g} J",
                stacklevel=4,
            )

    def _checked_manifold(self, mode: int, given: Eigenmanifold | PathLike | None) -> Eigenmanifold:
        if given is None:
            return modes.load(mode, self.pendulum)
        manifold = given if isinstance(given, Eigenmanifold) else Eigenmanifold.load(given)
        name = "the eigenmanifold" if manifold is given else str(given)
        require_same_pendulum(name, manifold.pendulum, self.pendulum)
        if manifold.mode != mode:
            raise InputError(f"{name} is of mode {manifold.mode}, but mode {mode} was asked for")
        return manifold
