"""`nnm-gym benchmark`."""

import glob
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from nnm_gym.cli import options
from nnm_gym.support.checks import InputError

EXAMPLE = (
    "nnm-gym benchmark --agent 'runs/*/agent.npz' --name mine --torque-limit 0.5 --out results"
)

_GENERIC_STEMS = ("agent", "model", "best_model")


def benchmark(
    suite: Annotated[
        str, Option(help="quick, paper, standard, encoder, robustness or one-motor.")
    ] = "quick",
    controller: Annotated[
        list[str] | None,
        Option("--controller", "-c", help="Baselines, or none. Repeat, or list with commas."),
    ] = None,
    torque_limit: Annotated[
        list[str] | None,
        Option(metavar="N·M", help="Each a number or SHOULDER:ELBOW. Repeat, or list with commas."),
    ] = None,
    agent: Annotated[
        list[str] | None,
        Option(
            help="A zip, an .npz, a PyTorch module's file, a run's folder or "
            "package.module:factory; may be repeated. A sweep's folder, or the files that a quoted "
            "pattern matches, are the training seeds of one row."
        ),
    ] = None,
    name: Annotated[
        list[str] | None,
        Option(help="The row of each --agent, or one for all. Agents of one name share a row."),
    ] = None,
    vec_normalize: Annotated[
        list[Path] | None, Option(help="The statistics of each --agent, if not beside its zip.")
    ] = None,
    wrapper: options.Wrappers = None,
    picture: Annotated[
        str | None,
        Option(metavar="WxH", help="For a pixel agent's wrappers: the size of a frame, as 64x64."),
    ] = None,
    overlay: Annotated[
        bool, Option("--overlay", help="Draw the goal and the torques in those frames too.")
    ] = False,
    seeds: Annotated[int | None, Option(min=1, help="Episodes a cell.")] = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Keep episodes, tables and figures. Later runs add to them."),
    ] = None,
    published: Annotated[
        bool,
        Option(
            "--published", help="Take the baselines' published episodes where the conditions match."
        ),
    ] = False,
    replace: Annotated[
        list[str] | None,
        Option(metavar="ROW", help="Discard this row's episodes in --out, and run it anew."),
    ] = None,
    versus: Annotated[
        str | None,
        Option(metavar="ROW", help="Also compare each row with this one, start by start."),
    ] = None,
    backend: Annotated[
        str, Option(help="mujoco, or numba to step a cell's episodes at once.")
    ] = "mujoco",
    pendulum: options.PendulumFile = None,
    start: options.Start = None,
    frame_skip: options.FrameSkip = None,
    time_limit: options.TimeLimit = None,
    reset_noise_scale: options.Noise = None,
    rig: options.RigName = None,
    true_pendulum: options.TruePendulum = None,
    env_wrapper: options.EnvWrappers = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Compare controllers and your own agents on success and time."""
    from nnm_gym.benchmark import run
    from nnm_gym.benchmark.report.remarks import remarks
    from nnm_gym.benchmark.report.tables import overview
    from nnm_gym.benchmark.report.tables import versus as paired_table

    names, limits = options.listed(controller), options.listed(torque_limit)
    frames = _frames(picture, overlay, bool(wrapper))
    results = run(
        suite,
        controllers=[] if names == ["none"] else names,
        agents=_agents(agent or [], name or [], vec_normalize or [], wrapper or [], frames),
        torque_limits=limits and [options.parse_limit(each) for each in limits],
        seeds=seeds,
        out=out,
        published=published,
        replace=replace or (),
        workers=workers,
        scheduler=scheduler,
        backend=backend,
        true_pendulum=true_pendulum,
        env_wrappers=env_wrapper or (),
        **options.env_settings(pendulum, start, frame_skip, time_limit, reset_noise_scale, rig),
    )
    for table in overview(results):
        options.print_table(*table)
    print("", *remarks(results), sep="\n")
    if versus is not None:
        options.print_table(*paired_table(results, versus))
    if out is not None:
        print(f"Report: {out / 'report.html'}\nFigures: {out / 'figures'}")


def _frames(picture: str | None, overlay: bool, has_wrappers: bool) -> dict[str, Any]:
    if picture is None:
        if overlay:
            raise InputError("--overlay goes with --picture")
        return {}
    if not has_wrappers:
        raise InputError("--picture goes with a --wrapper that takes the frames")
    if not (size := re.fullmatch(r"(\d+)[x×](\d+)", picture.strip().lower())):
        raise InputError(f"--picture takes a width and a height, such as 64x48, got {picture!r}")
    return {"width": int(size[1]), "height": int(size[2]), "overlay": overlay}


def _agents(
    specs: list[str],
    names: list[str],
    statistics: list[Path],
    wrappers: list[str],
    frames: dict[str, Any],
) -> dict[str, list[Any]]:
    from nnm_gym.benchmark import Wrapped

    if wrappers and not specs:
        raise InputError("--wrapper goes with an --agent")
    names = names * len(specs) if len(names) == 1 and specs else names
    for flag, values in (("--name", names), ("--vec-normalize", statistics)):
        if values and len(values) != len(specs):
            raise InputError(
                f"got {len(values)} {flag} for {len(specs)} --agent; give one for each"
            )
    rows: dict[str, list[Any]] = {}
    for i, spec in enumerate(specs):
        row = names[i] if names else _default_name(spec)
        if not names and row in rows:
            raise InputError(
                f"two agents would be named {row!r}: give each a --name, or one to share"
            )
        is_file = Path(spec).exists() or Path(f"{spec}.zip").exists()
        files = [spec] if is_file else sorted(glob.glob(spec)) or [spec]  # noqa: PTH207
        if statistics and len(files) > 1:
            raise InputError(f"--vec-normalize fits one zip, but {spec} matches {len(files)}")
        agents: list[Any] = [(each, statistics[i]) if statistics else each for each in files]
        rows.setdefault(row, []).extend(
            Wrapped(x, *wrappers, **frames) if wrappers else x for x in agents
        )
    return rows


def _default_name(spec: str) -> str:
    from nnm_gym import controllers

    path = Path(spec)
    if not path.is_file():
        return spec
    stem = path.stem if path.suffix in (".zip", ".npz", ".pt", ".pth") else path.name
    name = path.absolute().parent.name if stem in _GENERIC_STEMS else stem
    return spec if not name or name in controllers.names() else name
