"""Measure the control loop on the simulated bench, behind the encoder rig.

    python scripts/loop.py [faults] [stops] [sound]

With no argument it does all of these.
"""

import logging
import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pages import DOCS, publish

from nnm_gym import Pendulum, controllers, modes
from nnm_gym.envs.families import random_pendulum
from nnm_gym.envs.task import STAY, make_task
from nnm_gym.support.parallel import Pool, open_pool
from nnm_gym.support.table import markdown_grid

PAGE = DOCS / "pendulum-results.md"
NAMES, SEEDS = ("nnm-mode2", "mpc"), range(20)
BAD_READINGS: dict[str, Any] = {"jitter": 0.003, "lost": 0.05, "wrong": 0.002}
LARGEST_ZERO = 0.01  # rad
FAULTS = [*(("bad readings", x) for x in (0.5, 0.2, 0.1)), *(("zeros", x) for x in (0.1, 0.02))]
# Each with the bench's argument, and the time in s at which it begins.
STOPS = {
    "reversed motor": ("reversed_motor", 0.0),
    "frozen encoder": ("frozen_encoder", 1.5),  # both controllers swing widely, far from the top
    "dead encoder": ("frozen_encoder", 0.0),
}
SOUND_PENDULUMS, RUNS_ON_EACH, SOUND_SECONDS = 20, 25, 10
FIRST_SOUND_SEED = 400  # the tests for faults were developed on pendulums with lower seeds


def run(bench: controllers.Bench, loop: controllers.Loop, seconds: float) -> None:
    logging.getLogger("nnm_gym").setLevel(logging.ERROR)  # it reports every stop
    with warnings.catch_warnings(action="ignore"):  # of a busy machine
        bench.run(loop, seconds)


def swing_up_time(job: tuple[str, str, float, int]) -> float:
    """The run ends once the pendulum has been upright for twice as long as a success needs."""
    name, fault, limit, seed = job
    zeros = np.random.default_rng(seed).uniform(-LARGEST_ZERO, LARGEST_ZERO, 2)
    faults: Any = {"zeros": zeros} if fault == "zeros" else BAD_READINGS
    bench, loop = controllers.Bench(seed=seed, **faults), controllers.loop(name, torque_limit=limit)
    end = make_task(limit).time_limit
    while bench.time < min(end, bench.info["swing_up_time"] + 2 * STAY) and not loop.stopped:
        run(bench, loop, min(1, end - bench.time))
    return np.inf if loop.stopped else bench.info["swing_up_time"]


def faults(pool: Pool) -> str:
    jobs = [(name, *case, seed) for name in NAMES for case in FAULTS for seed in SEEDS]
    found, rows = dict(pool.run(swing_up_time, jobs)), []
    for name in NAMES:
        cells = [np.array([found[name, *case, seed] for seed in SEEDS]) for case in FAULTS]
        texts = (f"{np.median(x):.2f} ({np.isfinite(x).sum()}/{len(x)})" for x in cells)
        rows.append([f"`{name}`", *(text.replace("inf", "∞") for text in texts)])
    return markdown_grid(["", *(f"{fault}, {limit} N·m" for fault, limit in FAULTS)], rows)


def time_to_stop(job: tuple[str, str, str, int]) -> float:
    name, fault, joint, seed = job
    argument, began = STOPS[fault]
    options: Any = {argument: joint, "frozen_from": began}
    bench, loop = controllers.Bench(seed=seed, **options), controllers.loop(name)
    run(bench, loop, 10)
    return bench.time - began if loop.stopped else np.inf


def stops(pool: Pool) -> str:
    cases = [(fault, joint) for fault in STOPS for joint in ("shoulder", "elbow")]
    jobs = [(name, *case, seed) for name in NAMES for case in cases for seed in SEEDS]
    found = dict(pool.run(time_to_stop, jobs))
    rows = [
        [f"`{name}`", *(f"{max(found[name, *x, seed] for seed in SEEDS):.2f}" for x in cases)]
        for name in NAMES
    ]
    return markdown_grid(["", *(f"{fault}, {joint}" for fault, joint in cases)], rows)


def usable_pendulum(name: str, random: np.random.Generator) -> Pendulum:
    """A random pendulum that the controller does not refuse."""
    while True:
        pendulum = random_pendulum(random)
        with suppress(modes.UnusableMode):
            if name == "nnm-mode2":
                modes.load(2, pendulum)
            return pendulum


def false_stops(job: tuple[str, int]) -> list[str]:
    """The reasons for any stops in the runs on one random pendulum."""
    name, seed = job
    random = np.random.default_rng(seed)
    model = usable_pendulum(name, random)
    limit, reasons = random.uniform(0.02, 0.1) * model.peak_gravity_torque, []
    loop = controllers.loop(name, torque_limit=limit, pendulum=model)
    for each in range(RUNS_ON_EACH):
        factors = random.uniform(0.95, 1.05, 2)
        fields: Any = {
            "mass": factors * model.mass,
            "inertia": factors * model.inertia,
            "friction": random.uniform(0, 0.4 * limit, 2),
        }
        pushes = random.uniform(0, 0.2 * limit)
        bench = controllers.Bench(
            replace(model, **fields), pushes=pushes, seed=seed * RUNS_ON_EACH + each
        )
        loop.reset()
        run(bench, loop, SOUND_SECONDS)
        if loop.stopped:
            reasons.append(
                f"{name}, pendulum {seed}, run {each}, {bench.time:.2f} s: {loop.stopped}"
            )
    return reasons


def sound(pool: Pool) -> str:
    counts = dict.fromkeys(NAMES, 0)
    jobs = [
        (name, FIRST_SOUND_SEED + k * SOUND_PENDULUMS + n)
        for k, name in enumerate(NAMES)
        for n in range(SOUND_PENDULUMS)
    ]
    for (name, _), reasons in pool.run(false_stops, jobs):
        counts[name] += len(reasons)
        for reason in reasons:
            print(reason)
    rows = [[f"`{name}`", SOUND_PENDULUMS * RUNS_ON_EACH, n] for name, n in counts.items()]
    return markdown_grid(["", "runs", "stops"], rows)


if __name__ == "__main__":
    measures = {each.__name__: each for each in (faults, stops, sound)}
    if not measures.keys() >= set(sys.argv[1:]):
        raise SystemExit(__doc__)
    with open_pool() as pool:
        for name in sys.argv[1:] or measures:
            publish(PAGE, name, measures[name](pool))
