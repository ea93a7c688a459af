"""`nnm-gym benchmark`, and the commands on its results: `report`, `enter` and `leaderboard`."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from nnm_gym.cli import options
from nnm_gym.support.checks import InputError, one_of
from nnm_gym.support.files import require_own, write_text
from nnm_gym.support.table import TERMINAL_WIDTH

_GENERIC_STEMS = ("agent", "model", "best_model")
_SUITES = (
    "quick, ladder, ladder-anywhere, paper, standard, encoder, robustness, unknown or one-motor."
)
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
Folders = Annotated[list[Path], Argument(help="Results folders of nnm-gym benchmark.")]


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
    links: options.Links = None,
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
        rows = [*agents, *_rows(suite, names, out, links or 2)]
        one_of("row to compare with", versus, dict.fromkeys(rows))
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
        links=links,
        **options.env_settings(pendulum, start, frame_skip, time_limit, reset_noise_scale, rig),
    )
    print_results(results, versus, out)


def _rows(suite: str, names: list[str] | None, out: Path | None, links: int) -> list[str]:
    """The names of the baselines and the stored rows that the results will have."""
    from nnm_gym.benchmark import folder, suites

    one_of("suite", suite, suites.SUITES)
    baselines = suites.SUITES[suite].rows(links) if names is None else names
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


def report(
    folders: Folders,
    rows: Annotated[list[str] | None, Option(help="Only these rows, separated by commas.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write tables and figures.")] = None,
    versus: options.Versus = None,
) -> None:
    """Merge results folders, and draw their tables and figures without running anything."""
    from nnm_gym.benchmark import Results
    from nnm_gym.benchmark.folder import SETTINGS, read_all
    from nnm_gym.benchmark.report import write_report

    names = rows and [name.strip() for each in rows for name in each.split(",")]
    is_redrawn = out and not names and {each.resolve() for each in folders} == {out.resolve()}
    if out and (out / SETTINGS).exists() and not is_redrawn:
        raise InputError(f"{out} holds results, whose tables would be lost; choose another folder")
    results = Results(read_all(folders, names))
    if not results.cells:
        raise InputError("these rows have no finished cell")
    if versus is not None:
        one_of("row to compare with", versus, results.settings.rows)
    if out is not None:
        write_report(results, out, names)
    print_results(results, versus, out)


def print_results(results: Any, versus: str | None, out: Path | None) -> None:
    from nnm_gym.benchmark.report import tables

    scores = list(tables.one_screen(results))
    if not (scores and all(cell.published for cell in results.cells)):
        for full, brief in zip(*(tables.outcomes(results, x) for x in (False, True)), strict=True):
            (full if full.width <= TERMINAL_WIDTH else brief).print()
    for table in scores:
        table.print()
    print("", *tables.remarks(results, on_published=False), sep="\n")
    if versus is not None:
        tables.versus(results, versus).print()
    if out is not None:
        print(f"Report: {out / 'report.html'}\nFigures: {out / 'figures'}")


def enter(
    folders: Folders,
    row: Annotated[str, Option(help="The row to enter, which has run on the ladder.")],
    division: Annotated[
        str,
        Option(
            help="model, if any part of the method knows the pendulum's equations and parameters; "
            "episode, if it learns them within the episode; or else its reward, dense or sparse."
        ),
    ],
    description: Annotated[str, Option(help="The method, in a sentence or two.")],
    out: Annotated[Path, Option(metavar="FILE", help="The entry to write, a .yml file.")],
    link: Annotated[str, Option(help="The web address of its code or its paper.")] = "",
    env_steps: Annotated[
        str | None,
        Option(
            help="The env steps of 20 ms that an agent has learned from, with all its pretraining: "
            "one number, or one for each rung as in 4=1e6,2=2e6. nnm-gym train records them."
        ),
    ] = None,
) -> None:
    """Write a row's entry for the leaderboard."""
    from nnm_gym.benchmark.entries import declared, entry_text, holds_entry
    from nnm_gym.benchmark.folder import read_all
    from nnm_gym.benchmark.summary import Summary, standing_of

    one_of("ending of --out", out.suffix, (".yml", ".yaml"))
    require_own(out, lambda path: holds_entry(path, row))
    results = Summary(read_all(folders, [row]))
    standing = standing_of(results, row, "ladder")
    standing = declared(standing, division, _steps(env_steps, standing.times) if env_steps else {})
    write_text(out, entry_text(standing, description, link, results.settings.versions))
    print(f"Wrote {out}, with the score {standing.score().value:.1f}")
    if counts := [f"{n:,} at {rung:g} N·m" for rung, n in standing.env_steps.items()]:
        print(f"It states these env steps: {'; '.join(counts)}.")


def _steps(text: str, rungs: Iterable[float]) -> dict[float, int]:
    try:
        if "=" not in text:
            return dict.fromkeys(rungs, math.ceil(float(text)))
        pairs = (part.split("=") for part in text.split(","))
        return {float(rung): math.ceil(float(count)) for rung, count in pairs}
    except (ValueError, OverflowError):
        raise InputError(f"--env-steps takes STEPS or RUNG=STEPS,…, got {text!r}") from None


def leaderboard(paths: Annotated[list[Path], Argument(help="Entries, or their folders.")]) -> None:
    """Check that entries are whole and on the ladder's conditions, and rank them."""
    from nnm_gym.benchmark.entries import read_entries
    from nnm_gym.benchmark.report import tables

    for table in tables.leaderboard(read_entries(paths)):
        table.print()
