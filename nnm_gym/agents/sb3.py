"""Agents of Stable-Baselines3 and sb3-contrib: a live model, a zip, or a run of RL Zoo."""

import copy
import pickle
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.envs.registration import load_env_creator
from stable_baselines3.common import vec_env
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.save_util import load_from_zip_file

from nnm_gym import wrappers as ours
from nnm_gym.agents.entrant import OUR_IDS, WRAPPER_HINT, Entrant, View, digest
from nnm_gym.controllers.policy import as_policy
from nnm_gym.envs.inspection import layers_of
from nnm_gym.envs.task import observation_space
from nnm_gym.support.checks import Array, InputError

_WRAPPERS = (gym.Wrapper, gym.vector.VectorWrapper, vec_env.VecEnvWrapper)
# These only watch, or belong to the conditions of training, so a model acts rightly without them.
_HARMLESS = (
    *(Monitor, vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder),
    vec_env.VecTransposeImage,  # a model's `predict` transposes images itself
    *(wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.TimeLimit, wrappers.Autoreset),
    *(wrappers.RecordVideo, wrappers.RecordEpisodeStatistics, wrappers.NormalizeReward),
    *(wrappers.vector.RecordEpisodeStatistics, wrappers.vector.NormalizeReward),
    *(gym.RewardWrapper, gym.vector.VectorRewardWrapper, ours.VectorRandomPendulum),
    *(ours.ActionDelay, ours.Pushes, ours.RandomPendulum, ours.SensorNoise, ours.TorqueNoise),
)
# Schedules are pickled code that often breaks across Python versions. Only training needs them.
_SCHEDULES = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "clip_range_vf"), 0.0)


class _Normalise(NamedTuple):
    mean: Array
    spread: Array
    bound: float

    def __call__(self, observations: Array, before: Array | None) -> Any:
        return ((observations - self.mean) / self.spread).clip(-self.bound, self.bound).astype("f4")


class _Stack(NamedTuple):
    """Stacks frames like `VecFrameStack`: newest last, and zeros before the episode's start."""

    frames: int

    def __call__(self, observations: Array, before: Array | None) -> Array:
        if before is None:
            before = np.tile(np.zeros_like(observations), self.frames)
        return np.concatenate([before[..., observations.shape[-1] :], observations], axis=-1)


class _Staged:
    """A model or a policy, behind the stages that prepare its observations."""

    batched = True

    def __init__(self, model: Any, stages: Sequence[Callable[..., Any]], env: Any) -> None:
        self._policy, self.action_space = as_policy(model), model.action_space
        self._stages, self._outputs = stages, list[Any]([None] * len(stages))

    def predict(self, observation: Any, state: Any, episode_start: Any) -> Any:
        for k, stage in enumerate(self._stages):
            before = None if np.all(episode_start) else self._outputs[k]
            observation = self._outputs[k] = stage(observation, before)
        return self._policy.predict(observation, state, episode_start, True)


def from_model(model: Any, statistics: Any, named: View) -> Entrant:
    """A model in memory keeps its normalisation and frame stack. Other wrappers must be named."""
    if (env := getattr(model, "env", None)) is None:
        return _without_env(_for_acting(model), statistics, named)
    if not env.has_attr("task"):
        raise InputError("its env is not the pendulum's, so what it observes is unknown")
    stages, names = list[Any](), _wrapper_names(named)
    for layer in layers_of(env):
        if _cross_off(type(layer).__name__, names):
            continue
        if type(layer) is vec_env.VecNormalize:
            stages[:0], statistics = _normalisation(statistics or layer), None
        elif type(layer) is vec_env.VecFrameStack and len(model.observation_space.shape) == 1:
            stages.insert(0, _Stack(layer.stacked_obs.n_stack))
        elif isinstance(layer, _WRAPPERS):
            _require_harmless(type(layer))
        elif isinstance(layer, vec_env.SubprocVecEnv | gym.vector.AsyncVectorEnv):
            for each in layer.get_attr("spec")[0].additional_wrappers:  # in another process
                if not _cross_off(each.name, names):
                    _require_harmless(load_env_creator(each.entry_point))
    stages = _with_normalisation(stages, statistics, model.observation_space)
    return Entrant(partial(_Staged, _for_acting(model), stages))


def _for_acting(model: Any) -> Any:
    """Leave behind what only training needs, which is huge or holds files and processes."""
    if isinstance(model, BaseAlgorithm):
        model = copy.copy(model)
        model.env = model.replay_buffer = model.rollout_buffer = None
        model.set_logger(Logger(None, []))
    return model


def _wrapper_names(named: View) -> list[str]:
    """The names of the classes that the named wrappers put around an env."""
    with named.bare_env() as env:
        layers = layers_of(named.around(env))
    return [type(each).__name__ for each in layers if isinstance(each, _WRAPPERS)]


def _cross_off(name: str, names: list[str]) -> bool:
    """Whether a wrapper was named. A vector wrapper is named by its form for a single env."""
    if is_named := name.removeprefix("Vector") in names:
        names.remove(name.removeprefix("Vector"))
    return is_named


def _require_harmless(kind: Any) -> None:
    if not issubclass(kind, _HARMLESS):
        raise InputError(f"it was trained behind {kind.__name__}; {WRAPPER_HINT}")


