"""`nnm-gym train`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from nnm_gym.checks import one_of, require_extra
from nnm_gym.cli import options

EXAMPLE = "nnm-gym train ppo --torque-limit 0.5 --seed 0 --out runs/ppo"


def train(
    algorithm: Annotated[str, Argument(help="ppo or sac.")],
    out: Annotated[Path, Option(metavar="DIR", help="The run's folder. It resumes there.")],
    torque_limit: options.TorqueLimit = "0.5",
    seed: Annotated[
        list[int] | None,
        Option(min=0, help="Default: 0. Repeat it for a sweep, into DIR/seed-S."),
    ] = None,
    steps: Annotated[
        int | None,
        Option(
            min=1, help="Actions; without --stock each lasts 3 env steps. Default: by the limit."
        ),
    ] = None,
    stock: Annotated[bool, Option("--stock", help="The library's defaults, and no aids.")] = False,
    pendulum: options.PendulumFile = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Train an agent with Stable-Baselines3. Needs the rl extra."""
    from nnm_gym.envs.task import make_task

    one_of("algorithm", algorithm, ("ppo", "sac"))
    task = make_task(options.parse_limit(torque_limit), pendulum=pendulum)
    require_extra("rl", "stable_baselines3", "tensorboard")

    from nnm_gym.parallel import open_pool
    from nnm_gym.progress import progress_bar
    from nnm_gym.training import hyperparameters, trainer

    recipe = (hyperparameters.STOCK if stock else hyperparameters.TUNED)[algorithm]
    steps, seeds = steps or hyperparameters.default_steps(recipe, task), dict.fromkeys(seed or [0])
    jobs = [
        (
            trainer.Run(algorithm, task, each, steps, stock),
            out / f"seed-{each}" if len(seeds) > 1 else out,
        )
        for each in seeds
    ]
    try:
        with progress_bar(f"Training {algorithm}") as report:
            if len(jobs) == 1 and scheduler is None:
                finished = {jobs[0]: trainer.train(*jobs[0], report)}
            else:
                finished, here = {}, Path.cwd()
                with open_pool(workers, scheduler) as pool:
                    report(0)
                    for job, best in pool.run(lambda j: trainer.train(j[0], here / j[1]), jobs):
                        finished[job] = best
                        report(len(finished) / len(jobs))
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes.", file=sys.stderr)
        raise Exit(130) from None
    for job in jobs:
        print(f"{job[1] / 'agent.npz'} is the best checkpoint: {_describe(finished[job])}")


def _describe(best: dict[str, Any]) -> str:
    time = "" if best["swing_up_time"] is None else f", upright at {best['swing_up_time']:.2f} s"
    return f"{best['success']:.0%} success in validation{time}, from step {best['steps']:,}"
