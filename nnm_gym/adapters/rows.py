"""Make the entrants of a row: a baseline by its name, or the user's agents."""

import os
from collections.abc import Mapping, MutableSequence, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nnm_gym import controllers
from nnm_gym.adapters import patterns
from nnm_gym.adapters.entrant import Entrant
from nnm_gym.adapters.factory import SHIPPED, Adapted, Wrapped, refusal
from nnm_gym.adapters.freezing import freeze
from nnm_gym.adapters.kinds import adapted, call_copy, existing
from nnm_gym.controllers.parts.serving import MODEL_FREE, TRAINING_SEEDS
from nnm_gym.physics.pendulum import as_torque_limit
from nnm_gym.support.checks import InputError, MissingExtra, describe, one_of
from nnm_gym.support.spelling import limit_text
from nnm_gym.support.sweeps import seed_folders

# Baseline names that a user's agent may also have, for compatibility with earlier releases.
_UNRESERVED_NAMES = ("fvi", "mpc", *MODEL_FREE, *controllers.REPLACEABLE_BASELINES)
_VARIANTS: dict[str, dict[str, bool]] = {
    "+estimator": {"estimate_state": True},
    "+raw": {"estimate_state": False},
    "+told": {},
}

Limit = tuple[float, float]
# One agent of a row, after the torque limit that it is for, or None if it is for all.
Placed = tuple[Limit | None, Any]


def named(row: str) -> Entrant:
    """Return the entrant for a controller's name, which may end in one of the `_VARIANTS`."""
    name, plus, variant = str(row).partition("+")
    if plus:
        one_of("ending of a controller's name", plus + variant, _VARIANTS)
    options = _VARIANTS.get(plus + variant, {})
    try:
        one_of("controller", name, controllers.every_name())
    except InputError as error:
        raise InputError(f"{error}; or register yours in a file, and pass it to --import") from None
    if maker := controllers.registered().get(name):  # pickled, since workers lack the registry
        make = partial(call_copy, freeze(maker), **options)
        return Entrant(row, 0, Adapted(make, has_user_code=True), is_told=variant == "told")
    make = partial(controllers.make, name, **options)
    return Entrant(row, 0, Adapted(make, SHIPPED), is_told=variant == "told")


def row_of(name: str, pooled: bool) -> list[Entrant]:
    """The entrants of a named row. If `pooled`, a model-free baseline has one per training seed."""
    entrant = named(name)
    if name.partition("+")[0] not in MODEL_FREE or not entrant.is_shipped:
        return [entrant]
    if not pooled:
        note = "is the best of five training seeds in validation; the standard suite pools all five"
        return [Entrant(name, 0, replace(entrant.factory, notes=[note]))]
    notes = ["has each training seed at its last checkpoint"]
    makers = (partial(entrant.factory.make, training_seed=seed) for seed in TRAINING_SEEDS)
    return [Entrant(name, k, Adapted(make, SHIPPED, notes=notes)) for k, make in enumerate(makers)]


def entrant_of(spec: str, wrappers: Sequence[str] = ()) -> Entrant:
    """A baseline by its name, or else the agent that `spec` points to."""
    plain_word = not set(spec) & set("./:\\") and existing(Path(spec)) is None
    if spec in controllers.every_name() or plain_word:
        if wrappers:
            raise InputError("a baseline needs the plain env; run it without --wrapper")
        return named(spec)
    return Entrant(spec, 0, _adapted(spec, Wrapped(spec, *wrappers) if wrappers else spec))


def entrants_of(agents: Mapping[str, Any]) -> list[Entrant]:
    """Return the entrants of the user's rows, as `benchmark.run` takes them."""
    if not isinstance(agents, Mapping):
        raise InputError(f"agents must be a dict from names to agents, got {type(agents).__name__}")
    entrants = []
    for name, given in agents.items():
        require_row_name(name)
        try:
            placed = _placed(given)
        except InputError as error:
            raise InputError(f"agent {name!r}: {error}") from None
        limits = [limit for limit, _ in placed]
        if None in limits and any(limits):
            raise InputError(f"agent {name!r} has agents for single torque limits, and for all")
        for k, (limit, agent) in enumerate(placed):
            entrants.append(Entrant(name, limits[:k].count(limit), _adapted(name, agent), limit))
    return entrants


def require_row_name(name: Any) -> None:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"an agent's name must be printable text, got {name!r}")
    if name in controllers.every_name() and name not in _UNRESERVED_NAMES:
        raise InputError(f"the name {name!r} belongs to a baseline; give the agent another")


def _placed(given: Any) -> list[Placed]:
    """Flatten a row's lists, sweeps, patterns and dicts by torque limit into single agents."""
    if isinstance(given, Wrapped):
        inner = _placed(given.agent)
        return [(limit, Wrapped(x, *given.wrappers, **given.picture)) for limit, x in inner]
    if isinstance(given, Mapping) and not callable(given):
        return _placed_by_limit(given)
    if isinstance(given, MutableSequence):  # a list, or a configuration library's kind of list
        if not given:
            raise InputError("it is an empty list")
        return [placed for each in given for placed in _placed(each)]
    if isinstance(given, str | os.PathLike):
        return _placed_files(os.fspath(given))
    return [(None, given)]


def _placed_by_limit(agents: Mapping[Any, Any]) -> list[Placed]:
    if not agents:
        raise InputError("it is an empty dict")
    placed: list[Placed] = []
    for key, given in agents.items():
        limit, inner = _limit_of(key), _placed(given)
        if any(limit == taken for taken, _ in placed):
            raise InputError(f"it has the torque limit {limit_text(limit)} twice")
        if any(own is not None for own, _ in inner):
            raise InputError(f"what it has at {limit_text(limit)} N·m has torque limits of its own")
        placed += [(limit, agent) for _, agent in inner]
    return placed


def _limit_of(key: Any) -> Limit:
    try:
        if isinstance(key, str):  # as on the command line
            parts = [float(part) for part in key.split(":")]
            shoulder, elbow = as_torque_limit(parts if parts[1:] else parts[0]).tolist()
        else:
            shoulder, elbow = as_torque_limit(key).tolist()
    except ValueError:
        raise InputError(f"the keys of a dict must be torque limits, got {key!r}") from None
    return shoulder, elbow


def _placed_files(path: str) -> list[Placed]:
    if patterns.is_pattern(path):
        if patterns.LIMIT in path:
            return _placed_by_limit(patterns.matches_by_limit(path))
        return _placed(patterns.matches(path))
    runs: list[Any] = seed_folders(Path(path))
    if not runs or Path(path, "agent.npz").exists():  # a run may have had a sweep added to it
        runs.insert(0, path)
    return [(None, run) for run in runs]


def _adapted(name: str, agent: Any) -> Adapted:
    try:
        return adapted(agent)
    except MissingExtra as error:
        raise MissingExtra(f"agent {name!r}: {error}") from None
    except InputError as error:
        raise refusal(name, error) from None
    except Exception as error:  # a user's wrapper can raise anything
        reason = f"it cannot be read: {describe(error)}"
        if isinstance(agent, Wrapped) and not agent.picture:
            reason += (
                ". If a wrapper draws the env, give the picture's settings, as in Wrapped(agent, "
                "AddRenderObservation, width=64, height=64, overlay=False) or --picture 64x64"
            )
        raise refusal(name, reason) from error
