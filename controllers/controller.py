"""The base class of all controllers. It reads the env's settings and runs the layers."""

import math
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnm_gym.controllers.laws import clip, error, forecast, forecast_steps, state_of
from nnm_gym.controllers.layers import BUILT_IN, Layer, Signals, check_signals
from nnm_gym.controllers.layers.estimator import StateEstimator
from nnm_gym.envs.inspection import tasks_of
from nnm_gym.envs.task import MAX_VALUE, Task, make_task
from nnm_gym.estimation.wrappers import is_estimated
from nnm_gym.physics.chain import Chain, require_two_links, total_energy
from nnm_gym.physics.dynamics import energy, wrap
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array, InputError, Unsupported, numbers, one_of
from nnm_gym.support.records import Records, as_records, record_type, width_of

# The state that `predict` returns: the control law's memory, followed by each layer's memory from
# the outermost layer in. Each array has one row for each sub-env.
Memory: TypeAlias = tuple[Array, ...]

# The largest feedback rate times dt. A critically damped loop starts to oscillate at about 0.5.
_MAX_RATE_TIMES_DT = 0.3
# How far an observation may be from the model's prediction and still belong to the same episode. It
# bounds the angles in rad, and the speeds divided by the slow mode's frequency. This is far above
# sensor noise, and far below the jump at a reset.
_MAX_JUMP = 0.15
_MAX_JUMP_INEXACT = 0.5  # rad, for inexact sensors, whose speeds lag and so are not compared
_MAX_LENGTH_ERROR = 0.7  # of a (cos, sin) pair; even heavy noise stays under it


class Call(NamedTuple):
    """What a controller keeps of the last call, if its caller does not pass the state back."""

    observations: Array
    torques: Array
    state: Memory


