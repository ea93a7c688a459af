"""Play episodes side by side. A single episode is a batch of one.

The players' actions go to the referee, who steps the envs, keeps the scorecard and ends the game.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from nnm_gym import ENV_ID
from nnm_gym.agents.entrant import View
from nnm_gym.agents.scorecard import Scorecard, Step, Trajectory
from nnm_gym.controllers.controller import Controller, chain_states
from nnm_gym.controllers.policy import Policy
from nnm_gym.envs.task import Env, Task, checked_action
from nnm_gym.physics.chain import total_energy
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import InputError, JobFailed, describe, is_machine_fault, numbers

_TIMED_EVERY = 7  # steps between timed calls; no planner's period is a multiple of 7

Until = Callable[[Step], bool]


class BatchFailed(Exception):
    """A policy failed in a batch. The episodes must be played singly to tell in which."""


class _Over(BaseException):
    """Ends the episodes, past an agent's wrappers. Its cause is any fault of the env or caller."""


def run_episode(
    env: Env,
    policy: Policy,
    seed: int,
    after_step: Callable[[], None] | None = None,
    *,
    view: View | None = None,
    steps: int | None = None,
    until: Until | None = None,
) -> Trajectory:
    """Play one episode, through the wrappers of `view`. The other options are `_Referee`'s."""
    referee = _Referee([env], range(seed, seed + 1), steps, until, after_step)
    if view is not None and view.wrappers:
        with closing(_StandIn(view.bare_env(), referee)) as stand_in:
            failure = _play(referee, [policy], _AgentsEnv(view, stand_in, referee, seed))
    else:
        failure, kind = _play(referee, [policy]), type(policy)
        if failure and issubclass(kind, Controller) and kind.__module__.startswith("nnm_gym."):
            raise _not_scored(kind.__name__, failure) from failure
    return referee.card.results(referee.last, failure)[0]


def run_batch(
    envs: Any,
    policies: Sequence[Policy],
    seeds: range,
    *,
    steps: int | None = None,
    until: Until | None = None,
    times_single_calls: bool = False,
) -> tuple[Trajectory, list[dict[str, Any]]]:
    """Play episodes side by side, and return the course of the first and the metrics of all.

    `envs` is a vector env or an env for each seed, and `policies` has one for all or one for each.
    With `times_single_calls`, the one policy is timed in extra calls for the first episode alone.
    """
    referee = _Referee(envs, seeds, steps, until)
    if failure := _play(referee, policies, None, times_single_calls):
        raise BatchFailed from failure
    return referee.card.results(referee.last)


def vector_env(task: Task, pendulums: Sequence[Pendulum], backend: str) -> Any:
    settings: Any = vars(task) | {"pendulum": pendulums}
    return gym.make_vec(ENV_ID, len(pendulums), backend=backend, num_threads=1, **settings)


class _Referee:
    """Steps the envs, keeps the score, and ends the episodes.

    They end early after `steps` steps, or at a step for which `until` is true. Each successful one
    is then assumed to stay as it is, and gets its last reward for the rest of the time limit.
    """

    def __init__(
        self,
        envs: Any,
        seeds: range,
        steps: int | None,
        until: Until | None,
        after_step: Callable[[], None] | None = None,
    ) -> None:
        self._envs, self._seeds, self._until, self._after_step = envs, seeds, until, after_step
        self._inner = [each.unwrapped for each in envs] if isinstance(envs, list) else []
        tasks = [each.task for each in self._inner] or envs.get_attr("task")
        self._steps = min(steps or np.inf, tasks[0].max_steps)
        self.links = links = tasks[0].links
        self.checked = checked_action if links == 2 else partial(numbers, "action", shape=(links,))
        self.last = self._reset()
        self.card = Scorecard(tasks, self.last)

    def reset(self) -> Any:
        """Return the first observations."""
        if self.card.steps:
            raise InputError("one of its wrappers ended the episode early; leave that one out")
        return self.last.observations

    def step(self, actions: Any) -> Any:
        """Take a step, and return the observations. After the last, raise `_Over`."""
        try:
            step = self.last = self._step(actions)
            self.card.add(actions, step)
            if self._after_step is not None:
                self._after_step()
            is_early = self._until is not None and self._until(step)
        except Exception as fault:
            raise _Over from fault
        if step.terminated or step.truncated:
            raise _Over
        if is_early or self.card.steps == self._steps:
            self.card.stay_until_the_end(step)
            raise _Over
        return step.observations

    def _reset(self) -> Step:
        if not self._inner:
            observations, info = self._envs.reset(seed=self._seeds.start)
            return Step(observations, self._envs.state, 0.0, 0.0, info)
        starts = (env.reset(seed=x) for env, x in zip(self._envs, self._seeds, strict=True))
        return self._joined([(first, 0.0, False, False, info) for first, info in starts])

    def _step(self, actions: Any) -> Step:
        if not self._inner:
            observations, rewards, _, _, info = self._envs.step(np.clip(actions, -1, 1))
            return Step(observations, self._envs.state, self._envs.torques, rewards, info)
        return self._joined([env.step(np.array(actions[i])) for i, env in enumerate(self._envs)])

    def _joined(self, results: list[Any]) -> Step:
        if len(results) == 1:
            (observation, reward, *ends, info), (inner,) = results[0], self._inner
            return Step([observation], inner.state, inner.torques, float(reward), info, *ends)
        observations, rewards, _, _, infos = zip(*results, strict=True)
        info = {key: [each[key] for each in infos] for key in infos[0]}
        states, torques = [x.state for x in self._inner], [x.torques for x in self._inner]
        return Step(np.array(observations), states, torques, rewards, info)


