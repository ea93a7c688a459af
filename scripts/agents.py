"""Train every agent in the docs, ship the best seed of each, and measure them all on MuJoCo.

    python scripts/agents.py RUNS

Finished runs in the folder RUNS are kept, so it can be stopped and started again.
"""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from pages import DOCS, publish, table

from nnm_gym import ENV_ID, __version__, assets, controllers
from nnm_gym.benchmark.entrants import digest
from nnm_gym.cli import main
from nnm_gym.parallel import open_pool
from nnm_gym.plots.style import save, styled
from nnm_gym.training.hyperparameters import HOLD
from nnm_gym.training.trainer import merit

SEEDS, EPISODES = (0, 1, 2), 100
RUNS = {
    "ppo-0.5": "ppo --torque-limit 0.5",
    "sac-0.5": "sac --torque-limit 0.5",
    "ppo-0.3": "ppo --torque-limit 0.3",
    "ppo-0.2": "ppo --torque-limit 0.2",
    "ppo-0.1": "ppo --torque-limit 0.1",
    "ppo-stock-0.5": "ppo --torque-limit 0.5 --stock",
    "sac-stock-0.5": "sac --torque-limit 0.5 --stock",
}


def history(folder: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in (folder / "evaluations.jsonl").read_text().splitlines()]


def env_steps(name: str, evaluation: dict[str, Any]) -> int:
    """Steps of the 50 Hz env, which the tuned runs take several of for each action."""
    return evaluation["steps"] * (1 if "stock" in name else HOLD)


def measure(job: tuple[Path, bool]) -> str:
    """Successes and the median swing-up time on the benchmark's seeds. Kept beside the agent."""
    folder, with_catch = job
    version = digest((folder / "agent.npz").read_bytes())
    kept = folder / f"measured-{__version__}-{version}{'-lqr' * with_catch}.txt"
    if not kept.exists():
        agent = controllers.Agent.load(folder / "agent.npz")
        env: Any = gym.make_vec(ENV_ID, EPISODES, torque_limit=agent.torque_limit, num_threads=1)
        policy = (controllers.AgentLQRController if with_catch else controllers.AgentController)(
            env, agent
        )
        (observations, info), state = env.reset(seed=0), None
        for _ in range(env.tasks[0].max_steps):
            actions, state = policy.predict(observations, state)
            observations, _, _, _, info = env.step(actions)
        time = f"{np.median(info['swing_up_time']):.2f} s".replace("inf s", "∞")
        kept.write_text(f"{info['is_success'].sum()}%, {time}", "utf-8")
    return kept.read_text("utf-8")


def best_seed(folders: list[Path]) -> int:
    """By validation, which never sees the benchmark's seeds."""
    scores = [max(map(merit, history(folder))) for folder in folders]
    return scores.index(max(scores))


def draw_curves(folders: dict[str, list[Path]]) -> None:
    with styled(11, 5.4) as figure:
        grid = figure.subplots(2, len(RUNS), sharex="col", sharey="row")
        for column, (name, seeds) in zip(grid.T, folders.items(), strict=True):
            runs = [history(folder) for folder in seeds]
            steps = np.array([env_steps(name, each) for each in runs[0]])
            full = 50 * max(20, 10 / float(name.rpartition("-")[2]))  # the steps of an episode
            for axes, key, scale in zip(
                column, ("success", "return"), (100, 1 / full), strict=True
            ):
                curves = np.array([[each[key] for each in run] for run in runs]) * scale
                axes.fill_between(
                    steps / 1e6, curves.min(axis=0), curves.max(axis=0), alpha=0.25, lw=0
                )
                axes.plot(steps / 1e6, np.median(curves, axis=0))
            column[0].set_title(name)
            column[1].set_xlabel("million env steps")
        grid[0, 0].set_ylabel("success in validation, %")
        grid[1, 0].set_ylabel("mean reward a step")
    save(figure, DOCS / "images" / "learning.png")


if __name__ == "__main__":
    root = Path(sys.argv[1])
    folders = {name: [root / name / f"seed-{seed}" for seed in SEEDS] for name in RUNS}
    for name, flags in RUNS.items():
        for seed, folder in zip(SEEDS, folders[name], strict=True):
            if code := main(["train", *flags.split(), f"--seed={seed}", f"--out={folder}"]):
                raise SystemExit(code)

    kinds = [(name, False) for name in RUNS]
    kinds[2:2] = [("ppo-0.5", True), ("sac-0.5", True)]
    with open_pool() as pool:
        jobs = [(folder, with_catch) for name, with_catch in kinds for folder in folders[name]]
        outcomes = dict(pool.run(measure, jobs))

    rows = []
    for name, with_catch in kinds:
        cells = [outcomes[folder, with_catch] for folder in folders[name]]
        if "stock" not in name:
            best = best_seed(folders[name])
            cells[best] = f"**{cells[best]}**"
            shutil.copyfile(folders[name][best] / "agent.npz", assets.FOLDER / f"{name}.npz")
        ends = [history(folder)[-1] for folder in folders[name]]
        spread = (f"{f(end['seconds'] for end in ends) / 60:.1f}" for f in (min, max))
        minutes = "–".join(dict.fromkeys(spread))
        label = f"`{RUNS[name]}`" + " with the LQR catch" * with_catch
        rows.append([label, *cells, f"{env_steps(name, ends[0]):,}", minutes])
    header = ["`nnm-gym train …`", *(f"`--seed {seed}`" for seed in SEEDS), "env steps", "minutes"]
    publish(DOCS / "learning.md", "agents", table(header, rows))
    draw_curves(folders)
