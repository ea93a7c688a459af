"""Swing up a pendulum that the controller has never seen, within its first episode.

Explore ──the regression knows the links──▶ mpc on that model, which the estimator refines
   ▲                                          │
   └────────the estimator is often surprised──┘
"""

import functools
import warnings
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from nnm_gym.controllers.controller import Call, Memory
from nnm_gym.controllers.layers import Signals
from nnm_gym.controllers.layers.estimator import StateEstimator
from nnm_gym.controllers.mpc import MPCController
from nnm_gym.controllers.staged import StagedController
from nnm_gym.envs.task import Task, make_task
from nnm_gym.estimation.motion import DAMPING, LINKS
from nnm_gym.estimation.steps import PUSH_NIS
from nnm_gym.estimation.terms import pendulum_of
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.records import Fields, Record, as_records, record_type, width_of

EXPLORE, STUCK, PLAN = range(3)  # mpc's own stages count from the last

_HISTORY = 400  # control steps that the regression looks back
_REVIEW = 5  # control steps between two looks at the model
_LEAST_ROWS = 30  # before the first fit
_PRECISE = 0.08  # the links' largest relative standard error at which mpc takes over
# The estimator takes the errors to be this much larger, as a short fit flatters itself.
_DOUBT = 2.0

# Exploring, each motor pushes with its joint's speed, which adds the energy that the swing-up needs
# anyway, or else in a random direction, which tells its torque from friction.
_HOLD = 3  # control steps for which a choice lasts
_PUMPING = 0.8  # the probability of pushing with the speed
_DRAWS = np.random.default_rng(0).random((4096, 2, 2))
# The torque starts gently, as the motors may be strong, and keeps the speeds in this range in
# rad/s.
_FIRST_STRENGTH, _GROWTH, _SPEEDS = 0.1, 1.6, (3.0, 6.0)
# If exploring alone gets to this many rad/s, the torque falls back to this share of the limit.
_TOO_STRONG, _GENTLE = 30.0, 0.3
_STUCK_TIME, _STUCK_ANGLE = 5.0, 0.08  # s, and rad: moving less than this for so long is no motion

_DRIFT = 0.015  # if the estimated links move by this fraction, the planner and the catch follow
_SURPRISE_STEPS, _MOST_SURPRISES = 40, 0.25  # the running share of surprises that refutes a model
_LEAST_VARIANCE = 1e-8  # rad², of a measured angle, by which a surprise is judged
_ROOM = 8000  # numbers for mpc's own state, whose length depends on the pendulum


def _plain_type(fields: Fields) -> np.dtype[Any]:
    """A record without attributes, whose fields Python reads several times as fast."""
    return np.dtype((np.void, record_type(fields)))


_ESTIMATOR = _plain_type(StateEstimator.fields)  # mpc's outermost layer
_RECORD = _plain_type(
    {
        "steps": (),
        "rows": (),  # how many of the latest rows of "history" the regression may use
        "history": (_HISTORY, 4),  # the unwrapped angles, and the torques that followed them
        "strength": (),  # the exploring torque, as a fraction of the limit
        "direction": (2,),
        "terms": (10,),  # of the model that mpc was made for; zero while exploring
        "estimate": (10,),  # the latest estimate of the terms
        "errors": (5,),  # the standard errors of the links in the last fit
        "has_planned": (),
        "surprises": (),
        "stage": (),
        "mpc": (_ROOM,),
    }
)


