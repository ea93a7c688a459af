"""A Stable-Baselines3 model behind the normalisation and the stacking that it learned with."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecNormalize

from nnm_gym.benchmark.entrants.calling import Caller
from nnm_gym.benchmark.entrants.entrant import CURE
from nnm_gym.envs.task import observation_space
from nnm_gym.support.checks import Array, InputError, brief
from nnm_gym.training.policies import SymmetricPPOPolicy, SymmetricSACPolicy

_SYMMETRIC = SymmetricPPOPolicy, SymmetricSACPolicy

# What a model needs only for learning, and which may be huge or hold processes.
_FOR_LEARNING = (
    *("env", "_vec_normalize_env", "replay_buffer", "rollout_buffer"),
    *("_logger", "start_time", "ep_info_buffer"),
)


class Normalise(NamedTuple):
    mean: Array
    spread: Array
    most: float

    @classmethod
    def like(cls, normaliser: Any) -> list["Normalise"]:
        """What a `VecNormalize` does to observations: this, or nothing."""
        if not isinstance(normaliser, VecNormalize):
            raise InputError(f"its statistics are a {type(normaliser).__name__}, no VecNormalize")
        if not normaliser.norm_obs:
            return []
        statistics: Any = normaliser.obs_rms
        if isinstance(statistics, dict):
            raise InputError(f"its VecNormalize is of a dict of observations; {CURE}")
        spread = np.sqrt(statistics.var + normaliser.epsilon)
        return [cls(statistics.mean.copy(), spread, normaliser.clip_obs)]

    def __call__(self, observations: Array, before: Any) -> Array:
        return ((observations - self.mean) / self.spread).clip(-self.most, self.most).astype("f4")


class Stack(NamedTuple):
    """As `VecFrameStack`: the newest frame last, and zeros before the episode began."""

    frames: int

    def __call__(self, observations: Array, before: Array | None) -> Array:
        if before is None:
            before = np.tile(np.zeros_like(observations), self.frames)
        return np.concatenate([before[..., observations.shape[-1] :], observations], axis=-1)


Stage = Normalise | Stack


class Staged:
    """A model or a policy, with the stages that an observation passes on its way there."""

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
    """The model, of its own class and so with its own `predict`, less what only learning needs."""
    slim = copy.copy(model)
    vars(slim).update({key: None for key in _FOR_LEARNING if key in vars(slim)})
    return slim


def stacks_in(space: Any) -> list[Stack]:
    """The `VecFrameStack` that a model's observation space shows. Refuses any other change."""
    plain, size = observation_space().high, np.size(getattr(space, "high", ()))
    frames = size // len(plain)
    if space.shape != (frames * len(plain),) or not np.allclose(space.high, plain.repeat(frames)):
        hint = ""
        if space.shape == (7,) and space.high[-1] == 1:
            hint = " sb3_contrib.common.wrappers:TimeFeatureWrapper, if that made it"
        elif space.shape == plain.shape:
            hint = "; if they changed no value, benchmark.Wrapped(agent) says so"
        raise InputError(
            f"its observation space is {brief(space)}, and not the env's; {CURE}{hint}"
        )
    return [Stack(frames)] * (frames > 1)


def in_order(space: Any, stacks: list[Stack], normalisers: list[Normalise]) -> list[Stage]:
    """The shape of the statistics shows which of the two came first."""
    if normalisers and normalisers[0].mean.shape == space.shape:
        return [*stacks, *normalisers]
    return [*normalisers, *stacks]


def was_normalised(model: Mapping[str, Any], wrapped: bool) -> bool | None:
    """From a model's attributes, or None if they do not tell.

    A model keeps its last observations, and normalised ones no longer have cos² + sin² = 1. Loading
    clears them, but not the originals. An off-policy model always has those, and an on-policy one
    only under a `VecNormalize`. If it is `wrapped`, its wrappers may have changed the angles too.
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
    """In the newest of stacked frames, or before any features that were added."""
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
    """Refuses a model that is known to need some."""
    normalised = was_normalised(model, wrapped)
    if normalised:
        raise InputError(
            "it was trained on normalised observations, and would score nonsense without them; "
            "name its VecNormalize file (benchmark's --vec-normalize, or a pair of the two), "
            f"or else {CURE}"
        )
    if normalised is None and model.get("num_timesteps"):
        return ["does not show whether it learned on normalised observations, and ran without"]
    return []


def trained_for(model: Mapping[str, Any]) -> dict[str, Any]:
    """What our symmetric policies were told of their env."""
    told = (model.get("policy_kwargs") or {}).get("features_extractor_kwargs") or {}
    if "torque_limit" not in told or not issubclass(model["policy_class"], _SYMMETRIC):
        return {}
    return {"torque_limit": told["torque_limit"], "pendulum": told.get("pendulum")}
