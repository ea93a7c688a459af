"""Stable-Baselines3 policies that read the swing-up features and respect the mirror symmetry."""

from typing import Any

import torch
from gymnasium.spaces import Space
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.sac.policies import Actor, SACPolicy
from torch import Tensor, nn

from nnm_gym.controllers.features import Features
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import as_torque_limit


class SwingUpFeatures(BaseFeaturesExtractor):
    """Turns observations into `Features` inside the policy, so that it runs on the plain env.

    Args:
        torque_limit: the env's.
        pendulum: the env's, if it is not the paper's.
    """

    def __init__(self, space: Space[Any], torque_limit: Any, pendulum: PendulumLike = None) -> None:
        super().__init__(space, len(Features.MIRROR))
        self._features = Features(as_pendulum(pendulum), as_torque_limit(torque_limit))

    def forward(self, observations: Tensor) -> Tensor:
        features = self._features(observations.detach().cpu().numpy())
        return torch.as_tensor(features, dtype=torch.float32, device=observations.device)


class Mirrored(nn.Module):
    """A network's odd and even parts under the mirror."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.signs = nn.Buffer(torch.tensor(Features.MIRROR).float(), persistent=False)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        direct, mirrored = self.network(torch.cat([features, features * self.signs])).chunk(2)
        return (direct - mirrored) / 2, (direct + mirrored) / 2


class Head(nn.Module):
    """An output layer on the odd part of a `Mirrored` network, or on the even part."""

    def __init__(self, layer: nn.Module, odd: bool) -> None:
        super().__init__()
        self.layer, self._part = layer, 0 if odd else 1
        if odd:
            layer.register_parameter("bias", None)

    def forward(self, parts: tuple[Tensor, Tensor]) -> Tensor:
        return self.layer(parts[self._part])


class SymmetricPPOPolicy(ActorCriticPolicy):
    """For PPO or A2C: π(−x) = −π(x), so the torque upright at rest is exactly zero.

    It needs `policy_kwargs={"features_extractor_kwargs": {"torque_limit": ...}}`.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "features_extractor_class": SwingUpFeatures})

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.mlp_extractor.policy_net = Mirrored(self.mlp_extractor.policy_net)  # type: ignore[assignment]
        self.action_net = Head(self.action_net, odd=True)
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)


class SymmetricSACPolicy(SACPolicy):
    """The same for SAC. The noise, unlike the mean, is equal in a state and its mirror image."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "features_extractor_class": SwingUpFeatures})

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Actor:
        actor: Any = super().make_actor(features_extractor)
        actor.latent_pi = Mirrored(actor.latent_pi)
        actor.mu, actor.log_std = Head(actor.mu, odd=True), Head(actor.log_std, odd=False)
        return actor
