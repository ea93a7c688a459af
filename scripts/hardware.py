"""Measure the baselines under several disturbances at once, at the sizes of real hardware."""

from itertools import product

import numpy as np
from pages import DOCS, publish, table

from nnm_gym import Pendulum, controllers, wrappers
from nnm_gym.benchmark.conditions import make_env
from nnm_gym.benchmark.running.episode import measure, run_episode
from nnm_gym.benchmark.suites import SUITES
from nnm_gym.envs.task import make_task
from nnm_gym.support.parallel import open_pool

EPISODES = 10
TIME_LIMIT = 40  # s, the default for the 0.25 N·m that friction leaves of 0.5
ANGLE_NOISE, SPEED_NOISE, DELAY = 0.001, 0.05, 0.01  # rad, rad/s, s
DAMPING = (0.001, 0.001)
FRICTIONS = {"A.0": (0.146, 0.123), "C.1": (0.251, 0.188)}  # N·m: (π/2)·cf of RealAIGym's designs
BARE = ("ppo", "sac")  # a network alone has no friction layer
NAMES = SUITES["robustness"].controllers


def outcome(job: tuple[str, str, bool]) -> str:
    """The median swing-up time, and the successes."""
    name, design, compensate = job
    if name in BARE and compensate:
        return "n/a"
    options = {} if name in BARE else {"compensate_friction": compensate}
    policy = controllers.make(name, make_env(make_task()), **options)
    rough = Pendulum(damping=DAMPING, friction=FRICTIONS[design])
    env = make_env(make_task(time_limit=TIME_LIMIT, pendulum=rough))
    env = wrappers.SensorNoise(wrappers.ActionDelay(env, DELAY), ANGLE_NOISE, SPEED_NOISE)
    times = [measure(run_episode(env, policy, seed))["swing_up_time"] for seed in range(EPISODES)]
    return f"{np.median(times):.2f} ({np.isfinite(times).sum()}/{EPISODES})".replace("inf", "∞")


if __name__ == "__main__":
    columns = list(product(FRICTIONS, (True, False)))
    with open_pool() as pool:
        cells = dict(pool.run(outcome, [(name, *each) for name in NAMES for each in columns]))
    header = [f"{design}" + ", no layer" * (not on) for design, on in columns]
    rows = [
        [name + " (model-based)" * (name == "fvi"), *(cells[name, *each] for each in columns)]
        for name in NAMES
    ]
    publish(DOCS / "results.md", "hardware", table(["controller", *header], rows))
