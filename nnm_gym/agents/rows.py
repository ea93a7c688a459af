"""Make the entrants of a row: a baseline by its name, or the user's agents."""

import glob
import os
import re
from collections.abc import Iterator, Mapping, MutableSequence, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nnm_gym import controllers
from nnm_gym.agents.entrant import SHIPPED, Entrant, Factory, Wrapped, refusing
from nnm_gym.agents.kinds import FACTORY_NAME, adapted, existing, imported
from nnm_gym.controllers.learned.policies import MODEL_FREE, TRAINING_SEEDS
from nnm_gym.physics.pendulum import as_torque_limit
from nnm_gym.support.checks import InputError, one_of

_LIMIT = "{limit}"
_NUMBER = r"\d+(?:\.\d+)?"
_LIMIT_IN_PATH = rf"(?<![\d.])(?=(({_NUMBER})(?:[:_]{_NUMBER})?))"  # 0.5, or 0_0.5 for a pair
_ENDINGS = {"estimator": {"estimate_state": True}, "raw": {"estimate_state": False}, "told": {}}
# So that nobody takes these baselines for model-free RL.
_LABELS = dict.fromkeys(("ppo", "sac", "ppo-lqr", "sac-lqr"), "model-aided") | {
    "fvi": "model-based"
}

# One agent of a row, after the torque limit that it is for, or None if it is for all.
Placed = tuple[tuple[float, float] | None, Any]


def row_of(row: str, pooled: bool) -> list[Entrant]:
    """The entrants of a named row. If `pooled`, a model-free baseline has one per training seed."""
    name, plus, ending = str(row).partition("+")
    if plus:
        one_of("ending of a controller's name", plus + ending, [f"+{each}" for each in _ENDINGS])
    try:
        if not controllers.is_known(name):
            one_of("controller", name, controllers.names())
    except InputError as error:
        raise InputError(f"{error}; or register yours in a file, and pass it to --import") from None
    options = _ENDINGS.get(ending, {})
    if maker := controllers.registered().get(name):  # workers lack the registry
        entrant = adapted(Factory(partial(maker, **options)))
        return [replace(entrant, name=row, is_told=ending == "told")]
    make = partial(controllers.make, name, **options)
    entrant = Entrant(make, SHIPPED, row, is_told=ending == "told")
    if name not in MODEL_FREE:
        return [entrant]
    if not pooled:
        note = "is the best of five training seeds in validation; the standard suite pools all five"
        return [replace(entrant, notes=[note])]
    entrant = replace(entrant, notes=["has each training seed at its last checkpoint"])
    makers = (partial(make, training_seed=seed) for seed in TRAINING_SEEDS)
    return [replace(entrant, make=each, member=k) for k, each in enumerate(makers)]


def is_baseline(row: str) -> bool:
    """Whether it is a baseline's name, with or without one of the endings."""
    name, plus, ending = row.partition("+")
    is_ours = controllers.is_known(name) and name not in controllers.registered()
    return is_ours and (not plus or ending in _ENDINGS)


def label_of(row: str) -> str | None:
    return _LABELS.get(row.partition("+")[0]) if is_baseline(row) else None


def title_of(row: str) -> str:
    return f"{row} ({label})" if (label := label_of(row)) else row


def entrant_of(spec: str, wrappers: Sequence[str] = ()) -> Entrant:
    """A baseline by its name, or else the agent that `spec` points to."""
    is_named = controllers.is_known(spec.partition("+")[0])
    if is_named or not (set(spec) & set("./:\\") or existing(Path(spec))):
        if wrappers:
            raise InputError("a baseline needs the plain env; run it without --wrapper")
        return row_of(spec, pooled=False)[0]
    with refusing(spec):
        return replace(adapted(Wrapped(spec, *wrappers)), name=spec)


