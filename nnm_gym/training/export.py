"""The network of a model from `nnm-gym train`, as a plain-array `Agent`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from stable_baselines3 import SAC
from torch import nn

from nnm_gym.controllers.agent import RAW, Agent
from nnm_gym.controllers.features import Features
from nnm_gym.envs.task import Task
from nnm_gym.files import Stored
from nnm_gym.training.policies import Mirrored


def export(model: Any, task: Task, provenance: Mapping[str, Any]) -> Agent:
    """The model's deterministic policy. `provenance` is stored with it."""
    policy = model.policy
    if isinstance(model, SAC):
        body, head, output = policy.actor.latent_pi, policy.actor.mu, "tanh"
    else:
        body, head, output = policy.mlp_extractor.policy_net, policy.action_net, "clip"
    layers = [
        each for part in (body, head) for each in part.modules() if isinstance(each, nn.Linear)
    ]
    parameters = []
    for layer in layers:
        bias = np.zeros(layer.out_features) if layer.bias is None else layer.bias.detach().numpy()
        parameters += [layer.weight.detach().numpy().T.ravel(), bias]

    mirrored = isinstance(body, Mirrored)
    settings = {
        **provenance,
        "features": Features.NAME if mirrored else RAW,
        "mirrored": mirrored,
        "widths": [layers[0].in_features, *(layer.out_features for layer in layers)],
        "activation": policy.activation_fn.__name__.lower(),
        "output": output,
    }
    arrays: Any = {
        "torque_limit": np.array(task.torque_limit),
        "parameters": np.concatenate(parameters).astype(np.float32),
    }
    return Agent(Stored(task.pendulum, settings, arrays))
