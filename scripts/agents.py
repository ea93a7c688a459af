"""Train the agents that use the model, ship the best seed of each, and measure them all on MuJoCo.

    python scripts/agents.py RUNS [METHOD ...]

Finished runs in the folder RUNS are kept, so it can be stopped and started again. A METHOD is one
such as fvi, sac or ppo-one-motor.
"""

import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from holdout import Score, score
from pages import DATA, publish_rows

from nnm_gym import Pendulum, assets
from nnm_gym.benchmark.paper import LIMITS
from nnm_gym.cli import main
from nnm_gym.controllers.learned.fvi import held_steps
from nnm_gym.controllers.learned.policies import ranking_key
from nnm_gym.support.parallel import Pool, open_pool
from nnm_gym.training.runs import evaluations_in

HEADER = (
    *("method", "torque_limit", "seed", "ships", "success_percent", "swing_up_time"),
    *("only_stays_up", "million_env_steps", "minutes_of_the_seeds"),
)
SEEDS = (0, 1, 2)
# The strong rungs are trained from scratch, for this many actions. So is 0.5 N·m, for the default
# number, and each weaker rung starts from the one before.
STRONG, STRONG_STEPS = (4, 2, 1), {"fvi": 2_500_000, "ppo": 1_500_000, "sac": 800_000}
LADDERS = {"fvi": (*STRONG, *LIMITS), "ppo": (*STRONG, *LIMITS[:5]), "sac": (*STRONG, *LIMITS[:3])}
ONE_MOTOR = ("0:0.5", "0.5:0")  # the acrobot and the pendubot, each from scratch
METHODS: dict[str, Sequence[object]] = {
    **LADDERS,
    **dict.fromkeys(("fvi-one-motor", "ppo-one-motor"), ONE_MOTOR),
}


class Rung(NamedTuple):
    """The three runs of one command."""

    root: Path
    algorithm: str
    limit: str  # as --torque-limit takes it
    above: "Rung | None" = None

    @property
    def name(self) -> str:
        return f"{self.algorithm}-{self.limit.replace(':', '_')}"

    def folder(self, seed: int) -> Path:
        return self.root / self.name / f"seed-{seed}"

    def train(self, seed: int) -> None:
        flags = [f"--torque-limit={self.limit}", f"--seed={seed}", f"--out={self.folder(seed)}"]
        if self.above:
            flags.append(f"--warm-start={self.above.folder(seed)}")
        if self.limit in map(str, STRONG):
            flags.append(f"--steps={STRONG_STEPS[self.algorithm]}")
        if code := main(["train", self.algorithm, *flags]):
            raise SystemExit(code)

    def best(self, seed: int) -> tuple[float, bool, float]:
        return max(map(ranking_key, evaluations_in(self.folder(seed))))

    @property
    def shipped(self) -> int:
        """The best seed in validation, which never sees the benchmark's starts."""
        return max(SEEDS, key=self.best)

    def curve(self, seed: int, key: str) -> np.ndarray:
        """Of "steps" and "seconds", with those of the warm start. Steps are the 50 Hz env's."""
        values = np.array([each[key] for each in evaluations_in(self.folder(seed))], float)
        values *= held_steps(Pendulum(), 0.02) if key == "steps" else 1
        if self.above and key in ("steps", "seconds"):
            values += self.above.curve(seed, key)[-1]
        return values


def train_method(root: Path, method: str, pool: Pool) -> list[Rung]:
    algorithm, rungs = method.partition("-")[0], list[Rung]()
    for limit in METHODS[method]:
        above = rungs[-1] if limit in LIMITS[1:] else None
        rung = Rung(root, algorithm, str(limit), above)
        rungs.append(rung)
        list(pool.run(Rung.train, SEEDS, rung))
    return rungs


def rows_of(method: str, rung: Rung, scores: dict[Path, Score]) -> Iterator[list[object]]:
    minutes = [rung.curve(seed, "seconds")[-1] / 60 for seed in SEEDS]
    spent = f"{rung.curve(0, 'steps')[-1] / 1e6:.1f}", f"{min(minutes):.1f} to {max(minutes):.1f}"
    for seed in SEEDS:
        success, time, settled = scores[rung.folder(seed)]
        outcome = f"{success:.0f}", f"{time:.2f}", settled < success / 2
        yield [method, rung.limit, seed, seed == rung.shipped, *outcome, *spent]


if __name__ == "__main__":
    if len(sys.argv) < 2 or not METHODS.keys() >= set(sys.argv[2:]):
        raise SystemExit(f"{__doc__}\nThe methods are {', '.join(METHODS)}.")
    with open_pool() as pool:
        for method in sys.argv[2:] or METHODS:
            rungs = train_method(Path(sys.argv[1]).absolute(), method, pool)
            for rung in rungs:
                best = rung.folder(rung.shipped) / "agent.npz"
                shutil.copyfile(best, assets.FOLDER / f"{rung.name}.npz")
            folders = [rung.folder(seed) for rung in rungs[::-1] for seed in SEEDS]
            scores = dict(pool.run(score, folders))
            rows = [row for rung in rungs for row in rows_of(method, rung, scores)]
            publish_rows(DATA / "aided.csv", HEADER, rows)
