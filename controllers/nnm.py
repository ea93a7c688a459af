"""The controller of Sachtler et al.: climb a nonlinear normal mode until it passes by upright."""

import inspect
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnm_gym import modes
from nnm_gym.controllers.base import StagedController, overridden
from nnm_gym.controllers.parts.bootstrap import bootstrap_torque
from nnm_gym.controllers.parts.climb import (
    Design,
    eased,
    energy_torque,
    is_losing,
    mode_state,
    only_sways,
    sampled_gains,
    small_swing_torque,
    stabiliser_torque,
)
from nnm_gym.controllers.parts.hold import can_hold, design_hold, hold_torque
from nnm_gym.controllers.parts.laws import (
    energy_of,
    error,
    forecast,
    load,
    put,
    saturate,
    size_of,
    state_of,
    times,
)
from nnm_gym.controllers.parts.layer import Signals
from nnm_gym.modes import Eigenmanifold
from nnm_gym.modes.chart import Chart
from nnm_gym.modes.eigenmanifold import MODES
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.physics.stored import require_same_pendulum
from nnm_gym.support.checks import Array, InputError, Unsupported, numbers, one_of, positive
from nnm_gym.support.files import PathLike
from nnm_gym.support.records import Records, as_records, record_type, width_of
from nnm_gym.support.spelling import limit_text

BOOTSTRAP, START, SWING_UP, HOLD = range(4)
# Beside its stage, a sub-env remembers the stabiliser's recent peak over the limit, and whether the
# climb has strayed from the mode.
_RECORD = record_type({"stage": (), "strain": (), "trouble": ()})
_ANY_STAGE = -1
_STAGES_OF_HOOKS = {"bootstrap": (BOOTSTRAP,), "swing_up": (START, SWING_UP), "hold": (HOLD,)}
LAWS = ("auto", "phase", "nearest")

_STABILISER_RATE = 1.25  # √k_p over the fast mode's frequency: k_p = 151 s⁻² for the paper's
_LEAD_STEPS = 4  # RK4 steps over half a control step
_START_GAIN = 0.01  # the paper's β
_TANH_WIDTH = 0.03  # rad; times the weaker limit, the energy error at which pumping eases off
_TARGET_SHARE = 0.1  # E_des lies this far along the way from E_max down to E_crit
# By mode, the most shoulder torque that the climb uses, over the elbow's limit. More would push the
# pendulum off the mode harder than the elbow can steer it back.
_SHOULDER_CAP = {1: 3.0, 2: 1.25}

# By mode, the share of E_max up to which the idle torque is used. On mode 2, little is idle.
_FREE_SWING = {1: 0.1, 2: 0.0}
_STRAIN_TIME = 5.0  # time constants of the slow mode, in which the strain fades

_AT_REST = 1e-14  # of E_max: below this q̇ gives the pumping no direction
_SMALL_SWING = 0.03  # of E_max: the motion is near linear, and any can be steered onto the mode
_ON_MODE = 0.01  # rad; times the weaker limit, a deviation small enough to climb on from
_OFF_MODE = 0.05  # of E_max: a deviation at which the attempt has failed


def next_stage(stage: int, share: float, off_mode: float, weaker: float) -> int:
    """The transitions outside Hold. The energy, the deviation and the work that the weaker motor
    does in a radian all come as shares of E_max."""
    if stage == SWING_UP and share > 2 * _SMALL_SWING and off_mode > max(_OFF_MODE, weaker):
        return BOOTSTRAP
    if stage in (BOOTSTRAP, HOLD) and share > _SMALL_SWING and off_mode > _ON_MODE * weaker:
        return BOOTSTRAP
    return START if share < _AT_REST else SWING_UP