class Controller:
    """Base class of a policy that reads its env's settings once, and then sees only observations.

    A subclass overrides `act`, and inherits a `predict` that works for single and vector envs. The
    shapes below are for two links. On a chain, each link has three observations and one action.

    Args:
        env: The env to read the settings from, or its `task`.
        estimate_state: Whether to pass the observations through the state estimator first. By
            default this is done if the env's rig is not exact and no wrapper estimates the state
            already.

    Attributes:
        memory_size: How many numbers `act` stores for each episode. Set it on the subclass.
        task: The settings that the controller was made for, those of the first sub-env in a batch.
        pendulum: The controller's model of the pendulum.
        dt: The time from one action to the next, in s.
    """

    memory_size = 0
    _own_memory = 0  # numbers that a built-in law stores, in front of those of a subclass
    _KNOWS_PENDULUM: ClassVar[bool] = True  # if not, it is never shown the env's pendulum

    def __init__(self, env: Any, *, estimate_state: bool | None = None) -> None:
        one_of("estimate_state", estimate_state, (True, False, None))
        same = self._KNOWS_PENDULUM
        tasks = [env] if isinstance(env, Task) else tasks_of(env, same_pendulum=same)
        if len({task.torque_limit for task in tasks}) == 1:
            tasks = tasks[:1]  # which then serves a batch of any size
        self._links = links = tasks[0].links
        if estimate_state:
            require_two_links("the state estimator", links)
        if not self._KNOWS_PENDULUM:
            tasks = [make_task(x.torque_limit, x.frame_skip, rig=x.rig, links=links) for x in tasks]
        self._tasks, self._motors = tasks, np.array([task.torque_limit for task in tasks])
        self.task = task = tasks[0]
        self.pendulum, self.dt = task.pendulum, task.dt
        if links == 2:  # `_model` is used for predictions, and `_c` by the control laws
            self._model = self._c = self.pendulum.coefficients
        self._rates = linear_modes(self.pendulum).frequencies
        # The feedback rate of the Hold and Bootstrap stages, in 1/s. It is the fastest mode's
        # frequency, unless the control step is too long for that.
        self._feedback_rate = min(self._rates[-1], _MAX_RATE_TIMES_DT / self.dt)
        self._last_call: Call | None = None
        self._batch_shape: tuple[int, ...] = ()
        self._loaded_arrays: list[Array] = []  # from files; a benchmark identifies it by them

        self._layers: list[tuple[Layer, np.dtype[Any]]] = []  # from the outermost in
        self._widths: list[int] = []  # how many numbers each stores for a sub-env
        if estimate_state is None:
            estimate_state = not (task.rig.is_exact or is_estimated(env))
        self._state_estimator = StateEstimator(task) if estimate_state else None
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
                is a fraction of the torque limit, from −1 to 1. It is 0 for a passive joint.
        """
        observations = _checked(observation, self._links)
        self._batch_shape = observations.shape[:-1]
        observations = observations.reshape(-1, 3 * self._links)
        limits = self._limits_for(len(observations))
        if state is None:
            memory = self._kept_state(observations)
        else:
            memory = self._copy_of(state, len(observations))
        if episode_start is not None:
            _clear(memory, episode_start)

        actions = np.empty(limits.shape, np.float32)
        _as_fractions(self._through_layers(observations, limits, memory), limits, actions)

        self._last_call = None
        if state is None and any(part.size for part in memory):
            kept = tuple(part.copy() for part in memory)
            self._last_call = Call(observations, actions * limits, kept)
        return actions.reshape(*self._batch_shape, self._links), memory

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
        if self._links > 2:
            return total_energy(self.pendulum, chain_states(observations))
        cos1, sin1, cos2, sin2, v1, v2 = observations.T
        return energy(self._model, (cos1, sin1, cos2, sin2), v1, v2)

    def add_layer(self, layer: Layer) -> None:
        """Add a layer around the control law and the existing layers.

        The state estimator stays outermost, because it must see the torque that goes to the motors.

        Args:
            layer: The layer. Its name must differ from those of the others, and from "estimator",
                "friction" and "catch".
        """
        if not isinstance(layer, Layer):
            raise InputError(f"add_layer takes a controllers.Layer, got {layer!r}")
        if layer.name in (*BUILT_IN, *(each.name for each, _ in self._layers)):
            raise InputError(f"there is a layer named {layer.name!r} already; choose another name")
        self._insert(0 if self._state_estimator is None else 1, layer)

    def layer_memories(self, state: Memory) -> dict[str, Records]:
        """Look up what each layer has stored in a state that `predict` returned.

        Args:
            state: The second result of `predict`.

        Returns:
            For each layer's name, a structured array of shape `(n,)` with that layer's fields.
        """
        layers = zip(self._layers, state[1:], strict=True)
        return {layer.name: as_records(rows, record) for (layer, record), rows in layers}

    def _add_innermost(self, layer: Layer) -> None:
        self._insert(len(self._layers), layer)

    def _insert(self, place: int, layer: Layer) -> None:
        record = record_type(layer.fields)
        self._layers.insert(place, (layer, record))
        self._widths.insert(place, width_of(record))
        self._last_call = None

    def _through_layers(self, observations: Array, limits: Array, state: Memory) -> Array:
        """Run each layer's `before`, the law, and each `after`. `state` is changed in place."""
        memories = self.layer_memories(state)
        signals = Signals(observations, limits, limits.copy(), np.zeros(limits.shape), memories)
        for layer, _ in self._layers:
            layer.before(signals, memories[layer.name])
            if layer.name not in BUILT_IN:
                check_signals(signals, layer)
        signals.torques = self._law_torques(signals, state[0])
        for layer, _ in reversed(self._layers):
            layer.after(signals, memories[layer.name])
            if layer.name not in BUILT_IN:
                check_signals(signals, layer)
        return signals.torques

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        """The control law, which returns the torques (n, 2) in N·m. Each baseline overrides it."""
        actions = self.act(signals.observations, signals.limits.copy(), memory)
        shares = numbers("what act returns", actions, signals.limits.shape)
        return shares.clip(-1, 1) * signals.limits

    def _is_made_for(self, task: Task) -> bool:
        """Whether the controller was set up for a task's torque limit and control step."""
        return self.dt == task.dt and self._motors.tolist() == [list(task.torque_limit)]

    def _compile(self) -> None:
        """Run any compiled code that the first few calls of `predict` might not reach."""

    def _limits_for(self, n: int) -> Array:
        if len(self._motors) not in (1, n):
            raise InputError(
                f"the {len(self._motors)} sub-envs differ in torque limit, so predict needs an "
                f"observation for each, got {n}"
            )
        return self._motors.repeat(n // len(self._motors), axis=0)

    def _state_shapes(self, n: int) -> list[tuple[int, int]]:
        return [(n, width) for width in (self._own_memory + self.memory_size, *self._widths)]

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
        if isinstance(self.pendulum, Chain):
            before, now = chain_states(last.observations), chain_states(observations)
            ahead = [
                self.pendulum.step(*each, self.dt)
                for each in zip(before, last.torques, strict=True)
            ]
            angles, speeds = np.hsplit(now - ahead, 2)
            jumps = np.abs([wrap(angles), speeds / self._rates[0]]).max(axis=(0, 2))
            return (before != now).any(axis=1) & (jumps < _MAX_JUMP)
        observed = last.observations, last.torques, observations
        return _follow_on(self._model, self.dt, self._rates[0], self.task.rig.is_exact, *observed)

    def _blank_state(self, n: int) -> Memory:
        return tuple(map(np.zeros, self._state_shapes(n)))

    def _require_both_motors(self, name: str) -> None:
        for joint, limits in zip(("shoulder", "elbow"), self._motors.T, strict=True):
            if not limits.all():
                raise Unsupported(f"{name} needs both motors, but the {joint} joint is passive")


def chain_states(observations: Array) -> Array:
    """The states (n, 2·links) that observations show, with the angles in [−π, π]."""
    pairs = 2 * observations.shape[1] // 3
    angles = np.arctan2(observations[:, 1:pairs:2], observations[:, :pairs:2])
    return np.hstack([angles, observations[:, pairs:]])


def _checked(observation: ArrayLike, links: int) -> Array:
    """Validate one observation or a batch, and return it as a new array."""
    if type(observation) is np.ndarray and observation.dtype == float:
        observations = observation.copy()  # the usual case, in which `numbers` would be slow
    else:
        observations = np.ascontiguousarray(numbers("observation", observation))
    size, shape = 3 * links, observations.shape
    if shape[-1:] != (size,) or len(shape) > 2:
        raise InputError(f"observation must have shape ({size},) or (n, {size}), got {shape}")
    if not _admit(observations.reshape(-1, size)):
        numbers("observation", observation)  # raises if it is not finite
        raise InputError(
            "an observation must begin with cosines and sines; has a wrapper normalised them?"
        )
    return observations


@compiled
def _admit(observations: Array) -> bool:
    """Whether the speeds are finite, and all (cos, sin) pairs have about unit length.

    It also brings the speeds within the observation space, where their powers cannot overflow.
    """
    links = observations.shape[1] // 3
    for i in range(len(observations)):
        for joint in range(links):
            length = math.hypot(observations[i, 2 * joint], observations[i, 2 * joint + 1])
            speed = observations[i, 2 * links + joint]
            if not (abs(length - 1) < _MAX_LENGTH_ERROR and math.isfinite(speed)):
                return False
            observations[i, 2 * links + joint] = clip(speed, MAX_VALUE)
    return True


@compiled
def _follow_on(
    c: Coefficients, dt: float, rate: float, exact: bool, before: Array, torques: Array, now: Array
) -> NDArray[np.bool_]:
    """For each row, whether the observation `now` can follow from `before` under `torques`.

    With `exact` sensors, a repeated observation counts as the start of a new episode.
    """
    follows, steps = np.empty(len(now), np.bool_), forecast_steps(dt)
    for i in range(len(now)):
        old, new = state_of(before, i), state_of(now, i)
        miss = error(new, forecast(c, old, (torques[i, 0], torques[i, 1]), dt, steps))
        angles, speeds = max(abs(miss[0]), abs(miss[1])), max(abs(miss[2]), abs(miss[3])) / rate
        if exact:
            follows[i] = old != new and max(angles, speeds) < _MAX_JUMP
        else:
            follows[i] = angles < _MAX_JUMP_INEXACT
    return follows


def _clear(memory: Memory, episode_start: ArrayLike) -> None:
    """Zero the rows of the sub-envs whose episodes start."""
    starts = np.asarray(episode_start, bool).ravel()
    if len(starts) != len(memory[0]):
        raise InputError(f"episode_start must have {len(memory[0])} entries, got {len(starts)}")
    if True in starts.tolist():  # several times as fast as `any` for a few sub-envs
        for part in memory:
            part[starts] = 0


@compiled
def _as_fractions(torques: Array, limits: Array, actions: NDArray[np.float32]) -> None:
    """Fill in the actions for these torques, clipped to ±1. No motor ever gets a NaN."""
    for i in range(len(limits)):
        for joint in range(limits.shape[1]):
            fraction = torques[i, joint] * (1 / limits[i, joint])
            is_valid = limits[i, joint] > 0 and not math.isnan(fraction)
            actions[i, joint] = clip(fraction, 1.0) if is_valid else 0.0
