"""`nnm-gym excite` and `identify`: from a real pendulum to its model."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nnm_gym.cli import options
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import replacing, require_own
from nnm_gym.support.table import Table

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
    print(f"Wrote {out}, with torques of up to {np.abs(torques).max():.2g} N·m")


def _is_an_excitation(path: Path) -> bool:
    """A user's own torques may have our header, but hardly our digits and our fades from zero."""
    rows = rb"0\.000,-?0,-?0\n(\d+\.\d{3},.+\n){38,}\d+\.\d{3},-?0,-?0\n"
    return re.fullmatch(f"{_HEADER}\n".encode() + rows, path.read_bytes()) is not None


def identify(
    files: Annotated[
        list[Path], Argument(help="CSV files of time, angles or markers, and any torques.")
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the pendulum here, for --pendulum.")
    ] = None,
    rig_out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write the rig here, for --rig. Default: NAME-rig.yml, if --out is NAME.yml.",
        ),
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Plot the measured and the predicted motion.")
    ] = None,
    compare: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also score the pendulum in this file on the same data."),
    ] = None,
    columns: Annotated[
        str | None,
        Option(
            metavar="NAMES",
            help="The header's names for TIME,ANGLE1,ANGLE2, and optionally TORQUE1,TORQUE2 and "
            "then SPEED1,SPEED2. For a joint without a motor, write 'none' as the torque.",
        ),
    ] = None,
    lengths: Annotated[
        str | None, Option(metavar="L1:L2", help="The links' lengths in m, if you know them.")
    ] = None,
    gravity: Annotated[float, Option(help="The gravitational acceleration, in m/s².")] = 9.81,
    gravity_torque: Annotated[
        float | None,
        Option(
            help="The shoulder's torque in N·m that holds the straight pendulum level. Free swings "
            "need it, as they fix only the ratios of the terms."
        ),
    ] = None,
    rate: Annotated[
        float | None, Option(help="The frames per second, in place of a column of times.")
    ] = None,
    zero: Annotated[
        str | None,
        Option(
            metavar="Q1:Q2",
            help="What the angles read when it hangs, in rad. This and the next two are found from "
            "the data by default.",
        ),
    ] = None,
    direction: Annotated[
        str | None, Option(help="Whether the second angle counts the same way, or the opposite.")
    ] = None,
    second_angle: Annotated[
        str | None, Option(help="Whether it is relative to the first link, or absolute.")
    ] = None,
) -> None:
    """Fit the parameters of a pendulum and its rig (sensors and drives) to recordings."""
    from nnm_gym.identification import fit
    from nnm_gym.identification.fitting import predictions_of
    from nnm_gym.identification.reading import read_runs
    from nnm_gym.identification.result import Prediction, files_for
    from nnm_gym.physics.parameters import as_pendulum
    from nnm_gym.physics.rig import rig_text

    if rig_out and not out:
        raise InputError("--rig-out needs --out")
    written = [*(files_for(out, rig_out) if out else ()), *filter(None, [plot])]
    if len({path.resolve() for path in written}) < len(written):
        raise InputError(f"{plot} is named for two outputs")
    if plot:
        from nnm_gym.plots.style import require_picture_path

        require_picture_path(plot)
    other = compare and as_pendulum(compare)
    named = columns.split(",") if columns else None
    recordings = [run for each in files for run in read_runs(each, named, rate)]
    found = fit(
        recordings,
        lengths=_pair("--lengths", lengths),
        gravity=gravity,
        gravity_torque=gravity_torque,
        zero=_pair("--zero", zero),
        direction=direction,
        second_angle=second_angle,
    )

    terms = [
        [f"{name}: {x.meaning}", f"{x.value:.4g}", f"{x.error:.1g}", x.unit]
        for name, x in found.terms.items()
    ]
    header = ["term", "value", "standard error", "unit"]
    title = "Terms of the equations of motion" if found.knows_size else "Ratios of the terms"
    Table(title, f"Fitted by {found.method}.", header, terms).print()
    models = {"this fit": found.predictions}
    names = [prediction.name for prediction in found.predictions]
    if other:
        fitted = [next(x for x in recordings if x.name == name) for name in names]
        models[str(compare)] = predictions_of(other, fitted, found.rig, found.horizon)
    parts = [[k] for k in range(len(names))]
    if len(names) > 1:
        parts.append(list(range(len(names))))
    rows = [
        [names[part[0]] if len(part) == 1 else "all"]
        + [f"{1000 * Prediction.pooled_error([x[k] for k in part]):.1f}" for x in models.values()]
        for part in parts
    ]
    note = f"The RMS angle error in mrad after {found.horizon:g} s, on data held out from the fit."
    Table("Open-loop prediction", note, ["recording", *models], rows).print()
    print(f"\nThe sensors and drives are {rig_text(found.rig)}, in SI units.")
    if found.knows_size:
        print(f"Holding it out level takes {found.pendulum.peak_gravity_torque:.3g} N·m.")
    print(*found.remarks(), sep="\n")

    if plot:
        from nnm_gym.identification.plot import plot_predictions
        from nnm_gym.plots.style import save

        save(plot_predictions(models), plot)
    if out:
        found.save(out, rig_out)
    for path in written:
        print(f"Wrote {path}")


def _pair(flag: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        first, second = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"{flag} takes a pair of numbers, such as 0.2:0.3, got {text!r}") from None
    return [first, second]
