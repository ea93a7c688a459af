"""Measure the chains' swing-ups and the modes of random models, and draw the modes page's pictures.

    python scripts/chains.py [LINKS[-MODE[-PERCENT]] ...] [learner] [models] [pictures]

For example, 3-1 measures mode 1 of three links. Without arguments it does everything, which takes
about 40 minutes.
"""

import csv
import sys
import tempfile
import time
from functools import partial
from typing import Any

import mujoco
import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.ticker import MultipleLocator
from pages import DATA, DOCS, publish, publish_rows, write_csv

from nnm_gym import Pendulum, assets, benchmark, controllers, modes
from nnm_gym.agents.episodes import run_episode
from nnm_gym.agents.scorecard import Step, Trajectory
from nnm_gym.cli import main
from nnm_gym.envs.task import Task, make_env, make_task
from nnm_gym.modes.computing import of_pendulum
from nnm_gym.physics.chain import Chain
from nnm_gym.plots.style import save, styled
from nnm_gym.support.checks import Array, Unsupported

SHARES = (7.7, 3, 1.5, 0.8, 0.3)  # % of the peak gravity torque
# For each number of links and mode, the number of seeds at each share. The controller was developed
# on the seeds from 1,000,000 up, and these count from 0.
SEEDS: dict[int, dict[int, tuple[int, ...]]] = {
    3: {1: (20, 20, 20, 20, 20), 2: (5, 5, 5), 3: (5, 5, 5)},
    4: {1: (5, 20), 2: (5,), 3: (5,), 4: (5,)},
    5: {1: (5,), 2: (5,), 3: (5,), 4: (5,), 5: (5,)},
}
CASES = {
    f"{links}-{mode}-{share}": (links, mode, share, seeds)
    for links in SEEDS
    for mode, counts in SEEDS[links].items()
    for share, seeds in zip(SHARES, counts, strict=False)
}
HEADER = ["case", "links", "mode", "percent", "limit", "episodes", "successes", "median_s", "note"]
LEARNED_LIMIT = 9.0  # N·m, as strong for three links as the ladder's first rung is for two
MODELS, MODEL_ENERGY, CHECKED_ENERGIES = 10, 3.0, 12  # the energy is in J
STEPS_PER_PERIOD = 5000  # of MuJoCo's RK4
FILMED_SECONDS, FILMED_STRIDE, TRAIL = 17.0, 3, 15  # the last two in env steps


def task_of(links: int, share: float) -> Task:
    return make_task(share / 100 * Chain(links=links).peak_gravity_torque, links=links)


def has_settled(step: Step) -> bool:
    return bool(step.info["is_success"] and step.info["settle_time"] < np.inf)


def episode(task: Task, mode: int, seed: int, until: Any = has_settled) -> Trajectory:
    policy = controllers.make(f"nnm-mode{mode}", task)
    return run_episode(make_env(task), policy, seed, until=until)


def measure(links: int, mode: int, share: float, seeds: int) -> list[object]:
    task = task_of(links, share)
    row: list[object] = [links, mode, share, f"{task.torque_limit[0]:.4g}"]
    try:
        runs = [episode(task, mode, seed) for seed in range(seeds)]
    except Unsupported as refusal:
        row += [0, 0, "", refusal]
    else:
        times = [run.metrics["swing_up_time"] for run in runs]
        failures = "; ".join(sorted({run.failure for run in runs if run.failure}))
        row += [seeds, np.isfinite(times).sum(), f"{np.median(times):.1f}", failures]
    return row


