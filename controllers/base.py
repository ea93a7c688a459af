"""What every controller shares: reading an env's settings, its layers, and `predict`."""

import warnings
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnm_gym.controllers.parts import catch
from nnm_gym.controllers.parts.continuity import checked_observations, follow_on
from nnm_gym.controllers.parts.estimator import StateEstimator
from nnm_gym.controllers.parts.friction import FrictionLayer
from nnm_gym.controllers.parts.layer import Layer, Signals
from nnm_gym.envs.inspection import tasks_of
from nnm_gym.estimation.wrappers import is_estimated
from nnm_gym.physics.dynamics import energy
from nnm_gym.physics.linear import linear_modes
from nnm_gym.support.checks import Array, InputError, Unsupported, numbers, one_of
from nnm_gym.support.records import Records, as_records, record_type, width_of

# What the law remembers, and then what each layer does, from the outermost in: (n, width) each.
Memory: TypeAlias = tuple[Array, ...]

_FASTEST_FEEDBACK = 0.3  # rate · dt; a critically damped loop rings from about 0.5 on
_ALL_HOOKS = ("act", "swing_up", "bootstrap", "hold")
_ENTRIES = ("predict", "_act", "_torques")  # from which a subclass may call methods of its own


class Controller:
    """A policy that reads its env's settings once, and after that sees only observations.

    A subclass overrides `act`, and gets `predict` for single and vector envs.

    Args:
        env: the env to read the settings from.
        estimate_state: whether the law sees the state estimator's observations. By default it does
            if the env's rig is not exact, and no wrapper estimates the state already.

    Attributes:
        memory_size: how many numbers `act` remembers of each episode.
        pendulum: the model that it believes in.
        dt: s from one action to the next.
    """

    memory_size = 0
    _HOOKS: ClassVar[tuple[str, ...]] = ("act",)  # the methods that it calls of a subclass

    def __init__(self, env: Any, *, estimate_state: bool | None = None) -> None:
        _require_hooks_that_run(type(self))
        one_of("estimate_state", estimate_state, (True, False, None))
        tasks = tasks_of(env)
        self.pendulum, self.dt, self._known_rig = tasks[0].pendulum, tasks[0].dt, tasks[0].rig
        limits = np.array([task.torque_limit for task in tasks])
        # The distinct torque limits, and for each sub-env which of them it has.
        self._limits, self._which = np.unique(limits, axis=0, return_inverse=True)
        self._inverse_limits = 1 / np.where(self._limits > 0, self._limits, np.inf)
        self._model = self._c = self.pendulum.coefficients  # to forecast by, and for the laws
        self._rates = linear_modes(self.pendulum).frequencies
        # 1/s, of the hold and the bootstrap: the fast mode's, unless the steps are too long for it.
        self._feedback_rate = min(self._rates[1], _FASTEST_FEEDBACK / self.dt)
        self._kept: tuple[Array, Array, Memory] | None = None
        self._batch_shape: tuple[int, ...] = ()

        # Each layer, with the type of its records.
        self._layer_stack: list[tuple[Layer, np.dtype[Any]]] = []
        self._added_layers: set[str] = set()  # the names of the user's, whose work is checked
        if estimate_state is None:
            estimate_state = not (self._known_rig.is_exact or is_estimated(env))
        self._state_estimator = StateEstimator(tasks[0]) if estimate_state else None
        if self._state_estimator is not None:
            self._add_innermost(self._state_estimator)

    def predict(
        self,
        observation: ArrayLike,
        state: Memory | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.float32], Memory]:
        """The action for one observation (6,) or a batch (n, 6), and the state for the next call.

        If `state` is never passed back, the controller keeps its own, and starts afresh whenever an
        observation does not follow from the one before.
        """
        observations = checked_observations(observation)
        self._batch_shape, observations = observations.shape[:-1], observations.reshape(-1, 6)
        which, memory = self._which_limits(len(observations)), self._recall(observations, state)
        if episode_start is not None:
            starts = np.asarray(episode_start, bool).ravel()
            if len(starts) != len(which):
                raise InputError(f"episode_start must have {len(which)} entries, got {len(starts)}")
            for part in memory if True in starts.tolist() else ():
                part[starts] = 0
        actions = self._through_layers(observations, which, memory)

        self._kept = None
        if state is None and any(part.size for part in memory):
            torques = actions * self._limits[which]
            self._kept = observations, torques, tuple(part.copy() for part in memory)
        return actions.astype(np.float32).reshape(*self._batch_shape, 2), memory

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed whatever is random in the controller, as on a Stable-Baselines3 model."""

    def act(self, observations: Array, limits: Array, memory: Array) -> ArrayLike:
        """Actions (n, 2), as shares of the `limits` (n, 2) in N·m, for `observations` (n, 6).

        `memory` (n, `memory_size`) is zero when an episode starts, and is changed in place.
        """
        raise NotImplementedError(f"{type(self).__name__} must override act")

    def energy(self, observations: Array) -> Array:
        """The model's energy (n,) in J: 0 hanging at rest, and `pendulum.max_energy` upright."""
        cos1, sin1, cos2, sin2, v1, v2 = observations.T
        return energy(self._model, (cos1, sin1, cos2, sin2), v1, v2)

    def add_layer(self, layer: Layer) -> None:
        """Put a layer around all that the controller has, but inside of its state estimator, which
        must see the torque that goes to the motors."""
        if not isinstance(layer, Layer):
            raise InputError(f"add_layer takes a controllers.Layer, got {layer!r}")
        if layer.name in (each.name for each, _ in self._layer_stack):
            raise InputError(f"the controller has a layer named {layer.name!r} already")
        place = int(self._state_estimator is not None)
        self._layer_stack.insert(place, (layer, record_type(layer.fields)))
        self._added_layers.add(layer.name)
        self._kept = None

    def layer_memories(self, state: Memory) -> dict[str, Records]:
        """What each layer remembers in a `state` of `predict`: by its name, a record a sub-env."""
        parts = zip(self._layer_stack, state[1:], strict=True)
        return {layer.name: as_records(part, kind) for (layer, kind), part in parts}

    @cached_property
    def _memory_size(self) -> int:
        """How many numbers the law remembers."""
        return self.memory_size

    def _add_innermost(self, layer: Layer) -> None:
        self._layer_stack.append((layer, record_type(layer.fields)))

    def _through_layers(
        self, observations: Array, which: NDArray[np.intp], memory: Memory
    ) -> Array:
        if not self._layer_stack and not isinstance(self, StagedController):
            return self._act(observations, which, memory[0])
        limits, memories = self._limits[which], self.layer_memories(memory)
        signals = Signals(observations, limits, limits.copy(), 0 * limits, which, memories)
        for layer, _ in self._layer_stack:
            layer.before(signals, memories[layer.name])
            if layer.name in self._added_layers:
                signals.check(layer.name)
        signals.torques = self._law_torques(signals, memory[0])
        for layer, _ in reversed(self._layer_stack):
            layer.after(signals, memories[layer.name])
            if layer.name in self._added_layers:
                signals.check(layer.name)
        return np.minimum(np.maximum(signals.torques * self._inverse_limits[which], -1), 1)

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        """The torques (n, 2) in N·m."""
        return self._act(signals.observations, signals.which, memory) * signals.limits

    def _act(self, observations: Array, which: NDArray[np.intp], memory: Array) -> Array:
        """Actions (n, 2) in [−1, 1], where row i has `_limits[which[i]]`. By default, `act`'s."""
        actions = self.act(observations, self._limits[which], memory)
        return numbers("what act returns", actions, (len(observations), 2)).clip(-1, 1)

    def _loaded(self) -> list[Array]:
        """Numbers from each file that it runs on, by which a benchmark tells two apart."""
        return []

    def _which_limits(self, n: int) -> NDArray[np.intp]:
        if len(self._limits) == 1:
            return np.zeros(n, np.intp)
        if n != len(self._which):
            raise InputError(
                f"the {len(self._which)} sub-envs differ in torque limit, so predict needs an "
                f"observation for each, got {n}"
            )
        return self._which

    def _recall(self, observations: Array, state: Memory | None) -> Memory:
        n = len(observations)
        shapes = [(n, self._memory_size), *((n, width_of(kind)) for _, kind in self._layer_stack)]
        if state is not None:
            if not isinstance(state, tuple) or list(map(np.shape, state)) != shapes:
                raise InputError("state must be None, or what predict last returned for this batch")
            return tuple([np.array(part, float, order="C") for part in state])
        if self._kept is None or self._kept[0].shape != observations.shape:
            return tuple(map(np.zeros, shapes))
        before, torques, memory = self._kept
        if (estimator := self._state_estimator) is not None:
            follows = estimator.follows(observations, self.layer_memories(memory)[estimator.name])
        else:
            model = self._model, self.dt, self._rates[0], self._known_rig.is_exact
            follows = follow_on(*model, before, torques, observations)
        return tuple(np.where(follows[:, None], part, 0.0) for part in memory)

    def _has_passive_friction(self) -> NDArray[np.bool_]:
        """For each distinct limit, whether the model has dry friction where there is no motor."""
        return ((self._limits == 0) & (np.array(self.pendulum.friction) > 0)).any(axis=1)

    def _require_both_motors(self, name: str) -> None:
        for joint, limits in zip(("shoulder", "elbow"), self._limits.T, strict=True):
            if not limits.all():
                raise Unsupported(f"{name} needs both motors, but the {joint} joint is passive")


