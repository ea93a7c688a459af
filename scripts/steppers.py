"""Build our envs and their peers, each as a function that takes one step."""

import importlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from timing import Step

from nnm_gym import ENV_ID, Pendulum
from nnm_gym.physics.model import physics_model

PEER, PEER_FRAME_SKIP, FRAME_SKIP = "InvertedDoublePendulum-v5", 5, 20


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


def small_contenders() -> Iterator[tuple[str, int, Step]]:
    """Each one's name, envs and step, at the sizes that most algorithms use."""
    yield "Gymnasium's `Pendulum-v1`", 1, stepper(gym.make("Pendulum-v1"))
    yield f"Gymnasium's `{PEER}`", 1, stepper(gym.make(PEER))
    yield "Ours, on MuJoCo", 1, stepper(gym.make(ENV_ID))
    yield "Ours, on `numba`", 1, stepper(gym.make(ENV_ID, backend="numba"))
    yield "Ours, on `numba`", 8, native(8, "numba")
    yield "Ours, by `make_sb3_env`", 8, sb3_stepper(8)


def scalable() -> Iterator[tuple[str, int, Callable[[int], Step]]]:
    """Each one's name, the most envs that are worth its time, and a maker of its step."""
    yield "ours, numba", 65536, partial(_own_stepper, "numba")
    yield "ours, JAX in float32", 4096, partial(functional_stepper, x64=False)
    yield "ours, MuJoCo", 1024, partial(_own_stepper, "mujoco")
    for peer in ("Pendulum-v1", PEER):
        yield f"Gymnasium's {peer}", 256, partial(_sync_stepper, peer)
    yield f"EnvPool's {PEER}", 1024, envpool_stepper


def _own_stepper(backend: str, n: int) -> Step:
    return stepper(gym.make(ENV_ID, backend=backend)) if n == 1 else native(n, backend)


def _sync_stepper(name: str, n: int) -> Step:
    return stepper(gym.make(name) if n == 1 else gym.make_vec(name, n, "sync"))


def contenders() -> Iterator[tuple[str, int, int, Step]]:
    """Each one's name, envs, physics steps an env step, and step."""
    yield "SyncVectorEnv of ours", 4096, FRAME_SKIP, stepper(gym.make_vec(ENV_ID, 4096, "sync"))
    yield "AsyncVectorEnv of ours", 8, FRAME_SKIP, stepper(gym.make_vec(ENV_ID, 8, "async"))
    yield "mujoco back end", 4096, FRAME_SKIP, native(4096, "mujoco")
    yield "numba back end", 4096, FRAME_SKIP, native(4096, "numba")
    yield "numba, one thread", 4096, FRAME_SKIP, native(4096, "numba", num_threads=1)
    for label, threads in (
        ("each its own pendulum, with friction", None),
        ("those on one thread", 1),
    ):
        yield f"numba, {label}", 4096, FRAME_SKIP, varied(4096, threads)
    yield "numba as an SB3 VecEnv", 4096, FRAME_SKIP, sb3_stepper(4096)
    for bits in (64, 32):
        yield f"functional, float{bits}", 4096, FRAME_SKIP, functional_stepper(4096, bits == 64)
    yield f"Gymnasium's {PEER}", 64, PEER_FRAME_SKIP, stepper(gym.make_vec(PEER, 64, "sync"))
    yield f"EnvPool's {PEER}", 256, PEER_FRAME_SKIP, envpool_stepper(256)
    yield "MJX on our MJCF, physics only", 4096, FRAME_SKIP, mjx_stepper(4096)
