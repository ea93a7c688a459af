"""Run a controller in your own control loop, from measured angles to torques.

readings ─▶ convention ─▶ senses ─▶ stops ─▶ controller ─▶ clip ─▶ convention ─▶ torques
"""

import inspect
import logging
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from nnm_gym import ENV_ID, controllers
from nnm_gym.controllers.adaptive import AdaptiveController
from nnm_gym.controllers.controller import Controller
from nnm_gym.controllers.policy import as_policy
from nnm_gym.envs.single import WeakDoublePendulumEnv
from nnm_gym.hardware.clock import Clock
from nnm_gym.hardware.log import Log
from nnm_gym.hardware.misfit import MisfitTest
from nnm_gym.hardware.senses import Extrapolator, Tracker
from nnm_gym.hardware.stops import Evidence, Stops
from nnm_gym.physics.dynamics import trig_of, wrap
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.rig import ENCODER, RigLike, as_real_rig
from nnm_gym.support.checks import Array, InputError, brief, describe
from nnm_gym.support.files import PathLike

# Angles (at rest, swinging and upright) that the loop is called with in advance, so that all code
# is compiled before the first real step.
_WARM_UP_ANGLES = (0.0, 0.0), (0.0, 0.0), (0.001, 0.0), *[(1.0, 0.5)] * 4, *[(np.pi, 0.0)] * 4
_LARGEST_READING = 1e9  # rad or rad/s; a larger number is no reading
_LOGGER = logging.getLogger("nnm_gym")


