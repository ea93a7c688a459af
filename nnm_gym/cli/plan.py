"""`nnm-gym plan`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from nnm_gym.cli import options

EXAMPLE = "nnm-gym plan --torque-limit 0.4"


def plan(
    torque_limit: options.TorqueLimit,
    seed: options.Seed = 0,
    tries: Annotated[
        int, Option(min=1, help="How long to search. Each try runs eight episodes.")
    ] = 2,
    reserve: Annotated[
        float,
        Option(
            help="The fraction of the torque limit that the plan leaves for feedback. "
            "0 is enough with exact sensors and an exact model."
        ),
    ] = 0.045,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write the plan here. Default: your cache, where min-time finds it.",
        ),
    ] = None,
    pendulum: options.PendulumFile = None,
    workers: options.Workers = None,
) -> None:
    """Search for a minimum-time swing-up."""
    from nnm_gym.physics.parameters import as_pendulum
    from nnm_gym.physics.pendulum import as_torque_limit
    from nnm_gym.physics.stored import cache_folder
    from nnm_gym.planning.plan import FORMAT, Plan, plan_name
    from nnm_gym.planning.planner import NoPlan, find_plan
    from nnm_gym.support.checks import InputError
    from nnm_gym.support.files import require_own
    from nnm_gym.support.progress import progress_bar

    links, limit = as_pendulum(pendulum), as_torque_limit(options.parse_limit(torque_limit))
    path = out or cache_folder(links) / plan_name(limit, reserve)
    require_own(path, FORMAT.is_own)
    old = Plan.load(path, links) if FORMAT.is_own(path) else None
    if old is not None and (old.torque_limit != limit).any():
        raise InputError(f"{path} holds a plan for another limit; choose another file")
    try:
        with progress_bar("Planning") as report:
            new = find_plan(
                limit,
                links,
                seed=seed,
                tries=tries,
                reserve=reserve,
                start=old,
                workers=workers,
                report=report,
            )
    except NoPlan as error:
        print(f"error: {error}", file=sys.stderr)
        raise Exit(1) from None
    if old is not None and old.swing_up_time < new.swing_up_time:
        kept = f"kept the faster one of {old.swing_up_time:g} s in {path}"
        print(f"Found a plan of {new.swing_up_time:g} s, and {kept}")
    else:
        new.save(path)
        print(f"Wrote a plan of {new.swing_up_time:g} s to {path}")
