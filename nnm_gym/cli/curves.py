"""`nnm-gym curves`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from nnm_gym.cli import options
from nnm_gym.support.checks import InputError
from nnm_gym.support.spelling import limit_text

if TYPE_CHECKING:
    from nnm_gym.curves import Point

EXAMPLE = "nnm-gym curves my_curves.csv runs/ppo --out curves.pdf"


def curves(
    out: Annotated[Path, Option(metavar="FILE", help="The figure to write: .pdf, .svg or .png.")],
    paths: Annotated[
        list[Path] | None,
        Argument(
            help="Your curves: CSV files, or folders of nnm-gym train with one run or a sweep."
        ),
    ] = None,
    torque_limit: Annotated[
        list[str] | None,
        Option(
            metavar="N·M",
            help="The torque limits to draw. Default: those of your curves, or all if you give "
            "no curves.",
        ),
    ] = None,
) -> None:
    """Draw your learning curves over those of the baselines."""
    from nnm_gym.curves import published
    from nnm_gym.physics.pendulum import as_torque_limit
    from nnm_gym.plots.learning import learning_curves
    from nnm_gym.plots.style import require_picture_path, save

    require_picture_path(out)
    ours, yours = published(), [point for path in paths or () for point in _points_in(path)]
    taken = {point.method for point in ours}
    yours = [x._replace(method=f"{x.method} (yours)") if x.method in taken else x for x in yours]
    asked = (options.parse_limit(each) for each in options.listed(torque_limit) or ())
    limits = [limit_text(as_torque_limit(each)) for each in asked] or sorted(
        {point.torque_limit for point in yours or ours},
        key=lambda limit: -sum(as_torque_limit(options.parse_limit(limit))),
    )
    for limit in limits:
        if not any(point.torque_limit == limit for point in ours + yours):
            raise InputError(f"there is no curve at {limit} N·m, in your files or the baselines")
        if not any(point.torque_limit == limit for point in ours):
            print(f"No baseline has a curve at {limit} N·m")
    save(learning_curves(ours + yours, list(dict.fromkeys(limits))), out)
    print(f"Wrote {out}")


def _points_in(path: Path) -> list["Point"]:
    from nnm_gym.curves import read

    if not path.is_dir():
        points = read(path)
    else:
        from nnm_gym.training.history import curve_of

        folders = [path] if (path / "run.json").exists() else sorted(path.glob("seed-*"))
        name = path.resolve().parent.name if path.name.startswith("seed-") else path.resolve().name
        points = [point for folder in folders for point in curve_of(folder, name)]
    if not points:
        raise InputError(f"{path} holds no validation results of a training run")
    return points
