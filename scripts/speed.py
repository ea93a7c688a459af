"""Measure the envs, their peers and the controllers. Run it on an idle machine.

    python scripts/speed.py [TABLE ...]

`comparison` and `scaling` need the peers: pip install envpool mujoco-mjx
A timing is the median of five runs, with their range in brackets.
"""

import functools
import importlib.util
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from pages import DOCS, publish, write_csv
from steppers import contenders, native, scalable, small_contenders, stepper
from timing import Table, Timing, over_runs, processor, seconds

from nnm_gym import ENV_ID, Pendulum, benchmark, controllers
from nnm_gym.plots.style import save, styled
from nnm_gym.support.table import markdown_grid

PAGE = DOCS / "speed.md"
PEERS = ("envpool", "mujoco.mjx")
BACKENDS = ("mujoco", "numba")
SIZES = (1, 4, 16, 64, 256, 1024, 4096, 65536)
LOOPS = (("nnm-mode2", 2), ("mpc", 20), ("adaptive", 20))  # with the control step in ms
EPISODES = (100, 1000, 10_000)
TIMED = ("nnm-mode2", "nnm-lp", "energy", "min-time", "fvi", "ppo", "sac", "mpc")
# Each with its label, the env's settings and the controller's options.
MPC_CASES: list[tuple[str, dict[str, Any], dict[str, Any]]] = [
    ("0.05 N·m", {"torque_limit": 0.05}, {}),
    (
        "acrobot with 3 N·m and dry friction",
        {"torque_limit": (0, 3), "pendulum": {"friction": (0.2, 0.2)}},
        {},
    ),
    ("acrobot with 6 N·m and a top speed", {"torque_limit": (0, 6)}, {"top_speed": 20}),
    ("with a price on effort", {}, {"effort_price": 1}),
]

built_contenders = functools.cache(lambda: list(contenders()))


def comparison() -> Table:
    names, sizes, skips, steps = zip(*built_contenders(), strict=True)
    rates = np.array(sizes) / seconds(*steps)
    rows = [
        [name, f"{n:,}", Timing(rate / 1e3), Timing(rate * skip / 1e6), Timing(rate / rates[0])]
        for name, n, skip, rate in zip(names, sizes, skips, rates, strict=True)
    ]
    return ["", "envs", "thousand env steps/s", "million physics steps/s", "× the first row"], rows


built_small = functools.cache(lambda: list(small_contenders()))


def small() -> Table:
    names, sizes, steps = zip(*built_small(), strict=True)
    rates = np.array(sizes) / seconds(*steps)
    rows = [[name, n, Timing(x / 1e3)] for name, n, x in zip(names, sizes, rates, strict=True)]
    return ["", "envs", "thousand env steps/s"], rows


def draw_scaling() -> None:
    with styled(7, 3.6) as figure:
        axes = figure.subplots()
        for name, most, make in scalable():
            sizes = [n for n in SIZES if n <= most]
            rates = [n / np.median(seconds(*[make(n)] * 3)) for n in sizes]
            axes.loglog(sizes, rates, "o-" if name.startswith("ours") else "s--", ms=4, label=name)
        axes.set(xlabel="envs", ylabel="env steps a second")
        axes.set_xticks(SIZES, [f"{n:,}" for n in SIZES])
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:,.0f}")
        figure.legend(loc="outside lower center", ncols=2)
    save(figure, DOCS / "images" / "speed.png")


def friction_agreement() -> Table:
    """Of the energy, from 300 random angles at rest, with 0.05 to 0.3 N·m of dry friction."""
    random = np.random.default_rng(0)
    bodies = [Pendulum(friction=each) for each in random.uniform(0.05, 0.3, (300, 2))]
    energies = []
    for backend in ("mujoco", "numba"):
        env = gym.make_vec(ENV_ID, 300, backend=backend, pendulum=bodies, start="anywhere")
        env.reset(seed=0)
        energies.append([env.step(np.zeros((300, 2)))[4]["energy"] for _ in range(500)])
    gaps = np.abs(np.divide(energies[0], energies[1]) - 1)
    rows = [
        [f"{t} s", f"{np.median(x):.0e}", f"{x.max():.0e}", np.sum(x < 0.01)]
        for t in (1, 3, 10)
        for x in [gaps[50 * t - 1]]
    ]
    return ["after", "median", "worst", "starts within 1%"], rows


