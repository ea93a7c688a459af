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

from nnm_gym.envs import functional_rig, task
from nnm_gym.envs.task import Task
from nnm_gym.physics.dry_friction import dry_friction, rough_acceleration
from nnm_gym.physics.dynamics import Trig, turn
from nnm_gym.physics.integrator import moved
from nnm_gym.physics.parameters import as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, Coefficients, coefficients_of, peak_gravity
from nnm_gym.support.checks import InputError, one_of, whole

_RK4 = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))  # each stage's reach and weight


class _Replaceable:
    def replace(self, **changes: Any) -> Self:
        """A copy with other values, which may be traced."""
        return dataclasses.replace(self, **{k: _leaves(k, v) for k, v in changes.items()})  # type: ignore[type-var]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PendulumParams(_Replaceable):
    """The fields of a `Pendulum` as arrays: (2,) each, and () for gravity. Nothing checks them."""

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
        """The combinations that the motion depends on, and so all that a fit can find."""
        return coefficients_of(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(_Replaceable):
    """What may be batched and differentiated. `torque_limit` is (2,), or one number, in N·m."""

    torque_limit: Array
    pendulum: PendulumParams


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State(_Replaceable):
    """Where an episode stands.

    Attributes:
        x: [q1, q2, q̇1, q̇2]. Each step wraps the angles, which would else outgrow float32.
        tally: the steps taken, the length of the stay upright, and the steps since it settled.
        rig: what the rig holds, unless that is exact.
    """

    x: Array
    tally: Array
    rig: functional_rig.Signals | None = None

    @property
    def time(self) -> Array:
        """The steps taken in this episode."""
        return self.tally[..., 0]


def _leaves(name: str, value: Any) -> Any:
    """A field's value as the arrays that it holds."""
    if name == "rig":
        return value
    if name != "pendulum":
        return jnp.asarray(value, jnp.int32 if name == "tally" else float)
    if isinstance(value, PendulumParams):
        return value
    fields = dataclasses.asdict(as_pendulum(value))
    return PendulumParams(**{key: _leaves(key, each) for key, each in fields.items()})


@dataclass(frozen=True)
class FunctionalEnv:
    """What is fixed when the functions are traced. The motors and the pendulum come in `Params`."""

    _task: Task
    _default_time: bool
    _most_steps: int | None

    observation_space = property(lambda self: task.observation_space())
    action_space = property(lambda self: task.action_space())

    @property
    def dt(self) -> float:
        """The time from one action to the next, s."""
        return self._task.dt

    def max_steps(self, params: Params) -> Array:
        """The length of an episode. A default time limit follows `params`."""
        steps = jnp.asarray(min(self._task.max_steps, np.iinfo(np.int32).max))
        if self._default_time:
            peak = peak_gravity(params.pendulum.coefficients)
            seconds = task.default_time_limit(
                peak / jnp.max(params.torque_limit), self._task.start, jnp.maximum
            )
            slack = 1e-12 + 4 * np.finfo(seconds.dtype).eps  # a whole number must not round up
            steps = jnp.ceil(seconds / self.dt * (1 - slack)).astype(int)
        return steps if self._most_steps is None else jnp.minimum(steps, self._most_steps)

    @partial(jax.jit, static_argnums=0)
    def reset(
        self, key: Array, params: Params, start: ArrayLike | None = None
    ) -> tuple[Array, State]:
        """The first observation and state: drawn by `key`, or at `start`, [q1, q2, q̇1, q̇2]."""
        x: Any
        if start is None:
            x = self._task.starts(jax.random.uniform(key, (4,), minval=-1))  # type: ignore[arg-type]
        else:
            x = _of_shape("start", start, 4)
        signals = (
            None if self._task.rig.is_exact else functional_rig.first_signals(self._task, key, x)
        )
        state = self._judge(params, x, task.BEFORE_START, signals)[2]
        return observe(state), state

    @partial(jax.jit, static_argnums=0)
    def step(
        self, key: Array, state: State, action: ArrayLike, params: Params
    ) -> tuple[Array, State, Array, Array, Array, dict[str, Array]]:
        """The observation, the state, the reward, `terminated`, `truncated` and `info`.

        When an episode ends, the first two are those of a new one, drawn by `key`. That also draws
        a rig's noise, so give each step a new one. `info` is always of the step itself.
        It adds "final_observation", and "non_finite", which is true where the
        other envs would raise; the episode then goes on as NaN to its end.
        """
        action = _of_shape("action", action, 2)
        clipped = jnp.where(jnp.abs(action) <= 1, action, jnp.sign(action))  # full slope at ±1
        # An action that is not finite spoils the state. A NaN written here would trip debug_nans.
        torque = jnp.where(jnp.isfinite(action), clipped, action) * params.torque_limit
        x, signals = self._move(key, state, torque, params)
        energy, reward, state = self._judge(params, x, tuple(state.tally), signals)
        last = observe(state)
        truncated = state.time >= self.max_steps(params)
        info = self._task.info(energy, tuple(state.tally), jnp.where)
        info |= {"final_observation": last, "non_finite": ~(jnp.abs(x).sum() <= task.MAX_VALUE)}
        fresh = self.reset(key, params)
        observation, state = jax.tree.map(partial(jnp.where, truncated), fresh, (last, state))
        return observation, state, reward, jnp.zeros((), bool), truncated, info

    def _move(self, key: Array, state: State, torque: Array, params: Params) -> tuple[Array, Any]:
        """The next state, and what the rig then holds."""
        x, steps, signals = state.x, self._task.frame_skip, state.rig
        if signals is not None:
            torques = functional_rig.queued(self._task, key, signals, torque, params.torque_limit)
            if rest := self._task.rig.split_delay(steps)[1]:
                x = _advance(params.pendulum, x, torques[0], rest)
            torque, steps = torques[1], steps - rest
        x = _advance(params.pendulum, x, torque, steps)
        whole_turns = 2 * jnp.pi * jnp.round(x[:2] / (2 * jnp.pi))
        x = jnp.concatenate([x[:2] - whole_turns, x[2:]])
        if signals is not None:
            signals = functional_rig.next_signals(self._task, key, signals, torques, x, whole_turns)
        return x, signals

    def _judge(
        self, params: Params, x: Any, tally: Any, signals: Any
    ) -> tuple[Array, Array, State]:
        trig, c, dense = _trig(x), params.pendulum.coefficients, self._task.reward == "dense"
        energy, reward, tally = task.judge(c, dense, tally, trig, x[2], x[3])
        return energy, jnp.asarray(reward, x.dtype), State(x, jnp.array(tally, jnp.int32), signals)


def observe(state: State) -> Array:
    x = state.x if state.rig is None else state.rig.measured
    return jnp.array([*_trig(x), x[2], x[3]])


def make(*, max_episode_steps: int | None = None, **settings: Any) -> tuple[FunctionalEnv, Params]:
    """The env and its `Params`, from the arguments of `gym.make`, less those for drawing."""
    known = [field.name for field in dataclasses.fields(Task)]
    if settings.pop("render_mode", None) is not None:
        raise InputError("the functional env cannot render; give its state.x to a Gymnasium env")
    for name in settings:
        one_of("argument", name, known)
    checked = task.make_task(**settings)
    most = None if max_episode_steps is None else whole("max_episode_steps", max_episode_steps)
    env = FunctionalEnv(checked, settings.get("time_limit") is None, most)
    return env, Params(
        *(_leaves(name, getattr(checked, name)) for name in ("torque_limit", "pendulum"))
    )


def _of_shape(name: str, value: ArrayLike, size: int) -> Array:
    array = jnp.asarray(value, float)
    if array.shape != (size,):
        raise InputError(f"{name} must have shape ({size},), got {array.shape}; batch by jax.vmap")
    return array


def _trig(x: Array) -> Trig:
    return jnp.cos(x[0]), jnp.sin(x[0]), jnp.cos(x[1]), jnp.sin(x[1])


@partial(jax.checkpoint, static_argnums=3)  # a gradient then keeps one state an action, not eighty
def _advance(pendulum: Any, x: Array, torque: Array, steps: int) -> Array:
    """MuJoCo's RK4. Within an action, sines and cosines are turned, as on the numba back end."""
    c, dry = pendulum.coefficients, dry_friction(pendulum)

    def turned(trig: Trig, by1: Array, by2: Array) -> Trig:
        return turn(*trig[:2], by1) + turn(*trig[2:], by2)

    def step(index: int, carry: Any) -> Any:
        trig, now = carry  # `now` has the turns since the action began, and the speeds

        def stage(slopes: Any, factors: Array) -> Any:
            (last, total), (reach, weight) = slopes, factors
            v1, v2 = moved(now, reach, last)[2:]
            there = turned(trig, reach * last[0], reach * last[1])
            slope = v1, v2, *rough_acceleration(c, dry, there, v1, v2, torque[0], torque[1])
            return (slope, moved(total, weight, slope)), None

        # Unrolled, XLA would compute the early stages again for each result: it is 4 times slower.
        (_, total), _ = jax.lax.scan(stage, ((zero,) * 4,) * 2, TIMESTEP * jnp.array(_RK4))
        return turned(trig, total[0], total[1]), moved(now, 1.0, total)

    zero = jnp.zeros_like(x[0])
    by1, by2, v1, v2 = jax.lax.fori_loop(0, steps, step, (_trig(x), (zero, zero, x[2], x[3])))[1]
    return jnp.array([x[0] + by1, x[1] + by2, v1, v2])
