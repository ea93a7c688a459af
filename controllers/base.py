"""What every controller shares: reading an env's settings, and the `predict` protocol."""

import warnings
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnm_gym.controllers.parts import catch, friction
from nnm_gym.controllers.parts.laws import error, forecast, state_of
from nnm_gym.envs.inspection import tasks_of
from nnm_gym.physics.dynamics import energy
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array, InputError, Unsupported, numbers

Memory: TypeAlias = tuple[Array, ...]

# How far an observation may be from the model's forecast and still belong to the same episode:
# rad, or rad/s over the slow mode's frequency. Far above sensor noise, far below a reset's jump.
_JUMP = 0.15
_FORECAST_STEP = 0.005  # s
_FASTEST_FEEDBACK = 0.3  # rate · dt; a critically damped loop rings from about 0.5 on


class Controller:
    """A policy that reads its env's settings once, and after that sees only observations.

    A subclass overrides `act`, and gets `predict` for single and vector envs.

    Attributes:
        memory_size: how many numbers `act` remembers of each episode.
        pendulum: the model that it believes in.
        dt: s from one action to the next.
    """

    memory_size = 0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = vars(cls).keys()
        if "act" in own and cls._act is not Controller._act and not own & {"_act", "predict"}:
            warnings.warn(
                f"predict never calls {cls.__name__}.act, which counts only in a direct subclass "
                "of Controller; override swing_up or predict",
                stacklevel=2,
            )

    def __init__(self, env: Any) -> None:
        tasks = tasks_of(env)
        self.pendulum, self.dt = tasks[0].pendulum, tasks[0].dt
        limits = np.array([task.torque_limit for task in tasks])
        # The distinct torque limits, and for each sub-env which of them it has.
        self._limits, self._which = np.unique(limits, axis=0, return_inverse=True)
        self._model = self._c = self.pendulum.coefficients  # to forecast by, and for the laws
        self._rates = linear_modes(self.pendulum).frequencies
        # 1/s, of the hold and the bootstrap: the fast mode's, unless the steps are too long for it.
        self._feedback_rate = min(self._rates[1], _FASTEST_FEEDBACK / self.dt)
        self._kept: tuple[Array, Array, Array] | None = None
        self._batch_shape: tuple[int, ...] = ()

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
        observations = numbers("observation", observation)
        if observations.shape[-1:] != (6,) or observations.ndim > 2:
            raise InputError(
                f"observation must have shape (6,) or (n, 6), got {observations.shape}"
            )
        self._batch_shape = observations.shape[:-1]
        observations = np.ascontiguousarray(observations.reshape(-1, 6))
        if not _on_the_circles(observations):
            raise InputError(
                "an observation's first four numbers must be cosines and sines; has a wrapper "
                "normalised them?"
            )
        which = self._which_limits(len(observations))

        memory = self._recall(observations, state)
        if episode_start is not None:
            starts = np.asarray(episode_start, bool).ravel()
            if len(starts) != len(memory):
                raise InputError(
                    f"episode_start must have {len(memory)} entries, got {len(starts)}"
                )
            memory[starts] = 0
        actions = self._act(observations, which, memory)

        self._kept = None
        if state is None and self._memory_size:
            self._kept = observations, actions * self._limits[which], memory.copy()
        return actions.astype(np.float32).reshape(*self._batch_shape, 2), (memory,)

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

    @cached_property
    def _memory_size(self) -> int:
        """All that a sub-env remembers, that of the layers around a subclass's law included."""
        return self.memory_size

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

    def _recall(self, observations: Array, state: Memory | None) -> Array:
        shape = len(observations), self._memory_size
        if state is not None:
            if not isinstance(state, tuple) or [np.shape(part) for part in state] != [shape]:
                raise InputError("state must be None, or what predict last returned for this batch")
            return np.array(state[0], float)
        if self._kept is None or self._kept[0].shape != observations.shape:
            return np.zeros(shape)
        before, torques, memory = self._kept
        follows = _follows(self._model, self.dt, self._rates[0], before, torques, observations)
        return memory * follows[:, None]

    def _require_both_motors(self, name: str) -> None:
        for joint, limits in zip(("shoulder", "elbow"), self._limits.T, strict=True):
            if not limits.all():
                raise Unsupported(f"{name} needs both motors, but the {joint} joint is passive")