def swing_ups(case: str) -> None:
    """Measure one case, and write the page's table again from all that are stored."""
    publish_rows(DATA / "chains.csv", HEADER, [[case, *measure(*CASES[case])]])
    cells = {}
    for row in csv.DictReader((DATA / "chains.csv").read_text("utf-8").splitlines()):
        text = "{median_s} ({successes}/{episodes})".format(**row).replace("inf", "∞")
        cells[row["case"]] = text if row["median_s"] else "refused"
    lines = [["links", "mode", *(f"{share}%" for share in SHARES)], ["---:"] * (2 + len(SHARES))]
    for name in sorted({case.rpartition("-")[0] for case in cells}):
        lines.append([*name.split("-"), *(cells.get(f"{name}-{share}", "") for share in SHARES)])
    publish(DOCS / "modes.md", "chains", "".join(f"| {' | '.join(x)} |\n" for x in lines))


def learner() -> None:
    """Train one seed of world-model on three links."""
    with tempfile.TemporaryDirectory() as run:
        flags = ["--links=3", f"--torque-limit={LEARNED_LIMIT}", f"--out={run}"]
        if code := main(["train", "world-model", *flags]):
            raise SystemExit(code)
        settings: Any = {"links": 3, "torque_limits": [LEARNED_LIMIT], "seeds": 20}
        (cell,) = benchmark.run(controllers=[], agents={"learned": run}, **settings).cells
    header = ["limit", "env_steps", "episodes", "successes", "median_s", "return"]
    outcome = cell.episodes, cell.successes, cell.swing_up_time.value, round(cell.costs["return"])
    write_csv("chain-world-model", header, [[LEARNED_LIMIT, cell.env_steps, *outcome]])


def random_model(seed: int) -> Any:
    """Two or three hinges and slides in a row, in space, each with a preloaded spring."""
    random, bodies = np.random.default_rng(seed), ""
    for _ in range(2 + seed % 2):
        is_slide = random.random() < 0.3
        kind, stiffness = ("slide", 60) if is_slide else ("hinge", 4)
        axis, place, centre = (" ".join(map(str, x)) for x in random.normal(0, 0.2, (3, 3)))
        spring = f"stiffness='{stiffness * random.uniform(0.5, 2)}'"
        spring += f" springref='{random.uniform(-0.5, 0.5)}'"
        joint = f"<joint type='{kind}' axis='{axis}' {spring}/>"
        mass = f"<geom size='0.08' pos='{centre}' mass='{random.uniform(0.3, 1.5)}' contype='0'/>"
        bodies = f"<body pos='{place}'>{joint}{mass}{bodies}</body>"
    text = f"<mujoco><compiler angle='radian'/><worldbody>{bodies}</worldbody></mujoco>"
    return mujoco.MjModel.from_xml_string(text)


def return_error(model: Any, start: Array, period: float) -> float:
    """How far from a turning point MuJoCo is after one period, in position or in speed."""
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_RK4
    model.opt.timestep = period / STEPS_PER_PERIOD
    data = mujoco.MjData(model)
    data.qpos = start
    mujoco.mj_step(model, data, STEPS_PER_PERIOD)
    return np.abs([data.qpos - start, data.qvel]).max()


def timed(function: Any, *arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments), round(time.process_time() - began, 1)


def models() -> None:
    """The paper's pendulum is compared with its closed form, and random models with MuJoCo."""
    rows: list[list[object]] = []
    of_pendulum(2, Pendulum())  # so that no time includes compiling
    for mode in (1, 2):
        shipped = modes.load(mode)
        _, seconds = timed(of_pendulum, mode, Pendulum())
        rows.append(["closed form", 2, mode, f"{shipped.top_energy:.7g}", seconds, ""])
        found, seconds = timed(modes.compute, assets.FOLDER / "pendulum.xml", mode)
        energies = found.top_energy / (1 + np.exp(-np.linspace(-12, 12, 200)))
        periods = found.period(energies) - shipped.period(energies)
        error = np.abs(
            [periods, *(found.generator(energies) - shipped.generator(energies)).T]
        ).max()
        rows.append(["pendulum.xml", 2, mode, f"{found.top_energy:.7g}", seconds, f"{error:.1e}"])
        print(*rows[-2:], sep="\n", flush=True)
    for seed in range(MODELS):
        model = random_model(seed)
        for mode in range(1, model.nq + 1):
            found, seconds = timed(modes.compute, model, mode, MODEL_ENERGY)
            energies = np.linspace(0, found.top_energy, CHECKED_ENERGIES + 1)[1:]
            error = max(return_error(model, found.generator(x), found.period(x)) for x in energies)
            top = f"{found.top_energy:.7g}"
            rows.append([f"random {seed}", model.nq, mode, top, seconds, f"{error:.1e}"])
            print(rows[-1], flush=True)
    write_csv("models", ["model", "joints", "mode", "top_energy", "cpu_s", "worst_error"], rows)


