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
from nnm_gym.physics.model import untimed
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array, InputError, JobFailed, is_machine_fault, located, numbers
from nnm_gym.support.parallel import stop_if_cancelled

TIMES = ("swing_up_time", "settle_time")
COSTS = ("work", "effort", "roughness", "return", "action_us", "peak_speed")

FAILURES = (
    "never reached the energy",
    "missed the catch",
    f"was upright for less than {STAY:g} s when time ran out",
)

NOT_SCORED = "the episode was not scored, and what had finished is kept"

_AT_REST = 1e-12  # rad and rad/s from upright, which is ten times the noise of rounding
_TRACE_POINTS = 250  # of the sample trajectory that each row's first episode keeps for the report


@dataclass(frozen=True)
class Episode:
    """What truly happened, whatever the policy was shown.

    Attributes:
        task: the env's settings.
        states: (n + 1, 4), unwrapped.
        torques: (n, 2), in N·m, the mean of what the motors applied in each step.
        commands: (n, 2), in N·m, what the policy asked for within the limits.
        info: that of the last step.
        total_reward: the undiscounted return.
        thinking: s spent in `predict`, for each action.
        error: why the policy stopped early, if it did.
        cause: the exception behind that.
    """

    task: Task
    states: Array
    torques: Array
    commands: Array
    info: dict[str, Any]
    total_reward: float
    thinking: Array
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
        """Why it is no success, if it ran out and is none."""
        return why_not(self.task.pendulum, self.energies.max(), self.states[-1])


class _Over(BaseException):
    """Carries the end of the episode out through an agent's wrappers, whatever they catch."""

    def __init__(self, fault: Exception | None = None) -> None:
        self.fault = fault  # of the env or the caller, and so not the agent's


class WrapperFault(InputError):
    """An agent's wrappers do something with which no episode can be played."""


class _Referee:
    """Owns the env that is judged. It sets the start, keeps the record and ends the episode."""

    def __init__(
        self, env: Env, start: dict[str, Any], steps: int, after_step: Any, until_at_rest: bool
    ) -> None:
        self._env, self._start, self._after_step = env, start, after_step
        self._until_at_rest = until_at_rest
        inner: Any = env.unwrapped
        self._inner = inner
        self.rules: Task = inner.task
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
            raise _Over(fault) from None
        self.was_stopped = terminated  # only a wrapper does that, as a safety stop would
        if terminated or truncated or self.steps == len(self.torques):
            raise _Over
        if self._until_at_rest and self.info["is_success"] and _is_at_rest(observation):
            self.total += float(reward) * (len(self.torques) - self.steps)
            raise _Over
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
    """One episode to its end, or to the first action that the policy fails to give.

    The policy acts through the wrappers of `view`. A trial may begin at `state`, and end after
    `steps`. With `until_at_rest`, a success that has come to rest is taken to stay so: that is only
    for a policy which is known to be stable there, on an env that nothing disturbs.
    """
    inner: Any = env.unwrapped
    start = {"seed": seed, "options": None if state is None else {"state": state}}
    referee = _Referee(env, start, steps or inner.task.max_steps, after_step, until_at_rest)
    thinking, memory, error, cause = list[float](), None, None, None
    observation, wrapped = referee.reset()[0], view is not None and bool(view.wrappers)
    try:
        with ExitStack() as stack:
            step: Any = referee.step
            if view is not None and wrapped:
                shown = stand_in(view.task, view.picture, referee.reset, referee.step)
                observation, step = _through(
                    view.wrappers, stack.enter_context(shown), policy, seed
                )
            stack.enter_context(untimed())
            while True:
                began = time.perf_counter()
                action, memory = policy.predict(observation, memory, np.array([not thinking]), True)
                thinking.append(time.perf_counter() - began)
                before, observation = referee.steps, step(action)[0]
                if referee.steps == before:
                    raise WrapperFault("one of its wrappers does not step the env")
    except _Over as over:
        if over.fault is not None:
            raise over.fault from None
        if referee.was_stopped:
            error = f"at {referee.steps * referee.rules.dt:.6g} s: an env wrapper terminated it"
    except Exception as failure:  # a user's agent can raise anything
        # Behind wrappers, even one of our controllers may fail by what they give it.
        error = stopped_at(referee.steps, referee.rules, None if wrapped else policy, failure)
        cause = failure
    states, torques = referee.states[: referee.steps + 1], referee.torques[: referee.steps]
    commands = referee.actions[: referee.steps].clip(-1, 1) * referee.rules.torque_limit
    record = states, torques, commands, referee.info, referee.total, np.array(thinking)
    return Episode(referee.rules, *record, error, cause)


