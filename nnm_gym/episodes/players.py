"""Ask policies for the actions of some episodes, time them, and keep their errors apart."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.adapters import Entrant
from nnm_gym.controllers.parts.calling import Caller
from nnm_gym.envs.making import make_env
from nnm_gym.envs.task import Task, checked_action
from nnm_gym.support.checks import JobFailed, is_machine_fault, numbers, with_location

# How an entrant's episodes may be played side by side: with one `predict` call for all of them, in
# lockstep with a copy of the policy for each, or not at all.
BATCHED, INTERLEAVED, SEQUENTIAL = "batched", "interleaved", "sequential"

NOT_SCORED = "this episode was not scored, and the finished episodes are kept"
_TIMED_EVERY = 7  # steps between timed calls; no planner's period is a multiple of 7


class BatchFailed(Exception):
    """A batch could not be run, and the error cannot be attributed to a single episode."""


class Error(NamedTuple):
    """Why an episode ended early."""

    step: int
    message: str
    cause: Exception | None = None


class Players:
    """One policy for each of n episodes. If one fails, its episode gets no more torque.

    Args:
        policies: The policies.
        dt: The time from one action to the next, in s.
        are_wrapped: Whether the policies act through wrappers of their own. Their actions may then
            have any form, and a failure is never taken for a fault of ours.

    Attributes:
        errors: The error of each episode that has one, by its index.
        times: The time that `predict` took for one episode, in s, at each step that was timed.
    """

    def __init__(self, policies: Sequence[Any], dt: float, are_wrapped: bool = False) -> None:
        self._policies, self._dt, self._are_wrapped = policies, dt, are_wrapped
        self._memories: list[Any] = [None] * len(policies)
        self.errors: dict[int, Error] = {}
        self.times: list[float] = []

    def act(self, observations: Any, step: int) -> Any:
        """Return an action for each observation."""
        actions: list[Any] = [(0.0, 0.0)] * len(observations)
        spent = 0.0
        for i, policy in enumerate(self._policies):
            if i in self.errors:
                continue
            try:
                start, began = np.array([not self.times]), time.perf_counter()
                action, self._memories[i] = policy.predict(
                    observations[i], self._memories[i], start, True
                )
                spent += time.perf_counter() - began
                actions[i] = action if self._are_wrapped else checked_action(action)
            except Exception as failure:  # a user's agent can raise anything
                self.fail(i, step, failure)
        self.times.append(spent / len(actions))
        return actions

    def fail(self, episode: int, step: int, failure: Exception) -> None:
        """Note an episode's error. If the machine or our own code is at fault, stop the run."""
        reason = f"at {step * self._dt:.6g} s: {with_location(failure)}"
        if is_machine_fault(failure):
            raise JobFailed(f"the machine failed {reason}; {NOT_SCORED}") from failure
        kind = type(self._policies[episode])
        is_users = kind is Caller or not kind.__module__.startswith("nnm_gym.controllers.")
        if not (is_users or self._are_wrapped):
            raise JobFailed(f"{kind.__name__} failed {reason}; {NOT_SCORED}") from failure
        self.errors[episode] = Error(step, reason, failure)


class BatchPlayer(Players):
    """One policy that acts for all episodes at once.

    Args:
        policy: The policy.
        dt: The time from one action to the next, in s.
        times_single_calls: Whether `times` are those of extra calls for the first episode alone,
            and not shares of the batch's time. That is safe only if `predict` has no side effects.
    """

    def __init__(self, policy: Any, dt: float, times_single_calls: bool) -> None:
        super().__init__([policy], dt)
        self._times_single_calls = times_single_calls

    def act(self, observations: Any, step: int) -> Any:
        if self._times_single_calls and step % _TIMED_EVERY == 0:
            self._time_single_call(observations[0], step)
        n = len(observations)
        try:
            starts, began = np.full(n, step == 0), time.perf_counter()
            actions, self._memories[0] = self._policies[0].predict(
                observations, self._memories[0], starts, True
            )
            if not self._times_single_calls:
                self.times.append((time.perf_counter() - began) / n)
            return numbers("action", actions, (n, 2))
        except Exception as failure:
            self.fail(0, step, failure)
            raise BatchFailed from failure

    def _time_single_call(self, observation: Any, step: int) -> None:
        memory = self._memories[0] and tuple(part[:1] for part in self._memories[0])
        start, began = np.array([step == 0]), time.perf_counter()
        with suppress(Exception):  # the batched call will raise the same error
            self._policies[0].predict(observation, memory, start, True)
        self.times.append(time.perf_counter() - began)


def players_of(
    entrant: Entrant, task: Task, seeds: range, batching: str, times_single_calls: bool = False
) -> Players:
    """Build the fresh policies that play the episodes with these seeds side by side."""
    env = make_env(task)
    try:
        policies = [entrant.policy(env, x) for x in (seeds[:1] if batching == BATCHED else seeds)]
    except Exception as failure:
        raise BatchFailed from failure
    if len(policies) == len(seeds):
        return Players(policies, task.dt)
    return BatchPlayer(policies[0], task.dt, times_single_calls)
