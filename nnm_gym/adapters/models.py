"""Run a Stable-Baselines3 model with the normalisation and frame stacking of its training."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecNormalize

from nnm_gym.adapters.factory import WRAPPER_HINT
from nnm_gym.controllers.parts.calling import Caller
from nnm_gym.envs.task import make_task, observation_space
from nnm_gym.support.checks import Array, InputError, brief

# Attributes that a model needs only for training. They may be huge, or hold processes.
_FOR_LEARNING = (
    *("env", "_vec_normalize_env", "replay_buffer", "rollout_buffer"),
    *("_logger", "start_time", "ep_info_buffer"),
)


class Normalise(NamedTuple):
    mean: Array
    spread: Array
    bound: float

    @classmethod
    def like(cls, normaliser: Any) -> list["Normalise"]:
        """Return the stage that reproduces a `VecNormalize`, or no stage if `norm_obs` is off."""
        if not isinstance(normaliser, VecNormalize):
            raise InputError(
                f"its statistics are a {type(normaliser).__name__}, not a VecNormalize"
            )
        if not normaliser.norm_obs:
            return []
        statistics: Any = normaliser.obs_rms
        if isinstance(statistics, dict):
            raise InputError(f"its VecNormalize is for dict observations; {WRAPPER_HINT}")
        spread = np.sqrt(statistics.var + normaliser.epsilon)
        return [cls(statistics.mean.copy(), spread, normaliser.clip_obs)]

    def __call__(self, observations: Array, before: Any) -> Array:
        return ((observations - self.mean) / self.spread).clip(-self.bound, self.bound).astype("f4")


class Stack(NamedTuple):
    """Stacks frames like `VecFrameStack`: newest last, and zeros before the episode's start."""

    frames: int

    def __call__(self, observations: Array, before: Array | None) -> Array:
        if before is None:
            before = np.tile(np.zeros_like(observations), self.frames)
        return np.concatenate([before[..., observations.shape[-1] :], observations], axis=-1)


Stage = Normalise | Stack