def benchmark_rates() -> Table:
    """Whole calls of `benchmark.run` at 0.5 N·m on one worker."""
    rows = []
    for name in ("nnm-mode2", "ppo"):
        options: Any = {"controllers": [name], "torque_limits": [0.5], "workers": 1}
        benchmark.run(seeds=2, backend="numba", time_limit=0.1, **options)  # compiles
        rates = []
        for backend, seeds in zip(BACKENDS, (20, 1000), strict=True):
            began = time.perf_counter()
            benchmark.run(seeds=seeds, backend=backend, **options)
            rates.append(seeds / (time.perf_counter() - began))
        rows.append([name, *map(Timing, rates), Timing(rates[1] / rates[0])])
    return ["episodes/s", "mujoco, 20 seeds", "numba, 1,000 seeds", "ratio"], rows


def fresh(code: str) -> float:
    """What a new interpreter prints."""
    return float(subprocess.check_output([sys.executable, "-c", code]))


def overheads() -> Table:
    env: Any = gym.make(ENV_ID)
    whole, bare = seconds(
        stepper(env), partial(mujoco.mj_step, env.unwrapped.model, env.unwrapped.data, 20)
    )
    timed = "import time; {}; t = time.perf_counter(); {}; print(time.perf_counter() - t)".format
    imported = fresh(timed("import gymnasium", "import nnm_gym"))
    helped = fresh(
        timed(
            "import subprocess as s", f"s.check_output([{sys.executable!r}, '-m', 'nnm_gym', '-h'])"
        )
    )

    native(1, "numba")  # the imports and the compiled code of a first use belong to no sub-env
    tracemalloc.start()
    native(40960, "numba")
    memory = tracemalloc.get_traced_memory()[1] / 40960
    tracemalloc.stop()
    return ["", "cost"], [
        ["one step of the single env", Timing(whole * 1e6, " µs")],
        ["that, over its 20 bare mj_step calls", Timing(whole / bare, " ×")],
        ["peak memory of a numba sub-env", f"{memory:,.0f} bytes"],
        ["import nnm_gym after Gymnasium", Timing(imported * 1e3, " ms")],
        ["nnm-gym --help", Timing(helped * 1e3, " ms")],
    ]


