"""Vary the choices of the paper's controller one at a time, and draw the paper's two episodes.

    python scripts/replication.py [choices] [gain] [mesh] [rate] [figures]

With no argument it does all of these. Each figure is the settle time of the first attempt, from
exact rest and at 1 kHz unless the line says otherwise. An attempt "leaves" the mode, "falls" after
Hold has begun, or "stalls", which means that it takes half as long again as a sound one.
"""

import sys
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from pages import DOCS, publish, write_csv
from timing import processor

from nnm_gym import ENV_ID, controllers
from nnm_gym.benchmark.paper import LIMITS
from nnm_gym.cli import main
from nnm_gym.support.parallel import open_pool
from nnm_gym.support.spelling import limit_text

# For each mode, the time in s at 1 N·m after which a swing-up counts as stalled. It is half as
# long again as a sound one takes, and grows with 1 / limit.
PATIENCE = {1: 9.0, 2: 4.5}
SETTLING = 5.0  # s that are added to that
BRAKING = 30.0  # s that a start from anywhere gets in addition


class Case(NamedTuple):
    mode: int
    limit: Any  # in N·m, for both joints or as a pair
    start: str = "hanging"

    def __str__(self) -> str:
        where = "" if self.start == "hanging" else f", from {self.start}"
        return f"mode {self.mode}, {limit_text(self.limit)}{where}"


class Sweep(NamedTuple):
    """A table. Each row has options of the controller, or the env's `frame_skip`."""

    cases: list[Case]
    rows: list[dict[str, Any]]


MODE_1, MODE_2 = ([Case(mode, limit) for limit in LIMITS] for mode in (1, 2))
SOME = [Case(1, 0.5), Case(1, 0.1), Case(2, 0.5), Case(2, 0.2), Case(2, 0.05)]
SWEEPS = {
    "choices": Sweep(
        [*SOME, Case(2, 0.02), Case(2, 0.5, "anywhere")],
        [
            {},
            *({"tanh_width": width} for width in (1, 0.02)),
            {"epsilon": 1},
            *({"k_r": stiffness} for stiffness in (0.3, 30)),
            {"d_bs": 0.05},
            {"rest_energy": 0.1},
            {"max_error": 0.05},
        ],
    ),
    "gain": Sweep([*MODE_1[:5], *MODE_2], [{"k_p": k_p} for k_p in (300, 150, 75, 50, 30, 15)]),
    "mesh": Sweep(
        [Case(1, 0.5), Case(1, 0.1), *MODE_2],
        [
            {"orbits": 200, "samples": 600},
            {"orbits": 100, "samples": 150},
            {"orbits": 50, "samples": 50},
            {"orbits": 200, "samples": 600, "even_orbits": True},
        ],
    ),
    "rate": Sweep([*MODE_1, *MODE_2], [{"frame_skip": n} for n in (5, 10, 20, 40)]),
}
FIGURES = {"paper-mode1": Case(1, 0.5), "paper-mode2": Case(2, 0.2)}


def outcome(job: tuple[str, int, Case]) -> str:
    """The settle time of the first attempt, or how that failed."""
    sweep, row, case = job
    options = dict(SWEEPS[sweep].rows[row])
    time_limit = PATIENCE[case.mode] / case.limit + SETTLING
    env = gym.make(
        ENV_ID,
        torque_limit=case.limit,
        frame_skip=options.pop("frame_skip", 1),
        start=case.start,
        reset_noise_scale=0,
        time_limit=time_limit if case.start == "hanging" else time_limit + BRAKING,
    )
    with warnings.catch_warnings(action="ignore"):  # of long control steps
        policy = controllers.PaperController(env, case.mode, **options)
    observation, info = env.reset(seed=0)
    state, truncated, before = None, False, "Bootstrap"
    while info["settle_time"] == np.inf and not truncated:
        action, state = policy.predict(observation, state)
        observation, _, _, truncated, info = env.step(action)
        stage = policy.stage
        if stage == "Bootstrap" != before:
            return "falls" if before == "Hold" else "leaves"
        before = stage
    return f"{info['settle_time']:.2f}".replace("inf", "stalls")


def publish_sweep(name: str) -> None:
    cases, rows = SWEEPS[name]
    jobs = [(name, row, case) for row in range(len(rows)) for case in cases]
    with open_pool() as pool:
        found = dict(pool.run(outcome, jobs))
    lines = []
    for row, options in enumerate(rows):
        label = ", ".join(f"{key}={value}" for key, value in options.items()) or "the defaults"
        lines.append([label, *(found[name, row, case] for case in cases)])
    write_csv(f"paper-{name}", ["settle time, s", *map(str, cases)], lines)
    publish(DOCS / "replication.md", "processor", processor())


def draw_episodes() -> None:
    for name, case in FIGURES.items():
        command = f"run nnm-paper-mode{case.mode} --frame-skip=1 --reset-noise-scale=0"
        picture = DOCS / "images" / f"{name}.png"
        if code := main([*command.split(), f"--torque-limit={case.limit}", f"--plot={picture}"]):
            raise SystemExit(code)


if __name__ == "__main__":
    parts = sys.argv[1:] or [*SWEEPS, "figures"]
    if not {*SWEEPS, "figures"}.issuperset(parts):
        raise SystemExit(__doc__)
    for part in parts:
        if part == "figures":
            draw_episodes()
        else:
            publish_sweep(part)