class Loop:
    """A controller for a real pendulum. Call it in each control step, with the measured angles.

    Its torques are always finite and within the limit. It runs no simulator, and its code is
    compiled by the time that the constructor returns.

    Args:
        maker: A callable that takes an env and returns the controller.
        rig: A description of the sensors and the drives. If it states how the pendulum counts its
            angles and torques, as the file of `nnm-gym identify` does, the loop counts them so too.
        max_speed: The loop stops if a joint is faster than this, in rad/s.
        max_turns: The loop stops if a joint is more than this many turns from where it started.
        stop_on_faults: Whether the loop stops if the readings are lost, frozen or contradict the
            torques, and if the motors add far more energy than a swing-up needs. It always stops
            if the controller raises an error or gives NaN.
        log: A CSV file to which each call's readings and torques are added, for `nnm-gym identify`.
        **settings: Arguments of the env, such as `pendulum`, `torque_limit` and `frame_skip`.

    Attributes:
        controller: The controller that the loop runs.
        dt: The expected time from one call to the next, in s.
        stopped: None, or a sentence that says why the loop has stopped and what to check. From then
            on the torques are zero, until `reset`.
    """

    stopped: str | None
    _clock: Clock
    _has_warned: bool

    def __init__(
        self,
        maker: Any,
        rig: RigLike,
        *,
        max_speed: float | None = None,
        max_turns: float | None = None,
        stop_on_faults: bool = True,
        log: PathLike | None = None,
        **settings: Any,
    ) -> None:
        _require_env_settings(settings)
        real = as_real_rig(rig)
        self._convention = real.convention
        self._speed_noise = real.speed_noise if real.speeds == "exact" else None
        differenced = replace(real.simulated(), speeds="differenced", speed_noise=0)
        env: Any = gym.make(ENV_ID, rig=differenced, **settings)
        self._task = env.unwrapped.task
        stops = Stops(self._task, max_speed, max_turns, stop_on_faults)
        self._limit = np.array(self._task.torque_limit)
        self.dt: float = self._task.dt
        self.controller: Any = maker(env)
        self._estimator = None
        if isinstance(self.controller, Controller):
            if not self.controller._is_made_for(self._task):
                raise InputError(
                    "the controller was made for another torque limit or frame_skip than the loop; "
                    "make it from the env that the loop passes to your function"
                )
            self._estimator = self.controller._state_estimator
            self.controller._compile()

        self._log: Log | None = None
        self._warm_up()
        self._stops = stops
        self._log = None if log is None else Log(log)
        self.reset()

    def __call__(
        self, angles: ArrayLike | None, time: float | None = None, speeds: ArrayLike | None = None
    ) -> Array:
        """Compute the torques to apply now.

        Args:
            angles: The measured shoulder and elbow angles in rad, shape `(2,)`. None, or a value
                that is not finite, means that this reading was lost.
            time: When the angles were read, in s from any origin. Without it, calls are `dt` apart.
                While it stands still, the readings count as lost.
            speeds: The drives' own speeds in rad/s, shape `(2,)`, if they report any.

        Returns:
            The shoulder and elbow torques in N·m, shape `(2,)`.
        """
        began = perf_counter()
        raw, raw_speeds = _reading("angles", angles), _reading("speeds", speeds)
        self._clock.advance(_seconds(time))
        if self._clock.is_stalled:
            raw = raw_speeds = None
        torques = np.zeros(2)
        if self.stopped is None:
            torques = self._step(raw, raw_speeds)
            if self.stopped is not None:
                _LOGGER.warning("The loop has stopped. %s", self.stopped)
        torques = self._convention.torques(torques)

        if self._log is not None:
            self._log.add(self._clock.now, raw, torques, raw_speeds, self._status(raw))
        if (spent := perf_counter() - began) > self.dt and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"the controller took {1000 * spent:.3g} ms, longer than the loop's step of "
                f"{1000 * self.dt:g} ms; raise frame_skip, or use a faster controller",
                stacklevel=2,
            )
        return torques

    def reset(self) -> None:
        """Start a new run, and forget the previous one and any stop. Call this after any pause."""
        self.stopped = None
        self._policy = as_policy(self.controller)
        self._clock = Clock(self.dt)
        self._is_learning = isinstance(self.controller, AdaptiveController)
        self._model: Pendulum | None = None if self._is_learning else self._task.pendulum
        self._tracker = None if self._is_learning else Tracker(self._task, self._speed_noise)
        self._senses = self._tracker or Extrapolator(self.dt)
        self._commanded = np.zeros(2)
        self._stops.reset()
        self._memory: Any = None
        self._last_angles: Array | None = None
        self._has_warned = False
        if self._log is not None:
            self._log.start_run()

    def close(self) -> None:
        """Wait until the log is written, and close it. This also happens when the program ends."""
        if self._log is not None:
            self._log.close()

    def _step(self, raw: Array | None, raw_speeds: Array | None) -> Array:
        """The torques of a loop that was still running. They are zero if it stops now."""
        torques = np.zeros(2)
        self.stopped = self._stops.reason(self._sense(raw, raw_speeds))
        if self.stopped is None:
            try:
                torques = self._torques()
            except Exception as error:  # a user's controller can raise anything
                self.stopped = f"The controller failed, so check its code: {describe(error)}"
                _LOGGER.warning("The controller failed.", exc_info=True)
            self._command(torques)
        return torques

    def _sense(self, raw: Array | None, raw_speeds: Array | None) -> Evidence:
        angles = None if raw is None else self._convention.angles(raw)
        speeds = None if raw_speeds is None else self._convention.speeds(raw_speeds)
        self._senses.read(self._clock, angles, speeds)
        if self._is_learning:
            self._follow_learned_model()
            if self._tracker is not None:
                self._tracker.read(self._clock, angles, None)
        senses = self._senses, self._model, self._tracker
        return Evidence(self._clock, raw, angles, self._commanded, *senses)

    def _follow_learned_model(self) -> None:
        """Give the stops the model of `adaptive`, for as long as it has one."""
        self._model = None if self._memory is None else self.controller._models[0]
        if self._model is None:
            self._tracker = None
        elif self._tracker is None:
            self._tracker = Tracker(replace(self._task, pendulum=self._model), None)

    def _command(self, torques: Array) -> None:
        self._commanded = torques
        if self._tracker is not None:
            self._tracker.command(torques)

    def _torques(self) -> Array:
        """Ask the controller, unless the pendulum's state is not known."""
        actions = self._actions()
        if not _is_finite(actions):
            self.stopped = (
                f"The controller gave the action {actions.tolist()}. Check its code for a division "
                "by zero or an overflow that gives NaN."
            )
            return np.zeros(2)
        return np.minimum(np.maximum(actions, -1), 1) * self._limit  # `clip` takes twice as long

    def _actions(self) -> Array:
        senses, last, tick = self._senses, self._last_angles, self._clock.tick
        angles = None if senses.state is None else senses.angles_at(tick)
        estimate = None
        if self._estimator and self._tracker and angles is not None:
            estimate = self._tracker.estimate_for(tick)
        if angles is None or not _is_finite(angles if estimate is None else estimate):
            self._last_angles = None  # the controller begins anew once the pendulum is found
            return np.zeros(2)
        self._last_angles = angles
        speeds = np.zeros(2) if last is None else wrap(angles - last) / self.dt
        observation = np.array([*trig_of(*angles), *speeds])
        if self._estimator is not None:
            self._estimator.supplied = estimate
        try:
            starts = np.array([last is None])
            actions, self._memory = self._policy.predict(observation, self._memory, starts, True)
        finally:
            if self._estimator is not None:
                self._estimator.supplied = None
        if np.shape(actions) != (2,):
            raise InputError(f"an action must be two numbers, got {brief(actions)}")
        return np.asarray(actions, float)

    def _status(self, raw: Array | None) -> str:
        if self.stopped is not None:
            return "stopped"
        if raw is None:
            return "lost"
        return "ok" if self._senses.believed == self._clock.now else "doubted"

    def _warm_up(self) -> None:
        """Run through a few steps. An error in the controller is raised here, and stops nothing."""
        self._stops = Stops(self._task, None, None, on_faults=False)
        self.reset()
        for angles in np.array(_WARM_UP_ANGLES):
            self._clock.advance(None)
            self._sense(self._convention.readings(angles), np.zeros(2))
            self._command(np.nan_to_num(self._actions()).clip(-1, 1) * self._limit)
        senses, misfit, clock = Tracker(self._task, None), MisfitTest(ENCODER, 1.0), Clock(0.02)
        for step in range(60):  # the stops' code, which runs only later
            clock.advance(None)
            angles = np.full(2, 0.01 * step)
            senses.read(clock, angles, None if step else angles)
            senses.estimate_for(clock.tick)
            misfit.read(clock.now, angles, angles, self._task.pendulum)


