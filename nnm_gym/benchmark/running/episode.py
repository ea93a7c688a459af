"""Run one episode, and measure it."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from nnm_gym.benchmark.conditions import Env
from nnm_gym.benchmark.entrants.entrant import View, Wrap, require_spaces, unwrapped
from nnm_gym.benchmark.entrants.randomness import reseed
from nnm_gym.benchmark.running.stand_in import stand_in
from nnm_gym.envs.task import STAY, UPRIGHT_ANGLE, Task, is_upright
from nnm_gym.physics.dynamics import energy, trig_of
from nnm_gym.physics.model import without_profiler
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import (
    Array,
    InputError,
    JobFailed,
    is_machine_fault,
    numbers,
    with_location,
)
from nnm_gym.support.parallel import stop_if_cancelled

TIMES = ("swing_up_time", "settle_time")
COSTS = ("work", "effort", "roughness", "return", "action_us", "peak_speed")

FAILURES = (
    "never reached the energy",
    "missed the catch",
    f"was upright for less than {STAY:g} s when time ran out",
)

NOT_SCORED = "this episode was not scored, and the finished episodes are kept"

_AT_REST = 1e-12  # rad and rad/s from upright: ten times the rounding noise
_TRACE_POINTS = 250  # points in the sample trajectory that the report plots for a cell


@dataclass(frozen=True)
class Episode:
    """The true course of an episode of n steps, regardless of what the policy observed.

    Attributes:
        task: the env's settings.
        states: `(n + 1, 4)`, in rad and rad/s, with unwrapped angles.
        torques: `(n, 2)`, in N·m, the mean torque that the motors applied in each step.
        commands: `(n, 2)`, in N·m, the torques that the policy asked for, clipped to the limits.
        info: the `info` of the last step.
        total_reward: the undiscounted return.
        predict_times: the time spent in `predict` for each action, in s.
        error: why the episode ended early, or None.
        cause: the exception behind that error, if any.
    """

    task: Task
    states: Array
    torques: Array
    commands: Array
    info: dict[str, Any]
    total_reward: float
    predict_times: Array
    error: str | None
    cause: Exception | None = None

    @property
    def times(self) -> Array:
        return np.arange(len(self.states), dtype=float) * self.task.dt

    @property
    def energies(self) -> Array:
        q1, q2, v1, v2 = self.states.T
        return energy(self.task.pendulum.coefficients, trig_of(q1, q2), v1, v2)

    @property
    def failure(self) -> str:
        """Why the episode failed. Valid only if it reached the time limit without success."""
        return failure_reason(self.task.pendulum, self.energies.max(), self.states[-1])


class _EpisodeOver(BaseException):
    """Ends the episode. It is a `BaseException`, so that an agent's wrappers do not catch it."""

    def __init__(self, fault: Exception | None = None) -> None:
        self.fault = fault  # an error in the env or the caller, which is not the agent's fault


class WrapperFault(InputError):
    """An agent's wrappers make it impossible to run an episode."""


class _Recorder:
    """Owns the scored env: sets the initial state, records each step and ends the episode."""

    def __init__(
        self, env: Env, start: dict[str, Any], steps: int, after_step: Any, until_at_rest: bool
    ) -> None:
        self._env, self._start, self._after_step = env, start, after_step
        self._until_at_rest = until_at_rest
        inner: Any = env.unwrapped
        self._inner = inner
        self.task: Task = inner.task
        self.states, self.torques = np.empty((steps + 1, 4)), np.empty((steps, 2))
        self.actions, self.steps, self.total = np.empty((steps, 2)), 0, 0.0

    def reset(self) -> tuple[Array, dict[str, Any], Array]:
        """The observation, the info and the state."""
        if self.steps:
            raise WrapperFault("one of its wrappers ended the episode early; leave that one out")
        observation, self.info = self._env.reset(**self._start)
        self.states[0] = self._inner.state
        return observation, self.info, self.states[0]

    def step(self, action: Any) -> tuple[Array, float, dict[str, Any], Array]:
        """The observation, the reward, the info and the state."""
        action, inner = numbers("action", action, (2,)), self._inner
        try:
            observation, reward, terminated, truncated, self.info = self._env.step(action)
            self.torques[self.steps], self.states[self.steps + 1] = inner.data.ctrl, inner.state
            self.actions[self.steps] = action
            self.steps, self.total = self.steps + 1, self.total + float(reward)
            if self._after_step is not None:
                self._after_step()
            if not self.steps % 1000:
                stop_if_cancelled()
        except Exception as fault:
            raise _EpisodeOver(fault) from None
        self.was_stopped = terminated  # only a wrapper terminates, for example as a safety stop
        if terminated or truncated or self.steps == len(self.torques):
            raise _EpisodeOver
        if self._until_at_rest and self.info["is_success"] and _is_at_rest(observation):
            self.total += float(reward) * (len(self.torques) - self.steps)
            raise _EpisodeOver
        return observation, float(reward), self.info, self.states[self.steps]


