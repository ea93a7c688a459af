"""Read from the env that a model trained on what stood between it and the pendulum."""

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
from nnm_gym.benchmark.conditions import make_env
from nnm_gym.benchmark.entrants.entrant import CURE, Wrap
from nnm_gym.benchmark.entrants.freezing import Frozen, freeze
from nnm_gym.benchmark.entrants.models import Normalise, Stack, Stage
from nnm_gym.envs.rendering import PICTURE_SETTINGS
from nnm_gym.envs.task import Task, make_task
from nnm_gym.physics.rig import EXACT
from nnm_gym.support.checks import InputError, describe
from nnm_gym.training import make_sb3_env

# They watch, or they belong to the training's world and not to the agent.
LEFT_BEHIND = (
    vec_env.VecTransposeImage,  # a model's predict transposes a picture by itself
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
_CHANGING = (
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


class Reading(NamedTuple):
    wrappers: list[Wrap]  # of the single env, from the inside out
    stages: list[Stage]  # that come after those
    trained_for: dict[str, Any]
    notes: list[str]
    picture: Mapping[str, Any] = {}  # the env's arguments for rendering


def read_env(env: Any) -> Reading:
    """Of a Stable-Baselines3 `VecEnv`."""
    stages: list[Stage] = []
    while isinstance(env, vec_env.VecEnvWrapper):
        if isinstance(env, vec_env.VecNormalize):
            stages[:0] = Normalise.like(env)
        elif isinstance(env, vec_env.VecFrameStack) and len(env.observation_space.shape or ()) == 1:
            stages.insert(0, Stack(env.stacked_obs.n_stack))
        elif not isinstance(env, LEFT_BEHIND) and not _passes_through(env):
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
        elif isinstance(layer, _CHANGING):
            raise _unknown(type(layer))
        layer = layer.env
    if getattr(env, "closed", False):
        return Reading(
            estimators,
            stages,
            {},
            ["ran without any wrappers of its training env, which is closed"],
        )
    if not env.has_attr("task"):
        return Reading([], stages, {}, [])
    (spec,) = env.get_attr("spec", 0)  # all that can be seen of an env in another process
    notes = []
    for kind in (_class_of(each.entry_point) for each in getattr(spec, "additional_wrappers", ())):
        if not issubclass(kind, LEFT_BEHIND):
            if issubclass(kind, _CHANGING):
                raise _unknown(kind)
            notes.append(f"ran without the {kind.__name__} of its training, in another process")
    return Reading(estimators, stages, _settings(env.get_attr("task", 0)[0]), notes)


def read_single_env(env: Any) -> Reading:
    """Each wrapper that changes observations or actions is copied, with whatever it has learned.

    One that keeps the spaces, and is random or cannot be copied, is taken for the training's own.
    """
    task = getattr(env.unwrapped, "task", None)
    if not isinstance(task, Task):
        return Reading([], [], {}, [])
    made_with = getattr(env.unwrapped.spec, "kwargs", {})
    picture = {key: made_with[key] for key in PICTURE_SETTINGS if key in made_with}
    picture = picture if env.unwrapped.render_mode == "rgb_array" else {}
    layers: list[Any] = []
    while isinstance(env, gym.Wrapper):
        layers.insert(0, env)
        env = env.env
    kept, notes = list[Wrap](), []
    for layer in (each for each in layers if not isinstance(each, LEFT_BEHIND)):
        name, bare = type(layer).__name__, _on_trial(task, kept, picture)
        alike = all(
            getattr(bare, x) == getattr(layer, x) for x in ("observation_space", "action_space")
        )
        try:
            whole = layer, layer.observation_space, layer.action_space
            wrap = partial(_grafted, freeze(whole, _under(layer.env), owner=layer))
            wrapped = _on_trial(task, [*kept, wrap], picture)
            if (seen := _trial(wrapped, 0)) != _trial(wrapped, 1):
                raise InputError("it does not do the same twice")
        except Exception as error:
            if not alike:
                raise _unknown(type(layer), f" ({describe(error)})") from None
            notes.append(
                f"ran without the {name} of its training, which is random or cannot be copied"
            )
            continue
        if not alike or isinstance(layer, _CHANGING) or seen != _trial(bare, 0):
            kept.append(wrap)
            notes.append(f"acts through the {name} of its training")
    return Reading(kept, [], _settings(task), notes, picture)


def normalises(named: Sequence[Wrap]) -> bool:
    """Whether some of these wrappers normalise the observations by running statistics."""
    env = _on_trial(make_task(), named, {})
    while env is not None:
        if isinstance(env, wrappers.NormalizeObservation) or vars(env).get("norm_obs"):
            if getattr(env.obs_rms, "count", 1) < 1:
                raise InputError(
                    f"its {type(env).__name__} starts with blank statistics; name a function that "
                    "makes that wrapper and gives it the statistics of the training"
                )
            return True
        inside = vars(env)
        env = inside.get("venv") or inside.get("env") or next(iter(inside.get("envs", ())), None)
    return False


def _under(env: Any) -> list[Any]:
    """What a wrapper may hold of the env below it. In its copy, those of the new env stand in."""
    inner = env.unwrapped
    return [env, inner, inner.model, inner.data, inner.data.qpos, inner.data.qvel]


def _grafted(frozen: Frozen, env: Any) -> Any:
    layer, *spaces = frozen.thaw(_under(env))
    layer.observation_space, layer.action_space = spaces  # some wrappers keep them in the env below
    if isinstance(layer, wrappers.NormalizeObservation):
        layer.update_running_mean = False
    return layer


class _TrialStarts(gym.Wrapper[Any, Any, Any, Any]):
    """Each reset takes the next of them, whatever it asks for."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._starts = itertools.cycle(_TRIAL_STARTS)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self.env.reset(seed=seed, options={"state": next(self._starts)})


def _on_trial(task: Task, layers: Sequence[Wrap], picture: Mapping[str, Any]) -> Any:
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
    loose: Any = object.__new__(type(layer))  # its own attributes cannot be looked up while empty
    own = {key: x for key, x in vars(layer).items() if key not in ("venv", "class_attributes")}
    seen: list[Any] = []
    actions = np.random.default_rng(0).uniform(-1, 1, (_TRIAL_STEPS, layer.num_envs, 2))
    with suppress(Exception):
        vars(loose).update(freeze(own).thaw(), class_attributes={})
        loose.venv, bare = (make_sb3_env(layer.num_envs, start="anywhere") for _ in range(2))
        for env in (loose, bare):
            env.seed(0)
            seen.append([env.reset(), *(env.step(each)[0] for each in actions)])
        return bool(np.array_equal(seen[0], seen[1]))
    return False


def _class_of(entry_point: str) -> Any:
    try:
        return load_env_creator(entry_point)
    except (ImportError, AttributeError):  # defined in a function, where nothing can be told of it
        return gym.ObservationWrapper


def _settings(task: Task) -> dict[str, Any]:
    return {key: getattr(task, key) for key in ("torque_limit", "pendulum")} | {
        "frame_skip": task.milliseconds
    }


def _unknown(kind: type, why: str = "") -> InputError:
    return InputError(
        f"it trained under {kind.__name__}, which cannot be repeated here{why}; {CURE}"
    )