class StagedController(Controller):
    """A state machine for the frictionless pendulum, under a layer that cancels friction.

    The first number that it remembers is the index of its stage, and the last are that layer's.
    """

    STAGES: tuple[str, ...]
    _memory_size = 1 + friction.MEMORY_SIZE
    _PATIENCE = 0.5  # periods of the slow mode near hanging, after which it is pushed off

    def __init__(self, env: Any, *, compensate_friction: bool = True) -> None:
        super().__init__(env)
        self._observer: friction.Observer | None = None
        if compensate_friction:
            slow, fast = self._rates
            patience = self._PATIENCE * 2 * np.pi / slow
            self._observer = friction.Observer(self.dt, _forecast_steps(self.dt), fast, patience)
            self._c = self.pendulum.frictionless().coefficients
        self._inverse_limits = 1 / np.where(self._limits > 0, self._limits, np.inf)
        self._stages = np.zeros(1, np.intp)

    @property
    def stage(self) -> Any:
        """The stage that gave the last action: one of `STAGES`, or an array of them for a batch."""
        names = np.array(self.STAGES)[self._stages]
        return names if self._batch_shape else str(names[0])

    def _act(self, observations: Array, which: NDArray[np.intp], memory: Array) -> Array:
        limits = self._limits[which]
        if self._observer is None:
            torques = self._torques(observations, which, limits, memory)
        else:
            batch = self._c, self._observer, limits, observations, memory
            torques = self._torques(observations, which, friction.learn(*batch), memory)
            friction.compensate(*batch, torques)
        self._stages = memory[:, 0].astype(np.intp)
        return np.minimum(np.maximum(torques * self._inverse_limits[which], -1), 1)

    def _torques(
        self, observations: Array, which: NDArray[np.intp], spare: Array, memory: Array
    ) -> Array:
        """Like `_act`, but in N·m and not yet clipped. `spare` is the limits less the friction."""
        raise NotImplementedError


class SwingUpController(StagedController):
    """A swing-up law of your own, with the LQR catch after it and the friction layer around both.

    A subclass overrides `swing_up`, and may set `memory_size`.

    Args:
        env: the env to read the settings from.
        compensate_friction: whether to learn the joints' friction and cancel it.
    """

    STAGES = catch.STAGES

    def __init__(self, env: Any, *, compensate_friction: bool = True) -> None:
        super().__init__(env, compensate_friction=compensate_friction)
        self._catches = catch.design_catches(self.pendulum, self._limits, self.dt)

    def swing_up(self, observations: Array, limits: Array, memory: Array) -> ArrayLike:
        """As `act`, where `limits` are what friction leaves. It is overruled during the catch."""
        raise NotImplementedError(f"{type(self).__name__} must override swing_up")

    @cached_property
    def _memory_size(self) -> int:  # type: ignore[override]
        return 1 + self.memory_size + friction.MEMORY_SIZE

    def _torques(
        self, observations: Array, which: NDArray[np.intp], spare: Array, memory: Array
    ) -> Array:
        actions = self.swing_up(observations, spare.copy(), memory[:, 1 : -friction.MEMORY_SIZE])
        # Clipped to what is spare, or with friction a law would brake harder than it can pump.
        torques = numbers("what swing_up returns", actions, spare.shape).clip(-1, 1) * spare
        catch.catch(self._c, self._catches, which, spare, observations, memory, torques)
        return torques


def _forecast_steps(dt: float) -> int:
    return int(dt / _FORECAST_STEP) + 1


@compiled
def _on_the_circles(observations: Array) -> bool:
    """Whether both (cos, sin) pairs have about unit length, as they do even under heavy noise."""
    worst = 0.0
    for i in range(len(observations)):
        for k in (0, 2):
            worst = max(worst, abs(np.hypot(observations[i, k], observations[i, k + 1]) - 1))
    return worst < 0.7


@compiled
def _follows(
    c: Coefficients, dt: float, rate: float, before: Array, torques: Array, now: Array
) -> NDArray[np.bool_]:
    """For each row, whether `now` is where `before` leads. The same one again is a new start."""
    follows, steps = np.empty(len(now), np.bool_), _forecast_steps(dt)
    for i in range(len(now)):
        old, new = state_of(before[i]), state_of(now[i])
        miss = error(new, forecast(c, old, torques[i], dt, steps))
        near = max(abs(miss[0]), abs(miss[1]), abs(miss[2]) / rate, abs(miss[3]) / rate) < _JUMP
        follows[i] = near and (old[0], old[1], old[2], old[3]) != (new[0], new[1], new[2], new[3])
    return follows
