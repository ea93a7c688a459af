"""Measure the identification, on real recordings or on simulated ones.

    python scripts/identify.py real DESIGN=PARAMETERS:PATTERN ...
    python scripts/identify.py simulated

PARAMETERS is a design's published file, and PATTERN matches its recordings.
"""

import glob
import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from pages import DOCS, publish
from pendulums import random_pendulum

from nnm_gym import ENV_ID, Pendulum, benchmark, identification
from nnm_gym.identification.result import HORIZON
from nnm_gym.identification.tracks import track_of
from nnm_gym.identification.windows import windows_of
from nnm_gym.support.checks import Unsupported
from nnm_gym.support.parallel import Pool, open_pool
from nnm_gym.support.table import markdown_grid

PAGE = DOCS / "identification.md"
OVERLAP = 3  # of the predictions
PENDULUMS, SEED = 20, 0
RECORDED_AT, RUN_AT = 0.05, 0.01  # of the peak gravity torque
NAMES = ("nnm-mode2", "mpc")


def error_in_the_env(pendulum: Any, recording: identification.Recording, delay: float) -> float:
    """As `prediction_error`, but on MuJoCo, and in mrad."""
    windows = windows_of(track_of(recording), HORIZON, OVERLAP)
    steps, most = round(1000 * float(np.ptp(windows.spans[0]))), np.abs(recording.torques).max()
    options: Any = {"pendulum": pendulum, "torque_limit": most, "frame_skip": 1}
    env: Any = gym.make_vec(ENV_ID, len(windows.firsts), num_threads=1, **options)
    env.reset(options={"state": windows.starts})
    times = windows.spans[:, 0] - delay + np.arange(steps + 1)[:, None] / 1000
    for torques in np.diff(windows.track.impulse_at(times), axis=0) * 1000:
        env.step(torques / most)
    return 1000 * float(np.sqrt(np.mean((env.state[:, :2] - windows.measured[:, -1]) ** 2)))


def left_out(job: tuple[str, tuple[str, ...], str]) -> list[float]:
    """The errors of the published file and of a fit to the other recordings: without the fitted
    delay, and then with it."""
    published, files, file = job
    with warnings.catch_warnings(action="ignore"):
        found = identification.fit([each for each in files if each != file])
        recording, models = identification.read(file), (published, found.pendulum)
        return [
            error_in_the_env(x, recording, delay) for delay in (0, found.rig.delay) for x in models
        ]


def real(pool: Pool) -> str:
    rows: list[list[object]] = []
    for argument in sys.argv[2:]:
        design, _, paths = argument.partition("=")
        published, _, pattern = paths.partition(":")
        files = tuple(sorted(glob.glob(pattern)))  # noqa: PTH207
        found = dict(pool.run(left_out, [(published, files, file) for file in files]))
        errors = np.array([found[published, files, file] for file in files])
        rows += [[design, k, *(f"{x:.0f}" for x in each)] for k, each in enumerate(errors, 1)]
        means = errors.mean(axis=0).reshape(2, 2)
        texts = [text for a, b in means for text in (f"{a:.0f}", f"{b:.0f} (**{b / a:.2f}**)")]
        rows.append([design, "mean (ratio)", *texts])
    header = ["published", "fitted", "published, with the delay", "fitted, with the delay"]
    return markdown_grid(["design", "recording", *header], rows)


def swings_up(truth: Pendulum) -> list[bool]:
    """Record a minute with no model at hand, fit it, and give the files to each controller."""
    limit = RECORDED_AT * truth.peak_gravity_torque
    torques = identification.excitation(limit)
    env = gym.make(ENV_ID, pendulum=truth, torque_limit=limit, time_limit=61, rig="encoder")
    seen = np.array([env.reset(seed=SEED)[0], *(env.step(x / limit)[0] for x in torques[:-1])])
    angles = np.arctan2(seen[:, 1:4:2], seen[:, 0:4:2])
    found = identification.fit(identification.Recording(np.arange(len(seen)) / 50, angles, torques))
    options: Any = {"pendulum": found.pendulum, "true_pendulum": truth, "seeds": 1, "workers": 1}
    options["torque_limits"] = [RUN_AT * truth.peak_gravity_torque]
    outcomes = []
    for name in NAMES:
        try:
            outcomes.append(
                benchmark.run("encoder", controllers=[name], **options).cells[0].successes > 0
            )
        except Unsupported:
            outcomes.append(False)
    return outcomes


def simulated(pool: Pool) -> str:
    random = np.random.default_rng(SEED)
    truths = [random_pendulum(random) for _ in range(PENDULUMS)]
    outcomes = np.array([each for _, each in pool.run(swings_up, truths)])
    counts = [*outcomes.sum(axis=0), outcomes.all(axis=1).sum()]
    return markdown_grid(
        ["", *(f"`{x}`" for x in NAMES), "both"],
        [["swung up", *(f"{n} of {PENDULUMS}" for n in counts)]],
    )


if __name__ == "__main__":
    measures = {"real": real, "simulated": simulated}
    if len(sys.argv) < 2 or sys.argv[1] not in measures:
        raise SystemExit(__doc__)
    with open_pool() as pool:
        publish(PAGE, sys.argv[1], measures[sys.argv[1]](pool))