@compiled
def _control(
    c: Coefficients,
    chart: Chart,
    design: Design,
    limits: Array,
    motors: Array,
    targets: Array,
    observations: Array,
    memory: Records,
    forced: int,
) -> tuple[Array, Array]:
    """The torques (n, 2), and the stabiliser's share of them.

    `limits` are what friction leaves. `motors` (n,) is the weaker limit without that: friction
    makes a sound climb stray by more, not less. `forced` is the stage to take, or _ANY_STAGE.
    """
    torques, stabilisers = np.zeros((len(limits), 2)), np.zeros((len(limits), 2))
    for i in range(len(limits)):
        x, limit, own = state_of(observations[i]), limits[i], memory[i]
        before, is_free = int(own.stage), forced == _ANY_STAGE
        if can_hold(c, design.hold, x, limit, before == HOLD) if is_free else forced == HOLD:
            own.stage = HOLD
            put(torques[i], hold_torque(c, design.hold, x, limit))
            continue

        # A torque is held for a whole step, so it is computed for the middle of that step.
        ahead = forecast(c, x, np.zeros(2), design.dt / 2, _LEAD_STEPS)
        mass, energy, top = mass_matrix(c, ahead[1]), energy_of(c, x), chart.max_energy
        nearness = design.nearness[int(own.trouble)]
        deviation = error(ahead, mode_state(c, chart, nearness, energy, ahead))
        off_mode, weaker = size_of(mass, deviation, design.slow_rate), min(limit[0], limit[1])
        stage = next_stage(before, energy / top, off_mode / top, weaker / top)
        own.stage = stage = stage if is_free or (forced, stage) == (SWING_UP, START) else forced
        if before == SWING_UP and is_losing(c, design, energy / top, off_mode, motors[i]):
            own.trouble = 1
        if stage == BOOTSTRAP:
            put(torques[i], bootstrap_torque(c, x, design.brake_rate))
        elif stage == START:
            put(torques[i], _START_GAIN * times(mass, design.shape))
        elif only_sways(c, design, energy, off_mode, weaker):
            put(torques[i], small_swing_torque(mass, design.shape, ahead[2:], energy, limit))
        else:
            wanted = stabiliser_torque(mass, deviation, design.k_p, design.k_d)
            lack, width = targets[i] - energy, design.tanh_width * weaker
            pumping = energy_torque(mass, ahead[2:], lack, width, design.dt, wanted, limit)
            if nearness > 0:
                own.strain = max(design.fading * own.strain, load(wanted, limit))
                pumping *= eased(own.strain)
            put(stabilisers[i], saturate(mass, wanted, limit))
            put(torques[i], stabilisers[i] + pumping)
    return torques, stabilisers


def _is_a_hook(controller: Any, name: str) -> bool:
    """A subclass with its own `predict` may have a helper of this name, with other arguments."""
    own = overridden(type(controller))
    if name in own and "predict" in own:
        try:
            inspect.signature(getattr(controller, name)).bind("observations", "limits", "memory")
        except TypeError:
            return False
    return name in own