def _is_at_rest(observation: Array) -> bool:
    return bool(np.abs(observation[[1, 3, 4, 5]]).max() < _AT_REST)


def run_episode(
    env: Env,
    policy: Any,
    seed: int,
    after_step: Callable[[], None] | None = None,
    *,
    view: View | None = None,
    state: Array | None = None,
    steps: int | None = None,
    until_at_rest: bool = False,
) -> Episode:
    """Run one episode to its end, or until the policy fails to return a valid action.

    The policy acts through the wrappers of `view`. `state` overrides the initial state, and `steps`
    the episode's length. With `until_at_rest`, a successful episode ends once the pendulum is at
    rest upright, and is assumed to stay there. Use that only with a policy that is known to be
    stable there, on an undisturbed env.
    """
    inner: Any = env.unwrapped
    start = {"seed": seed, "options": None if state is None else {"state": state}}
    recorder = _Recorder(env, start, steps or inner.task.max_steps, after_step, until_at_rest)
    predict_times, memory, error, cause = list[float](), None, None, None
    observation, wrapped = recorder.reset()[0], view is not None and bool(view.wrappers)
    try:
        with ExitStack() as stack:
            step: Any = recorder.step
            if view is not None and wrapped:
                shown = stand_in(view.task, view.picture, recorder.reset, recorder.step)
                observation, step = _wrap_and_reset(
                    view.wrappers, stack.enter_context(shown), policy, seed
                )
            stack.enter_context(without_profiler())
            while True:
                began = time.perf_counter()
                action, memory = policy.predict(
                    observation, memory, np.array([not predict_times]), True
                )
                predict_times.append(time.perf_counter() - began)
                before, observation = recorder.steps, step(action)[0]
                if recorder.steps == before:
                    raise WrapperFault("one of its wrappers does not step the env")
    except _EpisodeOver as over:
        if over.fault is not None:
            raise over.fault from None
        if recorder.was_stopped:
            error = f"at {recorder.steps * recorder.task.dt:.6g} s: an env wrapper terminated it"
    except Exception as failure:  # a user's agent can raise anything
        # If a shipped controller fails behind the user's wrappers, they may be the cause.
        error = error_message(recorder.steps, recorder.task, None if wrapped else policy, failure)
        cause = failure
    states, torques = recorder.states[: recorder.steps + 1], recorder.torques[: recorder.steps]
    commands = recorder.actions[: recorder.steps].clip(-1, 1) * recorder.task.torque_limit
    record = states, torques, commands, recorder.info, recorder.total, np.array(predict_times)
    return Episode(recorder.task, *record, error, cause)


def _wrap_and_reset(wrappers: Sequence[Wrap], env: Any, policy: Any, seed: int) -> tuple[Any, Any]:
    """Wrap and reset the env, and return its first observation and its `step` function."""
    for wrap in wrappers:
        env = wrap(env)
    if not hasattr(env, "observation_space"):
        raise InputError(f"a wrapper must return an env, got {env!r}")
    require_spaces(unwrapped(policy), env.observation_space, env.action_space)
    reseed(env, seed)
    if isinstance(env, gym.Env):
        return env.reset(seed=seed)[0], env.step

    def only(batch: Any) -> Any:  # unbatch from a Stable-Baselines3 `VecEnv` of one env
        return (
            {key: each[0] for key, each in batch.items()} if isinstance(batch, dict) else batch[0]
        )

    return only(env.reset()), lambda action: [only(env.step(np.asarray(action)[None])[0])]


