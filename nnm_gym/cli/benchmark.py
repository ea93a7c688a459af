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
_SUITES = "quick, ladder, paper, standard, encoder, robustness, unknown or one-motor."
_CONTROLLERS = "The controllers to run instead of the suite's, separated by commas, or 'none'."
_LIMITS = "The limits instead of the suite's, separated by commas. Write a pair as SHOULDER:ELBOW."
_AGENT = (
    "Your agent: a Stable-Baselines3 zip, an .npz, a saved PyTorch module, a training run's folder "
    "or package.module:factory. May be repeated. A sweep's folder, or the files that match a "
    "quoted pattern, are the training seeds of one row. {limit} stands for each torque limit."
)
_NAME = "The row of each --agent, or one for all. Agents with the same name share a row."
_STATISTICS = "The VecNormalize file of each --agent, if it is not beside the zip."
_PICTURE = "The frame size in pixels, such as 64x64, for wrappers that render the env."
_OVERLAY = "Also draw the goal and the torques in the frames of --picture."
_OUT = "Save the episodes, tables and figures here. Later runs add to them."
_PUBLISHED = "Use the baselines' published episodes wherever the conditions match."
_REPLACE = "Discard this row's episodes in --out, and run it again."
_BACKEND = "The simulator: mujoco, or numba to run episodes in large batches."

Texts = list[str] | None


def benchmark(
    suite: Annotated[str, Option(help=_SUITES)] = "quick",
    controller: Annotated[Texts, Option("--controller", "-c", help=_CONTROLLERS)] = None,
    torque_limit: Annotated[Texts, Option(metavar="N·M", help=_LIMITS)] = None,
    agent: Annotated[Texts, Option(help=_AGENT)] = None,
    name: Annotated[Texts, Option(help=_NAME)] = None,
    vec_normalize: Annotated[list[Path] | None, Option(help=_STATISTICS)] = None,
    wrapper: options.Wrappers = None,
    picture: Annotated[str | None, Option(metavar="WxH", help=_PICTURE)] = None,
    overlay: Annotated[bool, Option("--overlay", help=_OVERLAY)] = False,
    seeds: Annotated[int | None, Option(min=1, help="Episodes for each agent in a cell.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help=_OUT)] = None,
    published: Annotated[bool, Option("--published", help=_PUBLISHED)] = False,
    replace: Annotated[Texts, Option(metavar="ROW", help=_REPLACE)] = None,
    versus: options.Versus = None,
    backend: Annotated[str, Option(help=_BACKEND)] = "mujoco",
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
    from nnm_gym.benchmark import Wrapped, run

    names, limits = options.listed(controller), options.listed(torque_limit)
    names = [] if names == ["none"] else names
    frames = _frames(picture, overlay)
    agents: dict[str, Any] = _agents(agent or [], name or [], vec_normalize or [])
    if frames and not wrapper:
        raise InputError("--picture needs a --wrapper that uses the frames")
    if wrapper and not agents:
        raise InputError("--wrapper needs an --agent")
    if wrapper:
        agents = {row: Wrapped(each, *wrapper, **frames) for row, each in agents.items()}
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
    from nnm_gym.benchmark import folder, suites

    one_of("suite", suite, suites.SUITES)
    baselines = suites.SUITES[suite].rows() if names is None else names
    stored = folder.read(out).settings.rows if out and (out / folder.SETTINGS).exists() else {}
    return [*baselines, *stored]


def _frames(picture: str | None, overlay: bool) -> dict[str, Any]:
    if picture is None and not overlay:
        return {}
    if not (size := re.fullmatch(r"(\d+)[x×](\d+)", (picture or "").strip().lower())):
        raise InputError(f"--picture needs a width and a height, such as 64x48, got {picture!r}")
    return {"width": int(size[1]), "height": int(size[2]), "overlay": overlay}


def _agents(specs: list[str], names: list[str], statistics: list[Path]) -> dict[str, list[Any]]:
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
            raise InputError(f"two agents would be named {row!r}: give each a --name, or both one")
        rows.setdefault(row, []).append((spec, statistics[i]) if statistics else spec)
    return rows


def _default_name(spec: str) -> str:
    from nnm_gym import controllers

    path = Path(spec)
    if not path.is_file():
        return spec
    stem = path.stem if path.suffix in (".zip", ".npz", ".pt", ".pth") else path.name
    name = path.absolute().parent.name if stem in _GENERIC_STEMS else stem
    return spec if not name or name in controllers.names() else name
