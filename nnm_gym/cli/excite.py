"""`nnm-gym excite`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from nnm_gym.cli import options

EXAMPLE = "nnm-gym excite --torque-limit 0.5 --pendulum rough.yml --out torques.csv"


def excite(
    out: Annotated[
        Path, Option(metavar="FILE", help="The CSV file to write: time, tau1 and tau2.")
    ],
    torque_limit: options.TorqueLimit = "0.5",
    seconds: Annotated[float, Option(help="The duration of the torque sequence, in s.")] = 60.0,
    pendulum: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A rough model of your pendulum, used to stay under --top-speed."
        ),
    ] = None,
    top_speed: Annotated[
        float, Option(help="The highest allowed speed of either joint, in rad/s. Needs --pendulum.")
    ] = 20.0,
    frame_skip: Annotated[int, Option(help="Milliseconds for which a torque is held.")] = 20,
    seed: options.Seed = 0,
) -> None:
    """Write a torque sequence to apply to your pendulum while you record data for identify."""
    import numpy as np

    from nnm_gym.identification import excitation
    from nnm_gym.support.files import atomic, require_apart

    require_apart([out], [pendulum])
    limit = options.parse_limit(torque_limit)
    torques = excitation(
        limit, seconds, frame_skip, pendulum=pendulum, top_speed=top_speed, seed=seed
    )
    rows = np.column_stack([np.arange(len(torques)) * frame_skip / 1000, torques])
    with atomic(out) as scratch:
        np.savetxt(
            scratch, rows, ["%.3f", "%.9g", "%.9g"], ",", header="time,tau1,tau2", comments=""
        )
    if pendulum is None:
        print("Without --pendulum, the speed is not limited: begin with a low torque limit.")
    print(f"Wrote {out}")
