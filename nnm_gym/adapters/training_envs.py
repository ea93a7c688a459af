"""Inspect a model's training env for the wrappers that the model needs in order to act."""

import copy
import itertools
import pickle
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import vector, wrappers
from gymnasium.envs.registration import load_env_creator
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from nnm_gym import wrappers as ours
from nnm_gym.adapters.factory import WRAPPER_HINT, Wrap
from nnm_gym.adapters.freezing import Frozen, freeze
from nnm_gym.adapters.models import Normalise, Stack, Stage
from nnm_gym.envs.making import make_env
from nnm_gym.envs.rendering import PICTURE_SETTINGS
from nnm_gym.envs.sb3 import make_sb3_env
from nnm_gym.envs.task import Task, make_task
from nnm_gym.physics.rig import EXACT
from nnm_gym.support.checks import InputError, describe

# These wrappers only monitor, or are part of the training conditions and not of the agent.
IGNORED_WRAPPERS = (
    vec_env.VecTransposeImage,  # a model's `predict` transposes images itself
    *(vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder, Monitor),
    *(
        wrappers.OrderEnforcing,
        wrappers.PassiveEnvChecker,
        wrappers.TimeLimit,
        wrappers.RecordVideo,
    ),
    *(wrappers.RecordEpisodeStatistics, wrappers.Autoreset, gym.RewardWrapper),
    *(ours.ActionDelay, ours.Pushes, ours.RandomPendulum, ours.SensorNoise, ours.TorqueNoise),
)
_TRANSFORMING_WRAPPERS = (
    *(
        gym.ObservationWrapper,
        gym.ActionWrapper,
        wrappers.FrameStackObservation,
        ours.EstimateState,
    ),
    *(vector.VectorObservationWrapper, vector.VectorActionWrapper),
)
_TRIAL_STARTS = (
    [0.0, 0, 0, 0],
    [2.0, 1, 0, 0],
    [np.pi, 0, 0, 0],
    [3.0, 0.2, 1, -2],
    [0.0, 3, 9, 25],
)
_TRIAL_STEPS = 12


class Preprocessing(NamedTuple):
    """The wrappers and stages that a model was trained with, and what else its env reveals."""

    wrappers: list[Wrap]  # around the single env, innermost first
    stages: list[Stage]  # applied to the observations after the wrappers
    trained_for: dict[str, Any]
    notes: list[str]
    picture: Mapping[str, Any] = {}  # the env's rendering arguments


def read_env(env: Any) -> Preprocessing:
    """Find the preprocessing in a Stable-Baselines3 `VecEnv`."""
    stages: list[Stage] = []
    while isinstance(env, vec_env.VecEnvWrapper):
        if isinstance(env, vec_env.VecNormalize):
            stages[:0] = Normalise.like(env)
        elif isinstance(env, vec_env.VecFrameStack) and len(env.observation_space.shape or ()) == 1:
            stages.insert(0, Stack(env.stacked_obs.n_stack))
        elif not isinstance(env, IGNORED_WRAPPERS) and not _passes_through(env):
            raise _unknown(type(env))
        env = env.venv
    if isinstance(env, vec_env.DummyVecEnv):
        return read_single_env(env.envs[0])._replace(stages=stages)

    layer, estimators = getattr(env, "env", None), list[Wrap]()
    while isinstance(layer, vector.VectorWrapper):
        if isinstance(layer, wrappers.vector.NormalizeObservation):
            spread = np.sqrt(layer.obs_rms.var + layer.epsilon)
            stages.insert(0, Normalise(layer.obs_rms.mean.copy(), spread, np.inf))
        elif isinstance(layer, ours.VectorEstimateState):
            estimators.append(partial(ours.EstimateState, pendulum=layer.model))
        elif isinstance(layer, _TRANSFORMING_WRAPPERS):
            raise _unknown(type(layer))
        layer = layer.env
    if getattr(env, "closed", False):
        return Preprocessing(
            estimators,
            stages,
            {},
            ["ran without any wrappers of its training env, which is closed"],
        )
    if not env.has_attr("task"):
        return Preprocessing([], stages, {}, [])
    (spec,) = env.get_attr("spec", 0)  # an env in another process shows only its spec
    notes = []
    for kind in (_class_of(each.entry_point) for each in getattr(spec, "additional_wrappers", ())):
        if not issubclass(kind, IGNORED_WRAPPERS):
            if issubclass(kind, _TRANSFORMING_WRAPPERS):
                raise _unknown(kind)
            notes.append(f"ran without the {kind.__name__} of its training, in another process")
    return Preprocessing(estimators, stages, _settings(env.get_attr("task", 0)[0]), notes)


