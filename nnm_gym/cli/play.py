"""`nnm-gym play`."""

from contextlib import suppress
from typing import Annotated

from typer import Argument

from nnm_gym.cli import options

EXAMPLE = "nnm-gym play mpc --torque-limit 0.2"

_LONG_ENOUGH = 3600.0  # s, after which an episode starts again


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
    from nnm_gym.agents import entrant_of
    from nnm_gym.benchmark.world import make_world
    from nnm_gym.envs.task import make_task
    from nnm_gym.recording import playing

    seconds = _LONG_ENOUGH if time_limit is None else time_limit
    settings = options.env_settings(pendulum, start, frame_skip, seconds, reset_noise_scale, rig)
    task = make_task(options.parse_limit(torque_limit), **settings)
    entrant = None if controller is None else entrant_of(controller, wrapper or ())
    with suppress(KeyboardInterrupt):
        playing.play(entrant, task, make_world(true_pendulum, env_wrapper or ()), seed)
