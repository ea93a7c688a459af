"""Train PPO on a new pendulum in each episode, and score it on one that it has never seen.

python examples/randomised_training.py [STEPS]
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from nnm_gym import ENV_ID, Pendulum, benchmark
from nnm_gym.training import SB3VecEnv
from nnm_gym.wrappers import VectorRandomPendulum

LIMIT = 4.0  # N·m: strong enough for a plain network to learn in minutes
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 4_000_000

envs = gym.make_vec(ENV_ID, 256, backend="numba", torque_limit=LIMIT, time_limit=10)
envs = VectorRandomPendulum(envs, mass=(0.5, 0.8), friction=(0, 0.1), armature=(0, 0.005))
env = VecNormalize(SB3VecEnv(envs))
model = PPO(
    "MlpPolicy", env, 1e-3, n_steps=100, batch_size=1600, n_epochs=3, ent_coef=0.003, seed=1000
)
model.learn(steps)

unseen = Pendulum(mass=(0.78, 0.52), friction=(0.08, 0.08))
agents = {"ppo, randomised": model}
print(
    benchmark.run(controllers=[], agents=agents, torque_limits=[LIMIT], seeds=10, pendulum=unseen)
)