def read_single_env(env: Any) -> Preprocessing:
    """Copy each wrapper that changes observations or actions, including any learned statistics.

    A wrapper that keeps the spaces, but is random or cannot be copied, is assumed to be only for
    training, and is left out.
    """
    task = getattr(env.unwrapped, "task", None)
    if not isinstance(task, Task):
        return Preprocessing([], [], {}, [])
    made_with = getattr(env.unwrapped.spec, "kwargs", {})
    picture = {key: made_with[key] for key in PICTURE_SETTINGS if key in made_with}
    picture = picture if env.unwrapped.render_mode == "rgb_array" else {}
    layers: list[Any] = []
    while isinstance(env, gym.Wrapper):
        layers.insert(0, env)
        env = env.env
    kept, notes = list[Wrap](), []
    for layer in (each for each in layers if not isinstance(each, IGNORED_WRAPPERS)):
        name, bare = type(layer).__name__, _trial_env(task, kept, picture)
        alike = all(
            getattr(bare, x) == getattr(layer, x) for x in ("observation_space", "action_space")
        )
        try:
            whole = layer, layer.observation_space, layer.action_space
            wrap = partial(_grafted, freeze(whole, _inner_parts(layer.env), owner=layer))
            wrapped = _trial_env(task, [*kept, wrap], picture)
            if (seen := _trial(wrapped, 0)) != _trial(wrapped, 1):
                raise InputError("it is not deterministic")
        except Exception as error:
            if not alike:
                raise _unknown(type(layer), f" ({describe(error)})") from None
            notes.append(
                f"ran without the {name} of its training, which is random or cannot be copied"
            )
            continue
        if not alike or isinstance(layer, _TRANSFORMING_WRAPPERS) or seen != _trial(bare, 0):
            kept.append(wrap)
            notes.append(f"acts through the {name} of its training")
    return Preprocessing(kept, [], _settings(task), notes, picture)


def normalises(named: Sequence[Wrap]) -> bool:
    """Whether some of these wrappers normalise the observations by running statistics."""
    env = _trial_env(make_task(), named, {})
    while env is not None:
        if isinstance(env, wrappers.NormalizeObservation) or vars(env).get("norm_obs"):
            if getattr(env.obs_rms, "count", 1) < 1:
                raise InputError(
                    f"its {type(env).__name__} starts with blank statistics; pass a function that "
                    "makes this wrapper and loads the statistics from training into it"
                )
            return True
        inside = vars(env)
        env = inside.get("venv") or inside.get("env") or next(iter(inside.get("envs", ())), None)
    return False


def _inner_parts(env: Any) -> list[Any]:
    """The parts of the inner env that a wrapper may refer to. Its copy gets the new env's parts."""
    inner = env.unwrapped
    if not hasattr(inner, "model"):  # the numba back end has none
        return [env, inner]
    return [env, inner, inner.model, inner.data, inner.data.qpos, inner.data.qvel]


def _grafted(frozen: Frozen, env: Any) -> Any:
    """Return a fresh copy of a pickled wrapper, attached to `env`."""
    layer, *spaces = frozen.thaw(_inner_parts(env))
    layer.observation_space, layer.action_space = spaces  # some store these in the inner env
    if isinstance(layer, wrappers.NormalizeObservation):
        layer.update_running_mean = False
    return layer


class _TrialStarts(gym.Wrapper[Any, Any, Any, Any]):
    """Resets to each of `_TRIAL_STARTS` in turn, ignoring the options of `reset`."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._starts = itertools.cycle(_TRIAL_STARTS)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self.env.reset(seed=seed, options={"state": next(self._starts)})


def _trial_env(task: Task, layers: Sequence[Wrap], picture: Mapping[str, Any]) -> Any:
    env: Any = _TrialStarts(make_env(replace(task, rig=EXACT), **picture))  # no noise
    for wrap in layers:
        env = wrap(env)
    return env


def _trial(env: Any, seed: int) -> bytes:
    """The observations under fixed actions, from each start."""
    actions, seen = copy.deepcopy(env.action_space), []
    actions.seed(0)
    for _ in _TRIAL_STARTS:
        seen += [
            env.reset(seed=seed)[0],
            *(env.step(actions.sample())[0] for _ in range(_TRIAL_STEPS)),
        ]
    return pickle.dumps(seen)


def _passes_through(layer: Any) -> bool:
    """Whether a `VecEnvWrapper` leaves observations and actions as they are."""
    clone: Any = object.__new__(type(layer))  # attribute look-ups fail until it is filled below
    own = {key: x for key, x in vars(layer).items() if key not in ("venv", "class_attributes")}
    seen: list[Any] = []
    actions = np.random.default_rng(0).uniform(-1, 1, (_TRIAL_STEPS, layer.num_envs, 2))
    with suppress(Exception):
        vars(clone).update(freeze(own).thaw(), class_attributes={})
        clone.venv, bare = (make_sb3_env(layer.num_envs, start="anywhere") for _ in range(2))
        for env in (clone, bare):
            env.seed(0)
            seen.append([env.reset(), *(env.step(each)[0] for each in actions)])
        return bool(np.array_equal(seen[0], seen[1]))
    return False


def _class_of(entry_point: str) -> Any:
    try:
        return load_env_creator(entry_point)
    except (ImportError, AttributeError):  # a local class, so assume that it changes observations
        return gym.ObservationWrapper


def _settings(task: Task) -> dict[str, Any]:
    return {key: getattr(task, key) for key in ("torque_limit", "pendulum")} | {
        "frame_skip": task.milliseconds
    }


def _unknown(kind: type, why: str = "") -> InputError:
    return InputError(
        f"it was trained with {kind.__name__}, which cannot be reproduced{why}; {WRAPPER_HINT}"
    )
