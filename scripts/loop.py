"""Measure the control loop on `Bench`, at 50 Hz with the encoder rig. It writes docs/data/loop-*.

    python scripts/loop.py [faults] [stops] [sound]

With no argument it does all of these.

faults: The median swing-up time in s, and the successes. Bad readings come up to 3 ms early or
late, 5% of them are lost, and one in 500 is a random angle. With zeros, each encoder is off by up
to 10 mrad.

stops: The longest time from a fault to the stop, and the highest true speed, over 20 seeds for each
form of the fault, at 0.5 N·m. An encoder freezes after 1.5 s, and every other fault is there from
the start. The friction is dry, up to 40% of the limit, and unknown to the loop.

sound: The stops in runs of 10 s on 51 random pendulums, with motors of 2% to 100% of the gravity
torque. The masses are up to 5% off. The dry friction is up to 40% of the limit or 10% of the
gravity torque, whichever is less. A push comes each second on average. It is at most what the
motors give in 0.2 s, and at most what 2% of the gravity torque gives in a second.
"""

import logging
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pages import write_csv

from nnm_gym import Pendulum, controllers, modes
from nnm_gym.envs.randomisation import random_pendulum
from nnm_gym.envs.task import STAY, make_task
from nnm_gym.support.parallel import Pool, open_pool

Grid = tuple[list[str], list[list[Any]]]  # a header and rows

# The tests for faults were developed on other seeds than these.
SEEDS, FIRST_SOUND_SEED = range(500, 520), 8000
NAMES = "nnm-mode2", "mpc"
BAD_READINGS: dict[str, Any] = {"jitter": 0.003, "lost": 0.05, "wrong": 0.002}
LARGEST_ZERO = 0.01  # rad
FAULTS = [*(("bad readings", x) for x in (0.5, 0.2, 0.1)), *(("zeros", x) for x in (0.1, 0.02))]
GUARDED = (*NAMES, "adaptive")
STOP_SECONDS = 20
FROZEN_FROM = 1.5  # s; each controller then swings widely, far from the top
MISREADINGS: dict[str, list[Callable[[Any], Any]]] = {
    "a backwards encoder": [lambda q: q * (-1, 1), lambda q: q * (1, -1), np.negative],
    "swapped encoders": [np.flip],
    "an absolute second angle": [np.cumsum],
    "degrees": [np.degrees],
    "turns": [lambda q: q / (2 * np.pi)],
}
STOPS = [*MISREADINGS, "a reversed motor", "a reversed motor, with friction"]
STOPS += ["a dead encoder", "a frozen encoder"]
SOUND_PENDULUMS, LIMITS_ON_EACH, RUNS_AT_EACH, SOUND_SECONDS = 17, 5, 4, 10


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


def faults(pool: Pool) -> Grid:
    jobs = [(name, *case, seed) for name in NAMES for case in FAULTS for seed in SEEDS]
    found, rows = dict(pool.run(swing_up_time, jobs)), []
    for name in NAMES:
        cells = [np.array([found[name, *case, seed] for seed in SEEDS]) for case in FAULTS]
        texts = (f"{np.median(x):.2f} ({np.isfinite(x).sum()}/{len(x)})" for x in cells)
        rows.append([name, *(text.replace("inf", "∞") for text in texts)])
    return ["", *(f"{fault}, {limit} N·m" for fault, limit in FAULTS)], rows


def faulty_benches(fault: str, seed: int) -> list[tuple[controllers.Bench, Any]]:
    """A bench for each form of a fault, and what its readings go through."""
    if fault in MISREADINGS or fault == "none":
        return [(controllers.Bench(seed=seed), x) for x in MISREADINGS.get(fault, [np.copy])]
    options: dict[str, Any] = {"frozen_from": FROZEN_FROM * ("frozen" in fault)}
    if "friction" in fault:
        options["pendulum"] = {"friction": np.random.default_rng(seed).uniform(0, 0.2, 2)}
    argument = "reversed_motor" if "motor" in fault else "frozen_encoder"
    each_joint: list[dict[str, Any]] = [{argument: joint} for joint in ("shoulder", "elbow")]
    return [(controllers.Bench(seed=seed, **options | x), np.copy) for x in each_joint]


def worst_stop(job: tuple[str, str]) -> tuple[float, float]:
    """The longest time from a fault to the stop, and the highest true speed until then."""
    name, fault = job
    loop, times, peak = controllers.loop(name), [], 0.0
    logging.getLogger("nnm_gym").setLevel(logging.ERROR)
    for bench, misread in (x for seed in SEEDS for x in faulty_benches(fault, seed)):
        loop.reset()
        while bench.time < STOP_SECONDS and not (loop.stopped or bench.info["is_success"]):
            with warnings.catch_warnings(action="ignore"):
                bench.apply(loop(misread(bench.read()), bench.time), loop.dt)
            peak = max(peak, *np.abs(bench.state[2:]))
        times.append(bench.time - FROZEN_FROM * ("frozen" in fault) if loop.stopped else np.inf)
    return max(times), peak


def stops(pool: Pool) -> Grid:
    found = dict(pool.run(worst_stop, [(name, x) for name in GUARDED for x in ("none", *STOPS)]))
    rows = [["a sound swing-up", *(f"{found[name, 'none'][1]:.0f} rad/s" for name in GUARDED)]]
    rows += [
        [fault, *("{:.1f} s, {:.0f} rad/s".format(*found[name, fault]) for name in GUARDED)]
        for fault in STOPS
    ]
    return ["", *GUARDED], rows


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
    gravity, reasons = model.peak_gravity_torque, []
    for limit in gravity * np.exp(random.uniform(np.log(0.02), 0, LIMITS_ON_EACH)):
        loop = controllers.loop(name, torque_limit=limit, pendulum=model)
        for each in range(RUNS_AT_EACH):
            factors = random.uniform(0.95, 1.05, 2)
            fields: Any = {
                "mass": factors * model.mass,
                "inertia": factors * model.inertia,
                "friction": random.uniform(0, min(0.4 * limit, 0.1 * gravity), 2),
            }
            pushes = random.uniform(0, 0.2 * min(limit, 0.1 * gravity))
            start = int(random.integers(1 << 30))
            bench = controllers.Bench(replace(model, **fields), pushes=pushes, seed=start)
            loop.reset()
            run(bench, loop, SOUND_SECONDS)
            if loop.stopped:
                where = f"pendulum {seed}, {limit / gravity:.1%}, run {each}, {bench.time:.2f} s"
                energy = bench.info["energy"] / model.max_energy
                reasons.append(f"{name}, {where}, true energy {energy:.1f} E_max: {loop.stopped}")
    return reasons


def sound(pool: Pool) -> Grid:
    counts = dict.fromkeys(GUARDED, 0)
    jobs = [
        (name, FIRST_SOUND_SEED + k * SOUND_PENDULUMS + n)
        for k, name in enumerate(GUARDED)
        for n in range(SOUND_PENDULUMS)
    ]
    for (name, _), reasons in pool.run(false_stops, jobs):
        counts[name] += len(reasons)
        for reason in reasons:
            print(reason)
    runs = SOUND_PENDULUMS * LIMITS_ON_EACH * RUNS_AT_EACH
    return ["", "runs", "stops"], [[name, runs, count] for name, count in counts.items()]


if __name__ == "__main__":
    measures = {each.__name__: each for each in (faults, stops, sound)}
    if not measures.keys() >= set(sys.argv[1:]):
        raise SystemExit(__doc__)
    with open_pool() as pool:
        for name in sys.argv[1:] or measures:
            write_csv(f"loop-{name}", *measures[name](pool))
