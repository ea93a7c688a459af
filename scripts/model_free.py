"""Train the model-free baselines on five seeds, ship their last checkpoints, and publish them.

    python scripts/model_free.py RUNS [METHOD ...]

Finished runs in the folder RUNS are kept, so it can be stopped and started again. With no METHOD it
trains all of them, which takes hours. With "none" it only measures the agents that ship.
"""

import shutil
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from pages import DOCS, publish

from nnm_gym import ENV_ID, Pendulum, assets, controllers, curves
from nnm_gym.cli import main
from nnm_gym.controllers.parts.serving import (
    SEEDS_FOLDER,
    TRAINING_SEEDS,
    shipped_agent,
    train_command,
)
from nnm_gym.curves.files import PUBLISHED, csv_text
from nnm_gym.physics.model import without_profiler
from nnm_gym.support.checks import Array
from nnm_gym.support.parallel import Pool, open_pool
from nnm_gym.support.table import markdown_grid
from nnm_gym.training.history import curve_of
from nnm_gym.training.runs import LAST_AGENT

# For each method, the millions of actions that it trains for at each torque limit. None stands for
# the command's default.
_WEAK = dict.fromkeys(("0.5", "0.3", "0.2", "0.1"))
LIMITS: dict[str, dict[str, float | None]] = {
    "ppo-no-aids": {"4": 8, "2": 10, "1": 14, **_WEAK},
    "sac-no-aids": {"4": 4, "2": 6, "1": 10, "0.5": None},
    "ppo-curriculum": {"4": 4, "2": 6, "1": 8, **_WEAK},
}
# At these limits a method goes on from its agent of the limit before.
WARM_STARTS = {"ppo-curriculum": ("0.3", "0.2", "0.1")}
# These have one seed, which is trained behind the encoder rig at this limit.
BEHIND_ENCODERS = {"ppo-history": "0.5", "ppo-unknown": "0.65"}
EPISODES = 100
RELIABLE = 0.9


def folder_of(root: Path, method: str, limit: str, seed: int) -> Path:
    return root / f"{method}-{limit}" / f"seed-{seed}"


def train(root: Path, method: str, seed: int) -> None:
    above = None
    for limit, millions in LIMITS[method].items():
        folder = folder_of(root, method, limit, seed)
        flags = [f"--torque-limit={limit}", f"--seed={seed}", f"--out={folder}"]
        if millions:
            flags.append(f"--steps={round(millions * 1e6)}")
        if limit in WARM_STARTS.get(method, ()):
            flags.append(f"--warm-start={above}")
        if code := main([*train_command(method).split(), *flags]):
            raise SystemExit(code)
        above = folder


def ship(root: Path, method: str, limit: str) -> None:
    """Copy the agents and the curves of one torque limit into the package."""
    points = [point for point in curves.published() if point[:2] != (method, limit)]
    folders = [folder_of(root, method, limit, seed) for seed in TRAINING_SEEDS]
    for seed, folder in enumerate(folders):
        shutil.copyfile(folder / LAST_AGENT, SEEDS_FOLDER / f"{method}-{limit}-seed-{seed}.npz")
        points += curve_of(folder, method)
    points.sort(key=lambda point: (list(LIMITS).index(point.method), -float(point.torque_limit)))
    PUBLISHED.write_text(csv_text(points), "utf-8")


def swing_up_times(cell: tuple[str, str, int]) -> Array:
    """Of the benchmark's first episodes from hanging, on MuJoCo to the time limit."""
    method, limit, seed = cell
    env: Any = gym.make_vec(ENV_ID, EPISODES, num_threads=1, torque_limit=float(limit))
    policy = controllers.make(method, env, training_seed=seed)
    observations, info = env.reset(seed=0)
    with without_profiler():
        for _ in range(env.tasks[0].max_steps):
            observations, _, _, _, info = env.step(policy.predict(observations)[0])
    return info["swing_up_time"]


def outcome(times: Array) -> str:
    return f"{np.isfinite(times).mean():.0%}, {np.median(times):.2f} s".replace("inf s", "∞")


def spread(values: list[float], digits: int) -> str:
    """The median and the range. A seed that never got there counts as ∞."""
    low, median, high = (f"{x:.{digits}f}" for x in (min(values), np.median(values), max(values)))
    return "never" if low == "inf" else f"{median} ({low}–{high})".replace("inf", "∞")


def publish_tables(pool: Pool) -> None:
    cells = [(method, limit) for method, limits in LIMITS.items() for limit in limits]
    jobs = [(*cell, seed) for cell in cells[::-1] for seed in TRAINING_SEEDS]
    times, points = dict(pool.run(swing_up_times, jobs)), curves.published()
    scores, costs = [], []
    for method, limit in cells:
        each = [times[method, limit, seed] for seed in TRAINING_SEEDS]
        texts = [outcome(x) for x in each]
        best = shipped_agent(method, Pendulum(), np.full(2, float(limit)), None).settings["seed"]
        texts[best] = f"**{texts[best]}**"
        scores.append([f"`{method}`", limit, *texts])

        runs = [[x for x in points if x[:3] == (method, limit, seed)] for seed in TRAINING_SEEDS]
        firsts = [next((x for x in run if x.success >= RELIABLE), None) for run in runs]
        steps = [x.env_steps / 1e6 if x else np.inf for x in firsts]
        minutes = [x.seconds / 60 if x else np.inf for x in firsts]
        whole = f"{runs[0][-1].env_steps / 1e6:.0f}", spread([x[-1].seconds / 60 for x in runs], 1)
        costs.append([f"`{method}`", limit, spread(steps, 0), spread(minutes, 1), *whole])

    page, seeds = DOCS / "learning-results.md", [f"seed {seed}" for seed in TRAINING_SEEDS]
    publish(page, "model-free", markdown_grid(["method", "N·m", *seeds], scores))
    header = ["million steps to 90%", "minutes to 90%", "million steps in all", "minutes in all"]
    publish(page, "efficiency", markdown_grid(["method", "N·m", *header], costs))
    main(["curves", f"--out={DOCS / 'images' / 'learning-model-free.png'}"])


def train_behind_encoders(root: Path, method: str) -> None:
    limit = BEHIND_ENCODERS[method]
    folder = folder_of(root, method, limit, 0)
    flags = [f"--torque-limit={limit}", f"--out={folder}"]
    if code := main([*train_command(method).split(), *flags]):
        raise SystemExit(code)
    shutil.copyfile(folder / LAST_AGENT, assets.FOLDER / f"{method}-{limit}.npz")


if __name__ == "__main__":
    methods = [*LIMITS, *BEHIND_ENCODERS]
    if len(sys.argv) < 2 or not {*methods, "none"} >= set(sys.argv[2:]):
        raise SystemExit(f"{__doc__}\nThe methods are {', '.join(methods)}.")
    root = Path(sys.argv[1]).absolute()
    for method in BEHIND_ENCODERS.keys() & (sys.argv[2:] or methods):
        train_behind_encoders(root, method)
    with open_pool() as pool:
        for method in (name for name in sys.argv[2:] or LIMITS if name in LIMITS):
            list(pool.run(train, TRAINING_SEEDS, root, method))
            for limit in LIMITS[method]:
                ship(root, method, limit)
        publish_tables(pool)
