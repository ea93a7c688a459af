"""Learn to balance by gradients of the return through the functional env, and score it on MuJoCo.

python examples/policy_by_gradients.py [UPDATES]
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
from jax.example_libraries.optimizers import adam

from nnm_gym import benchmark, functional

UPDATES = int(sys.argv[1]) if len(sys.argv) > 1 else 60
EPISODES, STEPS = 16, 50  # longer ones fall and tumble, and chaos makes their gradients noise

env, params = functional.make(start="upright")


@jax.jit
def policy(gains: Any, observation: Any) -> Any:
    _, sin1, _, sin2, v1, v2 = observation
    return jnp.tanh(gains @ jnp.array([-4 * sin1, 4 * sin2, v1, v2]))


def shortfall(gains: Any, key: Any) -> Any:
    """Of one episode: the mean logarithm of how far the reward is from 1."""

    def step(carry: Any, _: None) -> Any:
        observation, state, reward, *_ = env.step(key, carry[1], policy(gains, carry[0]), params)
        return (observation, state), jnp.log(1.001 - reward)

    return jax.lax.scan(step, env.reset(key, params), length=STEPS)[1].mean()


begin, improve, gains_of = adam(lambda k: 0.15 * (1 - k / UPDATES))


@jax.jit
def update(k: Any, optimiser: Any) -> Any:
    keys = jax.random.split(jax.random.key(k), EPISODES)
    losses, slopes = jax.vmap(jax.value_and_grad(shortfall), (None, 0))(gains_of(optimiser), keys)
    sizes = jnp.linalg.norm(slopes, axis=(1, 2), keepdims=True)  # so that no one episode dominates
    return improve(k, (slopes / (sizes + 1e-9)).mean(axis=0), optimiser), losses.mean()


optimiser = begin(jnp.zeros((2, 4)))
for k in range(UPDATES):
    optimiser, loss = update(k, optimiser)
    if k % 10 == 0:
        print(f"update {k}: loss {loss:.3f}")

gains = gains_of(optimiser)
agents = {"by gradients": lambda observation: policy(gains, observation)}
options: Any = {
    "torque_limits": [0.5],
    "seeds": 10,
    "time_limit": 5,
    "workers": 1,
    "start": "upright",
}
print(benchmark.run(controllers=["zero"], agents=agents, **options))
