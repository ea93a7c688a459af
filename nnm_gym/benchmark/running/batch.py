"""Run many episodes of a cell at once, on a vector env."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from nnm_gym import ENV_ID
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.running.episode import error_message, failure_reason, metrics, step_costs
from nnm_gym.support.checks import Array, numbers
from nnm_gym.support.parallel import stop_if_cancelled

_TIMED_EVERY = 7  # steps between timed calls; no planner's period is a multiple of 7


class BatchFailed(Exception):
    """A batch could not be run, and the error cannot be attributed to a single episode."""


def run_batch(
    condition: Condition, policies: Sequence[Any], seeds: range, backend: str
) -> tuple[list[dict[str, Any]], Array]:
    """Run a batch, and return the metrics of each seed and the states of the first episode.

    `policies` holds either one policy for the whole batch, or one for each episode.
    """
    task, n = condition.task, len(seeds)
    settings: Any = vars(task) | {"pendulum": [condition.true_pendulum(seed) for seed in seeds]}
    env: Any = gym.make_vec(ENV_ID, n, backend=backend, num_threads=1, **settings)
    disturbance = condition.batch_disturbance(seeds)
    actors = _BatchPolicies(condition, policies, n, time_single_calls=backend == "mujoco")
    observations, info = env.reset(seed=seeds.start)
    states, commands, costs = env.state, np.zeros((n, 2)), np.zeros((4, n))
    first, highest = [states[0]], info["energy"]
    fastest = np.abs(states[:, 2:])
    for step in range(task.max_steps):
        actions = actors.act(disturbance.sense(observations), step).clip(-1, 1)
        observations, rewards, _, _, info = env.step(disturbance.act(actions, env))
        before, commands, earlier, states = commands, actions * task.torque_limit, states, env.state
        turns = states[:, :2] - earlier[:, :2]
        costs += [*step_costs(task, env.torques, commands, before, turns), rewards]
        highest = np.maximum(highest, info["energy"])
        fastest = np.maximum(fastest, np.abs(states[:, 2:]))
        if 0 not in actors.errors:
            first.append(states[0].copy())
        if not step % 1000:
            stop_if_cancelled()
    predict_times = np.full(n, np.median(actors.predict_times) * 1e6)
    rows = np.column_stack([costs.T, predict_times, fastest.max(axis=1)]).tolist()
    infos = ({key: values[i] for key, values in info.items()} for i in range(n))
    failures = map(failure_reason, settings["pendulum"], highest, states)
    outcomes = list(map(metrics, infos, map(actors.errors.get, range(n)), rows, failures))
    return outcomes, np.array(first)


class _BatchPolicies:
    """The policies of a batch. An episode whose policy has failed gets zero torque from then on.

    Attributes:
        errors: the error message of each failed episode, by its index in the batch.
        predict_times: the time in `predict` at each step, in s, divided by the number of episodes.
            With `time_single_calls`, it is instead the time of a separate call for the first
            episode, made every `_TIMED_EVERY` steps.
    """

    def __init__(
        self, condition: Condition, policies: Sequence[Any], n: int, time_single_calls: bool
    ) -> None:
        self._time_single_calls = time_single_calls
        self._task, self._policies, self._n = condition.task, policies, n
        self._memories: list[Any] = [None] * len(policies)
        self.errors: dict[int, str] = {}
        self.predict_times: list[float] = []

    def act(self, observations: Array, step: int) -> Array:
        if self._time_single_calls and step % _TIMED_EVERY == 0:
            self._time_single_call(observations[0], step)
        began = time.perf_counter()
        ask = self._predict_each if len(self._policies) == self._n else self._predict_batch
        actions = ask(observations, step)
        if not self._time_single_calls:
            self.predict_times.append((time.perf_counter() - began) / self._n)
        if self.errors:
            actions[list(self.errors)] = 0
        return actions

    def _time_single_call(self, observation: Array, step: int) -> None:
        """Time an extra call, which is safe as a shipped `predict` has no side effects."""
        memory = self._memories[0] and tuple(part[:1] for part in self._memories[0])
        began, start = time.perf_counter(), np.array([not step])
        with suppress(Exception):  # the batched call will raise the same error
            self._policies[0].predict(observation, memory, start, True)
        self.predict_times.append(time.perf_counter() - began)

    def _predict_batch(self, observations: Array, step: int) -> Array:
        try:
            starts = np.full(self._n, not step)
            actions, self._memories[0] = self._policies[0].predict(
                observations, self._memories[0], starts, True
            )
            return numbers("action", actions, (self._n, 2))
        except Exception as failure:
            error_message(step, self._task, self._policies[0], failure)  # may stop the run
            raise BatchFailed from failure

    def _predict_each(self, observations: Array, step: int) -> Array:
        actions = np.zeros((self._n, 2))
        for i, policy in enumerate(self._policies):
            if i not in self.errors:
                try:
                    start = np.array([not step])
                    action, self._memories[i] = policy.predict(
                        observations[i], self._memories[i], start, True
                    )
                    actions[i] = numbers("action", action, (2,))
                except Exception as failure:  # a user's agent can raise anything
                    self.errors[i] = error_message(step, self._task, policy, failure)
        return actions