def loop(name: str | Callable[[Any], Any], *, rig: RigLike = "encoder", **settings: Any) -> Loop:
    """Create a controller for a real pendulum, which takes measured angles and returns torques.

    Args:
        name: A controller's name, or a function that takes an env and returns a controller.
        rig: A description of the sensors and the drives, such as `nnm-gym identify` writes.
        **settings: The options of `Loop`, such as `max_speed`, `max_turns` and `log`, and arguments
            of the env, such as `pendulum`, `torque_limit` and `frame_skip`.

    Returns:
        A `Loop`, to be called once in each control step.
    """
    return Loop(name if callable(name) else partial(controllers.make, name), rig, **settings)


def _require_env_settings(names: Iterable[str]) -> None:
    known = {*inspect.signature(WeakDoublePendulumEnv).parameters}
    known |= {*inspect.signature(gym.make).parameters}
    for name in set(names) - known:
        raise InputError(
            f"{name} is no argument of the loop or of the env. An option of the controller goes "
            f"in as controllers.loop(lambda env: controllers.make(NAME, env, {name}=…), …)"
        )


def _is_finite(values: Array) -> bool:
    """Python does this faster than NumPy, for so few numbers."""
    return all(map(math.isfinite, values.tolist()))


def _reading(name: str, value: ArrayLike | None) -> Array | None:
    """Check the form of two readings. Returns None if they are missing or are no numbers."""
    if value is None:
        return None
    try:
        pair = np.array(value, float)
    except (TypeError, ValueError, OverflowError):
        pair = np.empty(0)
    if pair.shape != (2,):
        raise InputError(f"{name} must be two numbers or None, got {brief(value)}")
    first, second = pair.tolist()
    return pair if abs(first) < _LARGEST_READING and abs(second) < _LARGEST_READING else None


def _seconds(time: Any) -> float | None:
    try:
        return None if time is None else float(time)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"time must be a number of seconds or None, got {brief(time)}") from None
