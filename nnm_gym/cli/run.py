"""`nnm-gym run`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from nnm_gym.cli import options
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import require_own

EXAMPLE = "nnm-gym run nnm-mode2 --torque-limit 0.2 --plot run.png --video run.mp4"


def run(
    controller: options.ControllerName,
    torque_limit: options.TorqueLimit = "0.5",
    seed: options.Seed = 0,
    plot: Annotated[Path | None, Option(help="Plot the episode: .png, .pdf or .svg.")] = None,
    video: Annotated[Path | None, Option(help="Film it in real time: .mp4, .webm or .gif.")] = None,
    csv: Annotated[Path | None, Option(help="Write the trajectory in RealAIGym's columns.")] = None,
    window: Annotated[bool, Option("--window", help="Watch the episode live.")] = False,
    whole: Annotated[
        bool, Option("--whole", help="Plot and film the whole episode, and not only the swing-up.")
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
    from nnm_gym.agents import entrant_of
    from nnm_gym.benchmark.fitting import rate_advice, task_with_default_time
    from nnm_gym.benchmark.world import make_world
    from nnm_gym.recording.showing import Showing, is_own_csv

    if plot or video:
        from nnm_gym.plots import style  # this loads Matplotlib
    if plot:
        style.require_picture_path(plot)
    if video:
        style.require_video_path(video)
    if csv:
        require_own(csv, is_own_csv)
        if csv in (plot, video):
            raise InputError(f"{csv} is named for two outputs")
    settings = options.env_settings(pendulum, start, frame_skip, time_limit, reset_noise_scale, rig)
    task = task_with_default_time(options.parse_limit(torque_limit), **settings)
    entrant = entrant_of(controller, wrapper or ())
    world = make_world(true_pendulum, env_wrapper or ())
    showing = Showing(entrant, task, world, seed, whole, render_mode="human" if window else None)
    print(*filter(None, (showing.verdict, rate_advice(task))), sep="\n")
    writers = (csv, showing.write_csv), (plot, showing.write_plot), (video, showing.write_video)
    for path, write in writers:
        if path:
            write(path)
            print(f"Wrote {path}")
    if showing.run.error:
        raise Exit(1)
