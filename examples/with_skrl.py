"""Run skrl's PPO on the native vector env, and score it. It is not tuned.

pip install skrl torch
python examples/with_skrl.py [STEPS]
"""

import sys
from typing import Any

import gymnasium as gym
import torch
from skrl.agents.torch.ppo import PPO
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.trainers.torch import SequentialTrainer
from skrl.utils.model_instantiators.torch import deterministic_model, gaussian_model

from nnm_gym import ENV_ID, benchmark

ROLLOUT = 16
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000

env = wrap_env(gym.make_vec(ENV_ID, 64, backend="numba", stagger=True, autoreset_mode="SameStep"))
spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
network = [{"name": "net", "input": "OBSERVATIONS", "layers": [64, 64], "activations": "relu"}]
models = {
    "policy": gaussian_model(**spaces, network=network, output="ACTIONS"),
    "value": deterministic_model(**spaces, network=network, output="ONE"),
}
cfg = {"rollouts": ROLLOUT, "experiment": {"write_interval": 0, "checkpoint_interval": 0}}
memory = RandomMemory(memory_size=ROLLOUT, num_envs=env.num_envs)
agent = PPO(models=models, memory=memory, cfg=cfg, **spaces)
rounds = max(steps // env.num_envs, ROLLOUT)
SequentialTrainer(env=env, agents=agent, cfg={"timesteps": rounds}).train()
print(f"Trained for {rounds * env.num_envs} steps")
policy = models["policy"].cpu()


def act(observation: Any) -> Any:
    inputs = {"observations": torch.tensor(observation).float()[None]}
    return policy.act(inputs)[1]["mean_actions"][0]


options: Any = {"torque_limits": [0.5], "seeds": 2, "workers": 1}
print(benchmark.run(controllers=[], agents={"skrl": act}, **options))
