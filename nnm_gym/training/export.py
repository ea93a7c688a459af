"""Converts a network trained by `nnm-gym train` to an `Agent`, which holds only NumPy arrays."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from nnm_gym.controllers.parts.agent import RAW, SHOULDER_SPEED, Agent
from nnm_gym.envs.task import Task
from nnm_gym.physics.stored import Stored
from nnm_gym.training.plain_policies import Folded
from nnm_gym.training.policies import Mirrored


def export_policy(model: Any, task: Task, provenance: Mapping[str, Any]) -> Agent:
    """Return the model's deterministic policy as an `Agent`, with `provenance` in its settings."""
    policy = model.policy
    if isinstance(model, SAC):
        extractor, body, head = (
            policy.actor.features_extractor,
            policy.actor.latent_pi,
            policy.actor.mu,
        )
    else:
        extractor, body, head = (
            policy.features_extractor,
            policy.mlp_extractor.policy_net,
            policy.action_net,
        )
    mirrored = isinstance(body, Mirrored)
    settings = {
        **provenance,
        "features": extractor.features.NAME if mirrored else RAW,
        "mirrored": mirrored,
        "activation": policy.activation_fn.__name__.lower(),
        "output": "tanh" if isinstance(model, SAC) else "clip",
    }
    if not task.rig.is_exact:
        settings["history"] = model.observation_space.shape[0] // 6
    if (normaliser := model.get_vec_normalize_env()) is not None:
        if isinstance(body, Folded):
            unit = np.sqrt(normaliser.obs_rms.var[SHOULDER_SPEED] + normaliser.epsilon)
            body, settings["fold_below"] = body.network, float(body.below * unit)
        body = _on_raw_observations(body, normaliser)
    return export((body, head), task, settings)


def _on_raw_observations(body: nn.Sequential, normaliser: VecNormalize) -> nn.Module:
    """Return a copy of `body` with the observation normalisation folded into its first layer."""
    statistics: Any = normaliser.obs_rms
    body = copy.deepcopy(body).double()
    first: Any = body[0]
    first.weight.data /= torch.from_numpy(np.sqrt(statistics.var + normaliser.epsilon))
    first.bias.data -= first.weight.data @ torch.from_numpy(statistics.mean)
    return body


def export(parts: Iterable[nn.Module], task: Task, settings: Mapping[str, Any]) -> Agent:
    """Return an `Agent` made of the linear layers of `parts`, in order.

    `settings` describe the rest of the network, such as its features and activation function.
    """
    layers = [each for part in parts for each in part.modules() if isinstance(each, nn.Linear)]
    parameters = []
    for layer in layers:
        bias = np.zeros(layer.out_features) if layer.bias is None else layer.bias.detach().numpy()
        parameters += [layer.weight.detach().numpy().T.ravel(), bias]
    widths = [layers[0].in_features, *(layer.out_features for layer in layers)]
    arrays: Any = {
        "torque_limit": np.array(task.torque_limit),
        "parameters": np.concatenate(parameters).astype(np.float32),
    }
    return Agent(Stored(task.pendulum, {**settings, "widths": widths}, arrays))
