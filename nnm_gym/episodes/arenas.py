"""The envs that episodes are scored on, behind one interface: any number of episodes side by side.

There are two, as neither can serve alone. Only a single env takes Gymnasium's wrappers, from a user
or from a disturbance. A vector env of ten episodes lets one `predict` serve them all, which makes a
cell of nnm-mode2 about twice as fast on MuJoCo.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np

from nnm_gym import ENV_ID
from nnm_gym.envs.making import Env
from nnm_gym.envs.task import Task
from nnm_gym.episodes.batch_disturbances import Undisturbed
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array

Info = dict[str, Any]


class Step(NamedTuple):
    """What a step did. With one episode, all but `observations` may lack the axis of episodes."""

    observations: Any  # what the policies see, one for each episode
    states: Array  # the true states
    torques: Any  # N·m, the mean torques that acted
    rewards: Any
    info: Info
    terminated: bool = False  # only a wrapper terminates, for example as a safety stop
    truncated: bool = False


class Arena(Protocol):
    task: Task
    pendulums: Sequence[Pendulum]  # the one that each episode simulates

    def reset(self) -> Step: ...

    def step(self, actions: Any) -> Step: ...

    def info_of(self, info: Info, episode: int) -> Info: ...


class SingleArena:
    """One episode on a single env, which may be wrapped. `state` overrides its initial state."""

    def __init__(self, env: Env, seed: int, state: Array | None = None) -> None:
        self._env, self._seed = env, seed
        self._options = None if state is None else {"state": state}
        inner: Any = env.unwrapped
        self._inner = inner
        self.task: Task = inner.task
        self.pendulums: Sequence[Pendulum] = [self.task.pendulum]

    def reset(self) -> Step:
        observation, info = self._env.reset(seed=self._seed, options=self._options)
        return Step([observation], self._inner.state, 0.0, 0.0, info)

    def step(self, actions: Any) -> Step:
        observation, reward, terminated, truncated, info = self._env.step(np.array(actions[0]))
        states, torques = self._inner.state, self._inner.torques
        return Step([observation], states, torques, float(reward), info, terminated, truncated)

    def info_of(self, info: Info, episode: int) -> Info:
        return info


class BatchArena:
    """The episodes with these seeds on a vector env, by default on the task's own pendulum."""

    def __init__(
        self,
        task: Task,
        seeds: range,
        backend: str,
        pendulums: Sequence[Pendulum] | None = None,
        disturbance: Undisturbed | None = None,
    ) -> None:
        self.task, self._seeds = task, seeds
        self.pendulums: Sequence[Pendulum] = pendulums or [task.pendulum] * len(seeds)
        settings: Any = vars(task) | {"pendulum": self.pendulums}
        self._env: Any = gym.make_vec(
            ENV_ID, len(seeds), backend=backend, num_threads=1, **settings
        )
        self._disturbance = disturbance or Undisturbed(None, seeds)

    def reset(self) -> Step:
        observations, info = self._env.reset(seed=self._seeds.start)
        return Step(self._disturbance.sense(observations), self._env.state, 0.0, 0.0, info)

    def step(self, actions: Any) -> Step:
        env, disturbance = self._env, self._disturbance
        observations, rewards, _, _, info = env.step(disturbance.act(np.clip(actions, -1, 1), env))
        return Step(disturbance.sense(observations), env.state, env.torques, rewards, info)

    def info_of(self, info: Info, episode: int) -> Info:
        return {key: values[episode] for key, values in info.items()}
