"""`nnm-gym train`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from nnm_gym.cli import options
from nnm_gym.support import limits
from nnm_gym.support.checks import InputError, one_of, require_extra

EXAMPLE = "nnm-gym train ppo --torque-limit 0.5 --seed 0 --out runs/ppo"


def train(
    algorithm: Annotated[str, Argument(help="The algorithm: ppo, sac or fvi.")],
    out: Annotated[Path, Option(metavar="DIR", help="The run's folder, or that of one to resume.")],
    torque_limit: options.TorqueLimit = "0.5",
    seed: Annotated[
        list[int] | None,
        Option(min=0, help="The training seed; 0 by default. Several make a sweep, in DIR/seed-S."),
    ] = None,
    steps: Annotated[
        int | None,
        Option(min=1, max=limits.TRAINING_STEPS, help="The length in actions, which may be held."),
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
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Train an agent by PPO, SAC or fitted value iteration. Needs the rl extra."""
    from nnm_gym.envs.task import make_task

    one_of("algorithm", algorithm, ("ppo", "sac", "fvi"))
    flags = {"stock": stock, "normalised": normalised, "no-aids": no_aids}
    flags |= {"curriculum": curriculum, "unknown": unknown}
    recipe, *others = [name for name, given in flags.items() if given] or ["aided"]
    if others:
        raise InputError(f"--{recipe} and --{others[0]} cannot be used together")
    task = make_task(options.parse_limit(torque_limit), reward=reward, pendulum=pendulum, rig=rig)
    if algorithm == "fvi" and recipe != "aided":
        raise InputError(f"--{recipe} is for ppo and sac: fvi always learns on the model")
    if recipe in ("curriculum", "unknown", "normalised") and algorithm != "ppo":
        raise InputError(f"--{recipe} is for ppo")
    if recipe == "unknown" and task.rig.is_exact:
        raise InputError("--unknown needs a rig, such as --rig encoder")
    if recipe not in ("no-aids", "unknown") and not task.rig.is_exact:
        raise InputError("--rig is for --no-aids; other agents use the state estimator on a rig")
    if recipe == "aided" and task.reward != "dense":
        raise InputError("--reward is for --stock, --normalised, --no-aids and --curriculum")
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
        print(
            f"{folder / runs.AGENT} is the best checkpoint: {success:.0%} success in validation"
            f"{upright}, from step {actions:,}, counted in actions"
        )
