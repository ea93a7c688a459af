"""Record the learning curve of any Stable-Baselines3 model."""

from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from nnm_gym.agents.rows import entrants_of
from nnm_gym.curves import ENV_STEP, Point, Recorder
from nnm_gym.support.checks import InputError, positive, whole
from nnm_gym.support.files import PathLike


class ValidationCallback(BaseCallback):
    """A Stable-Baselines3 callback that records a learning curve in a CSV file.

    It validates the model at regular intervals and at the end of training, as `curves.validate`
    does. The model keeps its count of env steps, also in its zip, so several calls of its `learn`
    make one curve. Another model starts a new curve, and needs another seed.

    Args:
        path: The CSV file. Several seeds and methods may share it, even at the same time.
        method: The name of the curve.
        seed: Distinguishes this run from the method's other runs. By default, the model's seed.
        every: The interval between validations, in env steps of 20 ms.
        repeats: For how many steps a wrapper of yours repeats each action. A wrong number is
            refused. A larger `frame_skip` is taken into account automatically.
        earlier_steps: The env steps that the model has learned from without such a callback. If it
            has, pass them, or go on with its own count by `learn(reset_num_timesteps=False)`.
        policy: What to validate, in a form that `curves.validate` accepts. By default it is the
            model. Behind wrappers of your own, pass `benchmark.Wrapped(model, *wrappers)`.
        **settings: Arguments of the validation env. The default is the benchmark's env, at the
            torque limit that the training env starts with. With a curriculum, pass the final
            `torque_limit`.

    Attributes:
        points: The results so far, as one `curves.Point` for each validation.
    """

    def __init__(
        self,
        path: PathLike,
        method: str,
        seed: int | None = None,
        *,
        every: float = 2e6,
        repeats: int = 1,
        earlier_steps: float | None = None,
        policy: Any = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self._path, self._method, self._seed, self._settings = path, method, seed, settings
        self._every, self._repeats = positive("every", every), whole("repeats", repeats)
        self._told = earlier_steps and positive("earlier_steps", earlier_steps)
        self._policy = policy
        self._recorders: dict[int, Recorder] = {}
        self.points: list[Point] = []

    def _on_training_start(self) -> None:
        if self._policy is None:
            entrants_of({"policy": self.model})  # refuses a model behind wrappers, before it trains
        (task,) = self.training_env.get_attr("task", 0)
        self._per_action = self._repeats * task.dt / ENV_STEP
        self._env_steps = self._earlier_steps() if self._told is None else self._told
        self._told = None
        seed = self._seed if self._seed is not None else self.model.seed
        if seed is None:
            raise InputError("give the model or the callback a seed, to tell its runs apart")
        if seed not in self._recorders:
            settings = {"torque_limit": task.torque_limit} | self._settings
            self._recorders[seed] = Recorder(self._path, self._method, seed, **settings)
        elif not self._env_steps:
            raise InputError(f"this callback has served another model with the seed {seed}")
        self._recorder = self._recorders[seed]

    def _earlier_steps(self) -> float:
        noted, counted = getattr(self.model, "experience", None), self.model.num_timesteps
        if noted is None and (counted or not _updates(self.model)):
            return counted * self._per_action
        if noted is None or noted["updates"] != _updates(self.model):
            raise InputError(
                "the model has learned without this callback; pass all its env steps so far as "
                "earlier_steps="
            )
        return noted["env_steps"] + max(counted - noted["actions"], 0) * self._per_action

    def _on_rollout_start(self) -> None:
        note_env_steps(self.model, self._env_steps)
        self._elapsed: Any = self.training_env.get_attr("elapsed_steps")

    def _on_step(self) -> bool:
        if self._elapsed is not None:  # the first action of each rollout is checked
            taken = np.subtract(self.training_env.get_attr("elapsed_steps"), self._elapsed).max()
            if taken > 0 and taken != self._repeats:  # it is 0 or less if all episodes have ended
                raise InputError(
                    f"the env took {taken} steps for one action; pass repeats={taken}. If that "
                    "number varies, count the env steps yourself, with a curves.Recorder"
                )
            self._elapsed = None
        before = self._env_steps
        self._env_steps += self.training_env.num_envs * self._per_action
        if round(self._env_steps) // self._every > round(before) // self._every:
            self._validate()
        return True

    def _on_training_end(self) -> None:
        note_env_steps(self.model, self._env_steps)
        self._validate()  # even if this step was validated already: an update has followed

    def _validate(self) -> None:
        policy = self.model if self._policy is None else self._policy
        point = self._recorder.record(policy, self._env_steps)
        self.points.append(point)
        self.logger.record("validation/success", point.success)
        self.logger.record("validation/mean_return", point.mean_return)
        if np.isfinite(point.swing_up_time):
            self.logger.record("validation/swing_up_time", point.swing_up_time)


def note_env_steps(model: Any, env_steps: float) -> None:
    """Keep the count in the model, with what shows whether it has learned since."""
    progress = {"actions": model.num_timesteps, "updates": _updates(model)}
    model.experience = {"env_steps": env_steps} | progress


def _updates(model: Any) -> int:
    """A count of the optimisers' steps, which `learn` does not reset."""
    optimisers = [each["state"] for each in model.get_parameters().values() if "state" in each]
    return sum(int(state.get("step", 1)) for each in optimisers for state in each.values())
