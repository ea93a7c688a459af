"""`nnm-gym modes` and `plan`: what the model-based controllers compute in advance."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from nnm_gym.cli import options
from nnm_gym.support.checks import InputError, one_of
from nnm_gym.support.files import require_own
from nnm_gym.support.progress import progress_bar
from nnm_gym.support.table import Table

if TYPE_CHECKING:
    from nnm_gym.modes import Eigenmanifold

_MODEL = "Any MJCF or URDF with hinge and slide joints, instead of a double pendulum."
_MODE = "Only this mode of the model, from 1 for the slowest. May be repeated."
_MAX_ENERGY = "Follow the model's modes up to this energy. Default: as far as they go."
_VIDEO = "Film an orbit of each mode: .mp4, .webm or .gif. A URDF shows no <visual> shapes."


def modes(
    pendulum: options.PendulumFile = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Write mode1.npz, mode2.npz and so on here. The shipped ones are in assets/.",
        ),
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="DIR", help="Write figures of the modes here.")
    ] = None,
    torque_limit: Annotated[
        list[str] | None,
        Option(
            metavar="N·M",
            help="The torque limits at which to print the critical energies. Repeat the flag, or "
            "separate limits with commas.",
        ),
    ] = None,
    model: Annotated[Path | None, Option(metavar="FILE", help=_MODEL)] = None,
    mode: Annotated[list[int] | None, Option(help=_MODE)] = None,
    max_energy: Annotated[float | None, Option(metavar="J", help=_MAX_ENERGY)] = None,
    video: Annotated[Path | None, Option(metavar="FILE", help=_VIDEO)] = None,
) -> None:
    """Compute the nonlinear normal modes of a double pendulum, or of any MuJoCo model."""
    if model is None and (mode or video or max_energy is not None):
        raise InputError("--mode, --max-energy and --video need a --model")
    if model and (pendulum or torque_limit):
        raise InputError("--pendulum and --torque-limit do not go with --model")
    if model is None:
        _pendulums_modes(pendulum, torque_limit, out, plot)
    else:
        _models_modes(model, mode, max_energy, out, plot, video)


def _models_modes(
    path: Path,
    chosen: list[int] | None,
    max_energy: float | None,
    out: Path | None,
    plot: Path | None,
    video: Path | None,
) -> None:
    from nnm_gym.modes import UnusableMode, computing
    from nnm_gym.plots import modes as plots
    from nnm_gym.plots.style import require_video_path

    system, manifolds, refusals = computing.mechanism_of(path), [], []
    every = range(1, len(system.joints) + 1)
    for mode in chosen or ():
        one_of("mode", mode, every)
    _require_outputs(chosen or every, out, plot, plots.MODEL_FIGURES)
    if video:
        require_video_path(video)
    rest = (f"{name} {q:z.6f}" for name, q in zip(system.joints, system.rest, strict=True))
    print("At rest:", ", ".join(rest))
    for mode in dict.fromkeys(chosen or every):
        try:
            with progress_bar(f"Computing mode {mode}") as report:
                manifolds.append(each := computing.of_model(system, mode, max_energy, report))
        except UnusableMode as refusal:
            refusals.append(str(refusal))
            continue
        top, end = each.top_energy, each.settings["early_end"]
        periods = f"{each.period(0):.6g} s at rest and {each.period(top):.6g} s at {top:.6g} J"
        print(f"mode {mode}: period {periods}; {_stability(each)}" + (f"\n{end}" if end else ""))
    if manifolds:
        _write(manifolds, out, plot, plots.MODEL_FIGURES)
    if manifolds and video:
        plots.film(system.solid, manifolds, video)
        print(f"Wrote {video}")
    if refusals:
        raise UnusableMode("; and ".join(refusals))


def _pendulums_modes(
    pendulum: Path | None, torque_limit: list[str] | None, out: Path | None, plot: Path | None
) -> None:
    import numpy as np

    from nnm_gym.benchmark import paper
    from nnm_gym.benchmark.conditions import scaled_limit
    from nnm_gym.modes import store
    from nnm_gym.modes.eigenmanifold import MODES
    from nnm_gym.physics.parameters import as_pendulum
    from nnm_gym.physics.pendulum import as_torque_limit
    from nnm_gym.plots.modes import FIGURES
    from nnm_gym.support.spelling import limit_text

    links = as_pendulum(pendulum)
    texts = options.listed(torque_limit) or [str(scaled_limit(x, links)) for x in paper.LIMITS]
    limits = [as_torque_limit(options.parse_limit(text)) for text in texts]
    _require_outputs(MODES, out, plot, FIGURES)

    manifolds, refusals = store.rebuild(links.frictionless())
    print(
        f"E_max {links.max_energy:.6g} J, peak gravity torque {links.peak_gravity_torque:.4g} N·m"
    )
    print(*map(_describe, manifolds), *refusals, sep="\n")
    header, rows = ["N·m"], [[limit_text(limit)] for limit in limits]
    for manifold in manifolds:
        header += [f"mode {manifold.mode}, E_crit in J", f"mode {manifold.mode}, q1 in °"]
        for row, limit in zip(rows, limits, strict=True):
            energy = manifold.critical_energy(limit)
            row += [f"{energy:.7g}", f"{np.degrees(manifold.generator(energy)[0]):.2f}"]
    note = "At energies above E_crit, the motors can hold the pendulum at a turning point."
    Table("Critical energies and angles", note, header, rows).print()
    _write(manifolds, out, plot, FIGURES)


def _require_outputs(modes: Any, out: Path | None, plot: Path | None, figures: Any) -> None:
    from nnm_gym.modes import eigenmanifold, store
    from nnm_gym.plots.style import require_picture_path

    if out is not None:
        for mode in modes:
            require_own(out / store.file_name(mode), eigenmanifold.FORMAT.is_own)
    if plot is not None:
        for name in figures:
            require_picture_path(plot / f"{name}.png")


def _write(manifolds: Any, out: Path | None, plot: Path | None, figures: Any) -> None:
    from nnm_gym.modes import store
    from nnm_gym.plots.style import save

    if out is not None:
        for manifold in manifolds:
            manifold.save(out / store.file_name(manifold.mode))
        print(f"\nWrote the eigenmanifolds to {out}")
    if plot is not None:
        for name, draw in figures.items():
            save(draw(manifolds), plot / f"{name}.png")
        print(f"\nWrote {len(figures)} figures to {plot}")


def _stability(manifold: "Eigenmanifold") -> str:
    unstable = manifold.unstable_energy()
    return "stable throughout" if unstable is None else f"first unstable at {unstable:.3g} J"


def _describe(manifold: "Eigenmanifold") -> str:
    from nnm_gym.modes import linear_modes

    frequency, shape = (each[manifold.mode - 1] for each in linear_modes(manifold.pendulum))
    stability = _stability(manifold)
    if manifold.phase_energy < manifold.top_energy:
        stability += f"; the paper's phase angle is valid up to {manifold.phase_energy:.7g} J"
    gap = manifold.pendulum.max_energy - manifold.top_energy
    return (
        f"mode {manifold.mode}: {frequency:.7g} rad/s along (1, {shape[1]:.7g}); {stability}; "
        f"reaches {gap:.1e} J below E_max; "
        f"interpolation error {manifold.settings['interpolation_error']:.0e}"
    )


def plan(
    torque_limit: options.TorqueLimit,
    seed: options.Seed = 0,
    tries: Annotated[
        int, Option(min=1, help="How long to search. Each try runs eight episodes.")
    ] = 2,
    reserve: Annotated[
        float,
        Option(
            help="The fraction of the torque limit that the plan leaves for feedback. "
            "0 is enough with exact sensors and an exact model."
        ),
    ] = 0.045,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write the plan here. Default: your cache, where min-time finds it.",
        ),
    ] = None,
    pendulum: options.PendulumFile = None,
    workers: options.Workers = None,
) -> None:
    """Search for a minimum-time swing-up."""
    from nnm_gym.physics.parameters import as_pendulum
    from nnm_gym.physics.pendulum import as_torque_limit
    from nnm_gym.physics.stored import cache_folder
    from nnm_gym.planning.plan import FORMAT, Plan, plan_name
    from nnm_gym.planning.planner import NoPlan, find_plan

    links, limit = as_pendulum(pendulum), as_torque_limit(options.parse_limit(torque_limit))
    path = out or cache_folder(links) / plan_name(limit, reserve)
    require_own(path, FORMAT.is_own)
    old = Plan.load(path, links) if FORMAT.is_own(path) else None
    if old is not None and (old.torque_limit != limit).any():
        raise InputError(f"{path} holds a plan for another limit; choose another file")
    try:
        with progress_bar("Planning") as report:
            new = find_plan(
                limit,
                links,
                seed=seed,
                tries=tries,
                reserve=reserve,
                start=old,
                workers=workers,
                report=report,
            )
    except NoPlan as error:
        print(f"error: {error}", file=sys.stderr)
        raise Exit(1) from None
    if old is not None and old.swing_up_time < new.swing_up_time:
        kept = f"kept the faster one of {old.swing_up_time:g} s in {path}"
        print(f"Found a plan of {new.swing_up_time:g} s, and {kept}")
    else:
        new.save(path)
        print(f"Wrote a plan of {new.swing_up_time:g} s to {path}")
