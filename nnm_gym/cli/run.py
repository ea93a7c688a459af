"""`nnm-gym run`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from nnm_gym.cli import options

EXAMPLE = "nnm-gym run nnm-mode2 --torque-limit 0.2 --plot run.png --video run.mp4"


def run(
    controller: options.ControllerName,
    torque_limit: options.TorqueLimit = "0.5",
    seed: options.Seed = 0,
    plot: Annotated[Path | None, Option(help="Plot the episode: .png, .pdf or .svg.")] = None,
    video: Annotated[
        Path | None, Option(help="Write a real-time video: .mp4, .webm or .gif.")
    ] = None,
    csv: Annotated[Path | None, Option(help="Write the trajectory in RealAIGym's columns.")] = None,
    window: Annotated[bool, Option("--window", help="Watch the episode live.")] = False,
    whole: Annotated[
        bool,
        Option("--whole", help="Plot and film the whole episode, and not only the swing-up."),
    ] = False,
    wrapper: options.Wrappers = None,
    pendulum: options.PendulumFile = None,
    start: options.Start = None,
    frame_skip: options.FrameSkip = None,
    time_limit: options.TimeLimit = None,
    reset_noise_scale: options.Noise = None,
    rig: options.RigName = None,
    true_pendulum: options.TruePendulum = None,
    env_wrapper: options.EnvWrappers = None,
) -> None:
    """Show one episode of one controller."""
    from nnm_gym.adapters import entrant_of
    from nnm_gym.benchmark.fitting import rate_advice, task_with_default_time
    from nnm_gym.benchmark.world import make_world
    from nnm_gym.recording.showing import show_episode

    settings = options.env_settings(pendulum, start, frame_skip, time_limit, reset_noise_scale, rig)
    task = task_with_default_time(options.parse_limit(torque_limit), **settings)
    world = make_world(true_pendulum, env_wrapper or ())
    episode, verdict = show_episode(
        entrant_of(controller, wrapper or ()), task, world, seed, plot, video, csv, window, whole
    )
    print(*filter(None, (verdict, rate_advice(task))), sep="\n")
    for path in filter(None, (plot, video, csv)):
        print(f"Wrote {path}")
    if episode.error:
        raise Exit(1)
