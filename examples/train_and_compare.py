"""Train PPO with plain Stable-Baselines3 on the fast env, and set it beside the NNM controller.

Without the aids of `nnm-gym train` it learns to pump, but rarely to catch.
"""

import sys

from stable_baselines3 import PPO

from nnm_gym import benchmark
from nnm_gym.training import make_sb3_env

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000
env = make_sb3_env(256, torque_limit=0.5)
model = PPO("MlpPolicy", env, n_steps=64, batch_size=2048, gamma=0.995, seed=1000).learn(steps)
print(benchmark.run(controllers=["nnm-mode2"], agents={"my ppo": model}, torque_limits=[0.5]))
