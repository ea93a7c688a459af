"""Run Tianshou's DDPG on the env, and score it. Nothing here is tuned.

pip install "tianshou>=2"
python examples/with_tianshou.py [STEPS]
"""

import sys
from typing import Any

import gymnasium as gym
from tianshou.algorithm.modelfree.ddpg import DDPG, ContinuousDeterministicPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorDeterministic, ContinuousCritic

from nnm_gym import ENV_ID, benchmark

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000

envs = DummyVectorEnv([lambda: gym.make(ENV_ID)] * 4)
actor = ContinuousActorDeterministic(
    preprocess_net=Net(state_shape=6, hidden_sizes=[64, 64]), action_shape=2
)
critic = ContinuousCritic(
    preprocess_net=Net(state_shape=6, action_shape=2, hidden_sizes=[64, 64], concat=True)
)
algorithm = DDPG(
    policy=ContinuousDeterministicPolicy(
        actor=actor, action_space=envs.action_space[0], exploration_noise="default"
    ),
    policy_optim=AdamOptimizerFactory(),
    critic=critic,
    critic_optim=AdamOptimizerFactory(),
)
collector = Collector(algorithm, envs, VectorReplayBuffer(steps, len(envs)), exploration_noise=True)
result = algorithm.run_training(
    OffPolicyTrainerParams(
        training_collector=collector,
        max_epochs=1,
        epoch_num_steps=steps,
        collection_step_num_env_steps=100,
        update_step_num_gradient_steps_per_sample=0.1,
    )
)
print(f"Trained for {result.train_step} steps")
policy = algorithm.policy.eval()


def act(observation: Any) -> Any:
    return policy.compute_action(observation)


options: Any = {"torque_limits": [0.5], "seeds": 2, "workers": 1}
print(benchmark.run(controllers=[], agents={"Tianshou": act}, **options))
