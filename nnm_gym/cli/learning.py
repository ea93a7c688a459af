"""`nnm-gym train` and `curves`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from nnm_gym import ENV_ID
from nnm_gym.cli import options
from nnm_gym.support import limits
from nnm_gym.support.checks import InputError, one_of, positive, require_extra
from nnm_gym.support.spelling import limit_text

if TYPE_CHECKING:
    from nnm_gym.curves import Point


def train(
    algorithm: Annotated[str, Argument(help="The algorithm: world-model, ppo, sac or fvi.")],
    out: Annotated[Path, Option(metavar="DIR", help="The run's folder, or that of one to resume.")],
    torque_limit: options.TorqueLimit = "0.5",
    seed: Annotated[
        list[int] | None,
        Option(min=0, help="The training seed; 0 by default. Several make a sweep, in DIR/seed-S."),
    ] = None,
    steps: Annotated[
        int | None,
        Option(min=1, max=limits.TRAINING_STEPS, help="The length in real actions, perhaps held."),
    ] = None,
    stock: Annotated[bool, Option("--stock", help="Use Stable-Baselines3's defaults.")] = False,
    normalised: Annotated[
        bool, Option("--normalised", help="For ppo: as --stock, but behind a VecNormalize.")
    ] = False,
    no_aids: Annotated[
        bool, Option("--no-aids", help="Train model-free, with tuned hyperparameters.")
    ] = False,
    curriculum: Annotated[
        bool, Option("--curriculum", help="For ppo: model-free, with a falling torque limit.")
    ] = False,
    unknown: Annotated[
        bool, Option("--unknown", help="For ppo behind a rig: model-free, on unknown pendulums.")
    ] = False,
    warm_start: Annotated[
        Path | None,
        Option(metavar="DIR", help="Start from this finished run, or from this sweep's same seed."),
    ] = None,
    reward: Annotated[
        str, Option(help="The reward of model-free runs: dense or sparse.")
    ] = "dense",
    pendulum: options.PendulumFile = None,
    rig: options.RigName = None,
    links: options.Links = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Train an agent by a world model, PPO, SAC or value iteration. Needs the rl extra."""
    from nnm_gym.envs.task import make_task

    one_of("algorithm", algorithm, ("world-model", "ppo", "sac", "fvi"))
    flags = {"stock": stock, "normalised": normalised, "no-aids": no_aids}
    flags |= {"curriculum": curriculum, "unknown": unknown}
    recipe, *others = [name for name, given in flags.items() if given] or ["aided"]
    if others:
        raise InputError(f"--{recipe} and --{others[0]} cannot be used together")
    limit = options.parse_limit(torque_limit)
    task = make_task(limit, reward=reward, pendulum=pendulum, rig=rig, links=links)
    if algorithm not in ("ppo", "sac") and recipe != "aided":
        raise InputError(f"--{recipe} is for ppo and sac: {algorithm} always learns on a model")
    if algorithm != "world-model" and task.links > 2:
        raise InputError(f"{algorithm} trains only with two links; world-model takes --links")
    if recipe in ("curriculum", "unknown", "normalised") and algorithm != "ppo":
        raise InputError(f"--{recipe} is for ppo")
    if recipe == "unknown" and task.rig.is_exact:
        raise InputError("--unknown needs a rig, such as --rig encoder")
    if recipe not in ("no-aids", "unknown") and not task.rig.is_exact:
        raise InputError("--rig is for --no-aids; other agents use the state estimator on a rig")
    if recipe == "aided" and task.reward != "dense":
        raise InputError("--reward is for --stock, --normalised, --no-aids and --curriculum")
    recipe = algorithm if algorithm == "world-model" else recipe
    require_extra("rl", "stable_baselines3", "tensorboard")

    from nnm_gym.support.parallel import open_pool
    from nnm_gym.support.progress import progress_bar
    from nnm_gym.training import runs, trainer

    seeds, there = list(dict.fromkeys(seed or [0])), runs.stored_run(out)
    is_sweep = len(seeds) > 1 or any(path.is_dir() for path in out.glob("seed-*"))
    jobs, folders, best = [], {}, {}
    for each in seeds:
        is_apart = is_sweep and not (there and there.seed == each)
        folders[each] = out / f"seed-{each}" if is_apart else out
        source = warm_start and warm_start.absolute()
        if source and (source / f"seed-{each}").is_dir():
            source /= f"seed-{each}"
        wanted = runs.Run(
            algorithm=algorithm, recipe=recipe, task=task, seed=each, steps=steps or 0
        )
        run = trainer.plan_run(wanted, folders[each], source)
        jobs.append((run, folders[each].absolute(), source))
    try:
        with progress_bar(f"Training {algorithm}") as report:
            if len(jobs) == 1 and scheduler is None:
                best[seeds[0]] = trainer.train(*jobs[0], report)
            else:
                with open_pool(workers, scheduler) as pool:
                    report(0)
                    for (run, *_), scores in pool.run(lambda job: trainer.train(*job), jobs):
                        best[run.seed] = scores
                        report(len(best) / len(jobs))
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from the last checkpoint.", file=sys.stderr)
        raise Exit(130) from None
    for each, folder in folders.items():
        success, time, actions = (best[each][key] for key in ("success", "swing_up_time", "steps"))
        upright = "" if time is None else f", upright at {time:.2f} s"
        which = "last" if algorithm == "world-model" else "best"
        print(
            f"{folder / runs.AGENT} is the {which} checkpoint: {success:.0%} success in validation"
            f"{upright}, from step {actions:,}, counted in actions"
        )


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
