"""Read from the env that a model trained on what stood between it and the pendulum."""

import copy
import pickle
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import vector, wrappers
from gymnasium.envs.registration import load_env_creator
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from nnm_gym import wrappers as ours
from nnm_gym.benchmark.conditions import make_env
from nnm_gym.benchmark.entrants.entrant import CURE, Wrap
from nnm_gym.benchmark.entrants.freezing import freeze
from nnm_gym.benchmark.entrants.models import Normalise, Stack, Stage
from nnm_gym.checks import InputError, describe
from nnm_gym.envs.task import Task

# They watch, or they belong to the training's world and not to the agent.
_LEFT_BEHIND = (
    *(vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder, Monitor),
    *(
        wrappers.OrderEnforcing,
        wrappers.PassiveEnvChecker,
        wrappers.TimeLimit,
        wrappers.RecordVideo,
    ),
    *(wrappers.RecordEpisodeStatistics, wrappers.Autoreset, gym.RewardWrapper),
    *(getattr(ours, name) for name in ours.__all__),
)
_CHANGING = (
    *(gym.ObservationWrapper, gym.ActionWrapper, wrappers.FrameStackObservation),
    *(vector.VectorObservationWrapper, vector.VectorActionWrapper),
)
_TRIAL_STEPS = 40


class Reading(NamedTuple):
    wrappers: list[Wrap]  # of the single env, from the inside out
    stages: list[Stage]  # that come after those
    trained_for: dict[str, Any]


def read_env(env: Any) -> Reading:
    """Of a Stable-Baselines3 `VecEnv`."""
    stages: list[Stage] = []
    while isinstance(env, vec_env.VecEnvWrapper):
        if isinstance(env, vec_env.VecNormalize):
            stages[:0] = Normalise.like(env)
        elif isinstance(env, vec_env.VecFrameStack) and len(env.observation_space.shape or ()) == 1:
            stages.insert(0, Stack(env.stacked_obs.n_stack))
        elif not isinstance(env, _LEFT_BEHIND):
            raise _unknown(type(env))
        env = env.venv
    if isinstance(env, vec_env.DummyVecEnv):
        return read_single_env(env.envs[0])._replace(stages=stages)

    layer = getattr(env, "env", None)
    while isinstance(layer, vector.VectorWrapper):
        if isinstance(layer, wrappers.vector.NormalizeObservation):
            spread = np.sqrt(layer.obs_rms.var + layer.epsilon)
            stages.insert(0, Normalise(layer.obs_rms.mean.copy(), spread, np.inf))
        elif isinstance(layer, _CHANGING):
            raise _unknown(type(layer))
        layer = layer.env
    if getattr(env, "closed", False) or not env.has_attr("task"):
        return Reading([], stages, {})
    for each in getattr(
        env.get_attr("spec", 0)[0], "additional_wrappers", ()
    ):  # in another process
        if not issubclass(kind := _class_of(each.entry_point), _LEFT_BEHIND) and issubclass(
            kind, _CHANGING
        ):
            raise _unknown(kind)
    return Reading([], stages, _settings(env.get_attr("task", 0)[0]))


def read_single_env(env: Any) -> Reading:
    """Each wrapper that changes observations or actions is copied, with whatever it has learned."""
    task = getattr(env.unwrapped, "task", None)
    if not isinstance(task, Task):
        return Reading([], [], {})
    layers: list[Any] = []
    while isinstance(env, gym.Wrapper):
        layers.insert(0, env)
        env = env.env
    kept: list[Wrap] = []
    for layer in layers:
        if isinstance(layer, _LEFT_BEHIND):
            continue
        loose = copy.copy(layer)
        loose.env, loose._cached_spec = None, None
        loose.observation_space, loose.action_space = layer.observation_space, layer.action_space
        if isinstance(loose, wrappers.NormalizeObservation):
            loose.update_running_mean = False
        try:
            wrap = partial(_grafted, freeze(loose))
            without, first, second = (_trial(task, kept, layer, wrap, k) for k in range(3))
        except Exception as error:
            raise _unknown(type(layer), f" ({describe(error)})") from None
        if first != second:
            raise _unknown(type(layer), " (it does not do the same twice)")
        if first != without or isinstance(layer, _CHANGING):
            kept.append(wrap)
    return Reading(kept, [], _settings(task))


def _grafted(frozen: bytes, env: Any) -> Any:
    layer = pickle.loads(frozen)
    layer.env = env
    return layer


class _FixedStart(gym.Wrapper[Any, Any, Any, Any]):
    def reset(self, **ignored: Any) -> Any:
        return self.env.reset(options={"state": [2.0, 1.0, 0.0, 0.0]})


def _trial(task: Task, under: list[Wrap], layer: Any, wrap: Wrap, attempt: int) -> bytes | None:
    """The observations under fixed actions: without the layer in attempt 0, and then with it."""
    env: Any = _FixedStart(make_env(task))
    for each in [*under, wrap][: len(under) + bool(attempt)]:
        env = each(env)
    actions = copy.deepcopy(layer.action_space)
    if actions != env.action_space:
        return None
    actions.seed(0)
    seen = [env.reset(seed=0)[0], *(env.step(actions.sample())[0] for _ in range(_TRIAL_STEPS))]
    return pickle.dumps(seen)


def _class_of(entry_point: str) -> Any:
    try:
        return load_env_creator(entry_point)
    except (ImportError, AttributeError):  # defined in a function, where nothing can be told of it
        return gym.ObservationWrapper


def _settings(task: Task) -> dict[str, Any]:
    return {key: getattr(task, key) for key in ("torque_limit", "pendulum", "frame_skip")}


def _unknown(kind: type, why: str = "") -> InputError:
    return InputError(
        f"it trained under {kind.__name__}, which cannot be repeated here{why}; {CURE}"
    )
