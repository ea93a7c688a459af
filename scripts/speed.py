"""Measure the envs, their peers and the controllers. Run it on an idle machine.

    python scripts/speed.py [TABLE ...]

EnvPool and MJX are measured if they are installed: pip install envpool mujoco-mjx
"""

import importlib.util
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from pages import DOCS, publish, table

from nnm_gym import ENV_ID, Pendulum, benchmark, controllers
from nnm_gym.physics.model import physics_model

PAGE = DOCS / "speed.md"
SIZES = (1, 16, 256, 1024, 40960, 65536)
EPISODES = (100, 1000, 10_000)
TIMED = ("nnm-mode2", "nnm-lp", "energy", "min-time", "fvi", "ppo", "sac", "mpc")
PEER, PEER_FRAME_SKIP, FRAME_SKIP = "InvertedDoublePendulum-v5", 5, 20
ROUNDS, ROUND_TIME = 3, 0.25  # the median of so many rounds, each of at least so many seconds

Step = Callable[[], object]


def seconds(*steps: Step) -> list[float]:
    """The time of one call of each. They take turns, so that a slow spell hits all alike."""
    rounds = np.empty((ROUNDS, len(steps)))
    for row in rounds:
        for i, step in enumerate(steps):
            calls, began = 0, time.perf_counter()
            while not calls or time.perf_counter() - began < ROUND_TIME:
                step()
                calls += 1
            row[i] = (time.perf_counter() - began) / calls
    return np.median(rounds, axis=0).tolist()


def stepper(env: Any) -> Step:
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = env.action_space.sample()
    env.step(actions)
    return lambda: env.step(np.negative(actions, out=actions))


def native(n: int, backend: str, **options: Any) -> Step:
    return stepper(gym.make_vec(ENV_ID, n, backend=backend, **options))


def varied(n: int, threads: int | None) -> Step:
    draws = np.random.default_rng(0).uniform(0.5, 1.5, (n, 2, 2))
    bodies = [Pendulum(mass=0.66 * mass, friction=0.1 * friction) for mass, friction in draws]
    return native(n, "numba", pendulum=bodies, num_threads=threads)


def envpool_stepper(n: int) -> Step:
    env = importlib.import_module("envpool").make(PEER, "gymnasium", num_envs=n)
    env.reset()
    return partial(env.step, np.random.default_rng(0).uniform(-1, 1, (n, 1)))


def mjx_stepper(n: int) -> Step:
    """Physics alone, on our MJCF and in double precision like the rest."""
    jax, mjx = map(importlib.import_module, ("jax", "mujoco.mjx"))
    jax.config.update("jax_enable_x64", True)
    model = mjx.put_model(physics_model(Pendulum()))
    data = jax.vmap(lambda q: mjx.make_data(model).replace(qpos=q))(np.ones((n, 2)))
    one = jax.vmap(partial(mjx.step, model))
    step = jax.jit(lambda d: jax.lax.fori_loop(0, FRAME_SKIP, lambda _, each: one(each), d))
    jax.block_until_ready(step(data))
    return lambda: jax.block_until_ready(step(data))


def functional_stepper(n: int, x64: bool) -> Step:
    jax, functional = map(importlib.import_module, ("jax", "nnm_gym.functional"))
    with jax.enable_x64(x64):
        env, params = functional.make()
        keys, step = (
            jax.random.split(jax.random.key(0), n),
            jax.jit(jax.vmap(env.step, (0, 0, 0, None))),
        )
        states = jax.vmap(env.reset, (0, None))(keys, params)[1]
        actions = jax.random.uniform(keys[0], (n, 2), minval=-1)

    def once() -> None:
        with jax.enable_x64(x64):
            jax.block_until_ready(step(keys, states, actions, params))

    once()
    return once


def sb3_stepper(n: int) -> Step:
    env = importlib.import_module("nnm_gym.training").make_sb3_env(n)
    env.reset()
    return partial(env.step, np.zeros((n, 2), np.float32))


