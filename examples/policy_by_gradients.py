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
# Episodes are short. In longer ones the pendulum falls, and chaos turns the gradients into noise.
EPISODES, STEPS = 16, 50

env, params = functional.make(start="upright")


@jax.jit
def policy(gains: Any, observation: Any) -> Any:
    _, sin1, _, sin2, v1, v2 = observation
    return jnp.tanh(gains @ jnp.array([-4 * sin1, 4 * sin2, v1, v2]))


def episode_loss(gains: Any, key: Any) -> Any:
    """Return the loss of one episode: the mean logarithm of the reward's distance from 1."""

    def step(carry: Any, _: None) -> Any:
        observation, state, reward, *_ = env.step(key, carry[1], policy(gains, carry[0]), params)
        return (observation, state), jnp.log(1.001 - reward)

    return jax.lax.scan(step, env.reset(key, params), length=STEPS)[1].mean()


adam_init, adam_update, gains_of = adam(lambda k: 0.15 * (1 - k / UPDATES))


@jax.jit
def update(k: Any, optimiser: Any) -> Any:
    keys = jax.random.split(jax.random.key(k), EPISODES)
    losses, grads = jax.vmap(jax.value_and_grad(episode_loss), (None, 0))(gains_of(optimiser), keys)
    norms = jnp.linalg.norm(grads, axis=(1, 2), keepdims=True)  # so that no one episode dominates
    return adam_update(k, (grads / (norms + 1e-9)).mean(axis=0), optimiser), losses.mean()


optimiser = adam_init(jnp.zeros((2, 4)))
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
