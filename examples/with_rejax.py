"""Train rejax's PPO on the env in JAX, and score it on MuJoCo.

pip install rejax
python examples/with_rejax.py [STEPS]
"""

import sys
from typing import Any

import jax
from rejax import PPO

from nnm_gym import benchmark, functional

LIMIT = 4.0  # N·m; a weaker motor needs more tuning and more steps
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 3_000_000

# rejax 0.1 expects `step` to return five values, as in gymnax 0.x. Each action is held for 60 ms
# in training.
env, params = functional.make_gymnax(legacy_step=True, torque_limit=LIMIT, frame_skip=60)
algorithm = PPO.create(
    env=env,
    env_params=params,
    total_timesteps=steps,
    eval_freq=steps,
    num_envs=128,
    num_steps=64,
    num_minibatches=8,
    num_epochs=2,
    learning_rate=2e-3,
    gamma=0.97,
    gae_lambda=0.9,
    ent_coef=0.003,
    max_grad_norm=0.5,
    normalize_observations=True,
    normalize_rewards=True,
)
trained, (_, returns) = jax.jit(algorithm.train)(jax.random.PRNGKey(1000))
print(f"The mean return rose from {returns[0].mean():.1f} to {returns[-1].mean():.1f}")

sample = jax.jit(algorithm.make_act(trained))


def act(observation: Any) -> Any:
    """rejax has no deterministic action, so this takes the mean of some samples."""
    return jax.vmap(sample, (None, 0))(observation, KEYS).mean(axis=0)


KEYS = jax.random.split(jax.random.PRNGKey(0), 256)
options: Any = {"torque_limits": [LIMIT], "seeds": 6, "time_limit": 10, "workers": 1}
print(benchmark.run(controllers=[], agents={"rejax": act}, **options))
