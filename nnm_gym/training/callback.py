"""Record the learning curve of any Stable-Baselines3 model."""

from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from nnm_gym.adapters.randomness import generators_restored
from nnm_gym.curves.files import ENV_STEP, Point, Recorder
from nnm_gym.curves.validation import entrants_for
from nnm_gym.support.checks import InputError, positive, whole
from nnm_gym.support.files import PathLike


class ValidationCallback(BaseCallback):
    """A Stable-Baselines3 callback that records a learning curve in a CSV file.

    It validates the model at regular intervals and at the end of training, as `curves.validate`
    does, and adds a line to the file each time. Several calls of one model's `learn` make one
    curve. Another model starts a new curve, and needs another seed.

    Args:
        path: The CSV file. Several seeds and methods may share it, even at the same time.
        method: The name of the curve.
        seed: Distinguishes this run from the method's other runs. By default, the model's seed.
        every: The interval between validations, in env steps of 20 ms.
        repeats: For how many env steps a wrapper of yours repeats each action. A larger
            `frame_skip` is taken into account automatically.
        policy: The policy to validate, in a form that `curves.validate` accepts. By default it is
            the model, behind the wrappers and the normalisation of its training env.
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
        policy: Any = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self._path, self._method, self._seed, self._settings = path, method, seed, settings
        self._every, self._repeats = positive("every", every), whole("repeats", repeats)
        self._policy = policy
        self._served: Any = None  # the model whose curve is being recorded
        self._seeds_taken: set[int] = set()
        self.points: list[Point] = []

    def _on_training_start(self) -> None:
        if self.model is not self._served:
            self._begin_curve()
        elif self.model.num_timesteps < self._actions:  # `learn` has begun to count anew
            self._earlier_actions += self._actions - self.model.num_timesteps

    def _begin_curve(self) -> None:
        seed = self._seed if self._seed is not None else self.model.seed
        if seed is None:
            raise InputError("give the model or the callback a seed, to tell its runs apart")
        goes_on = self._served is not None and self.model.num_timesteps > 0  # from a checkpoint
        if seed in self._seeds_taken and not goes_on:
            raise InputError(f"this callback has served another model with the seed {seed}")
        (task,) = self.training_env.get_attr("task", 0)
        if self._policy is None:
            try:
                with generators_restored():
                    entrants_for(self.model, task)
            except InputError as error:
                raise InputError(
                    f"the model cannot be validated as it is; give it policy=, a function from "
                    f"observations (n, 6) to actions (n, 2). The cause: {error}"
                ) from error
        settings = {"torque_limit": task.torque_limit} | self._settings
        self._recorder = Recorder(self._path, self._method, seed, **settings)
        self._seeds_taken.add(seed)
        self._served = self.model
        self._env_steps_per_action = self._repeats * task.dt / ENV_STEP
        self._earlier_actions = 0  # of calls of `learn` that the model's own count has forgotten
        self._actions = self.model.num_timesteps  # the model's count at the last step
        self._last_validated = self._env_steps

    @property
    def _env_steps(self) -> int:
        actions = self._earlier_actions + self.model.num_timesteps
        return round(actions * self._env_steps_per_action)

    def _on_step(self) -> bool:
        self._actions = self.model.num_timesteps
        if self._env_steps // self._every > self._last_validated // self._every:
            self._validate()
        return True

    def _on_training_end(self) -> None:
        self._validate()  # even if this step was validated already: an update has followed

    def _validate(self) -> None:
        self._last_validated = self._env_steps
        policy = self.model if self._policy is None else self._policy
        point = self._recorder.record(policy, self._last_validated)
        self.points.append(point)
        self.logger.record("validation/success", point.success)
        self.logger.record("validation/mean_return", point.mean_return)
        if np.isfinite(point.swing_up_time):
            self.logger.record("validation/swing_up_time", point.swing_up_time)
