"""Adapters for Stable-Baselines3 and sb3-contrib: a live model, a zip, or a run of RL Zoo."""

import functools
import inspect
import io
import json
import pickle
import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import yaml
from stable_baselines3.common.save_util import load_from_zip_file

from nnm_gym import ENV_ID
from nnm_gym.adapters import models
from nnm_gym.adapters.factory import WRAPPER_HINT, Adapted, Wrap
from nnm_gym.adapters.freezing import Frozen, digest, freeze
from nnm_gym.adapters.models import Normalise, Stack, Stage, Staged
from nnm_gym.adapters.training_envs import (
    IGNORED_WRAPPERS,
    Preprocessing,
    normalises,
    read_env,
    read_single_env,
)
from nnm_gym.envs.making import Env
from nnm_gym.support.checks import InputError, describe

# Schedules are pickled code that often breaks across Python versions. Only training needs them.
_NOT_NEEDED = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "clip_range_vf"), 0.0)
_SETTINGS = ("torque_limit", "pendulum", "frame_skip")


def adapted_model(model: Any, statistics: Any, named: Sequence[Wrap]) -> Adapted:
    """Adapt a model or a policy that is in memory.

    If the user `named` its wrappers, only the normalisation is taken from its training env.
    """
    attributes, env = vars(model), getattr(model, "env", None)
    if env is None or named:
        if named and normalises(named):
            preprocessing = _read_spaces(attributes, statistics, named, needs=False)
        else:
            own = env and model.get_vec_normalize_env()
            preprocessing = _read_spaces(attributes, statistics or own, named, needs=True)
    else:
        preprocessing = read_env(env)
        stacks = [stage for stage in preprocessing.stages if isinstance(stage, Stack)]
        reloaded = getattr(model, "_last_obs", None) is None  # perhaps onto a different env
        if statistics is not None:
            preprocessing.stages[:] = models.in_order(
                model.observation_space, stacks, _normalisers(statistics)
            )
        elif reloaded and not preprocessing.wrappers and model.get_vec_normalize_env() is None:
            preprocessing.notes.extend(models.notes_without_statistics(attributes, wrapped=False))
    build = partial(_staged_copy, freeze(models.for_acting(model)), preprocessing.stages)
    known = preprocessing.trained_for or models.trained_for(attributes)
    return _adapted(build, "", True, preprocessing._replace(trained_for=known), attributes)


def adapted_zip(path: Path, statistics: Any, named: Sequence[Wrap]) -> Adapted:
    """Adapt a saved model.

    Without `statistics`, a `VecNormalize` file is looked for beside the zip, under the usual names.
    """
    warnings.warn(
        "a Stable-Baselines3 zip holds pickles, which run code when loaded: load only trusted ones",
        stacklevel=2,
    )
    model = path.read_bytes()
    attributes = _open(model)[0]
    if (config := zoo_config(path.parent)) is not None and not named:
        preprocessing = _read_zoo(config, statistics)
    else:
        needs, found = not (named and normalises(named)), None
        evidence = models.was_normalised(attributes, bool(named))
        if needs and statistics is None and evidence is not False:
            found = _statistics_beside(
                path, sure=bool(evidence), trained=bool(attributes.get("num_timesteps"))
            )
        preprocessing = _read_spaces(attributes, statistics or found, named, needs)
        if found and not evidence:
            preprocessing.notes.append(
                f"ran with the statistics in {found.name}, which it may not need"
            )
    known = (
        preprocessing.trained_for or _run_settings(path.parent) or models.trained_for(attributes)
    )
    source = digest(model, pickle.dumps([tuple(each) for each in preprocessing.stages]))
    build = partial(_staged_zip, model, preprocessing.stages)
    has_user_code = bool(preprocessing.wrappers)
    return _adapted(
        build, source, has_user_code, preprocessing._replace(trained_for=known), attributes
    )


def _adapted(
    make: Any, source: str, has_user_code: bool, found: Preprocessing, model: Mapping[str, Any]
) -> Adapted:
    return Adapted(
        make,
        source,
        has_user_code,
        wrappers=found.wrappers,
        picture=found.picture,
        trained_for=found.trained_for,
        env_steps=models.env_steps(model, found.trained_for),
        notes=found.notes,
    )


def _read_spaces(
    model: Mapping[str, Any], statistics: Any, named: Sequence[Wrap], needs: bool
) -> Preprocessing:
    """Infer the preprocessing from a model's attributes, when its env is not available.

    With `needs`, a model that was trained on normalised observations must come with `statistics`.
    """
    wrapped, space = bool(named), model["observation_space"]
    stacks = [] if wrapped else models.stacks_in(space)
    notes = models.notes_without_statistics(model, wrapped) if needs and statistics is None else []
    return Preprocessing([], models.in_order(space, stacks, _normalisers(statistics)), {}, notes)


def zoo_config(folder: Path) -> Path | None:
    """Return the config.yml of an RL Zoo run, or None if this is not the folder of one."""
    return next(iter(sorted(folder.glob(f"*{ENV_ID}/config.yml"))), None)


