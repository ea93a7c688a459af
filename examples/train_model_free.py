"""Train Stable-Baselines3's PPO to swing up at 0.5 N·m, with no model, and score it on MuJoCo.

    python examples/train_model_free.py [ACTIONS]
    nnm-gym curves curves.csv --out curves.pdf

The agent learns from the env's own observations, rewards and start states. The comments explain
the choices that matter.
"""

import math
import sys

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from nnm_gym import benchmark
from nnm_gym.training import ValidationCallback, make_sb3_env

LIMIT = 0.5  # N·m
HOLD = 0.1  # s per action; in 20 ms, an action changes the state too little for a critic to notice
GAMMA = math.exp(-HOLD / 2.0)  # a discount horizon of 2 s
actions = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000
torch.set_num_threads(1)  # more threads are slower for such a small network

# No episode ends early, so without `stagger` all sub-envs would be at the same point of their
# episodes, and a short rollout would cover only that point.
raw = make_sb3_env(1024, torque_limit=LIMIT, frame_skip=round(1000 * HOLD), stagger=True)

# Use fixed scales in place of running statistics. Large inputs help the network to resolve the
# small region near upright where the pendulum can be caught.
envs = VecNormalize(raw, training=False, clip_obs=math.inf, clip_reward=math.inf)
envs.obs_rms.var = np.array([3, 3, 3, 3, 0.6, 0.3]) ** -2  # type: ignore[attr-defined]
envs.ret_rms.var = np.array((10 * (1 - GAMMA)) ** -2)  # staying upright is then worth 10

model = PPO(
    "MlpPolicy",
    envs,
    learning_rate=lambda left: 3e-3 * min(2 * left, 1),
    n_steps=16,
    batch_size=1024,
    n_epochs=1,
    gamma=GAMMA,
    gae_lambda=0.8,
    policy_kwargs={
        "net_arch": {"pi": [64, 64], "vf": [64, 64, 64]},
        "activation_fn": torch.nn.ReLU,
        "log_std_init": -1.0,
    },
    seed=2_000_000,  # the benchmark's seeds count from 0
    device="cpu",
)
# Freeze the exploration noise. If it is learned, it vanishes before the agent discovers the catch.
model.policy.log_std.requires_grad_(False)
model.learn(actions, ValidationCallback("curves.csv", "my ppo", every=5e6))

# The benchmark runs the model at 50 Hz, and applies its VecNormalize to the observations.
agents = {"my ppo": model}
print(benchmark.run(controllers=["nnm-mode2"], agents=agents, torque_limits=[LIMIT], seeds=20))