class StagedController(Controller):
    """A state machine for the frictionless pendulum, under a layer that cancels friction.

    The first number that its law remembers is the index of its stage.
    """

    STAGES: tuple[str, ...]
    _HOOKS: ClassVar[tuple[str, ...]] = ()
    _memory_size = 1
    _PATIENCE = 0.5  # periods of the slow mode near hanging, after which it is pushed off

    def __init__(
        self, env: Any, *, compensate_friction: bool = True, estimate_state: bool | None = None
    ) -> None:
        super().__init__(env, estimate_state=estimate_state)
        if compensate_friction:
            slow, fast = self._rates
            self._c = self.pendulum.frictionless().coefficients
            patience = self._PATIENCE * 2 * np.pi / slow
            self._add_innermost(FrictionLayer(self._c, self.dt, fast, patience))
        self._stages = np.zeros(1, np.intp)

    @property
    def stage(self) -> Any:
        """The stage that gave the last action: one of `STAGES`, or an array of them for a batch."""
        names = np.array(self.STAGES)[self._stages]
        return names if self._batch_shape else str(names[0])

    def _add_catch(self, limits: Array | None = None) -> catch.CatchLayer:
        """`limits` are what the controller may use of each of the motors' limits, if not all."""
        layer = catch.CatchLayer(self.pendulum, self._c, self._limits, self.dt, limits)
        self._add_innermost(layer)
        return layer

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        torques = self._torques(signals.observations, signals.which, signals.spare, memory)
        self._stages = memory[:, 0].astype(np.intp)
        return torques

    def _torques(
        self, observations: Array, which: NDArray[np.intp], spare: Array, memory: Array
    ) -> Array:
        """Like `_act`, but in N·m and not yet clipped. `spare` is the limits less the friction."""
        raise NotImplementedError

    def _hook_torques(self, name: str, signals: Signals, memory: Array) -> Array:
        """From a method like `swing_up`. They are clipped to what is spare, or with friction a law
        would brake harder than it can pump."""
        actions = getattr(self, name)(signals.observations, signals.spare.copy(), memory)
        shares = numbers(f"what {name} returns", actions, signals.spare.shape)
        return shares.clip(-1, 1) * signals.spare