def _through(wrappers: Sequence[Wrap], env: Any, policy: Any, seed: int) -> tuple[Any, Any]:
    """The first observation of the wrapped env, and its `step`."""
    for wrap in wrappers:
        env = wrap(env)
    if not hasattr(env, "observation_space"):
        raise InputError(f"a wrapper must return an env, got {env!r}")
    require_spaces(unwrapped(policy), env.observation_space, env.action_space)
    reseed(env, seed)
    if isinstance(env, gym.Env):
        return env.reset(seed=seed)[0], env.step

    def only(batch: Any) -> Any:  # a Stable-Baselines3 `VecEnv` of this one env
        return (
            {key: each[0] for key, each in batch.items()} if isinstance(batch, dict) else batch[0]
        )

    return only(env.reset()), lambda action: [only(env.step(np.asarray(action)[None])[0])]


def stopped_at(steps: int, task: Task, policy: Any, failure: Exception) -> str:
    """Why an agent failed its episode. A fault of ours or of the machine stops the run instead."""
    reason = f"at {steps * task.dt:.6g} s: {located(failure)}"
    if is_machine_fault(failure):
        raise JobFailed(f"the machine failed {reason}; {NOT_SCORED}") from failure
    if type(policy).__module__.startswith("nnm_gym.controllers."):
        raise JobFailed(f"{type(policy).__name__} failed {reason}; {NOT_SCORED}") from failure
    return reason


def step_costs(
    task: Task, torques: Array, commands: Array, before: Array, turns: Array
) -> tuple[Array, Array, Array]:
    """Each step's work, effort and roughness (...), from its torques, its commands, those of the
    step before, and the joints' turns, all (..., 2)."""
    work, squares, changes = np.abs(torques * turns), commands**2, np.abs(commands - before)
    return (
        work[..., 0] + work[..., 1],
        (squares[..., 0] + squares[..., 1]) * task.dt,
        (changes[..., 0] + changes[..., 1]) / (2 * max(task.torque_limit) * task.max_steps),
    )


def why_not(pendulum: Pendulum, highest_energy: float, last_state: Array) -> str:
    """One of FAILURES, for an episode that ran out without success."""
    if is_upright(trig_of(last_state[0], last_state[1])):
        return FAILURES[2]
    least = pendulum.max_energy * (1 + np.cos(UPRIGHT_ANGLE)) / 2  # of any state that is upright
    return FAILURES[bool(highest_energy >= least)]


def metrics(
    info: dict[str, Any], error: str | None, costs: Sequence[float], failure: str | None = None
) -> dict[str, Any]:
    """An episode's. A failure has no times, and one cut short by an error has no costs."""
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
    sums = np.cumsum(steps, axis=1)[:, -1]  # in the order of a batch, and so to the same last digit
    costs = [*sums, episode.total_reward, np.median(episode.thinking) * 1e6]
    costs.append(np.abs(episode.states[:, 2:]).max())
    return metrics(episode.info, None, costs, episode.failure)


def trace(task: Task, states: Array, swing_up_time: float) -> dict[str, list[float]]:
    """Some points of a trajectory, until a little after its swing-up."""
    end = min((1.3 * swing_up_time + 1) / task.dt, len(states) - 1)
    rows = np.unique(np.linspace(0, end, _TRACE_POINTS).astype(int))
    q1, q2, v1, v2 = states[rows].T
    energies = energy(task.pendulum.coefficients, trig_of(q1, q2), v1, v2)
    columns = np.round([rows * task.dt, energies, q1, q2], 3).tolist()
    return dict(zip(("time", "energy", "q1", "q2"), columns, strict=True))
