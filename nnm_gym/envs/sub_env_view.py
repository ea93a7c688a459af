"""One sub-env of the native vector env, as `call` and `get_attr` see it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.envs.settings import CHANGEABLE
from nnm_gym.envs.task import state_from_parts
from nnm_gym.support.checks import InputError

_TASK_ATTRIBUTES = (*CHANGEABLE, "frame_skip", "dt", "rig")


class SubEnvView:
    """Offers the single env's attributes and methods for one row of a batch, where possible."""

    def __init__(self, batch: Any, index: int) -> None:
        self._batch, self._index = batch, index

    def __getattr__(self, name: str) -> Any:
        batch = self._batch
        if name in ("observation_space", "action_space"):
            return getattr(batch, f"single_{name}")
        if name in ("task", *_TASK_ATTRIBUTES):
            task = batch.tasks[self._index]
            return task if name == "task" else getattr(task, name)
        if name == "state":
            return batch.state[self._index]
        if name in ("np_random", "np_random_seed"):
            return batch.generator_of(self._index)[name == "np_random_seed"]
        if callable(shared := getattr(batch, name)):
            raise InputError(f"a sub-env has no {name}() of its own; call it on the vector env")
        return shared

    def get_wrapper_attr(self, name: str) -> Any:
        return getattr(self, name)

    def has_wrapper_attr(self, name: str) -> bool:
        return hasattr(type(self), name) or name in ("task", "dt") or hasattr(self._batch, name)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        self._batch.set_each(name, {self._index: value})
        return True

    def set_state(self, qpos: ArrayLike, qvel: ArrayLike) -> None:
        self.set_wrapper_attr("state", state_from_parts(qpos, qvel))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        alone = np.arange(self._batch.num_envs) == self._index
        observations, info = self._batch.reset(
            seed=[seed] * len(alone), options={**(options or {}), "reset_mask": alone}
        )
        own = {key: values[self._index] for key, values in info.items() if key[0] != "_"}
        return observations[self._index], own

    def render(self) -> Any:
        return self._batch.render_one(self._index) if self._batch.render_mode else None

    def close(self) -> None:
        self._batch.close()
