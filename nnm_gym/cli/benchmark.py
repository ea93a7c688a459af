"""`nnm-gym benchmark`."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from nnm_gym.cli import options
from nnm_gym.cli.results import print_results
from nnm_gym.support.checks import InputError, one_of

EXAMPLE = (
    "nnm-gym benchmark --suite ladder --published --agent 'runs/{limit}/*/model.zip' --name mine "
    "--out results"
)

_GENERIC_STEMS = ("agent", "model", "best_model")


def benchmark(
    suite: Annotated[
        str,
        Option(
            help="Which: quick, ladder, paper, standard, encoder, robustness, unknown or one-motor."
        ),
    ] = "quick",
    controller: Annotated[
        list[str] | None,
        Option(
            "--controller",
            "-c",
            help="The controllers to run instead of the suite's, or 'none'. Repeat the flag, or "
            "separate names with commas.",
        ),
    ] = None,
    torque_limit: Annotated[
        list[str] | None,
        Option(
            metavar="N·M",
            help="The torque limits to run instead of the suite's, each a number or "
            "SHOULDER:ELBOW. Repeat the flag, or separate limits with commas.",
        ),
    ] = None,
    agent: Annotated[
        list[str] | None,
        Option(
            help="Your agent: a Stable-Baselines3 zip, an .npz, a saved PyTorch module, a training "
            "run's folder or package.module:factory. May be repeated. A sweep's folder, or the "
            "files that match a quoted pattern, are pooled into one row as its training seeds. "
            "With {limit} in the pattern, the row has other agents at each torque limit."
        ),
    ] = None,
    name: Annotated[
        list[str] | None,
        Option(
            help="The row name of each --agent, or one name for all. Agents with the same name "
            "share a row."
        ),
    ] = None,
    vec_normalize: Annotated[
        list[Path] | None,
        Option(help="The VecNormalize file of each --agent, if it is not beside the zip."),
    ] = None,
    wrapper: options.Wrappers = None,
    picture: Annotated[
        str | None,
        Option(
            metavar="WxH",
            help="The frame size in pixels, such as 64x64, for wrappers that render the env.",
        ),
    ] = None,
    overlay: Annotated[
        bool,
        Option("--overlay", help="Also draw the goal and the torques in the frames of --picture."),
    ] = False,
    seeds: Annotated[
        int | None, Option(min=1, help="The number of episodes for each agent and condition.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Save the episodes, tables and figures here. Later runs add to them.",
        ),
    ] = None,
    published: Annotated[
        bool,
        Option(
            "--published",
            help="Use the baselines' published episodes instead of running them, where the "
            "conditions match.",
        ),
    ] = False,
    replace: Annotated[
        list[str] | None,
        Option(metavar="ROW", help="Discard this row's episodes in --out, and run it again."),
    ] = None,
    versus: options.Versus = None,
    backend: Annotated[
        str, Option(help="The simulator: mujoco, or numba to run episodes in large batches.")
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
    """Compare controllers and your own agents by success rate and swing-up time."""
    from nnm_gym.benchmark import run

    names, limits = options.listed(controller), options.listed(torque_limit)
    names = [] if names == ["none"] else names
    frames = _frames(picture, overlay, bool(wrapper))
    agents = _agents(agent or [], name or [], vec_normalize or [], wrapper or [], frames)
    if versus is not None:
        one_of("row to compare with", versus, dict.fromkeys([*agents, *_rows(suite, names, out)]))
    results = run(
        suite,
        controllers=names,
        agents=agents,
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
    print_results(results, versus, out)


def _rows(suite: str, names: list[str] | None, out: Path | None) -> list[str]:
    """The names of the baselines and the stored rows that the results will have."""
    from nnm_gym.benchmark.folder import read_own
    from nnm_gym.benchmark.suites import SUITES

    one_of("suite", suite, SUITES)
    stored = out and read_own(out)
    return [
        *(SUITES[suite].rows() if names is None else names),
        *(stored.settings.rows if stored else ()),
    ]


def _frames(picture: str | None, overlay: bool, has_wrappers: bool) -> dict[str, Any]:
    if picture is None:
        if overlay:
            raise InputError("--overlay needs --picture")
        return {}
    if not has_wrappers:
        raise InputError("--picture needs a --wrapper that uses the frames")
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
    from nnm_gym.agents import Wrapped

    if wrappers and not specs:
        raise InputError("--wrapper needs an --agent")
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
                f"two agents would be named {row!r}: give each a --name, or one --name to pool them"
            )
        agent = (spec, statistics[i]) if statistics else spec
        rows.setdefault(row, []).append(Wrapped(agent, *wrappers, **frames) if wrappers else agent)
    return rows


def _default_name(spec: str) -> str:
    from nnm_gym import controllers

    path = Path(spec)
    if not path.is_file():
        return spec
    stem = path.stem if path.suffix in (".zip", ".npz", ".pt", ".pth") else path.name
    name = path.absolute().parent.name if stem in _GENERIC_STEMS else stem
    return spec if not name or name in controllers.every_name() else name
