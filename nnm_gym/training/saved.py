"""Load a user's Stable-Baselines3 zip, of any algorithm, with its `VecNormalize` statistics."""

import functools
import io
import pickle
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from nnm_gym import ENV_ID
from nnm_gym.checks import InputError
from nnm_gym.files import PathLike

# Schedules are pickled code that often breaks across Python versions, and acting needs none.
_NOT_NEEDED = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "clip_range_vf"), 0.0)


class Files(NamedTuple):
    model: bytes
    statistics: bytes  # empty if there are none


class Policy:
    """A policy behind the normalisation that it was trained with, if any."""

    def __init__(self, policy: Any, normaliser: VecNormalize | None) -> None:
        self._policy, self._normaliser = policy, normaliser
        self.observation_space, self.action_space = policy.observation_space, policy.action_space

    def predict(self, observation: Any, state: Any, episode_start: Any, deterministic: bool) -> Any:
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        return self._policy.predict(observation, state, episode_start, deterministic)


def policy_of(model: Any) -> Policy:
    """The acting part of a live model."""
    normaliser = model.get_vec_normalize_env()
    if normaliser is None:
        _require_plain_training(vars(model))
    return Policy(model.policy, normaliser)


def read_files(path: Path, statistics: PathLike | None) -> Files:
    """The zip, and the given statistics or else those saved beside it under a usual name."""
    warnings.warn(
        "a Stable-Baselines3 zip holds pickles, which run code when loaded: load only trusted ones",
        stacklevel=2,
    )
    if statistics is not None and not Path(statistics).is_file():
        raise InputError(f"there is no VecNormalize file at {statistics}")
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    names = [f"{checkpoint}.pkl"] * (checkpoint != path.stem)
    names += [f"{path.stem}_vecnormalize.pkl", f"{path.stem}/vecnormalize.pkl"]
    names += ["vecnormalize.pkl", "vec_normalize.pkl", f"*{ENV_ID}/vecnormalize.pkl"]
    model = path.read_bytes()
    if statistics is None and _was_normalised(_open(model)[0]):
        found = (sorted(path.parent.glob(name)) for name in names)
        statistics = next((paths[0] for paths in found if len(paths) == 1), None)
        if statistics is not None:
            warnings.warn(f"{path} runs with the statistics in {statistics}", stacklevel=2)
    return Files(model, b"" if statistics is None else Path(statistics).read_bytes())


@functools.lru_cache(maxsize=8)
def load_policy(files: Files) -> Policy:
    data, parameters = _open(files.model)
    options = data["policy_kwargs"] | ({"use_sde": True} if data.get("use_sde") else {})
    spaces = data["observation_space"], data["action_space"]
    policy = data["policy_class"](*spaces, lambda progress: 0.0, **options)
    policy.load_state_dict(parameters["policy"])
    if not files.statistics:
        _require_plain_training(data)
        return Policy(policy, None)
    normaliser = pickle.loads(files.statistics)
    if not isinstance(normaliser, VecNormalize) or normaliser.observation_space.shape != (6,):
        raise InputError("its statistics are not those of a VecNormalize on this env")
    return Policy(policy, normaliser)


def _open(model: bytes) -> tuple[Any, Any]:
    try:
        data, parameters, _ = load_from_zip_file(io.BytesIO(model), True, _NOT_NEEDED, "cpu")
    except Exception as error:  # unpickling can raise anything
        raise InputError(
            f"the zip is no readable Stable-Baselines3 model ({type(error).__name__})"
        ) from error
    if not data or "policy" not in parameters:
        raise InputError("the zip holds no Stable-Baselines3 model")
    return data, parameters


def _was_normalised(model: dict[str, Any]) -> bool:
    """A model keeps its last observations. Normalised ones no longer have cos² + sin² = 1."""
    last = model.get("_last_obs")
    if last is None:  # a reload clears them, but not the originals that VecNormalize leaves
        return model.get("_last_original_obs") is not None and "buffer_size" not in model
    if np.shape(last)[1:] != (6,):
        return False
    return not np.allclose(np.hypot(last[:, 0:4:2], last[:, 1:4:2]), 1, atol=1e-3)


def _require_plain_training(model: dict[str, Any]) -> None:
    if _was_normalised(model):
        raise InputError(
            "it was trained on normalised observations, and would score nonsense without them; "
            "name its VecNormalize file (--vec-normalize)"
        )
