"""`nnm-gym train`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from nnm_gym.cli import options
from nnm_gym.support import limits
from nnm_gym.support.checks import InputError, one_of, require_extra
from nnm_gym.support.sweeps import seed_folder, seed_folders

EXAMPLE = "nnm-gym train ppo --torque-limit 0.5 --seed 0 --out runs/ppo"


def train(
    algorithm: Annotated[str, Argument(help="The algorithm: ppo, sac or fvi.")],
    out: Annotated[
        Path, Option(metavar="DIR", help="The run's folder. An unfinished run in it is resumed.")
    ],
    torque_limit: options.TorqueLimit = "0.5",
    seed: Annotated[
        list[int] | None,
        Option(
            min=0,
            help="The training seed; 0 by default. Repeat the flag for a sweep, which trains "
            "each seed S in DIR/seed-S.",
        ),
    ] = None,
    steps: Annotated[
        int | None,
        Option(
            min=1,
            max=limits.TRAINING_STEPS,
            help="The length of training, in actions, each of which may be held for several env "
            "steps. The default depends on the torque limit.",
        ),
    ] = None,
    stock: Annotated[
        bool, Option("--stock", help="Use Stable-Baselines3's defaults, without model-based aids.")
    ] = False,
    normalised: Annotated[
        bool, Option("--normalised", help="For ppo: as --stock, but behind a VecNormalize.")
    ] = False,
    no_aids: Annotated[
        bool,
        Option(
            "--no-aids",
            help="Train model-free: the plain env and network, with tuned hyperparameters.",
        ),
    ] = False,
    curriculum: Annotated[
        bool,
        Option(
            "--curriculum",
            help="For ppo: train model-free, with a decreasing torque limit, all three kinds of "
            "start, and the pendulum's mirror symmetry.",
        ),
    ] = False,
    unknown: Annotated[
        bool,
        Option(
            "--unknown",
            help="For ppo behind a rig: train model-free, on the pendulums of the suite 'unknown'.",
        ),
    ] = False,
    warm_start: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Start from this finished run, usually one with a stronger motor. If DIR is a "
            "sweep, each seed S starts from DIR/seed-S.",
        ),
    ] = None,
    reward: Annotated[
        str,
        Option(help="The env's reward, dense or sparse. The model-based aids bring their own."),
    ] = "dense",
    pendulum: options.PendulumFile = None,
    rig: options.RigName = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Train an agent by PPO, SAC or fitted value iteration. Needs the rl extra."""
    from nnm_gym.envs.task import make_task

    one_of("algorithm", algorithm, ("ppo", "sac", "fvi"))
    flags = {
        "stock": stock,
        "normalised": normalised,
        "no-aids": no_aids,
        "curriculum": curriculum,
        "unknown": unknown,
    }
    recipe, *others = [name for name, given in flags.items() if given] or ["aided"]
    if others:
        raise InputError(f"--{recipe} and --{others[0]} cannot be used together")
    task = make_task(options.parse_limit(torque_limit), reward=reward, pendulum=pendulum, rig=rig)
    require_extra("rl", "stable_baselines3", "tensorboard")

    from nnm_gym.support.parallel import open_pool
    from nnm_gym.support.progress import progress_bar
    from nnm_gym.training import runs, trainer

    folders = _folders(out, list(dict.fromkeys(seed or [0])))
    jobs = []
    for each, folder in folders.items():
        source = warm_start and warm_start.absolute()
        if source and seed_folder(source, each).is_dir():
            source = seed_folder(source, each)
        run = trainer.plan_run(algorithm, task, each, steps, recipe, folder, source)
        runs.require_own_folder(run, folder)
        jobs.append((run, folder.absolute(), source))
    try:
        with progress_bar(f"Training {algorithm}") as report:
            if len(jobs) == 1 and scheduler is None:
                finished = {jobs[0][1]: trainer.train(*jobs[0], report)}
            else:
                finished = {}
                with open_pool(workers, scheduler) as pool:
                    report(0)
                    for job, best in pool.run(lambda j: trainer.train(*j), jobs):
                        finished[job[1]] = best
                        report(len(finished) / len(jobs))
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes.", file=sys.stderr)
        raise Exit(130) from None
    for folder in folders.values():
        verdict = _describe(finished[folder.absolute()])
        print(f"{folder / 'agent.npz'} is the best checkpoint: {verdict}")


def _folders(out: Path, seeds: list[int]) -> dict[int, Path]:
    """Each seed's folder: `out` itself if it is alone or is there already, or else a subfolder."""
    from nnm_gym.training.runs import stored_run

    if len(seeds) == 1 and not seed_folders(out):
        return {seeds[0]: out}
    there = stored_run(out)
    return {x: out if there and there.seed == x else seed_folder(out, x) for x in seeds}


def _describe(best: dict[str, Any]) -> str:
    time = "" if best["swing_up_time"] is None else f", upright at {best['swing_up_time']:.2f} s"
    steps = f"from step {best['steps']:,}, counted in actions"
    return f"{best['success']:.0%} success in validation{time}, {steps}"
