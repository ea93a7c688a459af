"""Stable-Baselines3 on the fast vector env, with parts that ease learning, and a world model."""

from nnm_gym.support.checks import require_extra

require_extra("rl", "stable_baselines3")

from nnm_gym.envs.sb3 import SB3VecEnv, make_sb3_env  # noqa: E402
from nnm_gym.training.aids import MixedStarts  # noqa: E402
from nnm_gym.training.callback import ValidationCallback  # noqa: E402
from nnm_gym.training.policies import SymmetricPPOPolicy, SymmetricSACPolicy  # noqa: E402
from nnm_gym.training.world_model import Stage, WorldModelLearner  # noqa: E402

__all__ = [
    "MixedStarts",
    "SB3VecEnv",
    "Stage",
    "SymmetricPPOPolicy",
    "SymmetricSACPolicy",
    "ValidationCallback",
    "WorldModelLearner",
    "make_sb3_env",
]
