"""The native vector env as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from numpy.typing import NDArray
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from nnm_gym import ENV_ID
from nnm_gym.checks import InputError

_PER_SUB_ENV = {"task": "tasks", "state": "state"}  # the single env's attribute, and the batch's


class SB3VecEnv(VecEnv):
    """Wraps the vector env, bare or under Gymnasium's vector wrappers, in any autoreset mode.

    Only the end of an episode costs Python for that sub-env. So `infos[i]` is empty until then,
    and then holds the env's `info`, `terminal_observation`, `TimeLimit.truncated`, and the
    `episode` record that a `Monitor` would add.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self.metadata["render_fps"] = env.metadata["render_fps"]
        self._resets_itself = env.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, int)
        self._born = time.monotonic()

    def reset(self) -> NDArray[Any]:
        observations, info = self.env.reset(seed=self._seeds)  # type: ignore[arg-type]
        self.reset_infos = _rows(info, slice(None))
        for i, options in enumerate(self._options):
            if options:
                only = np.arange(self.num_envs) == i
                observations, info = self.env.reset(options={**options, "reset_mask": only})
                (self.reset_infos[i],) = _rows(info, only)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0, 0
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        dones = terminated | truncated
        self._returns += rewards
        self._lengths += 1
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if dones.any():
            if self._resets_itself:
                last, final = info.pop("final_obs"), info.pop("final_info")
            else:
                last, final = observations, info
                observations, info = self.env.reset(options={"reset_mask": dones.copy()})
            clock = time.monotonic() - self._born
            ended = np.flatnonzero(dones).tolist()
            for i, end, start in zip(ended, _rows(final, dones), _rows(info, dones), strict=True):
                end["terminal_observation"] = last[i].copy()
                end["TimeLimit.truncated"] = not terminated[i]
                end["episode"] = {
                    "r": self._returns.item(i),
                    "l": self._lengths.item(i),
                    "t": clock,
                }
                infos[i], self.reset_infos[i] = end, start
            self._returns[dones], self._lengths[dones] = 0, 0
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[Any]:
        return self.env.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        chosen, env = self._get_indices(indices), self.env.unwrapped
        if attr_name in _PER_SUB_ENV:
            values = getattr(env, _PER_SUB_ENV[attr_name])
            return [values[i] for i in chosen]
        return [getattr(env, attr_name) for _ in chosen]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self.env.unwrapped, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        self._require_all(indices)
        return [getattr(self.env, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError("the sub-envs are one object, so this needs indices=None")


def make_sb3_env(num_envs: int, *, backend: str = "numba", **settings: Any) -> SB3VecEnv:
    """`num_envs` pendulums for Stable-Baselines3. `settings` are those of `gym.make_vec`."""
    return SB3VecEnv(gym.make_vec(ENV_ID, num_envs, backend=backend, **settings))


def _rows(info: dict[str, Any], chosen: Any) -> list[dict[str, Any]]:
    """A batched info as one dict for each chosen sub-env."""
    columns = {
        key: values[chosen].tolist()
        for key, values in info.items()
        if isinstance(values, np.ndarray) and not key.startswith("_")
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