def _read_zoo(config: Path, statistics: Any) -> Preprocessing:
    """Follow `rl_zoo3.enjoy`: apply the env's wrappers, then normalise, then stack frames."""
    hyperparameters: Any
    arguments: Any
    try:
        hyperparameters, arguments = (
            yaml.load(each.read_bytes(), yaml.UnsafeLoader) if each.exists() else {}
            for each in (config, config.with_name("args.yml"))
        )
        settings = arguments.get("env_kwargs") or hyperparameters.get("env_kwargs") or {}
        env = gym.make(ENV_ID, **settings)
        if hyperparameters.get("env_wrapper"):
            from rl_zoo3.utils import get_wrapper_class

            env = get_wrapper_class(hyperparameters)(env)  # type: ignore[misc]
    except Exception as error:  # the config may name the user's classes, which can raise anything
        raise InputError(
            f"{config} cannot be applied ({describe(error)}); {WRAPPER_HINT}"
        ) from None
    ignored = {kind.__name__ for kind in IGNORED_WRAPPERS}
    listed = np.ravel(hyperparameters.get("vec_env_wrapper") or [])
    if any(str(each).rpartition(".")[2] not in ignored for each in listed):
        raise InputError(f"its run has a vec_env_wrapper; {WRAPPER_HINT}")
    stages: list[Stage] = []
    if hyperparameters.get("normalize") or statistics is not None:
        stages += _normalisers(statistics or config.with_name("vecnormalize.pkl"))
    if hyperparameters.get("frame_stack"):
        stages.append(Stack(hyperparameters["frame_stack"]))
    return read_single_env(env)._replace(stages=stages)


def _statistics_beside(path: Path, sure: bool, trained: bool) -> Path | None:
    """Find the `VecNormalize` file beside a zip, or return None.

    A file with a generic name may belong to another model. It is used only if this model is `sure`
    to need statistics, or is `trained` and is the only zip in the folder.
    """
    name = path.name.removesuffix(".zip")
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", name)
    names = [f"{checkpoint}.pkl"] * (checkpoint != name)
    candidates = [
        path.parent / each
        for each in (*names, f"{name}_vecnormalize.pkl", f"{name}/vecnormalize.pkl")
    ]
    general = [path.parent / each for each in ("vecnormalize.pkl", "vec_normalize.pkl")]
    general += sorted(path.parent.glob(f"*{ENV_ID}/vecnormalize.pkl"))
    if sure or (trained and all(each == path for each in path.parent.glob("*.zip"))):
        candidates += general
    elif trained and not any(map(Path.is_file, candidates)) and any(map(Path.is_file, general)):
        raise InputError(
            "it is unclear whether it needs the VecNormalize file beside it, which may be another "
            f"zip's; pass that file (with benchmark's --vec-normalize), or move {path.name} to a "
            "folder of its own"
        )
    found = next((each for each in candidates if each.is_file()), None)
    if found is not None:
        warnings.warn(f"{path} runs with the statistics in {found}", stacklevel=2)
    return found


def _normalisers(statistics: Any) -> list[Normalise]:
    """Return the normalisation stages for a `VecNormalize`, the path of its file, or None."""
    if isinstance(statistics, str | Path) or hasattr(statistics, "__fspath__"):
        if not Path(statistics).is_file():
            raise InputError(f"there is no VecNormalize file at {statistics}")
        try:
            statistics = pickle.loads(Path(statistics).read_bytes())
        except Exception as error:  # unpickling can raise anything
            raise InputError(
                f"{statistics} is not a VecNormalize file ({describe(error)})"
            ) from None
    return [] if statistics is None else Normalise.like(statistics)


def _run_settings(folder: Path) -> dict[str, Any]:
    """The env's settings from run.json, if this is a run folder of `nnm-gym train`."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads((folder / "run.json").read_bytes())
        return {key: stored[key] for key in _SETTINGS}
    return {}


def _staged_copy(frozen: Frozen, stages: list[Stage], env: Env) -> Staged:
    return Staged(frozen.thaw(), stages)


def _staged_zip(model: bytes, stages: list[Stage], env: Env) -> Staged:
    return _staged_copy(_frozen_policy(model), stages, env)


@functools.lru_cache(maxsize=8)
def _frozen_policy(model: bytes) -> Frozen:
    """Rebuild a zip's policy. A zip does not name its algorithm, but the policy can act alone."""
    data, parameters = _open(model)
    kind, options = data["policy_class"], dict(data["policy_kwargs"])
    options.pop("device", None)
    if data.get("use_sde"):
        options["use_sde"] = True
    takes = inspect.signature(kind).parameters
    scheduled = "lr_schedule" in takes or any(p.kind is p.VAR_POSITIONAL for p in takes.values())
    ars = sys.modules.get("sb3_contrib.ars.policies")  # ARS has no optimiser, and so no schedule
    schedule = [_no_learning] * (scheduled and not (ars and issubclass(kind, ars.ARSPolicy)))
    policy = kind(data["observation_space"], data["action_space"], *schedule, **options)
    policy.load_state_dict(parameters["policy"])
    return freeze(policy)


def _no_learning(progress: float) -> float:
    return 0.0


def _open(model: bytes) -> tuple[Any, Any]:
    try:
        data, parameters, _ = load_from_zip_file(io.BytesIO(model), True, _NOT_NEEDED, "cpu")
    except Exception as error:  # unpickling can raise anything
        raise InputError(
            f"the zip holds no readable Stable-Baselines3 model ({describe(error)})"
        ) from error
    if not data or "policy" not in parameters:
        raise InputError("the zip holds no Stable-Baselines3 model")
    if "policy_class" not in data:
        raise InputError(
            "the class of its policy cannot be imported; install the library that has it"
        )
    return data, parameters