def contenders() -> Iterator[tuple[str, int, int, Step]]:
    """Each one's name, envs, physics steps an env step, and step."""
    yield "`SyncVectorEnv` of ours", 4096, FRAME_SKIP, stepper(gym.make_vec(ENV_ID, 4096, "sync"))
    yield "`AsyncVectorEnv` of ours", 8, FRAME_SKIP, stepper(gym.make_vec(ENV_ID, 8, "async"))
    yield "**`mujoco` back end**", 4096, FRAME_SKIP, native(4096, "mujoco")
    yield "**`numba` back end**", 4096, FRAME_SKIP, native(4096, "numba")
    yield "`numba`, one thread", 4096, FRAME_SKIP, native(4096, "numba", num_threads=1)
    for label, threads in (
        ("each its own pendulum, with friction", None),
        ("those on one thread", 1),
    ):
        yield f"`numba`, {label}", 4096, FRAME_SKIP, varied(4096, threads)
    if importlib.util.find_spec("stable_baselines3"):
        yield "`numba` as an SB3 `VecEnv`", 4096, FRAME_SKIP, sb3_stepper(4096)
    for bits in (64, 32) if importlib.util.find_spec("jax") else ():
        yield (
            f"**`functional`, float{bits}**",
            4096,
            FRAME_SKIP,
            functional_stepper(4096, bits == 64),
        )
    yield f"Gymnasium's `{PEER}`", 64, PEER_FRAME_SKIP, stepper(gym.make_vec(PEER, 64, "sync"))
    if importlib.util.find_spec("envpool"):
        yield f"EnvPool's `{PEER}`", 256, PEER_FRAME_SKIP, envpool_stepper(256)
    if importlib.util.find_spec("mujoco.mjx"):
        yield "MJX on our MJCF, physics only", 4096, FRAME_SKIP, mjx_stepper(4096)


def rounded(rate: float) -> str:
    return f"{float(f'{rate:.3g}'):,.0f}"


def comparison() -> str:
    names, sizes, skips, steps = zip(*contenders(), strict=True)
    rates = np.array(sizes) / seconds(*steps)
    rows = [
        (name, f"{n:,}", rounded(rate), rounded(rate * skip), f"{rate / rates[0]:.3g}")
        for name, n, skip, rate in zip(names, sizes, skips, rates, strict=True)
    ]
    return table(["", "envs", "env steps/s", "physics steps/s", "× the first row"], rows)


def scaling() -> str:
    rows = [
        [f"`{backend}`", *(rounded(n / seconds(native(n, backend))[0]) for n in SIZES)]
        for backend in ("mujoco", "numba")
    ]
    return table(["envs", *(f"{n:,}" for n in SIZES)], rows)


def friction_agreement() -> str:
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
    return table(["after", "median", "worst", "starts within 1%"], rows)


def benchmark_rates() -> str:
    """Whole calls of `benchmark.run` at 0.5 N·m on one worker, with 1,000 seeds."""
    rows = []
    for name in ("nnm-mode2", "ppo"):
        options: Any = {"controllers": [name], "torque_limits": [0.5], "workers": 1}
        benchmark.run(seeds=2, backend="numba", **options)  # compiles
        rates = []
        for backend in ("mujoco", "numba"):
            began = time.perf_counter()
            (cell,) = benchmark.run(seeds=1000, backend=backend, **options).cells
            rates.append(1000 / (time.perf_counter() - began))
            success = "{:.1%} [{:.1%}, {:.1%}]".format(*cell.success)
            median = "{:.2f} [{:.2f}, {:.2f}]".format(*cell.swing_up_time)
            rows.append(
                [
                    f"`{name}`",
                    f"`{backend}`",
                    f"{rates[-1]:.1f}",
                    f"{rates[-1] / rates[0]:.0f}",
                    success,
                    median,
                ]
            )
    return table(
        ["controller", "back end", "episodes/s", "× MuJoCo", "success", "swing-up, s"], rows
    )