class Staged:
    """A model or a policy, with the stages that preprocess its observations."""

    def __init__(self, model: Any, stages: Sequence[Stage]) -> None:
        self._model, self._stages = model, stages
        self._caller: Caller | None = None
        self._outputs: list[Any] = [None] * len(stages)
        self.action_space, self.observation_space = model.action_space, model.observation_space
        for stage in reversed(stages):
            shape = self.observation_space.shape
            if isinstance(stage, Normalise) and stage.mean.shape != shape:
                raise InputError(f"its statistics have shape {stage.mean.shape}, and not {shape}")
            if isinstance(stage, Stack):
                self.observation_space = _Shape((*shape[:-1], shape[-1] // stage.frames))
        stock = (BaseAlgorithm.predict, BasePolicy.predict)
        self.batched = type(model).predict in stock or type(model).predict.__module__.startswith(
            "sb3_contrib"
        )
        self.batched |= getattr(model, "batched", False) is True

    def predict(self, observation: Any, state: Any, episode_start: Any, deterministic: bool) -> Any:
        for k, stage in enumerate(self._stages):
            before = None if np.all(episode_start) else self._outputs[k]
            observation = self._outputs[k] = stage(observation, before)
        self._caller = self._caller or Caller(self._model)
        return self._caller.predict(observation, state, episode_start, deterministic)


class _Shape(NamedTuple):
    shape: tuple[int, ...]


def for_acting(model: Any) -> Any:
    """Return a shallow copy of the model, without the attributes that only training needs.

    The copy keeps the model's class, and so its `predict`.
    """
    slim = copy.copy(model)
    vars(slim).update({key: None for key in _FOR_LEARNING if key in vars(slim)})
    return slim


def stacks_in(space: Any) -> list[Stack]:
    """Infer frame stacking from a model's observation space. Any other change to it is refused."""
    plain, size = observation_space().high, np.size(getattr(space, "high", ()))
    frames = size // len(plain)
    if space.shape != (frames * len(plain),) or not np.allclose(space.high, plain.repeat(frames)):
        hint = ""
        if space.shape == (7,) and space.high[-1] == 1:
            hint = " sb3_contrib.common.wrappers:TimeFeatureWrapper, if you trained with that"
        elif space.shape == plain.shape:
            hint = "; if they leave the values unchanged, pass benchmark.Wrapped(agent)"
        raise InputError(
            f"its observation space is {brief(space)}, and not the env's; {WRAPPER_HINT}{hint}"
        )
    return [Stack(frames)] * (frames > 1)


def in_order(space: Any, stacks: list[Stack], normalisers: list[Normalise]) -> list[Stage]:
    """Order stacking and normalisation. The shape of the statistics shows which comes first."""
    if normalisers and normalisers[0].mean.shape == space.shape:
        return [*stacks, *normalisers]
    return [*normalisers, *stacks]


def was_normalised(model: Mapping[str, Any], wrapped: bool) -> bool | None:
    """Whether a model was trained on normalised observations, or None if its attributes do not say.

    A model keeps its last observations, and normalised ones no longer satisfy cos² + sin² = 1.
    Loading a model clears them, but keeps `_last_original_obs`. An off-policy model always has that
    attribute set, and an on-policy model only under a `VecNormalize`. If the model is `wrapped`,
    its wrappers may also have changed the angles.
    """
    last, originals = model.get("_last_obs"), model.get("_last_original_obs")
    off_policy = "buffer_size" in model
    if last is None:
        return None if off_policy or not model.get("num_timesteps") else originals is not None
    if _has_angles(last):
        return False
    if not wrapped:
        return True
    return (_has_angles(originals) or None) if off_policy else originals is not None


def _has_angles(observations: Any) -> bool:
    """Whether cos² + sin² = 1 in the newest stacked frame, or in front of any appended features."""
    if (
        not isinstance(observations, np.ndarray)
        or observations.ndim < 2
        or observations[0].size < 6
    ):
        return False
    rows = observations.reshape(len(observations), -1)
    frame = rows[:, :6] if rows.shape[1] % 6 else rows[:, -6:]
    return np.allclose(np.hypot(frame[:, 0:4:2], frame[:, 1:4:2]), 1, atol=1e-3)


def notes_without_statistics(model: Mapping[str, Any], wrapped: bool) -> list[str]:
    """Return the notes for a model run without statistics, or raise if it is known to need them."""
    normalised = was_normalised(model, wrapped)
    if normalised:
        raise InputError(
            "it was trained on normalised observations, and needs their statistics; pass its "
            "VecNormalize file (with benchmark's --vec-normalize, or as a pair with the model), "
            f"or else {WRAPPER_HINT}"
        )
    if normalised is None and model.get("num_timesteps"):
        return ["does not show whether it learned on normalised observations, and ran without"]
    return []


def trained_for(model: Mapping[str, Any]) -> dict[str, Any]:
    """The torque limit and pendulum that a symmetric policy was set up for; empty for others."""
    told = (model.get("policy_kwargs") or {}).get("features_extractor_kwargs") or {}
    lineage = getattr(model.get("policy_class"), "__mro__", ())
    is_ours = any(each.__module__.startswith("nnm_gym.") for each in lineage)
    if "torque_limit" not in told or not is_ours:
        return {}
    return {"torque_limit": told["torque_limit"], "pendulum": told.get("pendulum")}


def env_steps(model: Mapping[str, Any], settings: Mapping[str, Any]) -> int | None:
    """A model's experience in env steps of 20 ms. By default an action counts as one."""
    if counted := (model.get("provenance") or {}).get("env_steps"):  # from `nnm-gym train`
        return counted
    usual = make_task().frame_skip
    return round(model.get("num_timesteps", 0) * settings.get("frame_skip", usual) / usual) or None
