"""Clone `nnm-mode2` from a Minari dataset by regression, and benchmark the clone.

    nnm-gym collect nnm-mode2 --episodes 200 --time-limit 10 --action-noise 0.2 --dataset nnm-v0
    python examples/clone_from_dataset.py nnm-v0

The mode is unstable, so the clone must learn how to return to it. The action noise puts such
corrections into the dataset.
"""

import sys
from typing import Any

import minari
import numpy as np
import torch
from torch import Tensor, nn

from nnm_gym import benchmark

MIRROR = torch.tensor([1.0, -1, 1, -1, -1, -1])  # the sign of each observation under x → −x

dataset = minari.load_dataset(sys.argv[1])
updates = int(sys.argv[2]) if len(sys.argv) > 2 else 20_000
inputs = torch.tensor(np.vstack([episode.observations[:-1] for episode in dataset])).float()
targets = torch.tensor(np.vstack([episode.actions for episode in dataset]))
scale = inputs.std(dim=0)

torch.manual_seed(0)
torch.set_num_threads(1)
hidden = [each for width in (6, 128, 128) for each in (nn.Linear(width, 128), nn.SiLU())]
network = nn.Sequential(*hidden, nn.Linear(128, 2))


def act(observations: Tensor) -> Tensor:
    """Use the symmetry π(−x) = −π(x), so the network only sees the elbow turning forward."""
    backward = observations[..., 5:] < 0
    actions = network(torch.where(backward, MIRROR * observations, observations) / scale)
    return torch.where(backward, -actions, actions)


def clone(observation: Any) -> Any:
    return act(torch.tensor(observation).float()).detach().numpy()


optimiser = torch.optim.Adam(network.parameters(), fused=True)
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=updates)
for rows in torch.randint(len(inputs), (updates, 256)):
    loss: Any = nn.functional.smooth_l1_loss(act(inputs[rows]), targets[rows], beta=0.3)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()

limits = [dataset.env_spec.kwargs["torque_limit"]]
agents = {"clone": clone}
print(benchmark.run(controllers=["nnm-mode2"], agents=agents, torque_limits=limits, seeds=10))
