"""Turn a row of some results into an entry's standing, with what its author declares."""

import math
from collections.abc import Mapping
from dataclasses import replace

from nnm_gym.adapters.origin import DIVISIONS
from nnm_gym.benchmark.ladder import BUDGET_MARGIN, Standing
from nnm_gym.support.checks import InputError, one_of


def declared(standing: Standing, division: str, env_steps: str | None) -> Standing:
    """Apply `--division` and `--env-steps`. Neither may claim less than the agents' files show."""
    one_of("division", division, DIVISIONS)
    if standing.division == DIVISIONS["model"] and division != "model":
        raise InputError(f"the agents of {standing.name!r} use the model, so its division is model")
    counts = dict(standing.env_steps)
    for rung, count in _stated_steps(env_steps, standing).items():
        recorded = counts.get(rung, 0)
        if count * (1 + BUDGET_MARGIN) < recorded:
            raise InputError(
                f"--env-steps gives {count:,} at {rung:g} N·m, but an agent's file records "
                f"{recorded:,}"
            )
        counts[rung] = max(count, recorded)
    if division in ("dense", "sparse") and counts.keys() != standing.times.keys():
        raise InputError(
            f"the agents of {standing.name!r} do not record their env steps; give --env-steps"
        )
    return replace(standing, division=DIVISIONS[division], env_steps=counts)


def _stated_steps(text: str | None, standing: Standing) -> Mapping[float, int]:
    if text is None:
        return {}
    if "=" not in text:
        return dict.fromkeys(standing.times, math.ceil(_positive(text)))
    counts = {}
    for part in text.split(","):
        rung, _, count = part.partition("=")
        if _positive(rung) not in standing.times:
            raise InputError(f"--env-steps names {rung} N·m, where the row has no agent")
        counts[_positive(rung)] = math.ceil(_positive(count))
    return counts


def _positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number <= 1e17:
        raise InputError(
            f"--env-steps takes one number, or RUNG=STEPS as in 4=1e6,2=2e6, got {text!r}"
        )
    return number