def entrants_of(agents: Mapping[str, Any]) -> list[Entrant]:
    """Return the entrants of the user's rows, as `benchmark.run` takes them."""
    if not isinstance(agents, Mapping):
        raise InputError(f"agents must be a dict from names to agents, got {type(agents).__name__}")
    entrants = []
    for name, given in agents.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"an agent's name must be printable text, got {name!r}")
        if is_baseline(name) or name in controllers.registered():
            raise InputError(f"the name {name!r} belongs to a baseline; give the agent another")
        try:
            placed = list(_placed(given))
        except InputError as error:
            raise InputError(f"agent {name!r}: {error}") from None
        limits = [limit for limit, _ in placed]
        if None in limits and any(limits):
            raise InputError(f"agent {name!r} has agents for single torque limits, and for all")
        for k, (limit, agent) in enumerate(placed):
            with refusing(name):
                member = limits[:k].count(limit)
                entrants.append(replace(adapted(agent), name=name, member=member, limit=limit))
    return entrants


def _placed(given: Any) -> Iterator[Placed]:
    """Flatten a row's lists, sweeps, patterns and dicts by torque limit into single agents."""
    if isinstance(given, str | os.PathLike):
        given = _expanded(os.fspath(given))
    if isinstance(given, Mapping | MutableSequence) and not given:
        raise InputError("it is empty")
    if isinstance(given, Wrapped):
        for limit, agent in _placed(given.agent):
            inner = agent if isinstance(agent, Wrapped) else Wrapped(agent)
            picture = inner.picture | given.picture
            yield limit, Wrapped(inner.agent, *given.wrappers, *inner.wrappers, **picture)
    elif isinstance(given, Mapping):
        if len(set(map(_limit_of, given))) < len(given):
            raise InputError("it has a torque limit twice")
        for key, each in given.items():
            for own, agent in _placed(each):
                if own is not None:
                    raise InputError(f"what it has at {key} N·m has torque limits of its own")
                yield _limit_of(key), agent
    elif isinstance(given, MutableSequence):  # a list, or a configuration library's kind of list
        for each in given:
            yield from _placed(each)
    else:
        yield None, given


def _limit_of(key: Any) -> tuple[float, float]:
    try:
        parts = [float(part) for part in key.split(":")] if isinstance(key, str) else [key]
        shoulder, elbow = as_torque_limit(parts if parts[1:] else parts[0]).tolist()
    except ValueError:
        raise InputError(f"the keys of a dict must be torque limits, got {key!r}") from None
    return shoulder, elbow


def _expanded(text: str) -> Any:
    """The list or dict that a sweep's folder or a pattern stands for. Other text is returned."""
    path = Path(text)
    if path.exists() or Path(f"{text}.zip").exists():
        runs = sorted(path.glob("seed-*/"), key=lambda each: (len(each.name), each.name))
        own = [path / "agent.npz"] if (path / "agent.npz").exists() else []
        return own + runs if runs else text
    if _LIMIT in text:
        found = _factories(text) if FACTORY_NAME.fullmatch(text) else _files_by_limit(text)
        if not found:
            raise InputError(
                f"nothing matches {text}; {_LIMIT} stands for a torque limit, such as 0.5 in a "
                "path and 0_5 in a function's name"
            )
        return found
    if set(text) & set("*?[") and not _matches(text):
        raise InputError(f"no file matches {text}")
    return _matches(text) or text


def _factories(pattern: str) -> dict[str, str]:
    module, _, function = pattern.partition(":")
    wanted = re.escape(function).replace(re.escape(_LIMIT), r"(\d+(?:_\d+)?)")
    found = filter(None, (re.fullmatch(wanted, name) for name in dir(imported(module))))
    return {each[1].replace("_", "."): f"{module}:{each[0]}" for each in found}


def _files_by_limit(pattern: str) -> dict[str, list[str]]:
    paths = " ".join(_matches(pattern.replace(_LIMIT, "*")))
    texts = sorted({text for texts in re.findall(_LIMIT_IN_PATH, paths) for text in texts})
    found = {text.replace("_", ":"): _matches(pattern.replace(_LIMIT, text)) for text in texts}
    everywhere = [path for each in found.values() for path in each]
    if twice := [path for path in everywhere if everywhere.count(path) > 1]:
        raise InputError(f"{pattern} matches {twice[0]} with two torque limits; make it more exact")
    return {limit: each for limit, each in found.items() if each}


def _matches(pattern: str) -> list[str]:
    # Stable-Baselines3 lets a model's name go without its .zip.
    return sorted(glob.glob(pattern) or glob.glob(f"{pattern}.zip"))  # noqa: PTH207
