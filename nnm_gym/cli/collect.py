"""`nnm-gym collect`."""

from typing import Annotated

from typer import Option

from nnm_gym.cli import options
from nnm_gym.support import limits

EXAMPLE = "nnm-gym collect nnm-mode2 --episodes 50 --action-noise 0.1 --dataset pendulum/nnm-v0"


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
    from nnm_gym.agents import entrant_of
    from nnm_gym.envs.task import make_task
    from nnm_gym.recording.dataset import record_dataset

    settings = options.env_settings(pendulum, start, frame_skip, time_limit, reset_noise_scale, rig)
    task = make_task(options.parse_limit(torque_limit), **settings)
    seeds = range(seed, seed + episodes)
    entrant = entrant_of(controller, wrapper or ())
    path, successes = record_dataset(dataset, entrant, task, seeds, action_noise)
    print(f"Wrote {episodes} episodes, {successes} of them successes, to {path}")
