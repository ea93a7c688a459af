"""Measure the identification, on real recordings or on simulated ones.

    python scripts/identify.py real DESIGN=PARAMETERS:PATTERN ...
    python scripts/identify.py cloud DRIVEN FREE_FALL
    python scripts/identify.py simulated

PARAMETERS is a design's published file, and PATTERN matches its recordings. Ours are RealAIGym's
model A.0 2.0 with four recordings of design_A.0/20220812/sys_id, and its model C.1 1.0 with four of
design_C.1/sys_id/20230629. Each recording is left out in turn, and predicted for 0.25 s. The error
is the RMS of the angles, and a fit includes the zeros that it found.

`cloud` fits each of two public recordings of the CloudPendulum alone, and divides the terms by the
gravity torque. `simulated` gives each pendulum random zeros and directions, and the encoder rig.
"""

import glob
import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from pages import write_csv

from nnm_gym import ENV_ID, Pendulum, controllers, identification
from nnm_gym.agents.world import task_with_default_time
from nnm_gym.envs.randomisation import random_pendulum
from nnm_gym.estimation.terms import LINK_TERMS
from nnm_gym.identification.preparation import source_of
from nnm_gym.identification.result import HORIZON
from nnm_gym.identification.shooting import windows_of
from nnm_gym.physics.rig import ENCODER, SECOND_ANGLES, Convention, RealRig, as_real_rig
from nnm_gym.support.parallel import Pool, open_pool

OVERLAP = 3  # of the predictions
CLOUD_HORIZON = 0.088  # s, about a fifth of its slow period
PENDULUMS, SEED = 20, 0
RECORDED_AT, RUN_AT = 0.05, (0.03, 0.01)  # of the peak gravity torque


def error_in_the_env(
    pendulum: Any, convention: Convention, recording: identification.Recording, delay: float
) -> float:
    """As `prediction_error`, but on MuJoCo, and in mrad."""
    windows = windows_of(source_of(recording, convention).track(1), HORIZON, OVERLAP)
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
        recording = identification.read(file)
        models = (published, Convention()), (found.pendulum, as_real_rig(found.rig).convention)
        return [
            error_in_the_env(pendulum, convention, recording, delay)
            for delay in (0, found.rig.delay)
            for pendulum, convention in models
        ]


def real(pool: Pool) -> None:
    rows: list[list[object]] = []
    for argument in sys.argv[2:]:
        design, _, paths = argument.partition("=")
        published, _, pattern = paths.partition(":")
        files = tuple(sorted(glob.glob(pattern)))  # noqa: PTH207
        found = dict(pool.run(left_out, [(published, files, file) for file in files]))
        errors = np.array([found[published, files, file] for file in files])
        rows += [[design, k, *(f"{x:.0f}" for x in each)] for k, each in enumerate(errors, 1)]
        means = errors.mean(axis=0).reshape(2, 2)
        texts = [text for a, b in means for text in (f"{a:.0f}", f"{b:.0f} ({b / a:.2f})")]
        rows.append([design, "mean (ratio)", *texts])
    header = ["published", "fitted", "published, with the delay", "fitted, with the delay"]
    write_csv("identify-real", ["design", "recording", *(f"{x}, mrad" for x in header)], rows)


def cloud(pool: Pool) -> None:
    """Each recording's ratios, and how its fit predicts the other."""
    driven_file, free_file = sys.argv[2:]
    driven = identification.fit(driven_file)
    free = identification.fit(free_file, gravity_torque=driven.pendulum.peak_gravity_torque)
    rows = []
    for name, found, other in (("driven", driven, free_file), ("free fall", free, driven_file)):
        terms = np.divide(
            found.pendulum.coefficients[:LINK_TERMS], found.pendulum.peak_gravity_torque
        )
        error = identification.prediction_error(
            found.pendulum, other, found.rig, horizon=CLOUD_HORIZON
        )
        rows.append([name, found.quality, *(f"{x:.3g}" for x in terms), f"{1000 * error:.0f}"])
    header = ["recording", "verdict", *list(driven.terms)[:LINK_TERMS], "error on the other, mrad"]
    write_csv("identify-cloud", header, rows)


def random_convention(random: np.random.Generator) -> Convention:
    zero, direction = random.uniform(-np.pi, np.pi, 2), random.choice([-1.0, 1.0], 2)
    return Convention(
        tuple(zero), tuple(direction), str(random.choice(SECOND_ANGLES)), tuple(direction)
    )


def swings_up(job: tuple[Pendulum, Convention]) -> list[bool]:
    """Record a minute with no model at hand, fit it, and run mpc on the raw readings."""
    truth, rig = job[0], RealRig(**vars(ENCODER), convention=job[1])
    torques = identification.excitation(RECORDED_AT * truth.peak_gravity_torque)
    bench, angles = controllers.Bench(truth, rig, seed=SEED), []
    for each in torques:
        angles.append(bench.read())
        bench.apply(each, 0.02)
    found = identification.fit(
        identification.Recording(np.arange(len(torques)) / 50, np.array(angles), torques)
    )
    outcomes = []
    for share in RUN_AT:
        limit = share * truth.peak_gravity_torque
        loop = controllers.loop("mpc", torque_limit=limit, pendulum=found.pendulum, rig=found.rig)
        seconds = task_with_default_time(limit, pendulum=truth).time_limit
        outcomes.append(
            controllers.Bench(truth, rig, seed=SEED).run(loop, seconds)["is_success"]
            and not loop.stopped
        )
    return outcomes


def simulated(pool: Pool) -> None:
    random = np.random.default_rng(SEED)
    truths = [random_pendulum(random) for _ in range(PENDULUMS)]
    jobs = [(truth, random_convention(random)) for truth in truths]
    counts = np.sum([each for _, each in pool.run(swings_up, jobs)], axis=0)
    header = ["pendulums", *(f"at {share:.0%}" for share in RUN_AT)]
    write_csv(
        "identify-simulated", header, [["swung up", *(f"{n} of {PENDULUMS}" for n in counts)]]
    )


if __name__ == "__main__":
    measures = {"real": real, "cloud": cloud, "simulated": simulated}
    if len(sys.argv) < 2 or sys.argv[1] not in measures:
        raise SystemExit(__doc__)
    with open_pool() as pool:
        measures[sys.argv[1]](pool)