def from_zip(path: Path, statistics: Any, named: View) -> Entrant:
    """A zip does not name its algorithm, but its policy can act alone."""
    warnings.warn("a zip holds pickles, which run code: load only trusted ones", stacklevel=2)
    data: Any
    data, parameters, _ = load_from_zip_file(path, True, _SCHEDULES, "cpu")
    options = {key: x for key, x in data["policy_kwargs"].items() if key != "device"}
    if data.get("use_sde"):
        options["use_sde"] = True
    is_ars = "n_delta" in data  # the one algorithm without an optimiser
    schedule = [] if is_ars else [lambda progress: 0.0]
    spaces = data["observation_space"], data["action_space"]
    policy = data["policy_class"](*spaces, *schedule, **options)
    policy.load_state_dict(parameters["policy"])
    if config := next(path.parent.glob(f"{OUR_IDS}/config.yml"), None):
        return _from_zoo(policy, path, config, statistics, named)
    return _without_env(policy, statistics, named, path)


def _without_env(model: Any, statistics: Any, named: View, path: Path | None = None) -> Entrant:
    """The frame stack shows in the observation space, and a zip's statistics lie beside it."""
    space, stacks, notes = model.observation_space, [], []
    if not named.wrappers:
        plain = observation_space(max(np.size(getattr(model.action_space, "high", 0)), 2)).high
        frames = np.size(getattr(space, "high", ())) // len(plain)
        high = plain.repeat(frames)  # as `VecFrameStack` has it, unlike Gymnasium's stack
        if space.shape != high.shape or not np.allclose(space.high, high):
            raise InputError(f"its observation space is not the env's; {WRAPPER_HINT}")
        stacks = [_Stack(frames)] if frames > 1 else []
    if not {"VecNormalize", "NormalizeObservation"}.intersection(_wrapper_names(named)):
        statistics = statistics or (path and _statistics_beside(path))
        if statistics is None:
            notes.append("came without a VecNormalize, and acts on the observations as they are")
    stages = _with_normalisation(stacks, statistics, space)
    source = _source(path, stages) if path else None
    return Entrant(partial(_Staged, model, stages), source, notes=notes)


def _from_zoo(policy: Any, path: Path, config: Path, statistics: Any, named: View) -> Entrant:
    """Follow `rl_zoo3.enjoy`: apply the env's wrappers, then normalise, then stack frames."""
    import yaml  # RL Zoo stores Python objects with it

    chosen = yaml.unsafe_load(config.read_bytes())
    around, stages, names = list[Any](), list[Any](), _wrapper_names(named)
    if chosen.get("vec_env_wrapper") and not named.wrappers:
        raise InputError(f"its run has a vec_env_wrapper; {WRAPPER_HINT}")
    if chosen.get("env_wrapper") and not named.wrappers:
        from rl_zoo3.utils import get_wrapper_class

        around.append(get_wrapper_class(chosen))
    if chosen.get("normalize") and "VecNormalize" not in names:
        stages += _normalisation(statistics or config.with_name("vecnormalize.pkl"))
    if chosen.get("frame_stack") and "VecFrameStack" not in names:
        stages.append(_Stack(chosen["frame_stack"]))
    source = None if around else _source(path, stages)
    return Entrant(partial(_Staged, policy, stages), source, wrappers=around)


def _source(path: Path, stages: list[Any]) -> str:
    return digest(path.read_bytes() + pickle.dumps(list(map(tuple, stages))))


def _statistics_beside(path: Path) -> Path | None:
    """Find a zip's `VecNormalize` file. Refuse the zip if there is one that belongs to no zip."""
    if (own := _statistics_of(path)).is_file():
        return own
    claimed = set(map(_statistics_of, path.parent.glob("*.zip")))
    for stray in sorted(set(path.parent.glob("*.pkl")) - claimed):
        with stray.open("rb") as file:
            if b"VecNormalize" in file.read(256):  # a pickle begins with the name of its class
                raise InputError(
                    f"{stray} may hold its statistics; if so, rename it to {own.name} or pass it "
                    "to --vec-normalize, and otherwise move it away"
                )
    return None


def _statistics_of(path: Path) -> Path:
    """NAME_vecnormalize.pkl, or the name that `CheckpointCallback` gives it if that exists."""
    name = path.name.removesuffix(".zip")
    of_checkpoint = path.with_name(re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1.pkl", name, count=1))
    return of_checkpoint if of_checkpoint.is_file() else path.with_name(f"{name}_vecnormalize.pkl")


def _with_normalisation(stacks: list[Any], statistics: Any, space: Any) -> list[Any]:
    """The shape of the statistics shows whether they come before or after the stacking."""
    normalisation = [] if statistics is None else _normalisation(statistics)
    if normalisation and normalisation[0].mean.shape == space.shape:
        return stacks + normalisation
    return normalisation + stacks


def _normalisation(given: Any) -> list[_Normalise]:
    """The stage, if any, that stands for a `VecNormalize` or for its file."""
    if not isinstance(given, vec_env.VecNormalize):
        if not Path(given).is_file():
            raise InputError(f"there is no VecNormalize file at {given}")
        given = pickle.loads(Path(given).read_bytes())
    if not given.norm_obs:
        return []
    spread = np.sqrt(given.obs_rms.var + given.epsilon)
    return [_Normalise(given.obs_rms.mean.copy(), spread, given.clip_obs)]
