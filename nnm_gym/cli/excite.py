"""`nnm-gym excite`."""

import re
from pathlib import Path
from typing import Annotated

from typer import Option

from nnm_gym.cli import options
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import replacing, require_own

EXAMPLE = "nnm-gym excite --torque-limit 0.5 --pendulum rough.yml --out torques.csv"
_HEADER = "time,tau1,tau2"


def excite(
    out: Annotated[
        Path, Option(metavar="FILE", help="The CSV file to write: time, tau1 and tau2.")
    ],
    torque_limit: options.TorqueLimit,
    seconds: Annotated[float, Option(help="The duration of the torque sequence, in s.")] = 60.0,
    pendulum: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A rough model of your pendulum, used to stay under --top-speed."
        ),
    ] = None,
    top_speed: Annotated[
        float | None,
        Option(help="The highest speed of either joint, in rad/s. Needs --pendulum. Default: 20."),
    ] = None,
    frame_skip: Annotated[int, Option(help="Milliseconds for which a torque is held.")] = 20,
    seed: options.Seed = 0,
) -> None:
    """Write a torque sequence to apply to your pendulum while you record data for identify."""
    import numpy as np

    from nnm_gym.identification import excitation

    require_own(out, _is_an_excitation)
    if top_speed is not None and pendulum is None:
        raise InputError("--top-speed needs --pendulum, since only a model can predict the speed")
    speed = {} if top_speed is None else {"top_speed": top_speed}
    limit = options.parse_limit(torque_limit)
    torques = excitation(limit, seconds, frame_skip, pendulum=pendulum, seed=seed, **speed)
    rows = np.column_stack([np.arange(len(torques)) * frame_skip / 1000, torques])
    with replacing(out) as file:
        np.savetxt(file, rows, ["%.3f", "%.9g", "%.9g"], ",", header=_HEADER, comments="")
    if pendulum is None:
        print("Without --pendulum, the speed is not limited: begin with a low torque limit.")
    print(f"Wrote {out}")


def _is_an_excitation(path: Path) -> bool:
    """A user's own torques may have our header, but hardly our digits and our fades from zero."""
    rows = rb"0\.000,-?0,-?0\n(\d+\.\d{3},.+\n){38,}\d+\.\d{3},-?0,-?0\n"
    return re.fullmatch(f"{_HEADER}\n".encode() + rows, path.read_bytes()) is not None
