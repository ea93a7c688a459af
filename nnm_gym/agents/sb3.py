"""Agents of Stable-Baselines3 and sb3-contrib: a live model, a zip, or a run of RL Zoo."""

import copy
import json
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
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.save_util import load_from_zip_file

from nnm_gym import ENV_ID
from nnm_gym import wrappers as ours
from nnm_gym.agents.entrant import WRAPPER_HINT, Entrant, View, digest
from nnm_gym.controllers.policy import as_policy
from nnm_gym.envs.inspection import layers_of
from nnm_gym.envs.task import observation_space
from nnm_gym.support.checks import Array, InputError

_WRAPPERS = (gym.Wrapper, gym.vector.VectorWrapper, vec_env.VecEnvWrapper)
# These only watch, or belong to the conditions of training, so a model acts rightly without them.
_NOT_OF_THE_AGENT = (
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
_SETTINGS = ("torque_limit", "pendulum", "frame_skip")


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
        stages, settings = _stages(model.observation_space, statistics, named), {}
    else:
        stages, settings = _stages_of_env(env, statistics, named), {}
        if env.has_attr("task"):
            settings = {key: getattr(env.get_attr("task", 0)[0], key) for key in _SETTINGS}
    if hasattr(model, "set_logger"):  # leave behind what is huge, or holds files and processes
        model = copy.copy(model)
        model.env = model.replay_buffer = model.rollout_buffer = None
        model.set_logger(Logger(None, []))
    return Entrant(partial(_Staged, model, stages), trained_for=settings)


def _stages_of_env(env: Any, statistics: Any, named: View) -> list[Any]:
    known, stages = _names(_named_layers(named)), list[Any]()
    layers = [each for each in layers_of(env) if type(each).__name__ not in known]
    kinds = []
    for layer in layers:
        if isinstance(layer, vec_env.VecNormalize):
            stages[:0] = _normalisation(statistics or layer)
            statistics = None
        elif isinstance(layer, vec_env.VecFrameStack) and len(layer.observation_space.shape) == 1:  # type: ignore[arg-type]
            stages.insert(0, _Stack(layer.stacked_obs.n_stack))
        elif isinstance(layer, _WRAPPERS):
            kinds.append(type(layer))
        elif isinstance(layer, vec_env.SubprocVecEnv | gym.vector.AsyncVectorEnv):
            spec = layer.get_attr("spec")[0]  # all that another process shows of its wrappers
            kinds += [load_env_creator(each.entry_point) for each in spec.additional_wrappers]
    for kind in kinds:
        is_named = kind.__name__.removeprefix("Vector") in known
        if not is_named and not issubclass(kind, _NOT_OF_THE_AGENT):
            raise InputError(f"it was trained behind {kind.__name__}; {WRAPPER_HINT}")
    return _with_normalisation(stages, statistics, env.observation_space)


def _names(layers: list[Any]) -> set[str]:
    return {type(each).__name__ for each in layers if isinstance(each, _WRAPPERS)}


def _named_layers(named: View) -> list[Any]:
    if not named.wrappers:
        return []
    with named.bare_env() as env:
        return layers_of(named.around(env))


def from_zip(path: Path, statistics: Any, named: View) -> Entrant:
    """A zip's frame stack shows in its observation space, and its statistics lie beside it."""
    warnings.warn("a zip holds pickles, which run code: load only trusted ones", stacklevel=2)
    data, parameters, _ = load_from_zip_file(path, True, _SCHEDULES, "cpu")
    options = {key: x for key, x in data["policy_kwargs"].items() if key != "device"}
    if data.get("use_sde"):
        options["use_sde"] = True
    # A zip does not name its algorithm, but its policy can act alone. Only ARS has no schedule.
    schedule = [] if "n_delta" in data else [lambda progress: 0.0]
    space = data["observation_space"]
    policy = data["policy_class"](space, data["action_space"], *schedule, **options)
    policy.load_state_dict(parameters["policy"])

    if config := next(path.parent.glob(f"*{ENV_ID}/config.yml"), None):
        return _from_zoo(policy, path, config, statistics, named)
    notes, known = [], _names(_named_layers(named))
    if not known & {"VecNormalize", "NormalizeObservation"}:
        statistics = statistics or _statistics_beside(path)
        if statistics is None:
            notes.append("has no VecNormalize file, and acts on the observations as they are")
    stages = _stages(space, statistics, named)
    run = path.with_name("run.json")  # of `nnm-gym train`
    settings = json.loads(run.read_bytes()) if run.is_file() else {}
    known_settings = {key: settings[key] for key in _SETTINGS if key in settings}
    make = partial(_Staged, policy, stages)
    return Entrant(make, _source(path, stages), trained_for=known_settings, notes=notes)


def _from_zoo(policy: Any, path: Path, config: Path, statistics: Any, named: View) -> Entrant:
    """Follow `rl_zoo3.enjoy`: apply the env's wrappers, then normalise, then stack frames."""
    import yaml  # RL Zoo writes Python objects with it

    chosen = yaml.unsafe_load(config.read_bytes())
    arguments = yaml.unsafe_load(config.with_name("args.yml").read_bytes())
    around, stages = list[Any](), list[Any]()
    if chosen.get("vec_env_wrapper") and not named.wrappers:
        raise InputError(f"its run has a vec_env_wrapper; {WRAPPER_HINT}")
    if chosen.get("env_wrapper") and not named.wrappers:
        from rl_zoo3.utils import get_wrapper_class

        around.append(get_wrapper_class(chosen))
    known = _names(_named_layers(named))
    if chosen.get("normalize") and "VecNormalize" not in known:
        stages += _normalisation(statistics or config.with_name("vecnormalize.pkl"))
    if chosen.get("frame_stack") and "VecFrameStack" not in known:
        stages.append(_Stack(chosen["frame_stack"]))
    settings = arguments.get("env_kwargs") or chosen.get("env_kwargs") or {}
    source = None if around else _source(path, stages)
    return Entrant(partial(_Staged, policy, stages), source, wrappers=around, trained_for=settings)


def _source(path: Path, stages: list[Any]) -> str:
    return digest(path.read_bytes() + pickle.dumps(list(map(tuple, stages))))


def _statistics_beside(path: Path) -> Path | None:
    """Find a zip's `VecNormalize` file. Refuse the zip if there is one that belongs to no zip."""

    def files_of(model: Path) -> list[Path]:
        name = model.name.removesuffix(".zip")
        of_checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", name)  # CheckpointCallback's
        return [model.with_name(f"{x}.pkl") for x in (f"{name}_vecnormalize", of_checkpoint)]

    found = set(path.parent.glob("*[nN]orm*.pkl"))
    if own := [each for each in files_of(path) if each in found]:
        return own[0]
    if stray := found.difference(*map(files_of, path.parent.glob("*.zip"))):
        raise InputError(
            f"{min(stray)} may hold its statistics; if so, rename it to {files_of(path)[0].name} "
            "or pass it to --vec-normalize, and otherwise move it away"
        )
    return None


def _stages(space: Any, statistics: Any, named: View) -> list[Any]:
    """Without named wrappers, the observation space must be the env's or a stack of it."""
    plain = observation_space().high
    frames = 1 if named.wrappers else np.size(getattr(space, "high", ())) // len(plain)
    is_plain = space.shape == (frames * len(plain),) and np.allclose(
        space.high, plain.repeat(frames)
    )
    if not named.wrappers and not is_plain:
        raise InputError(f"its observation space is not the env's; {WRAPPER_HINT}")
    return _with_normalisation([_Stack(frames)] if frames > 1 else [], statistics, space)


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
