"""The flags that several commands share."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from nnm_gym.support.checks import InputError

TorqueLimit = Annotated[
    str,
    Option(metavar="N·M", help="The torque limit: one number for both joints, or SHOULDER:ELBOW."),
]
PendulumFile = Annotated[
    Path | None,
    Option(
        "--pendulum",
        metavar="FILE",
        help="A pendulum's YAML file, in nnm-gym's or RealAIGym's format, or its MJCF or URDF. "
        "Default: the paper's pendulum.",
    ),
]
RigName = Annotated[
    str | None,
    Option(
        "--rig",
        metavar="NAME|FILE",
        help="The model of the sensors and drives: 'encoder', or a YAML file. Default: exact.",
    ),
]
TruePendulum = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Simulate this pendulum, while controllers use --pendulum as their model.",
    ),
]
EnvWrappers = Annotated[
    list[str] | None,
    Option(
        "--env-wrapper",
        metavar="MODULE:NAME",
        help="A wrapper around the scored env, such as a disturbance. May be repeated.",
    ),
]
Links = Annotated[
    int | None, Option(help="Use a chain of this many of the paper's links, each with a motor.")
]
Start = Annotated[str | None, Option(help="The initial state: hanging, anywhere or upright.")]
FrameSkip = Annotated[
    int | None, Option(help="Milliseconds between two actions: 20 is 50 Hz, and 1 is 1 kHz.")
]
TimeLimit = Annotated[
    float | None,
    Option(
        help="The length of an episode, in s. The default depends on the pendulum and the "
        "torque limit."
    ),
]
Noise = Annotated[
    float | None,
    Option(
        help="Half-width of the uniform noise on a hanging or upright initial state, in rad and "
        "rad/s. 0 starts at exact rest."
    ),
]
Seed = Annotated[int, Option(min=0, help="The random seed. The same seed gives the same result.")]
Workers = Annotated[
    int | None, Option(min=1, help="The number of worker processes. Default: one for each core.")
]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Run on this Dask scheduler instead of local processes."),
]
Wrappers = Annotated[
    list[str] | None,
    Option(
        "--wrapper",
        metavar="MODULE:NAME",
        help="A wrapper that each agent acts through. Repeat for several, innermost first.",
    ),
]
Versus = Annotated[
    str | None,
    Option(metavar="ROW", help="Also compare each row with this one, on the same starts."),
]
ControllerName = Annotated[
    str,
    Argument(help="A controller's name, or an agent in any form that benchmark --agent accepts."),
]


def parse_limit(text: str) -> float | list[float]:
    try:
        values = [float(part) for part in text.split(":")]
    except ValueError:
        raise InputError(
            f"--torque-limit takes a number such as 0.2, or a pair such as 0.5:0.2, got {text!r}"
        ) from None
    return values[0] if len(values) == 1 else values


def listed(values: Sequence[str] | None) -> list[str] | None:
    """Return the items of a flag that may be repeated, or hold a comma-separated list."""
    for value in values or ():
        if re.search(r"(^|[,:])\d+,\d+($|[,:])", value):
            raise InputError(
                f"{value!r} may hold a decimal comma: write a point, as in 0.5 or 1.0,2.0"
            )
    return [item.strip() for value in values for item in value.split(",")] if values else None


def env_settings(*values: Any) -> dict[str, Any]:
    """Return the env's flags that the user set, by name. `values` follow the order of `names`."""
    names = ("pendulum", "start", "frame_skip", "time_limit", "reset_noise_scale", "rig")
    return {name: value for name, value in zip(names, values, strict=True) if value is not None}
