"""Clone `nnm-mode2` from a Minari dataset by regression, and benchmark the clone.

nnm-gym collect nnm-mode2 --episodes 200 --time-limit 10 --action-noise 0.1 --dataset nnm-v0
python examples/clone_from_dataset.py nnm-v0
"""

import sys
from typing import Any

import minari
import numpy as np
import torch
from torch import nn

from nnm_gym import benchmark

dataset = minari.load_dataset(sys.argv[1])
updates = int(sys.argv[2]) if len(sys.argv) > 2 else 20_000
inputs = torch.tensor(np.vstack([episode.observations[:-1] for episode in dataset])).float()
targets = torch.tensor(np.vstack([episode.actions for episode in dataset]))
spread = inputs.std(dim=0)

torch.manual_seed(0)
network = nn.Sequential(
    nn.Linear(6, 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU(), nn.Linear(128, 2)
)
optimiser = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=updates)
for rows in torch.randint(len(inputs), (updates, 256)):
    loss: Any = nn.functional.smooth_l1_loss(
        network(inputs[rows] / spread), targets[rows], beta=0.1
    )
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()


def clone(observation: Any) -> Any:
    return network(torch.tensor(observation).float() / spread).detach().numpy()


limit = dataset.env_spec.kwargs["torque_limit"]
print(
    benchmark.run(
        controllers=["nnm-mode2"], agents={"clone": clone}, torque_limits=[limit], seeds=10
    )
)
