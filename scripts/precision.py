"""Measure what float32 costs the functional env: in energy, and in whole swing-ups."""

from typing import Any

import gymnasium as gym
import jax
import numpy as np
from pages import write_csv

from nnm_gym import ENV_ID, controllers, functional, modes
from nnm_gym.benchmark.paper import LIMITS

EPISODES = 20
KEYS = jax.random.split(jax.random.key(0), EPISODES)


def drift() -> list[str]:
    """Of the energy in 10 s without torque, from points along mode 2 at 12.9 J: J/s."""
    env, params = functional.make()
    starts = np.array([modes.load(2).state(12.9, x) for x in np.linspace(0, 6, EPISODES)])

    def energies(start: Any) -> Any:
        def step(state: Any, _: None) -> Any:
            _, state, *_, info = env.step(KEYS[0], state, np.zeros(2), params)
            return state, info["energy"]

        return jax.lax.scan(step, env.reset(KEYS[0], params, start)[1], length=501)[1]

    series = np.array(jax.vmap(energies)(starts), float)
    rates = np.abs(series[:, -1] - series[:, 0]) / 10
    return [f"{np.median(rates):.0e}", f"{np.abs(np.diff(series)).max():.0e}"]


def swing_ups() -> list[str]:
    """Of nnm-mode2 at each limit, from the benchmark's starts, until all have been up for 3 s."""
    env, step = functional.make()[0], jax.jit(jax.vmap(functional.make()[0].step, (0, 0, 0, None)))
    cells = []
    for limit in LIMITS:
        params, twin = (
            functional.make(torque_limit=limit)[1],
            gym.make_vec(ENV_ID, EPISODES, backend="numba", torque_limit=limit),
        )
        twin.reset(seed=0)
        policy, memory = controllers.make("nnm-mode2", twin), None
        observations, states = jax.vmap(env.reset, (0, None, 0))(KEYS, params, twin.state)  # type: ignore[attr-defined]
        for _ in range(int(env.max_steps(params))):
            actions, memory = policy.predict(np.asarray(observations), memory)
            observations, states, *_, info = step(KEYS, states, actions, params)
            if np.asarray(info["is_success"]).all():
                break
        cells.append(
            f"{np.median(info['swing_up_time']):.2f} ({info['is_success'].sum()}/{EPISODES})"
        )
    return cells


if __name__ == "__main__":
    drifts, times = [], []
    for bits in (64, 32):
        with jax.enable_x64(bits == 64):
            drifts.append([f"float{bits}", *drift()])
            times.append([f"float{bits}", *swing_ups()])
    write_csv("precision-drift", ["", "median drift, J/s", "largest change in a step, J"], drifts)
    header = ["median swing-up time, s (successes)", *(f"{limit} N·m" for limit in LIMITS)]
    write_csv("precision-swing-ups", header, times)