def _play(
    referee: _Referee, policies: Sequence[Policy], own_env: Any = None, times_singly: bool = False
) -> Exception | None:
    """Play to the end, or return what a policy or one of its wrappers raised."""
    card, env, n = referee.card, own_env or referee, len(referee.last.observations)
    states: list[Any] = [None] * len(policies)

    def each_alone(observations: Any) -> Any:
        actions, start, spent = [], np.array([not card.action_times]), 0.0
        for i, policy in enumerate(policies):
            began = time.perf_counter()
            action, states[i] = policy.predict(observations[i], states[i], start, True)
            spent += time.perf_counter() - began
            actions.append(action if own_env else referee.checked(action))
        card.action_times.append(spent / n)
        return actions

    def all_at_once(observations: Any) -> Any:
        starts = np.full(n, card.steps == 0)
        if times_singly and card.steps % _TIMED_EVERY == 0:
            state, began = states[0] and tuple(x[:1] for x in states[0]), time.perf_counter()
            policies[0].predict(observations[0], state, starts[:1], True)
            card.action_times.append(time.perf_counter() - began)
        began = time.perf_counter()
        actions, states[0] = policies[0].predict(observations, states[0], starts, True)
        if not times_singly:
            card.action_times.append((time.perf_counter() - began) / n)
        return numbers("action", actions, (n, referee.links))

    act = each_alone if len(policies) == n else all_at_once
    try:
        observations = env.reset()
        while True:
            observations = env.step(act(observations))
    except _Over as over:
        if over.__cause__ is not None:
            raise over.__cause__ from None
        return None
    except Exception as failure:  # a user's agent can raise anything
        if is_machine_fault(failure):
            raise _not_scored("the machine", failure) from failure
        return failure


def _not_scored(who: str, failure: Exception) -> JobFailed:
    kept = "this episode was not scored, and the finished episodes are kept"
    return JobFailed(f"{who} failed: {describe(failure)}; {kept}")


class _StandIn(gym.Wrapper[Any, Any, Any, Any]):
    """What an agent's wrappers get for the env that is judged. It passes only their actions on.

    Inside is an env of the nominal task that is set to what was observed, for wrappers that read
    its state or draw it. Nothing that they do to that env has any effect on the episode.
    """

    def __init__(self, env: Env, referee: _Referee) -> None:
        super().__init__(env)
        self._referee = referee

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.env.reset(seed=seed)
        (observation,) = self._referee.reset()
        return observation.copy(), self._mirror(observation)

    def step(self, action: Any) -> Any:
        (observation,) = self._referee.step([self._referee.checked(action)])
        self.env.step(action)
        return observation, self._referee.last.rewards, False, False, self._mirror(observation)

    def _mirror(self, observation: Any) -> dict[str, Any]:
        """Set the state, and return `info`. The true angles supply only the whole turns."""
        inner: Any = self.unwrapped
        true = self._referee.last.states[: self._referee.links]
        angles, speeds = chain_states(observation[None]).reshape(2, -1)
        inner.state = np.append(true + wrap(angles - true), speeds)
        observed = float(total_energy(inner.task.pendulum, inner.state))
        return self._referee.last.info | {"energy": observed}


class _AgentsEnv:
    """An agent's wrappers around a stand-in, with the `reset` and `step` of a referee."""

    def __init__(self, view: View, stand_in: _StandIn, referee: _Referee, seed: int) -> None:
        self._view, self._stand_in, self._card, self._seed = view, stand_in, referee.card, seed

    def reset(self) -> Any:
        self._env = self._view.around(self._stand_in)
        if isinstance(self._env, gym.Env):
            return [self._env.reset(seed=self._seed)[0]]
        return [_only(self._env.reset())]

    def step(self, actions: Any) -> Any:
        before = self._card.steps
        if isinstance(self._env, gym.Env):
            observation = self._env.step(actions[0])[0]
        else:
            observation = _only(self._env.step(np.array(actions))[0])
        if self._card.steps == before:
            raise InputError("one of its wrappers does not step the env")
        return [observation]


def _only(batch: Any) -> Any:
    """The observation of a Stable-Baselines3 `VecEnv` of one env."""
    return {key: each[0] for key, each in batch.items()} if isinstance(batch, dict) else batch[0]
