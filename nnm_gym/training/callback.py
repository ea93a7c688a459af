"""Record the learning curve of any Stable-Baselines3 model."""

from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import (
    VecCheckNan,
    VecEnvWrapper,
    VecMonitor,
    VecNormalize,
    VecVideoRecorder,
)

from nnm_gym.curves.files import ENV_STEP, Point, Recorder
from nnm_gym.envs.inspection import require_plain
from nnm_gym.support.checks import InputError, positive, whole
from nnm_gym.support.files import PathLike

_SUPPORTED_WRAPPERS = (VecNormalize, VecMonitor, VecCheckNan, VecVideoRecorder)


class ValidationCallback(BaseCallback):
    """A Stable-Baselines3 callback that records a learning curve in a CSV file.

    It validates the model at regular intervals and at the end of training, as `curves.validate`
    does, and adds a line to the file each time.

    Args:
        path: The CSV file. Several seeds and methods may share it, even at the same time.
        method: The name of the curve.
        seed: Distinguishes this run from the method's other runs. By default, the model's seed.
        every: The interval between validations, in env steps of 20 ms.
        repeats: For how many env steps a wrapper of yours repeats each action. A larger
            `frame_skip` is taken into account automatically.
        policy: The policy to validate, in a form that `curves.validate` accepts. By default it is
            the model, with observations normalised by its `VecNormalize`. Pass a policy if other
            wrappers change the observations or actions.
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
        self._recorder: Any = None  # made when the training starts
        self.points: list[Point] = []

    def _on_training_start(self) -> None:
        if self._recorder is not None:
            return
        if self._policy is None:
            self._policy = _NormalisingPolicy(self.model)
        (task,) = self.training_env.get_attr("task", 0)
        self._env_steps_per_action = self._repeats * task.dt / ENV_STEP
        self._last_validated = self._env_steps
        seed = self._seed if self._seed is not None else self.model.seed
        if seed is None:
            raise InputError("give the model or the callback a seed, to tell its runs apart")
        settings = {"torque_limit": task.torque_limit} | self._settings
        self._recorder = Recorder(self._path, self._method, seed, **settings)

    @property
    def _env_steps(self) -> int:
        return round(self.model.num_timesteps * self._env_steps_per_action)

    def _on_step(self) -> bool:
        if self._env_steps // self._every > self._last_validated // self._every:
            self._validate()
        return True

    def _on_training_end(self) -> None:
        self._validate()  # even if this step was validated already: an update has followed

    def _validate(self) -> None:
        self._last_validated = self._env_steps
        self.points.append(point := self._recorder.record(self._policy, self._last_validated))
        self.logger.record("validation/success", point.success)
        self.logger.record("validation/mean_return", point.mean_return)
        if np.isfinite(point.swing_up_time):
            self.logger.record("validation/swing_up_time", point.swing_up_time)


class _NormalisingPolicy:
    """A policy for raw observations: the model's `VecNormalize`, if any, and then the model."""

    def __init__(self, model: Any) -> None:
        self._model, self._normaliser, env = model, model.get_vec_normalize_env(), model.get_env()
        try:
            while isinstance(env, VecEnvWrapper):
                if not isinstance(env, _SUPPORTED_WRAPPERS):
                    raise InputError(f"it trains under {type(env).__name__}")
                env = env.venv
            require_plain(env)
        except InputError as error:
            raise InputError(
                "the model trains under wrappers that may change its observations or actions; "
                "give it policy=, a function from observations (n, 6) to actions (n, 2)"
            ) from error

    def predict(self, observations: Any, *protocol: Any) -> Any:
        if self._normaliser is not None:
            observations = self._normaliser.normalize_obs(observations)
        return self._model.predict(observations, *protocol)