class NNMController(StagedController):
    """Bootstrap → Start → SwingUp → Hold, and back to Bootstrap after a failure or a knock.

    A subclass may override `bootstrap`, `swing_up` or `hold` to change the torque of one stage. The
    transitions stay, and `super()` gives the built-in law. They share `memory_size` numbers.

    Args:
        env: the env to read the settings from.
        mode: 1 or 2.
        manifold: an `Eigenmanifold` or its file, in place of `modes.load(mode, pendulum)`.
        k_p: the stabiliser's gain in 1/s², in place of the rule for it.
        law: which state of the mode it steers for. "phase" is the paper's, of the same
            atan2(q̇1, q1). "nearest" needs no phase. "auto" is the paper's wherever that is valid,
            until the climb strays from the mode.
        compensate_friction: whether to learn the joints' friction and cancel it.
        estimate_state: as for `Controller`.

    Attributes:
        manifold: the eigenmanifold that it climbs.
        law: "phase" or "nearest", with which an episode begins.
    """

    STAGES = ("Bootstrap", "Start", "SwingUp", "Hold")
    _HOOKS = tuple(_STAGES_OF_HOOKS)
    _TROUBLE: Mapping[str, float] = {"phase": 0.4, "nearest": 0.4}  # for `is_losing`, by the law
    _ELBOW_CAP = np.inf  # over the shoulder's limit; pumping along M·q̇ never overuses the elbow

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
            free_energy=_FREE_SWING[mode] * top,
            fading=np.exp(-slow * self.dt / _STRAIN_TIME),
            trouble=self._TROUBLE[self.law],
            hold=design_hold(self.pendulum, self._feedback_rate),
            nearness=(fast * (self.law == "nearest"), fast * (law != "phase")),
        )
        self._parts = np.zeros((1, 2)), np.zeros((1, 2))
        self._own_stages = [name for name in self._HOOKS if _is_a_hook(self, name)]
        self._before: Array = np.zeros((0, width_of(_RECORD)))  # the records when this step began
        if self.pendulum != self.pendulum.frictionless():
            self._warn_of_friction()

    @property
    def torque_parts(self) -> dict[str, Array]:
        """The last torque's "stabiliser" and "energy" parts in N·m. Both are 0 outside SwingUp."""
        torques, stabilisers = self._parts
        pumping = (torques - stabilisers) * (self._stages == SWING_UP)[:, None]
        shape = *self._batch_shape, 2
        return {"stabiliser": stabilisers.reshape(shape), "energy": pumping.reshape(shape)}

    def bootstrap(self, observations: Array, limits: Array, memory: Array) -> ArrayLike:
        """Brake, until the swing is small enough to begin from. The arguments and the result are
        those of `SwingUpController.swing_up`. An override is called in every step, for the whole
        batch, and counts for the sub-envs that are in its stage."""
        return self._built_in(BOOTSTRAP, observations, limits)

    def swing_up(self, observations: Array, limits: Array, memory: Array) -> ArrayLike:
        """The same for Start and SwingUp: steer onto the mode, and pump energy along it."""
        return self._built_in(SWING_UP, observations, limits)

    def hold(self, observations: Array, limits: Array, memory: Array) -> ArrayLike:
        """The same for Hold: a PD law with gravity compensation."""
        return self._built_in(HOLD, observations, limits)

    @cached_property
    def _memory_size(self) -> int:  # type: ignore[override]
        return width_of(_RECORD) + self.memory_size

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        own, self._before = as_records(memory, _RECORD), memory.copy()
        batch = signals.observations, signals.which, signals.spare, own
        torques, stabilisers = self._parts = self._stage_torques(*batch, _ANY_STAGE)
        self._stages = memory[:, 0].astype(np.intp)
        for name in self._own_stages:
            rows = np.isin(self._stages, _STAGES_OF_HOOKS[name])
            users = memory[:, width_of(_RECORD) :]
            torques[rows], stabilisers[rows] = self._hook_torques(name, signals, users)[rows], 0
        return torques

    def _built_in(self, stage: int, observations: Array, limits: Array) -> Array:
        observations = numbers("observations", observations).reshape(-1, 6)
        n, limits = len(observations), numbers("limits", limits, (len(observations), 2))
        rows = self._before.copy() if len(self._before) == n else np.zeros((n, width_of(_RECORD)))
        batch = observations, self._which_limits(n), limits, as_records(rows, _RECORD)
        return self._stage_torques(*batch, stage)[0] / limits

    def _stage_torques(
        self, observations: Array, which: NDArray[np.intp], spare: Array, own: Records, forced: int
    ) -> tuple[Array, Array]:
        chart, limits, targets = self.manifold.chart, self._usable(spare), self._targets[which]
        batch = limits, self._weaker[which], targets, observations, own
        return _control(self._c, chart, self._design, *batch, forced)

    def _usable(self, limits: Array) -> Array:
        return np.minimum(limits, limits[:, ::-1] * self._caps)

    def _loaded(self) -> list[Array]:
        return [self.manifold.chart.levels]

    def _warn_of_friction(self) -> None:
        limit = self._usable(self._limits).min(axis=0)
        stall = self.manifold.stall_energy(limit, self.pendulum)
        if stall is not None:
            warnings.warn(
                f"friction takes more than motors of {limit_text(limit)} N·m can make up on mode "
                f"{self.manifold.mode} at {stall:.3g} J, of the {self.pendulum.max_energy:.3g} J "
                "needed: the swing-up will stall there or sooner",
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