class AdaptiveController(StagedController):
    """Learns the pendulum's model while it swings up, and remembers nothing of other episodes.

    It knows that it drives a planar double pendulum, and reads its torque limit, the control step
    and the rig from its env. It never reads the pendulum. Its stages are Explore, Stuck if it
    cannot move the pendulum, and those of `MPCController`.

    Args:
        env: The env to read the settings from. Its sub-envs may have different pendulums.
    """

    STAGES = ("Explore", "Stuck", *MPCController.STAGES)
    _KNOWS_PENDULUM = False
    _own_memory = width_of(_RECORD)

    def __init__(self, env: Any) -> None:
        from nnm_gym.estimation.regression import OnlineFit  # this loads SciPy's filters

        super().__init__(env, compensate_friction=False, estimate_state=False)
        self._fit = OnlineFit(self.dt, self.task.rig.delay)
        self._angle_variance = max(self.task.rig.angle_variance, _LEAST_VARIANCE)
        self._estimates = np.zeros((1, 10))
        self._models: list[Pendulum | None] = []  # that each sub-env last planned on, if any
        self._load()

    @property
    def terms(self) -> Array:
        """The latest estimate of the ten terms of `identification.Fit`, or zeros before the first.

        Its shape is `(10,)`, or `(n, 10)` for a batch.
        """
        return self._estimates.reshape(*self._batch_shape, 10).copy()

    def _law_torques(self, signals: Signals, memory: Array) -> Array:
        records, torques = as_records(memory, _RECORD), np.zeros_like(signals.limits)
        self._models = [None] * len(records)
        for i, own in enumerate(records):
            observation, limit = signals.observations[i], signals.limits[i]
            _remember(own, observation)
            if own["steps"] % _REVIEW == 0:
                self._review(own, limit)
            if own["terms"].any():
                mpc = self._mpc(own["terms"], limit)
                torques[i], self._models[i] = (
                    self._plan(mpc, own, observation) * limit,
                    mpc.pendulum,
                )
            else:
                torques[i] = self._explore(own, observation) * limit
            own["history"][-1, 2:] = torques[i]
            own["steps"] += 1
        self._stages, self._estimates = records["stage"].astype(np.intp), records["estimate"].copy()
        return torques

    def _explore(self, own: Record, observation: Array) -> Array:
        choice, into_choice = divmod(int(own["steps"]), _HOLD)
        if into_choice == 0:
            speeds = observation[4:]
            fastest, strength = np.abs(speeds).max(), own["strength"] or _FIRST_STRENGTH
            is_too_fast = fastest > _SPEEDS[1]
            if fastest > _TOO_STRONG and not own["has_planned"]:
                strength = min(strength, _GENTLE)
            own["strength"] = min(strength * _GROWTH ** int(fastest < _SPEEDS[0]), 1)
            which, sign = _DRAWS[choice % len(_DRAWS)]
            with_speed = np.where(speeds == 0, 1.0, np.sign(speeds)) * (-1 if is_too_fast else 1)
            own["direction"] = np.where(which < _PUMPING, with_speed, np.sign(sign - 0.5))
        self._notice_if_stuck(own)
        return own["strength"] * own["direction"]

    def _notice_if_stuck(self, own: Record) -> None:
        is_still = np.ptp(own["history"][-int(own["rows"]) :, :2], axis=0).max() < _STUCK_ANGLE
        is_stuck = is_still and own["steps"] * self.dt > _STUCK_TIME
        if is_stuck and own["stage"] != STUCK:
            warnings.warn(
                "adaptive cannot move the pendulum: its motors are too weak for the friction, or "
                "are not connected",
                stacklevel=5,
            )
        own["stage"] = STUCK if is_stuck else EXPLORE

    def _plan(self, mpc: MPCController, own: Record, observation: Array) -> Array:
        state = _state_of(mpc, own)
        estimator = as_records(state[1], _ESTIMATOR)[0]
        is_first = not estimator["started"]
        if not is_first:
            misses = wrap(own["history"][-1, :2] - estimator["state"][:2])
            variances = estimator["covariance"].diagonal()[:2] + self._angle_variance
            is_surprised = sum((misses**2 / variances).tolist()) > PUSH_NIS
            own["surprises"] += (is_surprised - own["surprises"]) / _SURPRISE_STEPS
        action, state = mpc.predict(observation, state)
        estimator = as_records(state[1], _ESTIMATOR)[0]
        if is_first:
            estimator["covariance"][LINKS:DAMPING, LINKS:DAMPING] += np.diag(
                (_DOUBT * own["errors"]) ** 2
            )
        _store(state, own)
        own["estimate"][:5], own["estimate"][5:7] = estimator["links"], estimator["damping"]
        own["estimate"][8:] = estimator["friction"]
        own["stage"] = PLAN + mpc._stages[0]
        return action.astype(float)

    def _review(self, own: Record, limit: Array) -> None:
        """Take up a model, bring it up to date, or drop it."""
        if not own["terms"].any():
            if own["rows"] >= _LEAST_ROWS:
                own["estimate"], own["errors"] = self._fit(own["history"][-int(own["rows"]) :])
                errors, links = own["errors"], own["estimate"][:5]
                if (errors < _PRECISE * links).all():
                    self._adopt(own, limit, before=None)
                elif own["rows"] > _LEAST_ROWS and (errors > links).any():
                    own["rows"] -= 1  # the oldest rows may be of a pendulum that has changed since
        elif own["surprises"] > _MOST_SURPRISES:
            own["terms"] = own["surprises"] = 0
            own["rows"] = min(own["rows"], _SURPRISE_STEPS)
        elif np.abs(own["estimate"][:5] / own["terms"][:5] - 1).max() > _DRIFT:
            self._adopt(own, limit, before=self._mpc(own["terms"], limit))

    def _adopt(self, own: Record, limit: Array, before: MPCController | None) -> None:
        """Make the estimate mpc's model, and carry over what the mpc `before` had in mind."""
        terms = own["estimate"].clip(0)
        try:
            mpc = self._mpc(terms, limit)
        except (InputError, ArithmeticError):  # no pendulum has these terms, or no LQR holds it
            return
        state = mpc._blank_state(1)
        if sum(part.size for part in state) > _ROOM:
            return
        if before is not None:
            plan, *layers = _state_of(before, own)
            state = (state[0], *layers)
            mpc._take_over(before, plan, state[0])
        own["terms"], own["has_planned"] = terms, True
        _store(state, own)

    def _mpc(self, terms: Array, limit: Array) -> MPCController:
        return _mpc_for(self.task, terms.tobytes(), tuple(limit.tolist()))

    def _load(self) -> None:
        """Run all compiled code now, as the step in which it first plans has no time for that."""
        for limit in np.unique(self._motors, axis=0):
            model = replace(Pendulum(), friction=(1e-3, 1e-3))
            mpc = self._mpc(np.array([*model.coefficients, *model.friction]), limit)
            mpc._compile()
            mpc.predict([1, 0, 1, 0, 0, 0])
        self._fit(np.random.default_rng(0).normal(size=(_LEAST_ROWS, 4)))

    def _follows(self, call: Call, observations: Array) -> Any:
        """Without a model, an observation follows on if its speeds explain its change of angles."""
        last = call.observations
        turns = wrap(_angles(observations) - _angles(last))
        slack = 0.05 + self.dt * np.abs(observations[:, 4:] - last[:, 4:])
        return (np.abs(wrap(turns - self.dt * observations[:, 4:])) < slack).all(axis=1)


