"""`WeakDoublePendulum-v0` in JAX. The equations and the task are those of the other envs."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nnm_gym.envs import task
from nnm_gym.envs.task import Task
from nnm_gym.physics.dynamics import Trig, acceleration_with_friction, dry_friction, quantised, turn
from nnm_gym.physics.integrator import moved
from nnm_gym.physics.parameters import as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, Coefficients, coefficients_of, peak_gravity
from nnm_gym.support.checks import InputError, one_of, whole

_RK4 = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))  # each stage's node and weight
_FIRST_READING, _READING, _TORQUE = range(1, 4)  # folded into the key, one for each kind of noise


class _Replaceable:
    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields replaced. It also works inside `jax.jit`.

        Args:
            **changes: New values by field name. They are converted to arrays, and may be traced.
                `pendulum` also takes a `Pendulum`, a dict of its fields or a file's path.

        Returns:
            The changed copy.
        """
        return dataclasses.replace(self, **{k: _as_arrays(k, v) for k, v in changes.items()})  # type: ignore[type-var]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PendulumParams(_Replaceable):
    """The fields of a `Pendulum` as JAX arrays. Their values are not checked.

    `gravity` is a scalar. Every other field has shape `(2,)`, as (shoulder, elbow).

    Attributes:
        mass: The mass of each link, in kg.
        length: The length of each link, in m.
        com: The distance from each link's joint to its centre of mass, in m.
        inertia: The moment of inertia of each link about its centre of mass, in kg·m².
        damping: The viscous friction of each joint, in N·m·s/rad.
        friction: The dry friction of each joint, in N·m.
        gravity: The gravitational acceleration, in m/s².
        armature: The rotor inertia at each joint, in kg·m².
    """

    mass: Array
    length: Array
    com: Array
    inertia: Array
    damping: Array
    friction: Array
    gravity: Array
    armature: Array

    @property
    def coefficients(self) -> Coefficients:
        """The combinations of parameters in the equations of motion.

        A fit to recorded motion can identify only these combinations, and the dry friction.
        """
        return coefficients_of(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(_Replaceable):
    """The env's parameters that can be batched and differentiated.

    Attributes:
        torque_limit: The limit in N·m, as a scalar or of shape `(2,)` for (shoulder, elbow).
        pendulum: The physical parameters.
    """

    torque_limit: Array
    pendulum: PendulumParams


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Signals:
    """A rig's state between two steps. It acts as in the other envs, but draws other numbers."""

    measured: Array  # the last measured angles and speeds
    torques: Array  # those that are still on their way to the motors, oldest first
    offset: Array  # rad that wrapping has removed, so that an angle is rounded as if unwrapped


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State(_Replaceable):
    """The state of one episode.

    Attributes:
        x: The true `[q1, q2, q̇1, q̇2]`, in rad and rad/s. Each step wraps the angles, because
            large angles would lose precision in float32.
        tally: Three integer counters: the steps taken, the length of the current stay upright in
            steps, and the steps since the pendulum first settled.
        rig: The rig's last measurements and delayed torques, or None if the rig is exact.
    """

    x: Array
    tally: Array
    rig: Signals | None = None

    @property
    def time(self) -> Array:
        """The number of steps taken in this episode."""
        return self.tally[..., 0]


def _as_arrays(name: str, value: Any) -> Any:
    """Convert the value of the field `name` to JAX arrays."""
    if name == "rig":
        return value
    if name != "pendulum":
        return jnp.asarray(value, jnp.int32 if name == "tally" else float)
    if isinstance(value, PendulumParams):
        return value
    fields = dataclasses.asdict(as_pendulum(value))
    return PendulumParams(**{key: _as_arrays(key, each) for key, each in fields.items()})


@dataclass(frozen=True)
class FunctionalEnv:
    """The environment as pure JAX functions. Create one with `make`.

    It holds the settings that are fixed when the functions are traced. The torque limit and the
    pendulum are passed to each call in `Params`.

    Attributes:
        observation_space: The Gymnasium space of `[cos q1, sin q1, cos q2, sin q2, q̇1, q̇2]`.
        action_space: The Gymnasium space of the two torques, as fractions of their limits.
    """

    _task: Task
    _has_default_time_limit: bool
    _max_episode_steps: int | None

    observation_space = property(lambda self: task.observation_space())
    action_space = property(lambda self: task.action_space())

    @property
    def dt(self) -> float:
        """The time from one action to the next, in s."""
        return self._task.dt

    def max_steps(self, params: Params) -> Array:
        """Return the length of an episode.

        Args:
            params: The torque limit and the pendulum. They determine the time limit, unless `make`
                was given one.

        Returns:
            The number of steps, as an integer scalar.
        """
        steps = jnp.asarray(min(self._task.max_steps, np.iinfo(np.int32).max))
        if self._has_default_time_limit:
            peak = peak_gravity(params.pendulum.coefficients)
            seconds = task.default_time_limit(
                peak / jnp.max(params.torque_limit), self._task.start, jnp.maximum
            )
            slack = 1e-12 + 4 * np.finfo(seconds.dtype).eps  # a whole number must not round up
            steps = jnp.ceil(seconds / self.dt * (1 - slack)).astype(int)
        return jnp.minimum(steps, self._max_episode_steps or steps)

    @partial(jax.jit, static_argnums=0)
    def reset(
        self, key: Array, params: Params, start: ArrayLike | None = None
    ) -> tuple[Array, State]:
        """Start an episode.

        Args:
            key: The random key for the initial state and the rig's noise.
            params: The torque limit and the pendulum.
            start: An initial state `[q1, q2, q̇1, q̇2]`, in rad and rad/s, to use instead of a
                random one.

        Returns:
            The first observation, of shape `(6,)`, and the `State`.
        """
        x: Any
        if start is None:
            x = self._task.starts(jax.random.uniform(key, (4,), minval=-1))  # type: ignore[arg-type]
        else:
            x = _of_shape("start", start, 4)
        signals = None
        if not self._task.rig.is_exact:
            queued = self._task.rig.split_delay(self._task.frame_skip)[0] + 1
            offset = jnp.zeros(2, x.dtype)
            measured = self._measure(jax.random.fold_in(key, _FIRST_READING), x, offset, None)
            signals = Signals(measured, jnp.zeros((queued, 2), x.dtype), offset)
        state = self._assess(params, x, task.BEFORE_START, signals)[2]
        return observe(state), state

    @partial(jax.jit, static_argnums=0)
    def step(
        self, key: Array, state: State, action: ArrayLike, params: Params
    ) -> tuple[Array, State, Array, Array, Array, dict[str, Array]]:
        """Apply one action, and start a new episode if this one ends.

        Args:
            key: The random key for the rig's noise and for a new episode. Use a new key in each
                step.
            state: The state from `reset` or from the previous step.
            action: The torques as fractions of their limits, of shape `(2,)`. They are clipped to
                `[−1, 1]`.
            params: The torque limit and the pendulum.

        Returns:
            The tuple `(observation, state, reward, terminated, truncated, info)`. When an episode
                ends, the observation and the state belong to the new episode, but `info` still
                describes this step. It has the Gymnasium env's keys and two more.
                "final_observation" is the observation before any reset. "non_finite" is true where
                the other envs would raise an error; the episode then continues with NaN until its
                end.
        """
        action = _of_shape("action", action, 2)
        clipped = jnp.where(jnp.abs(action) <= 1, action, jnp.sign(action))  # gradient 1 at ±1
        # Pass a non-finite action on to the state. A literal NaN here would trigger debug_nans.
        torque = jnp.where(jnp.isfinite(action), clipped, action) * params.torque_limit
        x, signals = self._move(key, state, torque, params)
        energy, reward, state = self._assess(params, x, tuple(state.tally), signals)
        last = observe(state)
        truncated = state.time >= self.max_steps(params)
        info = self._task.info(energy, tuple(state.tally), jnp.where)
        info |= {"final_observation": last, "non_finite": ~(jnp.abs(x).sum() <= task.MAX_VALUE)}
        fresh = self.reset(key, params)
        observation, state = jax.tree.map(partial(jnp.where, truncated), fresh, (last, state))
        return observation, state, reward, jnp.zeros((), bool), truncated, info

    def _move(self, key: Array, state: State, torque: Array, params: Params) -> tuple[Array, Any]:
        """Return the next `x`, and the rig's next signals."""
        x, signals, steps, rig = state.x, state.rig, self._task.frame_skip, self._task.rig
        if signals is not None:
            draws = jax.random.normal(jax.random.fold_in(key, _TORQUE), (2,), torque.dtype)
            noise = draws * (rig.torque_noise * (params.torque_limit > 0))
            torques = jnp.vstack([signals.torques, torque + noise])  # the first two act now
            if rest := rig.split_delay(steps)[1]:
                x = _advance(params.pendulum, x, torques[0], rest)
            torque, steps = torques[1], steps - rest
        x = _advance(params.pendulum, x, torque, steps)
        whole_turns = 2 * jnp.pi * jnp.round(x[:2] / (2 * jnp.pi))
        x = jnp.concatenate([x[:2] - whole_turns, x[2:]])
        if signals is None:
            return x, None
        offset = (signals.offset + whole_turns) % (rig.angle_step or 2 * jnp.pi)
        last = signals.measured[:2] - whole_turns
        measured = self._measure(jax.random.fold_in(key, _READING), x, offset, last)
        return x, Signals(measured, torques[1:], offset)

    def _measure(self, key: Array, x: Array, offset: Array, last: Array | None) -> Array:
        rig, draws = self._task.rig, jax.random.normal(key, (4,), x.dtype)
        angles, speeds = x[:2] + draws[:2] * rig.angle_noise, x[2:]
        if rig.angle_step:
            angles = quantised(angles + offset, rig.angle_step) - offset
        if rig.speeds == "differenced":
            speeds = (angles - (angles if last is None else last)) / self.dt
        return jnp.concatenate([angles, speeds + draws[2:] * rig.speed_noise])

    def _assess(
        self, params: Params, x: Any, tally: Any, signals: Any
    ) -> tuple[Array, Array, State]:
        trig, c, dense = _trig(x), params.pendulum.coefficients, self._task.reward == "dense"
        energy, reward, tally = task.judge(c, dense, tally, trig, x[2], x[3])
        return energy, jnp.asarray(reward, x.dtype), State(x, jnp.array(tally, jnp.int32), signals)


def observe(state: State) -> Array:
    x = state.x if state.rig is None else state.rig.measured
    return jnp.array([*_trig(x), x[2], x[3]])


def make(*, max_episode_steps: int | None = None, **settings: Any) -> tuple[FunctionalEnv, Params]:
    """Create the functional env and its default parameters.

    Args:
        max_episode_steps: If given, episodes are truncated after this many steps, unless the time
            limit comes first.
        **settings: The Gymnasium env's arguments, except those for rendering: `torque_limit`,
            `frame_skip`, `time_limit`, `start`, `reset_noise_scale`, `reward`, `pendulum` and
            `rig`.

    Returns:
        The env, and the `Params` that hold the given torque limit and pendulum.
    """
    if settings.pop("render_mode", None) is not None:
        raise InputError("the functional env cannot render; give its state.x to a Gymnasium env")
    for name in settings:
        one_of("argument", name, [field.name for field in dataclasses.fields(Task)])
    checked = task.make_task(**settings)
    most = None if max_episode_steps is None else whole("max_episode_steps", max_episode_steps)
    env = FunctionalEnv(checked, settings.get("time_limit") is None, most)
    limit = _as_arrays("torque_limit", checked.torque_limit)
    return env, Params(limit, _as_arrays("pendulum", checked.pendulum))


def _of_shape(name: str, value: ArrayLike, size: int) -> Array:
    array = jnp.asarray(value, float)
    if array.shape != (size,):
        raise InputError(f"{name} must have shape ({size},), got {array.shape}; use jax.vmap")
    return array


def _trig(x: Array) -> Trig:
    return jnp.cos(x[0]), jnp.sin(x[0]), jnp.cos(x[1]), jnp.sin(x[1])


@partial(jax.checkpoint, static_argnums=3)  # gradients store 1 state per action, not 80
def _advance(pendulum: Any, x: Array, torque: Array, steps: int) -> Array:
    """Take `steps` RK4 steps as MuJoCo does, updating sines and cosines as in `physics.lanes`."""
    c, dry = pendulum.coefficients, dry_friction(pendulum)

    def turned(trig: Trig, by1: Array, by2: Array) -> Trig:
        return turn(*trig[:2], by1) + turn(*trig[2:], by2)

    def step(index: int, carry: Any) -> Any:
        trig, now = carry  # `now`: the change in the angles during this action, and the speeds

        def stage(slopes: Any, factors: Array) -> Any:
            (last, total), (node, weight) = slopes, factors
            v1, v2 = moved(now, node, last)[2:]
            there = turned(trig, node * last[0], node * last[1])
            slope = v1, v2, *acceleration_with_friction(c, dry, there, v1, v2, torque[0], torque[1])
            return (slope, moved(total, weight, slope)), None

        # If unrolled, XLA recomputes the early stages for each output and is 4 times slower.
        (_, total), _ = jax.lax.scan(stage, ((zero,) * 4,) * 2, TIMESTEP * jnp.array(_RK4))
        return turned(trig, total[0], total[1]), moved(now, 1.0, total)

    zero = jnp.zeros_like(x[0])
    by1, by2, v1, v2 = jax.lax.fori_loop(0, steps, step, (_trig(x), (zero, zero, x[2], x[3])))[1]
    return jnp.array([x[0] + by1, x[1] + by2, v1, v2])