def fresh(code: str, runs: int = 5) -> float:
    """The median of what new interpreters print."""
    printed = [subprocess.check_output([sys.executable, "-c", code]) for _ in range(runs)]
    return float(np.median(list(map(float, printed))))


def overheads() -> str:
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

    tracemalloc.start()
    native(40960, "numba")
    memory = tracemalloc.get_traced_memory()[1] / 40960
    tracemalloc.stop()
    rows = [
        ("one step of the single env", f"{whole * 1e6:.0f} µs"),
        ("over its 20 bare `mj_step` calls", f"{whole / bare:.2f} ×"),
        ("peak memory of a `numba` sub-env", f"{memory:,.0f} bytes"),
        ("`import nnm_gym` after Gymnasium", f"{imported * 1e3:.0f} ms"),
        ("`nnm-gym --help`", f"{helped * 1e3:.0f} ms"),
    ]
    return table(["", "cost"], rows)


def benchmark_memory() -> str:
    """Of a whole run in one process, on Linux. `getrusage` would give this script's own peak."""
    code = (
        "from nnm_gym import benchmark; "
        "benchmark.run(controllers=['zero'], torque_limits=[0.5], time_limit=0.02, workers=1, "
        "seeds={}); print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    peaks = [f"{fresh(code.format(n), runs=1) / 1024:.1f}" for n in EPISODES]
    return table(["episodes", *(f"{n:,}" for n in EPISODES)], [["peak resident MiB", *peaks]])


def predictions() -> str:
    """Over five swing-ups, each until it is first upright: the hold after that costs less."""
    rows = []
    for name, limit in [*((name, 0.5) for name in TIMED), ("mpc", 0.05)]:
        env, times = gym.make(ENV_ID, torque_limit=limit, reward="sparse"), []
        policy = controllers.make(name, env)
        for _ in range(2):  # the first call compiles the law, and the second its check of the last
            policy.predict(env.reset()[0])
        for seed in range(5):
            (observation, _), state, over = env.reset(seed=seed), None, False
            while not over:
                began = time.perf_counter()
                action, state = policy.predict(observation, state)
                times.append(time.perf_counter() - began)
                observation, upright, _, truncated, _ = env.step(action)
                over = bool(upright) or truncated
        label = f"`{name}`" + " (model-based)" * (name == "fvi") + f", {limit} N·m" * (limit != 0.5)
        rows.append(
            [label, *(f"{x * 1e6:.0f}" for x in (np.mean(times), np.percentile(times, 99)))]
        )
    return table(["µs", "mean", "99th percentile"], rows)


def rig() -> str:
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
    rows = [
        ("the `numba` back end's speed with the rig, on one thread", f"{exact / rigged:.2f} ×"),
        ("what the estimator adds to a `predict`", f"{(with_it - without) * 1e6:.0f} µs"),
    ]
    return table(["", "cost"], rows)


def agreement() -> str:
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
        "`numba`": end("numba", starts),
        "MuJoCo, from a start one bit away": end("mujoco", np.nextafter(starts, np.inf)),
    }
    reference, rows = end("mujoco", starts), []
    for name, states in others.items():
        gaps = np.abs(states - reference).max(axis=1)
        rows.append([name, f"{np.median(gaps):.0e}", f"{gaps.max():.0e}", np.sum(gaps < 1e-9)])
    return table(["against MuJoCo", "median", "worst", "starts within 1e-9"], rows)


if __name__ == "__main__":
    measures = [agreement, friction_agreement, benchmark_memory, overheads, predictions, rig]
    for measure in (*measures, scaling, comparison, benchmark_rates):
        if measure.__name__ in sys.argv or not sys.argv[1:]:
            publish(PAGE, measure.__name__, measure())