@functools.lru_cache(maxsize=256)
def _mpc_for(task: Task, terms: bytes, limit: tuple[float, float]) -> MPCController:
    model = pendulum_of(np.frombuffer(terms), Pendulum().gravity, None)
    told = make_task(limit, task.frame_skip, pendulum=model, rig=task.rig)
    with warnings.catch_warnings(action="ignore"):  # they would be about a model that may be rough
        return MPCController(told, estimate_state=True)


def _angles(observations: Array) -> Array:
    return np.arctan2(observations[..., 1:4:2], observations[..., 0:4:2])


def _remember(own: Record, observation: Array) -> None:
    history, last = own["history"], own["history"][-1, :2].copy()
    history[:-1] = history[1:]
    history[-1, :2], history[-1, 2:] = last + wrap(_angles(observation) - last), 0
    own["rows"] = min(own["rows"] + 1, _HISTORY)


def _state_of(mpc: MPCController, own: Record) -> Memory:
    """mpc's state, as views of the record."""
    ends = accumulate((width for _, width in mpc._state_shapes(1)), initial=0)
    numbers = own["mpc"][None]
    return tuple(numbers[:, start:end] for start, end in pairwise(ends))


def _store(state: Memory, own: Record) -> None:
    numbers = np.concatenate(state, axis=1)[0]
    own["mpc"][: len(numbers)] = numbers
