"""The base class of all controllers. It reads the env's settings and runs the layers."""

import warnings
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnm_gym.controllers.parts.continuity import checked_observations, follow_on
from nnm_gym.controllers.parts.estimator import StateEstimator
from nnm_gym.controllers.parts.layer import Layer, Signals
from nnm_gym.envs.inspection import tasks_of
from nnm_gym.estimation.wrappers import is_estimated
from nnm_gym.physics.dynamics import energy
from nnm_gym.physics.linear import linear_modes
from nnm_gym.support.checks import Array, InputError, Unsupported, numbers, one_of
from nnm_gym.support.records import Records, as_records, record_type, width_of

# The state that `predict` returns: the control law's memory, followed by each layer's memory from
# the outermost layer in. Each array has one row for each sub-env.
Memory: TypeAlias = tuple[Array, ...]

# The largest feedback rate times dt. A critically damped loop starts to oscillate at about 0.5.
_MAX_RATE_TIMES_DT = 0.3
_ALL_HOOKS = ("act", "swing_up", "bootstrap", "hold")
# A subclass that overrides one of these may call any of its own methods from there.
_ENTRY_POINTS = ("predict", "_act", "_torques")


class Controller:
    """Base class of a policy that reads its env's settings once, and then sees only observations.

    A subclass overrides `act`, and inherits a `predict` that works for single and vector envs.

    Args:
        env: The env to read the settings from.
        estimate_state: Whether to pass the observations through the state estimator first. By
            default this is done if the env's rig is not exact and no wrapper estimates the state
            already.

    Attributes:
        memory_size: How many numbers `act` stores for each episode. Set it on the subclass.
        pendulum: The controller's model of the pendulum.
        dt: The time from one action to the next, in s.
    """

    memory_size = 0
    _HOOKS: ClassVar[tuple[str, ...]] = ("act",)  # the methods that a subclass can override
    _ACTS_WITHOUT_SIGNALS: ClassVar[bool] = True  # whether `_act` alone is the control law

    def __init__(self, env: Any, *, estimate_state: bool | None = None) -> None:
        _require_hooks_that_run(type(self))
        one_of("estimate_state", estimate_state, (True, False, None))
        tasks = tasks_of(env)
        self.pendulum, self.dt, self._known_rig = tasks[0].pendulum, tasks[0].dt, tasks[0].rig
        limits = np.array([task.torque_limit for task in tasks])
        # The distinct torque limits, and for each sub-env the index of its limit among them.
        self._limits, self._which = np.unique(limits, axis=0, return_inverse=True)
        self._inverse_limits = 1 / np.where(self._limits > 0, self._limits, np.inf)
        # `_model` is used for predictions, and `_c` by the control laws.
        self._model = self._c = self.pendulum.coefficients
        self._rates = linear_modes(self.pendulum).frequencies
        # The feedback rate of the Hold and Bootstrap stages, in 1/s. It is the fast mode's
        # frequency, unless the control step is too long for that.
        self._feedback_rate = min(self._rates[1], _MAX_RATE_TIMES_DT / self.dt)
        self._last_call: tuple[Array, Array, Memory] | None = None
        self._batch_shape: tuple[int, ...] = ()

        # Each layer, with the type of its records.
        self._layer_stack: list[tuple[Layer, np.dtype[Any]]] = []
        self._added_layers: set[str] = set()  # names of the user's layers, whose output is checked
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
        """Compute the action for one observation or for a batch, as in Stable-Baselines3.

        If `state` is never passed back, the controller keeps the state itself. It then assumes a
        new episode whenever an observation cannot have followed from the previous one.

        Args:
            observation: One observation of shape `(6,)`, or a batch of shape `(n, 6)`.
            state: The state that the previous call returned, or None.
            episode_start: For each observation, whether it begins an episode. The controller's
                memory is cleared where this is true.
            deterministic: Ignored. It is accepted for compatibility with Stable-Baselines3.

        Returns:
            The action and the state for the next call. The action has shape `(2,)` or `(n, 2)`, and
                is a fraction of the torque limit, from −1 to 1.
        """
        observations = checked_observations(observation)
        self._batch_shape, observations = observations.shape[:-1], observations.reshape(-1, 6)
        which, memory = self._which_limits(len(observations)), self._memory_of(observations, state)
        if episode_start is not None:
            starts = np.asarray(episode_start, bool).ravel()
            if len(starts) != len(which):
                raise InputError(f"episode_start must have {len(which)} entries, got {len(starts)}")
            for part in memory if True in starts.tolist() else ():
                part[starts] = 0
        actions = self._through_layers(observations, which, memory)

        self._last_call = None
        if state is None and any(part.size for part in memory):
            torques = actions * self._limits[which]
            self._last_call = observations, torques, tuple(part.copy() for part in memory)
        return actions.astype(np.float32).reshape(*self._batch_shape, 2), memory

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the controller's random numbers, if it uses any, as in Stable-Baselines3.

        Args:
            seed: The seed, or None for an unpredictable one.
        """

    def act(self, observations: Array, limits: Array, memory: Array) -> ArrayLike:
        """Compute the actions for a batch of observations. A subclass overrides this method.

        Args:
            observations: Shape `(n, 6)`. Each row is cos q1, sin q1, cos q2, sin q2, q̇1 and q̇2.
            limits: The torque limits in N·m, shape `(n, 2)`.
            memory: Shape `(n, memory_size)`. A row is zero when its episode starts. Change it in
                place to remember something.

        Returns:
            The torques as fractions of `limits`, shape `(n, 2)`. They are then clipped to ±1.
        """
        raise NotImplementedError(f"{type(self).__name__} must override act")

    def energy(self, observations: Array) -> Array:
        """Compute the pendulum's mechanical energy according to the controller's model.

        Args:
            observations: Shape `(n, 6)`.

        Returns:
            The energies in J, shape `(n,)`. At rest, the energy is 0 when hanging and
                `pendulum.max_energy` when upright.
        """
        cos1, sin1, cos2, sin2, v1, v2 = observations.T
        return energy(self._model, (cos1, sin1, cos2, sin2), v1, v2)

    def add_layer(self, layer: Layer) -> None:
        """Add a layer around the control law and the existing layers.

        The state estimator stays outermost, because it must see the torque that goes to the motors.

        Args:
            layer: The layer. Its name must differ from those of the controller's other layers.
        """
        if not isinstance(layer, Layer):
            raise InputError(f"add_layer takes a controllers.Layer, got {layer!r}")
        if layer.name in (each.name for each, _ in self._layer_stack):
            raise InputError(f"the controller has a layer named {layer.name!r} already")
        place = int(self._state_estimator is not None)
        self._layer_stack.insert(place, (layer, record_type(layer.fields)))
        self._added_layers.add(layer.name)
        self._last_call = None

    def layer_memories(self, state: Memory) -> dict[str, Records]:
        """Look up what each layer has stored in a state that `predict` returned.

        Args:
            state: The second result of `predict`.

        Returns:
            For each layer's name, a structured array of shape `(n,)` with that layer's fields.
        """
        parts = zip(self._layer_stack, state[1:], strict=True)
        return {layer.name: as_records(part, kind) for (layer, kind), part in parts}

    @cached_property
    def _memory_size(self) -> int:
        """How many numbers the control law stores for each sub-env."""
        return self.memory_size

    def _add_innermost(self, layer: Layer) -> None:
        self._layer_stack.append((layer, record_type(layer.fields)))

    def _through_layers(
        self, observations: Array, which: NDArray[np.intp], memory: Memory
    ) -> Array:
        if not self._layer_stack and self._ACTS_WITHOUT_SIGNALS:
            return self._act(observations, which, memory[0])
        limits, memories = self._limits.take(which, axis=0), self.layer_memories(memory)
        torques = np.zeros(limits.shape)
        signals = Signals(observations, limits, limits.copy(), torques, which, memories)
        for layer, _ in self._layer_stack:
            layer.before(signals, memories[layer.name])
            if layer.name in self._added_layers:
                signals.check(layer.name)
        signals.torques = self._law_torques(signals, memory[0])
        for layer, _ in reversed(self._layer_stack):
            layer.after(signals, memories[layer.name])
            if layer.name in self._added_layers:
                signals.check(layer.name)
        actions = signals.torques * self._inverse_limits.take(which, axis=0)
        return np.minimum(np.maximum(actions, -1.0), 1.0)

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        """Returns the control law's torques (n, 2) in N·m."""
        return self._act(signals.observations, signals.which, memory) * signals.limits

    def _act(self, observations: Array, which: NDArray[np.intp], memory: Array) -> Array:
        """Returns actions (n, 2) in [−1, 1]. The torque limit of row i is `_limits[which[i]]`."""
        actions = self.act(observations, self._limits[which], memory)
        return numbers("what act returns", actions, (len(observations), 2)).clip(-1, 1)

    def _loaded(self) -> list[Array]:
        """Returns arrays from the loaded files, by which a benchmark identifies the controller."""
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

    def _memory_of(self, observations: Array, state: Memory | None) -> Memory:
        n = len(observations)
        shapes = [(n, self._memory_size), *((n, width_of(kind)) for _, kind in self._layer_stack)]
        if state is not None:
            if not isinstance(state, tuple) or list(map(np.shape, state)) != shapes:
                raise InputError("state must be None, or what predict last returned for this batch")
            return tuple([np.array(part, float, order="C") for part in state])
        if self._last_call is None or self._last_call[0].shape != observations.shape:
            return tuple(map(np.zeros, shapes))
        before, torques, memory = self._last_call
        if (estimator := self._state_estimator) is not None:
            follows = estimator.follows(observations, self.layer_memories(memory)[estimator.name])
        else:
            model = self._model, self.dt, self._rates[0], self._known_rig.is_exact
            follows = follow_on(*model, before, torques, observations)
        return tuple(np.where(follows[:, None], part, 0.0) for part in memory)

    def _has_passive_friction(self) -> NDArray[np.bool_]:
        """For each distinct limit, whether a joint without a motor has dry friction."""
        return ((self._limits == 0) & (np.array(self.pendulum.friction) > 0)).any(axis=1)

    def _require_both_motors(self, name: str) -> None:
        for joint, limits in zip(("shoulder", "elbow"), self._limits.T, strict=True):
            if not limits.all():
                raise Unsupported(f"{name} needs both motors, but the {joint} joint is passive")


def overridden(kind: type) -> set[str]:
    """Returns the names of the methods that a controller class defines outside this package."""
    own = [each for each in kind.__mro__ if not each.__module__.startswith("nnm_gym.controllers")]
    return {name for each in own[:-1] for name, value in vars(each).items() if callable(value)}


def _require_hooks_that_run(kind: type[Controller]) -> None:
    """Refuse a subclass whose overrides would never be called.

    A subclass that overrides any method that is called passes, since it may call the rest itself.
    """
    own, hooks = overridden(kind), kind._HOOKS
    if "act" in own and "act" not in hooks and own.intersection(hooks) and "predict" not in own:
        warnings.warn(f"predict never calls {kind.__name__}.act", stacklevel=2)
    if (idle := own.intersection(_ALL_HOOKS)) and not own.intersection((*hooks, *_ENTRY_POINTS)):
        instead = f"override {' or '.join(hooks)}" if hooks else "subclass SwingUpController"
        raise InputError(
            f"{kind.__name__}.{min(idle)} would never be called; {instead}, or use add_layer"
        )