class SwingUpController(StagedController):
    """A swing-up law of your own, with the LQR catch after it and the friction layer around both.

    A subclass overrides `swing_up`, and may set `memory_size`.

    Args:
        env, estimate_state: as for `Controller`.
        compensate_friction: whether to learn the joints' friction and cancel it.
    """

    STAGES = catch.STAGES
    _HOOKS = ("swing_up",)

    def __init__(
        self, env: Any, *, compensate_friction: bool = True, estimate_state: bool | None = None
    ) -> None:
        super().__init__(
            env, compensate_friction=compensate_friction, estimate_state=estimate_state
        )
        self._add_catch()

    def swing_up(self, observations: Array, limits: Array, memory: Array) -> ArrayLike:
        """As `act`, where `limits` are what friction leaves. It is overruled during the catch."""
        raise NotImplementedError(f"{type(self).__name__} must override swing_up")

    @cached_property
    def _memory_size(self) -> int:  # type: ignore[override]
        return self.memory_size

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        self._stages = catch.stages_in(signals)
        return self._hook_torques("swing_up", signals, memory)


def overridden(kind: type) -> set[str]:
    """The methods that a controller's class has from outside this package."""
    own = [each for each in kind.__mro__ if not each.__module__.startswith("nnm_gym.controllers")]
    return {name for each in own[:-1] for name, value in vars(each).items() if callable(value)}


def _require_hooks_that_run(kind: type[Controller]) -> None:
    """A class that overrides something which does run may call anything of its own from there."""
    own, hooks = overridden(kind), kind._HOOKS
    if "act" in own and "act" not in hooks and own.intersection(hooks) and "predict" not in own:
        warnings.warn(f"predict never calls {kind.__name__}.act", stacklevel=2)
    if (idle := own.intersection(_ALL_HOOKS)) and not own.intersection((*hooks, *_ENTRIES)):
        instead = f"override {' or '.join(hooks)}" if hooks else "subclass SwingUpController"
        raise InputError(
            f"{kind.__name__}.{min(idle)} would never be called; {instead}, or use add_layer"
        )
