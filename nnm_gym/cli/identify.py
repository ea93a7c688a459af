"""`nnm-gym identify`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nnm_gym.support.checks import InputError
from nnm_gym.support.table import Table

EXAMPLE = "nnm-gym identify log1.csv log2.csv --out pendulum.yml --plot fit.png"


def identify(
    files: Annotated[list[Path], Argument(help="CSV files of time, angles and torques.")],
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
            help="The header's names for TIME,ANGLE1,ANGLE2,TORQUE1,TORQUE2 and optionally "
            "SPEED1,SPEED2. For a joint without a motor, write 'none' as the torque.",
        ),
    ] = None,
    lengths: Annotated[
        str | None, Option(metavar="L1:L2", help="The links' lengths in m, if you know them.")
    ] = None,
    gravity: Annotated[float, Option(help="The gravitational acceleration, in m/s².")] = 9.81,
) -> None:
    """Fit the parameters of a pendulum and its rig (sensors and drives) to recordings."""
    from nnm_gym.identification import fit, read
    from nnm_gym.identification.fitting import predictions_of
    from nnm_gym.identification.result import HORIZON, Prediction, files_for
    from nnm_gym.physics.parameters import as_pendulum
    from nnm_gym.physics.rig import rig_text

    if rig_out and not out:
        raise InputError("--rig-out needs --out")
    written = [*(files_for(out, rig_out) if out else ()), *filter(None, [plot])]
    if clashes := {x.resolve() for x in written} & {x.resolve() for x in (*files, compare) if x}:
        raise InputError(f"{clashes.pop()} is an input, and would be overwritten")
    if plot:
        from nnm_gym.plots.style import require_picture_path

        require_picture_path(plot)
    other = compare and as_pendulum(compare)
    recordings = [read(each, columns.split(",") if columns else None) for each in files]
    found = fit(recordings, lengths=_lengths(lengths), gravity=gravity)

    terms = [
        [f"{name}: {x.meaning}", f"{x.value:.4g}", f"{x.error:.1g}", x.unit]
        for name, x in found.terms.items()
    ]
    header = ["term", "value", "standard error", "unit"]
    Table("Terms of the equations of motion", f"Fitted by {found.method}.", header, terms).print()
    models = {"this fit": found.predictions}
    if other:
        models[str(compare)] = predictions_of(other, recordings, found.rig)
    parts = [[k] for k in range(len(files))] + [list(range(len(files)))] * (len(files) > 1)
    rows = [
        [str(files[part[0]]) if len(part) == 1 else "all"]
        + [f"{1000 * Prediction.pooled_error([x[k] for k in part]):.1f}" for x in models.values()]
        for part in parts
    ]
    note = f"The RMS angle error in mrad after {HORIZON} s, on data held out from the fit."
    Table("Open-loop prediction", note, ["recording", *models], rows).print()
    print("", f"The sensors and drives are {rig_text(found.rig)}.", *found.remarks(), sep="\n")

    if out:
        found.save(out, rig_out)
    if plot:
        from nnm_gym.plots.prediction import plot_predictions
        from nnm_gym.plots.style import save

        save(plot_predictions(models), plot)
    for path in written:
        print(f"Wrote {path}")


def _lengths(text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        upper, lower = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"--lengths takes a pair in m, such as 0.2:0.3, got {text!r}") from None
    return [upper, lower]
