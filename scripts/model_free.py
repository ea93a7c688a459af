"""Train the model-free baselines on five seeds, and ship their last checkpoints and their curves.

    python scripts/model_free.py RUNS [METHOD ...]
    python scripts/model_free.py table

Finished runs in the folder RUNS are kept, so it can be stopped and started again. With no METHOD it
trains all of them, which takes a day. Once results.py has played the new agents, "table" writes the
table of their training seeds.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from pages import DOCS, write_csv

from nnm_gym import assets, benchmark, curves
from nnm_gym.benchmark.folder import ARCHIVE
from nnm_gym.benchmark.summary import Cell
from nnm_gym.cli import main
from nnm_gym.controllers.learned.policies import METHODS, SEEDS_FOLDER, TRAINING_SEEDS
from nnm_gym.curves import PUBLISHED, csv_text
from nnm_gym.support.parallel import open_pool
from nnm_gym.support.spelling import limit_text
from nnm_gym.training.runs import LAST_AGENT, RUNG_AGENTS, WORLD_MODEL, curve_of

# For each method, the millions of actions that it trains for at each torque limit. None stands for
# the command's default.
_WEAK = dict.fromkeys(("0.5", "0.3", "0.2", "0.1"))
LIMITS: dict[str, dict[str, float | None]] = {
    WORLD_MODEL: dict.fromkeys(("4", "2", "1", "0.5", "0.2", "0.1")),
    "ppo-no-aids": {"4": 8, "2": 10, "1": 14, **_WEAK},
    "sac-no-aids": {"4": 4, "2": 6, "1": 10, "0.5": None},
    "ppo-curriculum": {"4": 4, "2": 6, "1": 8, **_WEAK},
    "ppo-sparse": {"4": 4, "2": 6, "1": 8, "0.5": 12, "0.2": 20, "0.1": 30},
    "ppo-stock": {"4": 1, "2": 1},
    "sac-stock": {"4": 0.1},
}
# At these limits a method goes on from its agent of the limit before.
WARM_STARTS = {
    "ppo-curriculum": ("0.3", "0.2", "0.1"),
    "ppo-sparse": list(LIMITS["ppo-sparse"])[1:],
}
# These have one seed, which is trained behind the encoder rig at this limit.
BEHIND_ENCODERS = {"ppo-history": "0.5", "ppo-unknown": "0.65"}
RELIABLE = 0.9


def folder_of(root: Path, method: str, limit: str, seed: int) -> Path:
    if method == WORLD_MODEL:  # one run learns all of its limits
        return root / method / f"seed-{seed}"
    return root / f"{method}-{limit}" / f"seed-{seed}"


def train(root: Path, method: str, seed: int) -> None:
    above, runs = None, list(LIMITS[method].items())
    for limit, length in runs[-1:] if method == WORLD_MODEL else runs:
        folder = folder_of(root, method, limit, seed)
        flags = [f"--torque-limit={limit}", f"--seed={seed}", f"--out={folder}"]
        if length:
            flags.append(f"--steps={round(length * 1e6)}")
        if limit in WARM_STARTS.get(method, ()):
            flags.append(f"--warm-start={above}")
        if code := main(["train", *METHODS[method].split(), *flags]):
            raise SystemExit(code)
        above = folder


def ship(root: Path, method: str, limit: str) -> None:
    """Copy the agents and the curves of one torque limit into the package."""
    points = [point for point in curves.published() if point[:2] != (method, limit)]
    folders = [folder_of(root, method, limit, seed) for seed in TRAINING_SEEDS]
    agent = f"{RUNG_AGENTS}/{limit}.npz" if method == WORLD_MODEL else LAST_AGENT
    for seed, folder in enumerate(folders):
        shutil.copyfile(folder / agent, SEEDS_FOLDER / f"{method}-{limit}-seed-{seed}.npz")
        points += [point for point in curve_of(folder, method) if point.torque_limit == limit]
    points.sort(key=lambda point: (list(LIMITS).index(point.method), -float(point.torque_limit)))
    PUBLISHED.write_text(csv_text(points), "utf-8")


def millions(value: float) -> str:
    return f"{value:.2g}" if value < 10 else f"{value:.0f}"


def spread(values: list[float]) -> str:
    """The median and the range. A seed that never got there counts as ∞."""
    low, median, high = map(millions, (min(values), float(np.median(values)), max(values)))
    return "never" if low == "inf" else f"{median} ({low}–{high})".replace("inf", "∞")


def row_of(cell: Cell) -> list[str]:
    """Of one method at one limit: its seeds' published episodes, and their curves."""
    method, limit = cell.controller, limit_text(cell.condition.task.torque_limit)
    times = [f"{each.value:.2f}".replace("inf", "∞") for each in cell.swing_up_time_by_agent]
    points = [x for x in curves.published() if x[:2] == (method, limit)]
    runs = [[x for x in points if x.seed == seed] for seed in TRAINING_SEEDS]
    firsts = [next((x for x in run if x.success >= RELIABLE), None) for run in runs]
    steps = [x.env_steps / 1e6 if x else np.inf for x in firsts]
    minutes = np.median([run[-1].seconds / 60 for run in runs])
    whole = millions(runs[0][-1].env_steps / 1e6)
    return [method, limit, ", ".join(times), spread(steps), whole, f"{minutes:.0f}"]


def publish_table() -> None:
    with tempfile.TemporaryDirectory() as folder:
        shutil.unpack_archive(ARCHIVE, folder)
        results = benchmark.Results(folder)
    rows = [row_of(cell) for method in LIMITS for cell in results.select(method, "hanging")]
    header = ["row", "N·m", "each seed's time, s", "million steps to 90%", "in all", "minutes"]
    write_csv("model-free", header, rows)
    figure = DOCS / "images" / "learning-model-free.png"
    raise SystemExit(main(["curves", "--torque-limit=4.0,2.0,0.5,0.1", f"--out={figure}"]))


def train_behind_encoders(root: Path, method: str) -> None:
    limit = BEHIND_ENCODERS[method]
    folder = folder_of(root, method, limit, 0)
    flags = [f"--torque-limit={limit}", f"--out={folder}"]
    if code := main(["train", *METHODS[method].split(), *flags]):
        raise SystemExit(code)
    shutil.copyfile(folder / LAST_AGENT, assets.FOLDER / f"{method}-{limit}.npz")


def train_and_ship(root: Path, methods: list[str]) -> None:
    for method in BEHIND_ENCODERS.keys() & methods:
        train_behind_encoders(root, method)
    with open_pool() as pool:
        for method in (name for name in methods if name in LIMITS):
            list(pool.run(train, TRAINING_SEEDS, root, method))
            for limit in LIMITS[method]:
                ship(root, method, limit)


if __name__ == "__main__":
    known = [*LIMITS, *BEHIND_ENCODERS]
    if len(sys.argv) < 2 or not set(known) >= set(sys.argv[2:]):
        raise SystemExit(f"{__doc__}\nThe methods are {', '.join(known)}.")
    if sys.argv[1:] == ["table"]:
        publish_table()
    else:
        train_and_ship(Path(sys.argv[1]).absolute(), sys.argv[2:] or known)
