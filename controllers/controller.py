"""The base class of all controllers. It reads the env's settings and runs the layers."""

from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnm_gym.controllers.parts.continuity import checked_observations, follow_on
from nnm_gym.controllers.parts.estimator import StateEstimator
from nnm_gym.controllers.parts.layer import Layer, Signals
from nnm_gym.controllers.parts.overrides import require_hooks_that_run
from nnm_gym.controllers.parts.stack import LayerStack
from nnm_gym.envs.inspection import tasks_of
from nnm_gym.envs.task import Task
from nnm_gym.estimation.wrappers import is_estimated
from nnm_gym.physics.dynamics import energy
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.linear import linear_modes
from nnm_gym.support.checks import Array, InputError, Unsupported, numbers, one_of
from nnm_gym.support.records import Records

# The state that `predict` returns: the control law's memory, followed by each layer's memory from
# the outermost layer in. Each array has one row for each sub-env.
Memory: TypeAlias = tuple[Array, ...]

# The largest feedback rate times dt. A critically damped loop starts to oscillate at about 0.5.
_MAX_RATE_TIMES_DT = 0.3


class Call(NamedTuple):
    """What a controller keeps of the last call, if its caller does not pass the state back."""

    observations: Array
    torques: Array
    state: Memory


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
    _KNOWS_PENDULUM: ClassVar[bool] = True  # if not, a control loop must not use the model either

    def __init__(self, env: Any, *, estimate_state: bool | None = None) -> None:
        require_hooks_that_run(type(self), self._HOOKS)
        one_of("estimate_state", estimate_state, (True, False, None))
        tasks = tasks_of(env)
        self.pendulum = tasks[0].pendulum
        self.dt = tasks[0].dt
        self._known_rig = tasks[0].rig
        limits = np.array([task.torque_limit for task in tasks])
        # The distinct torque limits, and for each sub-env the index of its limit among them.
        self._limits, self._which = np.unique(limits, axis=0, return_inverse=True)
        # `_model` is used for predictions, and `_c` by the control laws.
        self._model = self._c = self.pendulum.coefficients
        self._rates = linear_modes(self.pendulum).frequencies
        # The feedback rate of the Hold and Bootstrap stages, in 1/s. It is the fast mode's
        # frequency, unless the control step is too long for that.
        self._feedback_rate = min(self._rates[1], _MAX_RATE_TIMES_DT / self.dt)
        self._last_call: Call | None = None
        self._batch_shape: tuple[int, ...] = ()

        self._layers = LayerStack()
        if estimate_state is None:
            estimate_state = not (self._known_rig.is_exact or is_estimated(env))
        self._state_estimator = StateEstimator(tasks[0]) if estimate_state else None
        if self._state_estimator is not None:
            self._layers.add_built_in(self._state_estimator)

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
                is a fraction of the torque limit, from −1 to 1. It is 0 for a passive joint.
        """
        observations = checked_observations(observation)
        self._batch_shape = observations.shape[:-1]
        observations = observations.reshape(-1, 6)
        which = self._which_limits(len(observations))
        limits = self._limits.take(which, axis=0)
        if state is None:
            memory = self._kept_state(observations)
        else:
            memory = self._copy_of(state, len(observations))
        if episode_start is not None:
            _clear(memory, episode_start)

        torques = self._layers.torques(self._law_torques, observations, limits, which, memory)
        actions = _fractions_of(limits, torques)

        self._last_call = None
        if state is None and any(part.size for part in memory):
            kept = tuple(part.copy() for part in memory)
            self._last_call = Call(observations, actions * limits, kept)
        return actions.reshape(*self._batch_shape, 2), memory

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
            layer: The layer. Its name must differ from those of the other layers that you added.
        """
        if not isinstance(layer, Layer):
            raise InputError(f"add_layer takes a controllers.Layer, got {layer!r}")
        self._layers.add_users(layer, place=0 if self._state_estimator is None else 1)
        self._last_call = None

    def layer_memories(self, state: Memory) -> dict[str, Records]:
        """Look up what each layer has stored in a state that `predict` returned.

        Args:
            state: The second result of `predict`.

        Returns:
            For each layer's name, a structured array of shape `(n,)` with that layer's fields. A
                layer of your own hides a built-in one of the same name.
        """
        return self._layers.memories(state[1:])[0]

    @cached_property
    def _memory_size(self) -> int:
        """How many numbers the control law stores for each sub-env."""
        return self.memory_size

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        """The control law, which returns the torques (n, 2) in N·m.

        Each controller of the package overrides this. Here it calls the method of a user's class.
        """
        return self._act(signals.observations, signals.which, memory) * signals.limits

    def _act(self, observations: Array, which: NDArray[np.intp], memory: Array) -> Array:
        """Calls `act`. Subclasses that were written for version 0.2.0 override this instead."""
        actions = self.act(observations, self._limits[which], memory)
        return numbers("what act returns", actions, (len(observations), 2)).clip(-1, 1)

    def _is_made_for(self, task: Task) -> bool:
        """Whether the controller was set up for a task's torque limit and control step."""
        return self.dt == task.dt and self._limits.tolist() == [list(task.torque_limit)]

    def _compile(self) -> None:
        """Run any compiled code that the first few calls of `predict` might not reach."""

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

    def _state_shapes(self, n: int) -> list[tuple[int, int]]:
        return [(n, width) for width in (self._memory_size, *self._layers.widths)]

    def _copy_of(self, state: Memory, n: int) -> Memory:
        """Check the caller's state for n sub-envs, and copy it, so that theirs stays as it is."""
        if isinstance(state, tuple):
            parts = [np.array(part, float, order="C") for part in state]
            if [part.shape for part in parts] == self._state_shapes(n):
                return tuple(parts)
        raise InputError("state must be None, or what predict last returned for this batch")

    def _kept_state(self, observations: Array) -> Memory:
        """The state after the last call, cleared where an observation cannot follow from that."""
        last = self._last_call
        if last is None or last.observations.shape != observations.shape:
            return self._blank_state(len(observations))
        follows = self._follows(last, observations)
        return tuple(np.where(follows[:, None], part, 0.0) for part in last.state)

    def _follows(self, last: Call, observations: Array) -> NDArray[np.bool_]:
        """For each observation, whether it can belong to the episode of the last call."""
        if self._state_estimator is not None:
            return self._state_estimator.follows(observations, last.state[1])
        model = self._model, self.dt, self._rates[0], self._known_rig.is_exact
        return follow_on(*model, last.observations, last.torques, observations)

    def _blank_state(self, n: int) -> Memory:
        return tuple(map(np.zeros, self._state_shapes(n)))

    def _has_passive_friction(self) -> NDArray[np.bool_]:
        """For each distinct limit, whether a joint without a motor has dry friction."""
        return ((self._limits == 0) & (np.array(self.pendulum.friction) > 0)).any(axis=1)

    def _require_both_motors(self, name: str) -> None:
        for joint, limits in zip(("shoulder", "elbow"), self._limits.T, strict=True):
            if not limits.all():
                raise Unsupported(f"{name} needs both motors, but the {joint} joint is passive")


def _clear(memory: Memory, episode_start: ArrayLike) -> None:
    """Zero the rows of the sub-envs whose episodes start."""
    starts = np.asarray(episode_start, bool).ravel()
    if len(starts) != len(memory[0]):
        raise InputError(f"episode_start must have {len(memory[0])} entries, got {len(starts)}")
    if True in starts.tolist():  # several times as fast as `any` for a few sub-envs
        for part in memory:
            part[starts] = 0


@compiled
def _fractions_of(limits: Array, torques: Array) -> NDArray[np.float32]:
    """The actions for these torques, clipped to ±1."""
    actions = np.zeros(limits.shape, np.float32)
    for i in range(len(limits)):
        for joint in range(2):
            if limits[i, joint] > 0:
                fraction = torques[i, joint] * (1 / limits[i, joint])
                actions[i, joint] = np.minimum(np.maximum(fraction, -1.0), 1.0)
    return actions
