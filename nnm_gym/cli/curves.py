"""`nnm-gym curves`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from nnm_gym import ENV_ID
from nnm_gym.cli import options
from nnm_gym.support.checks import InputError, positive
from nnm_gym.support.spelling import limit_text

if TYPE_CHECKING:
    from nnm_gym.curves import Point

EXAMPLE = "nnm-gym curves my_curves.csv runs/ppo --out curves.pdf"


def curves(
    out: Annotated[Path, Option(metavar="FILE", help="The figure to write: .pdf, .svg or .png.")],
    paths: Annotated[
        list[Path] | None,
        Argument(
            help="A Recorder's CSV files, runs of nnm-gym train, or Stable-Baselines3's logs."
        ),
    ] = None,
    torque_limit: Annotated[
        list[str] | None,
        Option(metavar="N·M", help="The limits to draw; by default your curves'. Logs need one."),
    ] = None,
    name: Annotated[
        list[str] | None,
        Option(help="Each path's name, or one for all. Runs of one name are pooled as its seeds."),
    ] = None,
    repeats: Annotated[
        list[float] | None,
        Option(help="For logs: the env steps of 20 ms per logged step, for each path or for all."),
    ] = None,
    env_id: Annotated[str, Option(help="For logs: your own ID of this env.")] = ENV_ID,
) -> None:
    """Draw your learning curves over those of the baselines."""
    from nnm_gym.curves import published
    from nnm_gym.physics.pendulum import as_torque_limit
    from nnm_gym.plots.learning import learning_curves
    from nnm_gym.plots.style import require_picture_path, save

    require_picture_path(out)
    asked = [as_torque_limit(options.parse_limit(x)) for x in options.listed(torque_limit) or ()]
    ours, yours, paths = published(), list[Any](), paths or []
    taken = {point.method for point in ours}
    names, holds = _for_each(paths, "--name", name), _for_each(paths, "--repeats", repeats)
    for k, path in enumerate(paths):
        if not (found := _points_in(path, asked, holds[k], env_id, seed=k)):
            raise InputError(f"{path} holds no validation results of a training run")
        if names[k] and len({point.method for point in found}) > 1:
            raise InputError(f"{path} holds several methods, which --name would mix")
        found = [point._replace(method=names[k] or point.method) for point in found]
        if twice := {point[:3] for point in found} & {point[:3] for point in yours}:
            method, limit, seed = min(twice)
            raise InputError(
                f"{method!r} has two runs with the seed {seed} at {limit} N·m; give each run its "
                "own seed or its own --name"
            )
        yours += found
    yours = [x._replace(method=f"{x.method} (yours)") if x.method in taken else x for x in yours]
    limits = [limit_text(each) for each in asked] or sorted(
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


def _for_each(paths: list[Path], flag: str, values: list[Any] | None) -> list[Any]:
    if values and (len(values) not in (1, len(paths)) or not paths):
        raise InputError(f"got {len(values)} {flag} for {len(paths)} paths; give one, or one each")
    return (values or [None]) * len(paths)


def _points_in(path: Path, limits: list[Any], hold: Any, env_id: str, seed: int) -> list["Point"]:
    """The curves in a file or a folder. `seed` tells apart the runs that do not record theirs."""
    from nnm_gym.curves import read, sb3_logs
    from nnm_gym.envs.task import make_task

    folder = (path if path.is_dir() else path.parent).resolve()
    name = folder.parent.name if folder.name.startswith("seed-") else folder.name
    if runs := [*path.glob("run.json"), *sorted(path.glob("seed-*/run.json"))]:
        from nnm_gym.training.runs import curve_of

        return [point for run in runs for point in curve_of(run.parent, name)]
    logs = [*path.glob("evaluations.npz"), *sorted(path.glob("*monitor.csv"))]
    if not path.is_dir() and path.name.endswith((".npz", "monitor.csv")):
        logs = [path]
    if not logs:
        return [] if path.is_dir() else read(path)
    if len(limits) != 1:
        raise InputError(f"{path} does not record its torque limit; give that as --torque-limit")
    hold = None if hold is None else positive("--repeats", hold)
    return sb3_logs.curve_of(logs, sb3_logs.Stated(make_task(limits[0]), hold, env_id), name, seed)
