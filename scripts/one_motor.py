"""Measure `mpc` with one motor on RealAIGym's pendulums: with their friction, and with a top speed.

    python scripts/one_motor.py FOLDER

FOLDER holds their parameter files, named as design_C.1_model_1.0.yml. The top speed is tried
on C.1 without friction at 6 N·m, where the peak is the highest speed in any episode.
"""

import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from pages import outcome, write_csv

from nnm_gym import ENV_ID, Pendulum, benchmark, controllers
from nnm_gym.physics.integrator import flow
from nnm_gym.physics.parameters import as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP

ROUGH = {"A.0": "design_A.0_model_2.0.yml", "C.1": "design_C.1_model_1.0.yml"}
SMOOTH = "design_C.1_model_1.1.yml"
LIMITS = [(0, 3), (0, 6), (3, 0), (6, 0)]
TIMES = "median swing-up time, s (successes)"
SEEDS, TOP_SPEED = 20, 20.0


def with_friction(folder: Path) -> None:
    rows = []
    for design, name in ROUGH.items():
        pendulum = as_pendulum(folder / name)
        for how, model in (("known", pendulum), ("learned", pendulum.frictionless())):
            settings: dict[str, Any] = {"pendulum": model, "true_pendulum": pendulum}
            cells = benchmark.run(
                controllers=["mpc"], torque_limits=LIMITS, seeds=SEEDS, **settings
            ).cells
            by_limit = {cell.condition.task.torque_limit: outcome(cell) for cell in cells}
            rows.append([f"{design}, friction {how}", *(by_limit[limit] for limit in LIMITS)])
    header = [
        f"{'pendubot' if shoulder else 'acrobot'}, {shoulder + elbow} N·m"
        for shoulder, elbow in LIMITS
    ]
    write_csv("realaigym-one-motor", [TIMES, *header], rows)


def speed_row(pendulum: Pendulum, limit: tuple[int, int], top_speed: float | None) -> list[str]:
    """The speeds within a step come from the closed form, so that no peak is missed."""
    env: Any = gym.make_vec(ENV_ID, SEEDS, pendulum=pendulum, torque_limit=limit)
    policy, peak = controllers.make("mpc", env, top_speed=top_speed), 0.0
    (observations, info), memory = env.reset(seed=0), None
    for _ in range(env.tasks[0].max_steps):
        actions, memory = policy.predict(observations, memory)
        states = np.array(env.state)
        for _ in range(env.tasks[0].frame_skip):
            states = flow(
                pendulum.coefficients, states, actions * np.array(limit, float), TIMESTEP, 1
            )
            peak = max(peak, np.abs(states[:, 2:]).max())
        observations, _, _, _, info = env.step(actions)
    time = f"{np.median(info['swing_up_time']):.2f} ({info['is_success'].sum()}/{SEEDS})"
    return [time, f"{peak:.1f}"]


def with_top_speed(folder: Path) -> None:
    pendulum = as_pendulum(folder / SMOOTH)
    rows = [
        [f"top_speed={top}", *speed_row(pendulum, (0, 6), top), *speed_row(pendulum, (6, 0), top)]
        for top in (None, TOP_SPEED)
    ]
    header = [TIMES, "acrobot", "peak, rad/s", "pendubot", "peak, rad/s"]
    write_csv("realaigym-top-speed", header, rows)


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_dir():
        raise SystemExit(__doc__)
    with_top_speed(Path(sys.argv[1]))
    with_friction(Path(sys.argv[1]))
