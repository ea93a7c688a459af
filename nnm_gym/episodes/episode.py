"""Play episodes side by side. A single episode is a batch of one.

Players ──actions──▶ Referee  ──▶ Arena (the env)
   ▲                  │    └────▶ Scorecard
   └──observations────┘
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from nnm_gym.adapters.entrant import View, require_spaces, unwrapped
from nnm_gym.adapters.factory import Wrap
from nnm_gym.adapters.randomness import reseed
from nnm_gym.envs.making import Env
from nnm_gym.envs.task import Task, checked_action
from nnm_gym.episodes.arenas import Arena, SingleArena, Step
from nnm_gym.episodes.players import BatchFailed, Error, Players
from nnm_gym.episodes.scorecard import Scorecard, metrics
from nnm_gym.episodes.stand_in import stand_in
from nnm_gym.physics.dynamics import energy, trig_of
from nnm_gym.physics.model import without_profiler
from nnm_gym.support.checks import Array, InputError, JobFailed
from nnm_gym.support.parallel import stop_if_cancelled

_TRACE_POINTS = 250  # points in the sample trajectory that the report plots for a cell
_CANCEL_CHECK = 1000  # steps between two looks at whether the run was cancelled

# Takes an action for each episode, and returns an observation for each.
Stepper = Callable[[Any], Any]


@dataclass(frozen=True)
class Episode:
    """The true course of an episode of n steps, regardless of what the policy observed.

    Attributes:
        task: the env's settings.
        states: `(n + 1, 4)`, in rad and rad/s, with unwrapped angles.
        torques: `(n, 2)`, in N·m, the mean torque that the motors applied in each step.
        commands: `(n, 2)`, in N·m, the torques that the policy asked for, clipped to the limits.
        info: the `info` of the last step.
        metrics: the benchmark's metrics.
        error: why the episode ended early, or None.
        cause: the exception behind that error, if any.
    """

    task: Task
    states: Array
    torques: Array
    commands: Array
    info: dict[str, Any]
    metrics: dict[str, Any]
    error: str | None = None
    cause: Exception | None = None

    @property
    def times(self) -> Array:
        return np.arange(len(self.states), dtype=float) * self.task.dt

    @property
    def energies(self) -> Array:
        q1, q2, v1, v2 = self.states.T
        return energy(self.task.pendulum.coefficients, trig_of(q1, q2), v1, v2)

    @property
    def failure(self) -> str | None:
        """Why the episode failed, if it reached the time limit without success."""
        return self.metrics["failure"]


class WrapperFault(InputError):
    """An agent's wrappers make it impossible to run an episode."""


class _EpisodeOver(BaseException):
    """Ends the episodes. It is a `BaseException`, so that an agent's wrappers do not catch it."""

    def __init__(self, fault: Exception | None = None) -> None:
        self.fault = fault  # an error in the env or the caller, which is not the agent's fault


class Referee:
    """Steps an arena, keeps the score, and ends the episodes.

    Args:
        arena: The env.
        steps: The length of an episode, if that is not the task's.
        after_step: Called after each step.
        until: Takes a step, and returns whether the episodes may end there. Each successful one is
            then assumed to stay as it is, and gets its last reward for the rest of the time limit.
    """

    def __init__(
        self,
        arena: Arena,
        steps: int | None = None,
        after_step: Callable[[], None] | None = None,
        until: Callable[[Step], bool] | None = None,
    ) -> None:
        self.arena, self._steps = arena, steps or arena.task.max_steps
        self._after_step, self._until = after_step, until
        self._begin()

    def reset(self) -> None:
        if self.card.steps:
            raise WrapperFault("one of its wrappers ended the episode early; leave that one out")
        self._begin()

    def step(self, actions: Any) -> Any:
        """Take a step, and return the observations. After the last, raise `_EpisodeOver`."""
        card = self.card
        try:
            step = self.last = self.arena.step(actions)
            card.add(actions, step)
            if self._after_step is not None:
                self._after_step()
            if card.steps % _CANCEL_CHECK == 0:
                stop_if_cancelled()
        except Exception as fault:
            raise _EpisodeOver(fault) from None
        if step.terminated or step.truncated:
            raise _EpisodeOver
        if card.steps == self._steps or (self._until is not None and self._until(step)):
            steps_left = self.arena.task.max_steps - card.steps
            card.add_reward(step.rewards * step.info["is_success"] * steps_left)
            raise _EpisodeOver
        return step.observations

    def _begin(self) -> None:
        self.last = self.arena.reset()
        self.card: Scorecard = Scorecard(self.arena.task, len(self.arena.pendulums), self.last)