def benchmark_memory() -> Table:
    """Of a whole run in one process, on Linux. `getrusage` would give this script's own peak."""
    code = (
        "from nnm_gym import benchmark; "
        "benchmark.run(controllers=['zero'], torque_limits=[0.5], time_limit=0.02, workers=1, "
        "seeds={}); print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    peaks = [f"{fresh(code.format(n)) / 1024:.1f}" for n in EPISODES]
    return ["episodes", *(f"{n:,}" for n in EPISODES)], [["peak resident MiB", *peaks]]


def prediction_times(name: str, settings: dict[str, Any], options: dict[str, Any]) -> list[Timing]:
    """Over three swing-ups, each until it is first upright. The hold after that costs less."""
    env, times = gym.make(ENV_ID, reward="sparse", **settings), []
    policy = controllers.make(name, env, **options)
    for _ in range(2):  # the first call compiles the law, and the second its check of the last
        policy.predict(env.reset()[0])
    for seed in range(3):
        (observation, _), state, over = env.reset(seed=seed), None, False
        while not over:
            began = time.perf_counter()
            action, state = policy.predict(observation, state)
            times.append(1e6 * (time.perf_counter() - began))
            observation, upright, _, truncated, _ = env.step(action)
            over = bool(upright) or truncated
    return [Timing(float(np.mean(times))), Timing(float(np.percentile(times, 99)))]


def predictions() -> Table:
    rows = [[name, *prediction_times(name, {}, {})] for name in TIMED]
    rows += [[f"mpc, {label}", *prediction_times("mpc", x, y)] for label, x, y in MPC_CASES]
    return ["µs", "mean", "99th percentile"], rows


def loop_calls() -> Table:
    """Over one swing-up on the bench, with a log."""
    rows = []
    for name, step in LOOPS:
        with tempfile.TemporaryDirectory() as folder:
            loop = controllers.loop(name, frame_skip=step, log=Path(folder, "run.csv"))
            bench, times = controllers.Bench(), []
            while bench.time < 8:
                angles, began = bench.read(), time.perf_counter()
                torques = loop(angles, bench.time)
                times.append(1e6 * (time.perf_counter() - began))
                bench.apply(torques, loop.dt)
            loop.close()
        figures = np.mean(times), np.percentile(times, 99), np.max(times)
        rows.append([name, f"{1000 * step:,}", *(Timing(float(x)) for x in figures)])
    return ["µs", "control step", "mean", "99th percentile", "longest"], rows


def loop_memory() -> Table:
    """Of nnm-mode2 at 50 Hz with a log, on Linux."""
    sizes = []
    with tempfile.TemporaryDirectory() as folder:
        loop = controllers.loop("nnm-mode2", log=Path(folder, "run.csv"))
        bench = controllers.Bench(pushes=0.05)
        for minutes in (1, 10, 60):
            while bench.time < 60 * minutes:
                bench.apply(loop(bench.read(), bench.time), loop.dt)
            status = Path("/proc/self/status").read_text()
            sizes.append(f"{int(status.split('VmRSS:')[1].split()[0]) / 1024:.1f}")
        loop.close()
    if loop.stopped:
        raise SystemExit(loop.stopped)
    return ["minutes of calls", "1", "10", "60"], [["resident MiB", *sizes]]


def rig() -> Table:
    """What the encoder rig and the state estimator cost."""
    exact, rigged = seconds(
        *(native(4096, "numba", num_threads=1, rig=x) for x in (None, "encoder"))
    )
    env = gym.make(ENV_ID, rig="encoder")
    policy, (observation, _), state = controllers.make("nnm-mode2", env), env.reset(seed=0), None
    for _ in range(150):  # to the middle of a swing-up
        action, state = policy.predict(observation, state)
        observation = env.step(action)[0]
    raw = controllers.make("nnm-mode2", env, estimate_state=False)
    without, with_it = seconds(
        partial(raw.predict, observation, raw.predict(observation)[1]),
        partial(policy.predict, observation, state),
    )
    return ["", "cost"], [
        ["the numba back end's speed with the rig, on one thread", Timing(exact / rigged, " ×")],
        ["what the estimator adds to a predict", Timing((with_it - without) * 1e6, " µs")],
    ]


def agreement() -> Table:
    """The largest difference in the state after a second of random torques, from 300 starts."""
    random = np.random.default_rng(0)
    starts = random.uniform(-1, 1, (300, 4)) * (np.pi, np.pi, 60, 60)
    actions = random.uniform(-1, 1, (50, 300, 2))

    def end(backend: str, states: Any) -> Any:
        env: Any = gym.make_vec(ENV_ID, len(states), backend=backend)
        env.reset(options={"state": states})
        for each in actions:
            env.step(each)
        return env.state

    others = {
        "numba": end("numba", starts),
        "MuJoCo, from a start one bit away": end("mujoco", np.nextafter(starts, np.inf)),
    }
    reference, rows = end("mujoco", starts), []
    for name, states in others.items():
        gaps = np.abs(states - reference).max(axis=1)
        rows.append([name, f"{np.median(gaps):.0e}", f"{gaps.max():.0e}", np.sum(gaps < 1e-9)])
    return ["against MuJoCo", "median", "worst", "starts within 1e-9"], rows


if __name__ == "__main__":
    exact = (agreement, friction_agreement, benchmark_memory, loop_memory)
    timed = (small, overheads, predictions, loop_calls, rig, benchmark_rates, comparison)
    measures = {each.__name__: each for each in (*exact, *timed)}
    names = [*measures, "scaling"]
    if not set(names) >= set(sys.argv[1:]):
        raise SystemExit(f"{__doc__}\nThe tables are {', '.join(names)}.")
    publish(PAGE, "processor", processor())
    for name in sys.argv[1:] or names:
        if name in ("comparison", "scaling") and not all(map(importlib.util.find_spec, PEERS)):
            raise SystemExit(f"{name} needs the peers: pip install envpool mujoco-mjx")
        if name == "scaling":
            draw_scaling()
            continue
        measure = measures[name]
        table = over_runs(measure) if measure in timed else measure()
        if measure is small:
            publish(PAGE, name, markdown_grid(*table))
        else:
            write_csv(f"speed-{name.replace('_', '-')}", *table)