def joints_of(angles: Array) -> Array:
    """The places (..., links + 1, 2) of the joints and the tip, in links' lengths."""
    directions = np.cumsum(angles, axis=-1)
    links = np.stack([np.sin(directions), -np.cos(directions)], axis=-1)
    return np.cumsum(np.insert(links, 0, 0, axis=-2), axis=-2)


def draw_generators() -> None:
    with styled(9, 2.9) as figure:
        panels = figure.subplots(1, 3, sharex=True)
        for mode, axes in enumerate(panels, 1):
            manifold = modes.load(mode, Chain())
            energies = manifold.top_energy / (1 + np.exp(-np.linspace(-12, 16, 600)))
            angles = np.degrees(manifold.generator(energies))
            axes.plot(energies, angles, label=["shoulder", "elbow", "third joint"])
            axes.set(title=f"Mode {mode}", xlabel="energy, J")
            axes.yaxis.set_major_locator(MultipleLocator(90 if np.ptp(angles) < 500 else 180))
        panels[0].set_ylabel("angle at the turning point, °")
        panels[0].legend()
    save(figure, DOCS / "images" / "modes" / "three-links.png")


def film() -> None:
    task = task_of(3, SHARES[0])
    runs = [episode(task, mode, 0, until=None) for mode in (1, 2, 3)]
    paths = [joints_of(run.states[:, :3]) for run in runs]
    with styled(7.5, 2.9, 11) as figure:
        panels, writer = figure.subplots(1, 3), PillowWriter(fps=50 // FILMED_STRIDE)
        drawn = []
        for mode, axes in enumerate(panels, 1):
            axes.set(xlim=(-3.3, 3.3), ylim=(-3.8, 3.3), aspect=1, title=f"Mode {mode}")
            axes.set_axis_off()
            (trail,) = axes.plot([], color="0.7", lw=0.8)
            (links,) = axes.plot([], "o-", lw=3, markersize=4, mfc="k", mec="k")
            drawn.append((trail, links, axes.text(0, -3.8, "", ha="center")))
        with writer.saving(figure, DOCS / "images" / "modes" / "three-links.gif", dpi=70):
            for step in range(0, round(FILMED_SECONDS / task.dt), FILMED_STRIDE):
                for run, path, (trail, links, clock) in zip(runs, paths, drawn, strict=True):
                    trail.set_data(path[max(step - TRAIL, 0) : step + 1, -1].T)
                    links.set_data(path[step].T)
                    now, up = step * task.dt, run.metrics["swing_up_time"]
                    clock.set_text(f"upright after {up:.1f} s" if now >= up else f"{now:.1f} s")
                writer.grab_frame()
                figure.set_layout_engine("none")  # or the panels would shift with the text


def pictures() -> None:
    draw_generators()
    film()


if __name__ == "__main__":
    steps = {case: partial(swing_ups, case) for case in CASES}
    steps |= {each.__name__: partial(each) for each in (learner, models, pictures)}
    for word in sys.argv[1:] or steps:
        chosen = [step for name, step in steps.items() if f"{name}-".startswith(f"{word}-")]
        if not chosen:
            raise SystemExit(__doc__)
        for step in chosen:
            step()
