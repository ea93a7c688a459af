"""Run TorchRL's DDPG on the env, and score it. Nothing here is tuned.

pip install torchrl
python examples/with_torchrl.py [STEPS]
"""

import sys
from typing import Any

import gymnasium as gym
import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictSequential
from torchrl import data, envs, modules, objectives
from torchrl.collectors import Collector

from nnm_gym import ENV_ID, benchmark

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000

env = envs.TransformedEnv(envs.GymWrapper(gym.make(ENV_ID)), envs.DoubleToFloat())
actor = modules.Actor(modules.MLP(6, 2, num_cells=[64, 64], activate_last_layer=True))
critic = modules.ValueOperator(modules.MLP(8, 1, num_cells=[64, 64]), ["observation", "action"])
explorer = TensorDictSequential(actor, modules.AdditiveGaussianModule(env.action_spec))
losses = objectives.DDPGLoss(actor, critic)
targets = objectives.SoftUpdate(losses, tau=0.01)
optimiser = torch.optim.Adam(losses.parameters())
buffer = data.ReplayBuffer(storage=data.LazyTensorStorage(steps), batch_size=128)

for batch in Collector(env, explorer, frames_per_batch=10, total_frames=steps):
    buffer.extend(batch)
    terms = losses(buffer.sample())
    optimiser.zero_grad()
    (terms["loss_actor"] + terms["loss_value"]).backward()
    optimiser.step()
    targets.step()
print(f"Trained for {len(buffer)} steps")


def act(observation: Any) -> Any:
    with envs.set_exploration_type(envs.ExplorationType.DETERMINISTIC):
        return actor(TensorDict(observation=torch.tensor(observation).float()))["action"]


options: Any = {"torque_limits": [0.5], "seeds": 2, "workers": 1}
print(benchmark.run(controllers=[], agents={"TorchRL": act}, **options))
