"""Train every agent in the docs, ship the best seed of each, and measure them all on MuJoCo.

    python scripts/agents.py RUNS

Finished runs in the folder RUNS are kept, so it can be stopped and started again.
"""

import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from holdout import Score, Trial, score
from matplotlib import colormaps
from pages import DOCS, publish, table

from nnm_gym import Pendulum, assets
from nnm_gym.benchmark.paper import LIMITS
from nnm_gym.cli import main
from nnm_gym.controllers.parts.lookahead import held_steps
from nnm_gym.parallel import Pool, open_pool
from nnm_gym.plots.style import save, styled
from nnm_gym.training.runs import evaluations_in
from nnm_gym.training.validation import merit

PAGE = DOCS / "learning.md"
SEEDS = (0, 1, 2)
LADDERS = {"fvi": LIMITS, "ppo": LIMITS[:5], "sac": LIMITS[:3]}  # each rung starts from the last
PLAIN_LIMITS = (4, 2, 1, 0.5)  # down to the first at which no seed ever succeeds in validation
BETWEEN = (0.45, 0.33, 0.25, 0.15, 0.07, 0.03)  # limits between the rungs, for fvi


class Rung(NamedTuple):
    """The three runs of one command."""

    root: Path
    algorithm: str
    limit: float
    aided: bool = True
    above: "Rung | None" = None

    @property
    def method(self) -> str:
        return self.algorithm if self.aided else f"{self.algorithm} --no-aids"

    def folder(self, seed: int) -> Path:
        return self.root / f"{self.method.replace(' --', '-')}-{self.limit:g}" / f"seed-{seed}"

    def train(self, seed: int) -> None:
        if self.above:
            self.above.train(seed)
        flags = [f"--torque-limit={self.limit}", f"--seed={seed}", f"--out={self.folder(seed)}"]
        flags += [f"--warm-start={self.above.folder(seed)}"] if self.above else []
        if code := main(["train", *self.method.split(), *flags]):
            raise SystemExit(code)

    def best(self, seed: int) -> tuple[float, bool, float]:
        return max(map(merit, evaluations_in(self.folder(seed))))

    @property
    def shipped(self) -> int:
        """The best seed in validation, which never sees the benchmark's starts."""
        return max(SEEDS, key=self.best)

    def curve(self, seed: int, key: str) -> np.ndarray:
        """Of "steps" and "seconds", with those of the warm start. Steps are the 50 Hz env's."""
        values = np.array([each[key] for each in evaluations_in(self.folder(seed))], float)
        values *= held_steps(Pendulum(), 0.02) if key == "steps" and self.aided else 1
        if self.above and key in ("steps", "seconds"):
            values += self.above.curve(seed, key)[-1]
        return values


def train_all(root: Path, pool: Pool) -> list[Rung]:
    def train(rungs: list[Rung]) -> None:
        list(pool.run(lambda job: job[0].train(job[1]), [(x, s) for x in rungs for s in SEEDS]))

    rungs: list[Rung] = []
    for algorithm, limits in LADDERS.items():
        for limit in limits:
            rungs.append(
                Rung(root, algorithm, limit, True, rungs[-1] if limit < limits[0] else None)
            )
        train(rungs[-1:])
    for algorithm in ("ppo", "sac"):
        for limit in PLAIN_LIMITS:
            rungs.append(Rung(root, algorithm, limit, aided=False))
            train(rungs[-1:])
            if not any(rungs[-1].best(seed)[0] for seed in SEEDS):
                break
    return rungs


def seed_table(rungs: list[Rung], scores: dict[Trial, Score], start: str = "hanging") -> str:
    header, rows = ["", "N·m", *(f"`--seed {seed}`" for seed in SEEDS)], []
    for rung in rungs:
        found = [scores[Trial(rung.folder(seed), start)] for seed in SEEDS]
        cells = [f"{each}{' †' * (each.settled < each.success / 2)}" for each in found]
        if rung.aided:
            cells[rung.shipped] = f"**{cells[rung.shipped]}**"
        minutes = [rung.curve(seed, "seconds")[-1] / 60 for seed in SEEDS]
        spent = f"{rung.curve(0, 'steps')[-1] / 1e6:.1f}", f"{min(minutes):.1f}–{max(minutes):.1f}"
        label = "`fvi` (model-based)" if rung.algorithm == "fvi" else f"`{rung.method}`"
        rows.append([label, f"{rung.limit:g}", *cells, *spent * (start == "hanging")])
    return table(header + ["million env steps", "minutes"] * (start == "hanging"), rows)


def draw_curves(rungs: list[Rung]) -> None:
    methods = list(dict.fromkeys(rung.method for rung in rungs))
    limits = sorted({rung.limit for rung in rungs}, reverse=True)
    with styled(12, 5.6) as figure:
        grid, lines = figure.subplots(2, len(methods), sharex="col", sharey="row"), {}
        for rung in rungs:
            column, steps = grid[:, methods.index(rung.method)], rung.curve(0, "steps") / 1e6
            colour = colormaps["tab10"](limits.index(rung.limit))
            for axes, key, scale in zip(
                column, ("success", "swing_up_time"), (100, 1), strict=True
            ):
                curves = scale * np.nan_to_num([rung.curve(s, key) for s in SEEDS], nan=np.inf)
                axes.plot(steps, curves.T, color=colour, lw=0.6, alpha=0.45)
                (lines[rung.limit],) = axes.plot(
                    steps, np.median(curves, axis=0), color=colour, lw=1.7
                )
            column[0].set_title(rung.method + " (model-based)" * (rung.algorithm == "fvi"))
            column[1].set_xlabel("million env steps")
        grid[0, 0].set_ylabel("success in validation, %")
        grid[1, 0].set(ylabel="median swing-up time, s", yscale="log")
        grid[1, 0].set_yticks(ticks := (1, 2, 5, 10, 20, 50, 100), map(str, ticks))
        names = [f"{limit:g} N·m" for limit in limits]
        figure.legend([lines[limit] for limit in limits], names, loc="outside right upper")
    save(figure, DOCS / "images" / "learning.png")


if __name__ == "__main__":
    with open_pool() as pool:
        rungs = train_all(Path(sys.argv[1]).absolute(), pool)
        aided = [rung for rung in rungs if rung.aided]
        for rung in aided:
            name = f"{rung.algorithm}-{rung.limit:g}.npz"
            shutil.copyfile(rung.folder(rung.shipped) / "agent.npz", assets.FOLDER / name)
        values = [rung for rung in aided if rung.algorithm == "fvi"]
        below = {x: next(rung for rung in values if rung.limit < x) for x in BETWEEN}
        between = {x: Trial(rung.folder(rung.shipped), limit=x) for x, rung in below.items()}
        trials = [Trial(rung.folder(seed)) for rung in rungs for seed in SEEDS]
        trials += [Trial(rung.folder(seed), "anywhere") for rung in values for seed in SEEDS]
        scores = dict(pool.run(score, [*between.values(), *trials]))

    publish(PAGE, "aided", seed_table(aided, scores))
    publish(PAGE, "plain", seed_table([rung for rung in rungs if not rung.aided], scores))
    publish(PAGE, "anywhere", seed_table(values, scores, "anywhere"))
    rows: list[list[object]] = [
        ["`fvi` (model-based)", *(scores[each] for each in between.values())],
        ["served by", *(f"`fvi-{rung.limit:g}`" for rung in below.values())],
    ]
    publish(PAGE, "between", table(["N·m", *map(str, BETWEEN)], rows))
    draw_curves(rungs)