def play(
    referee: Referee, players: Players, enter: Callable[[], tuple[Any, Stepper]] | None = None
) -> tuple[Episode, list[dict[str, Any]]]:
    """Play the episodes to their end, or until every policy has failed.

    Args:
        referee: The episodes.
        players: Their policies.
        enter: Returns the first observations and the stepper of a policy that does not act on the
            referee itself.

    Returns:
        The first episode, and the metrics of all.
    """
    try:
        observations, step = enter() if enter else (referee.last.observations, referee.step)
        with without_profiler():
            while True:
                actions = players.act(observations, referee.card.steps)
                if len(players.errors) == len(observations):
                    break
                observations = step(actions)
    except _EpisodeOver as over:
        if over.fault is not None:
            raise over.fault from None
    except (JobFailed, BatchFailed):
        raise
    except Exception as failure:  # from an agent's own wrappers
        players.fail(0, referee.card.steps, failure)
    return _results(referee, players)


def run_episode(
    env: Env,
    policy: Any,
    seed: int,
    after_step: Callable[[], None] | None = None,
    *,
    view: View | None = None,
    state: Array | None = None,
    steps: int | None = None,
    until: Callable[[Step], bool] | None = None,
) -> Episode:
    """Play one episode on a single env.

    The policy acts through the wrappers of `view`, and `state` overrides the initial state. The
    other options are those of `Referee`.
    """
    referee = Referee(SingleArena(env, seed, state), steps, after_step, until)
    dt = referee.arena.task.dt
    if view is None or not view.wrappers:
        return play(referee, Players([policy], dt))[0]
    with ExitStack() as stack:

        def enter() -> tuple[Any, Stepper]:
            return _behind_wrappers(referee, view, policy, seed, stack)

        return play(referee, Players([policy], dt, are_wrapped=True), enter)[0]


def _results(referee: Referee, players: Players) -> tuple[Episode, list[dict[str, Any]]]:
    arena, card, errors = referee.arena, referee.card, dict(players.errors)
    if referee.last.terminated:
        message = f"at {card.steps * arena.task.dt:.6g} s: an env wrapper terminated it"
        errors[0] = Error(card.steps, message)
    action_us = 1e6 * float(np.median(players.times)) if players.times else np.nan
    outcomes = []
    for i, pendulum in enumerate(arena.pendulums):
        info = arena.info_of(referee.last.info, i)
        error = errors[i].message if i in errors else None
        outcomes.append(metrics(info, error, card.costs(i, action_us), card.failure(i, pendulum)))

    end, error, cause = errors.get(0, (card.steps, None, None))
    states, torques, commands = card.course()
    course = states[: end + 1], torques[:end], commands[:end]
    info = arena.info_of(referee.last.info, 0)
    return Episode(arena.task, *course, info, outcomes[0], error, cause), outcomes


def _behind_wrappers(
    referee: Referee, view: View, policy: Any, seed: int, stack: ExitStack
) -> tuple[Any, Stepper]:
    """Put an agent's wrappers around a stand-in for the scored env, and reset them."""

    def scored_reset() -> tuple[Array, dict[str, Any], Array]:
        referee.reset()
        return referee.last.observations[0], referee.last.info, referee.last.states

    def scored_step(action: Any) -> tuple[Array, float, dict[str, Any], Array]:
        (observation,) = referee.step([checked_action(action)])
        return observation, referee.last.rewards, referee.last.info, referee.last.states

    shown = stack.enter_context(stand_in(view.task, view.picture, scored_reset, scored_step))
    first, wrapped_step = _wrap_and_reset(view.wrappers, shown, policy, seed)

    def step(actions: Any) -> Any:
        before = referee.card.steps
        observation = wrapped_step(actions[0])[0]
        if referee.card.steps == before:
            raise WrapperFault("one of its wrappers does not step the env")
        return [observation]

    return [first], step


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


def trace(task: Task, states: Array, swing_up_time: float) -> dict[str, list[float]]:
    """Subsample a trajectory for the report, until shortly after the swing-up."""
    end = min((1.3 * swing_up_time + 1) / task.dt, len(states) - 1)
    rows = np.unique(np.linspace(0, end, _TRACE_POINTS).astype(int))
    q1, q2, v1, v2 = states[rows].T
    energies = energy(task.pendulum.coefficients, trig_of(q1, q2), v1, v2)
    columns = np.round([rows * task.dt, energies, q1, q2], 3).tolist()
    return dict(zip(("time", "energy", "q1", "q2"), columns, strict=True))
