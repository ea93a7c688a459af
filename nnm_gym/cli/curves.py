"""`nnm-gym curves`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from nnm_gym.cli import options
from nnm_gym.support.checks import InputError
from nnm_gym.support.spelling import limit_text
from nnm_gym.support.sweeps import seed_folders

if TYPE_CHECKING:
    from nnm_gym.curves import Point

EXAMPLE = "nnm-gym curves my_curves.csv runs/ppo --out curves.pdf"


def curves(
    out: Annotated[Path, Option(metavar="FILE", help="The figure to write: .pdf, .svg or .png.")],
    paths: Annotated[
        list[Path] | None,
        Argument(
            help="Your curves: CSV files of a Recorder, folders of nnm-gym train, or the "
            "evaluations.npz or monitor files of Stable-Baselines3, or a run's folder of those."
        ),
    ] = None,
    torque_limit: Annotated[
        list[str] | None,
        Option(
            metavar="N·M",
            help="The torque limits to draw. Default: those of your curves, or all if you give "
            "no curves. The files of Stable-Baselines3 do not record theirs, and need exactly one.",
        ),
    ] = None,
    name: Annotated[
        list[str] | None,
        Option(
            help="The name of each path's curve, or one name for all. Runs with the same name are "
            "pooled as its training seeds."
        ),
    ] = None,
) -> None:
    """Draw your learning curves over those of the baselines."""
    from nnm_gym.curves import published
    from nnm_gym.physics.pendulum import as_torque_limit
    from nnm_gym.plots.learning import learning_curves
    from nnm_gym.plots.style import require_picture_path, save

    require_picture_path(out)
    asked = (options.parse_limit(each) for each in options.listed(torque_limit) or ())
    limits = [limit_text(as_torque_limit(each)) for each in asked]
    ours, yours = published(), _your_points(paths or [], name or [], limits)
    taken = {point.method for point in ours}
    yours = [x._replace(method=f"{x.method} (yours)") if x.method in taken else x for x in yours]
    limits = limits or sorted(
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


def _your_points(paths: list[Path], names: list[str], limits: list[str]) -> list["Point"]:
    if len(names) not in (0, len(paths)) and (len(names) > 1 or not paths):
        raise InputError(
            f"got {len(names)} --name for {len(paths)} paths; give one, or one for each"
        )
    points: list[Point] = []
    for k, path in enumerate(paths):
        if not (found := _points_in(path, limits, seed=k)):
            raise InputError(f"{path} holds no validation results of a training run")
        if names:
            if len({point.method for point in found}) > 1:
                raise InputError(f"{path} holds several methods, which --name would mix")
            found = [point._replace(method=names[k % len(names)]) for point in found]
        if twice := {point[:3] for point in found} & {point[:3] for point in points}:
            method, limit, seed = min(twice)
            raise InputError(
                f"{method!r} has two runs with the seed {seed} at {limit} N·m; give each run its "
                "own seed or its own --name"
            )
        points += found
    return points


def _points_in(path: Path, limits: list[str], seed: int) -> list["Point"]:
    """The curves in a file or a folder. `seed` tells apart the runs that do not record theirs."""
    from nnm_gym.curves import read, sb3_logs

    folder = (path if path.is_dir() else path.parent).resolve()
    name = folder.parent.name if folder.name.startswith("seed-") else folder.name
    if runs := [x for x in (path, *seed_folders(path)) if (x / "run.json").exists()]:
        from nnm_gym.training.history import curve_of

        return [point for run in runs for point in curve_of(run, name)]
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    evaluations = [x for x in files if x.match(sb3_logs.EVALUATIONS if path.is_dir() else "*.npz")]
    monitors = [x for x in files if x.match(sb3_logs.MONITOR)]
    if not evaluations and not monitors:
        return [] if path.is_dir() else read(path)
    if len(limits) != 1:
        raise InputError(f"{path} does not record its torque limit; give that as --torque-limit")
    if evaluations:
        return sb3_logs.evaluation_curve(evaluations[0], name, limits[0], seed)
    return sb3_logs.monitor_curve(monitors, name, limits[0], seed)
