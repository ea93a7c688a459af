"""`nnm-gym run`, `play` and `collect`: episodes of one controller, to watch or to keep."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from nnm_gym.cli import options
from nnm_gym.support import limits
from nnm_gym.support.checks import InputError
from nnm_gym.support.files import require_own

_LONG_ENOUGH = 3600.0  # s, after which an episode starts again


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
    links: options.Links = None,
    start: options.Start = None,
    frame_skip: options.FrameSkip = None,
    time_limit: options.TimeLimit = None,
    reset_noise_scale: options.Noise = None,
    rig: options.RigName = None,
    true_pendulum: options.TruePendulum = None,
    env_wrapper: options.EnvWrappers = None,
) -> None:
    """Show one episode of one controller."""
    from nnm_gym.agents.rows import entrant_of
    from nnm_gym.agents.world import make_world, rate_advice, task_with_default_time
    from nnm_gym.recording.showing import Showing, is_own_csv

    if plot or video:
        from nnm_gym.plots import style  # this loads Matplotlib
    if plot:
        style.require_picture_path(plot)
    if video:
        style.require_video_path(video)
    if csv and links not in (None, 2):
        raise InputError("--csv works only with two links; use --plot or --video")
    if csv:
        require_own(csv, is_own_csv)
        if csv in (plot, video):
            raise InputError(f"{csv} is named for two outputs")
    settings = options.env_settings(pendulum, start, frame_skip, time_limit, reset_noise_scale, rig)
    task = task_with_default_time(options.parse_limit(torque_limit), links=links, **settings)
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


def play(
    controller: Annotated[
        str | None, Argument(help="A controller or an agent. Without one, the arrow keys drive.")
    ] = None,
    torque_limit: options.TorqueLimit = "0.5",
    seed: options.Seed = 0,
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
    """Try the motors yourself, or shove a controller with the mouse, in real time."""
    from nnm_gym.agents.rows import entrant_of
    from nnm_gym.agents.world import make_world
    from nnm_gym.envs.task import make_task
    from nnm_gym.recording import playing

    seconds = _LONG_ENOUGH if time_limit is None else time_limit
    settings = options.env_settings(pendulum, start, frame_skip, seconds, reset_noise_scale, rig)
    task = make_task(options.parse_limit(torque_limit), **settings)
    entrant = None if controller is None else entrant_of(controller, wrapper or ())
    with suppress(KeyboardInterrupt):
        playing.play(entrant, task, make_world(true_pendulum, env_wrapper or ()), seed)


def collect(
    controller: options.ControllerName,
    dataset: Annotated[
        str, Option(metavar="ID", help="[NAMESPACE/]NAME-vN, stored under MINARI_DATASETS_PATH.")
    ],
    episodes: Annotated[
        int, Option(min=1, max=limits.SEEDS, help="The number of episodes to record.")
    ] = 20,
    action_noise: Annotated[
        float,
        Option(help="Standard deviation of the noise on each action, as a fraction of the limit."),
    ] = 0.0,
    torque_limit: options.TorqueLimit = "0.5",
    seed: Annotated[
        int, Option(min=0, help="The seed of the first episode. The benchmark's seeds start at 0.")
    ] = 10_000,
    wrapper: options.Wrappers = None,
    pendulum: options.PendulumFile = None,
    start: options.Start = None,
    frame_skip: options.FrameSkip = None,
    time_limit: options.TimeLimit = None,
    reset_noise_scale: options.Noise = None,
    rig: options.RigName = None,
) -> None:
    """Record a controller as a Minari dataset. Needs the data extra."""
    from nnm_gym.agents.rows import entrant_of
    from nnm_gym.envs.task import make_task
    from nnm_gym.recording.dataset import record_dataset

    settings = options.env_settings(pendulum, start, frame_skip, time_limit, reset_noise_scale, rig)
    task = make_task(options.parse_limit(torque_limit), **settings)
    seeds = range(seed, seed + episodes)
    entrant = entrant_of(controller, wrapper or ())
    path, successes = record_dataset(dataset, entrant, task, seeds, action_noise)
    print(f"Wrote {episodes} episodes, {successes} of them successes, to {path}")
