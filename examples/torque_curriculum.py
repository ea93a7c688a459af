"""Weaken the motors while Stable-Baselines3's PPO trains, and score it at the final limit.

python examples/torque_curriculum.py [STEPS]
"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize

from nnm_gym import benchmark
from nnm_gym.training import make_sb3_env

STRONG, WEAK = 5.0, 2.5  # N·m
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 6_000_000


class Curriculum(BaseCallback):
    """The limit falls from STRONG to WEAK over the middle half of the training."""

    def _on_rollout_start(self) -> None:
        share = min(max(2 * self.num_timesteps / steps - 0.5, 0), 1)
        self.training_env.set_attr("torque_limit", STRONG + share * (WEAK - STRONG))

    def _on_step(self) -> bool:
        return True


env = VecNormalize(make_sb3_env(256, torque_limit=STRONG, time_limit=10))
model = PPO(
    "MlpPolicy", env, 1e-3, n_steps=100, batch_size=1600, n_epochs=3, ent_coef=0.003, seed=1000
)
model.learn(steps, Curriculum())
print("The limit is now", env.get_attr("torque_limit", 0)[0])
print(benchmark.run(controllers=[], agents={"curriculum": model}, torque_limits=[WEAK], seeds=10))
