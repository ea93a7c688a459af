"""The native vector env as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from nnm_gym import ENV_ID
from nnm_gym.envs.settings import CHANGEABLE, require_changeable, spread
from nnm_gym.support.checks import InputError
from nnm_gym.support.compat import AutoresetMode, autoreset_mode, require_partial_resets


class SB3VecEnv(VecEnv):
    """Adapts the pendulum's vector env to the `VecEnv` interface of Stable-Baselines3.

    For speed, `infos[i]` is empty except on the last step of an episode. Then it holds the env's
    `info`, `terminal_observation`, `TimeLimit.truncated`, and the `episode` record that a `Monitor`
    would add.

    Args:
        env: A vector env in any autoreset mode. It may be inside Gymnasium's vector wrappers, but
            `NormalizeObservation` needs all sub-envs to end together. `VecNormalize` does not.

    Attributes:
        env: The wrapped vector env.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        require_partial_resets(env, "SB3VecEnv")
        self.env = env
        self._inner: Any = env.unwrapped
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        if "render_fps" in env.metadata:
            self.metadata["render_fps"] = env.metadata["render_fps"]
        self._resets_itself = autoreset_mode(env) is AutoresetMode.SAME_STEP
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, int)
        self._start_time = time.monotonic()

    def reset(self) -> NDArray[Any]:
        """Reset all sub-envs, and return their observations."""
        observations, info = self.env.reset(seed=self._seeds)  # type: ignore[arg-type]
        self.reset_infos = _rows(info, np.ones(self.num_envs, bool))
        for i, options in enumerate(self._options):
            if options:
                only = np.arange(self.num_envs) == i
                observations, info = self.env.reset(options=options | {"reset_mask": only.copy()})
                (self.reset_infos[i],) = _rows(info, only)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0, 0
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        """Store the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step all sub-envs, and reset those whose episodes have ended."""
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        dones = terminated | truncated
        self._returns += rewards
        self._lengths += 1
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if np.count_nonzero(dones):  # several times as fast as `any` for a few sub-envs
            if self._resets_itself:
                last, final = info.pop("final_obs"), info.pop("final_info")
            else:
                last, final = observations, info
                observations, info = self.env.reset(options={"reset_mask": dones.copy()})
            clock = time.monotonic() - self._start_time
            ended = np.flatnonzero(dones).tolist()
            for i, end, start in zip(ended, _rows(final, dones), _rows(info, dones), strict=True):
                end["terminal_observation"] = last[i].copy()
                end["TimeLimit.truncated"] = not terminated[i]
                total, length = self._returns.item(i), self._lengths.item(i)
                end["episode"] = {"r": total, "l": length, "t": clock}
                infos[i], self.reset_infos[i] = end, start
            self._returns[dones], self._lengths[dones] = 0, 0
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        """Close the wrapped env."""
        self.env.close()

    def get_images(self) -> Sequence[Any]:
        """Return a rendered frame for each sub-env, or None for each if the env renders none."""
        return self.env.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return the value of an attribute for each of the chosen sub-envs."""
        if not hasattr(self._inner, "get_attr"):  # a vector env that knows no sub-envs
            return [getattr(self._inner, attr_name) for _ in self._get_indices(indices)]
        values = self._inner.get_attr(attr_name)
        return [values[i] for i in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Change a setting, such as `torque_limit`, or the state of the chosen sub-envs.

        Args:
            attr_name: The name of a changeable setting, or `"state"`. Any other attribute is set
                on the vector env, and so for all sub-envs.
            value: One value for all chosen sub-envs, or a list with one value for each. A tuple of
                two torque limits means (shoulder, elbow).
            indices: The sub-envs to change. None means all.
        """
        if attr_name not in (*CHANGEABLE, "state", "task"):
            require_changeable(attr_name)
            self._require_all(indices)
            setattr(self._inner, attr_name, value)
            return
        chosen = [range(self.num_envs)[i] for i in self._get_indices(indices)]
        values = spread(attr_name, value, len(chosen), pairs_first=isinstance(value, tuple))
        changes = dict(zip(chosen, values, strict=True))
        if hasattr(self._inner, "set_each"):
            self._inner.set_each(attr_name, changes)
        else:  # one of Gymnasium's own vector envs
            merged = [changes.get(i, old) for i, old in enumerate(self.get_attr(attr_name))]
            self._inner.set_attr(attr_name, merged)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method of the vector env once, and return its result for each sub-env.

        Only `get_wrapper_attr` and `set_wrapper_attr` act on single sub-envs and accept `indices`.
        """
        given = dict(zip(("name", "value"), args, strict=False)) | kwargs
        count = len(list(self._get_indices(indices)))
        if method_name == "get_wrapper_attr":
            return self.get_attr(given["name"], indices)
        if method_name == "set_wrapper_attr":
            name, value = given["name"], given["value"]
            self.set_attr(name, [value] * count if name in CHANGEABLE else value, indices)
            return [True] * count
        self._require_all(indices)
        return [getattr(self.env, method_name)(*args, **kwargs)] * count

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Return True only for `Monitor`, whose episode records this class provides."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) < self.num_envs:
            raise InputError("the sub-envs are one object, so this needs indices=None")


def make_sb3_env(num_envs: int, *, backend: str = "numba", **settings: Any) -> SB3VecEnv:
    """Create a vector env of pendulums for Stable-Baselines3.

    Args:
        num_envs: The number of sub-envs.
        backend: The physics back end, as for `gym.make_vec`.
        **settings: Other arguments for `gym.make_vec`, such as `torque_limit` or `stagger`.

    Returns:
        The env, with observations of shape `(num_envs, 6)` and actions of shape `(num_envs, 2)`.
    """
    return SB3VecEnv(gym.make_vec(ENV_ID, num_envs, backend=backend, **settings))


def _rows(info: dict[str, Any], chosen: NDArray[np.bool_]) -> list[dict[str, Any]]:
    """Split a batched `info` into one dict for each chosen sub-env."""
    columns = {
        key: values[chosen].tolist()
        for key, values in info.items()
        if isinstance(values, np.ndarray) and not key.startswith("_")
    }
    return [{key: column[k] for key, column in columns.items()} for k in range(chosen.sum())]