def error_message(steps: int, task: Task, policy: Any, failure: Exception) -> str:
    """Return the error message for an episode in which the agent failed.

    If a shipped controller or the machine is at fault, raise `JobFailed` to stop the run instead.
    """
    reason = f"at {steps * task.dt:.6g} s: {with_location(failure)}"
    if is_machine_fault(failure):
        raise JobFailed(f"the machine failed {reason}; {NOT_SCORED}") from failure
    if type(policy).__module__.startswith("nnm_gym.controllers."):
        raise JobFailed(f"{type(policy).__name__} failed {reason}; {NOT_SCORED}") from failure
    return reason


def step_costs(
    task: Task, torques: Array, commands: Array, before: Array, turns: Array
) -> tuple[Array, Array, Array]:
    """Return the work, effort and roughness of each step, each of shape `(...)`.

    The arrays have shape `(..., 2)`. `before` holds the previous step's commands, and `turns` the
    changes of the joint angles during the step.
    """
    work, squares, changes = np.abs(torques * turns), commands**2, np.abs(commands - before)
    return (
        work[..., 0] + work[..., 1],
        (squares[..., 0] + squares[..., 1]) * task.dt,
        (changes[..., 0] + changes[..., 1]) / (2 * max(task.torque_limit) * task.max_steps),
    )


def failure_reason(pendulum: Pendulum, highest_energy: float, last_state: Array) -> str:
    """Return one of FAILURES, for an episode that reached the time limit without success."""
    if is_upright(trig_of(last_state[0], last_state[1])):
        return FAILURES[2]
    least = pendulum.max_energy * (1 + np.cos(UPRIGHT_ANGLE)) / 2  # lowest upright energy
    return FAILURES[bool(highest_energy >= least)]


def metrics(
    info: dict[str, Any], error: str | None, costs: Sequence[float], failure: str | None = None
) -> dict[str, Any]:
    """Return an episode's metrics. Times are infinite on failure, and costs NaN after an error."""
    success = error is None and bool(info["is_success"])
    times = {key: float(info[key]) if success else np.inf for key in TIMES}
    costs = [np.nan] * len(COSTS) if error else costs
    outcome = {"is_success": success, "error": error}
    outcome["failure"] = None if success or error else failure
    return outcome | times | dict(zip(COSTS, costs, strict=True))


def measure(episode: Episode) -> dict[str, Any]:
    if episode.error is not None:
        return metrics(episode.info, episode.error, ())
    commands, turns = episode.commands, np.diff(episode.states[:, :2], axis=0)
    before = np.vstack([[0, 0], commands[:-1]])
    steps = step_costs(episode.task, episode.torques, commands, before, turns)
    sums = np.cumsum(steps, axis=1)[:, -1]  # sum in a batch's order, to get the same rounding
    costs = [*sums, episode.total_reward, np.median(episode.predict_times) * 1e6]
    costs.append(np.abs(episode.states[:, 2:]).max())
    return metrics(episode.info, None, costs, episode.failure)


def trace(task: Task, states: Array, swing_up_time: float) -> dict[str, list[float]]:
    """Subsample a trajectory for the report, until shortly after the swing-up."""
    end = min((1.3 * swing_up_time + 1) / task.dt, len(states) - 1)
    rows = np.unique(np.linspace(0, end, _TRACE_POINTS).astype(int))
    q1, q2, v1, v2 = states[rows].T
    energies = energy(task.pendulum.coefficients, trig_of(q1, q2), v1, v2)
    columns = np.round([rows * task.dt, energies, q1, q2], 3).tolist()
    return dict(zip(("time", "energy", "q1", "q2"), columns, strict=True))
