"""Stable-Baselines3 policies that read the swing-up features and respect the mirror symmetry."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Space
from stable_baselines3.common.policies import ActorCriticPolicy, ContinuousCritic
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.sac.policies import Actor, SACPolicy
from torch import Tensor, nn

from nnm_gym.controllers.parts.agent import prior_logit
from nnm_gym.controllers.parts.features import FEATURES, Features, MomentumFeatures
from nnm_gym.controllers.parts.lookahead import LookAhead
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import as_torque_limit
from nnm_gym.support.checks import Array, one_of

# The reward for arriving. It is so large that SAC's entropy, which is meant for the actor's ln V,
# counts for nothing in the values.
PRIZE = 1e4
_LEAST = 1e-6  # of PRIZE; a smaller value is taken as this
_CALM = 0.2  # the most that being at rest adds to ln V
_LEEWAY, _BRAKING = (
    0.03,
    2.0,
)  # over this share of √E_max too much, the time to brake counts so often
_NUDGE = 1e-3  # of the limit: the change in torque by which a critic finds its inputs' slopes


class SwingUpFeatures(BaseFeaturesExtractor):
    """Turns observations into features inside the policy, so that it runs on the plain env.

    Args:
        torque_limit: the env's.
        pendulum: the env's, if it is not the paper's.
        features: "swing-up-1", or "swing-up-2", which adds the momenta.
    """

    def __init__(
        self,
        space: Space[Any],
        torque_limit: Any,
        pendulum: PendulumLike = None,
        features: str = Features.NAME,
    ) -> None:
        one_of("features", features, FEATURES)
        super().__init__(space, len(FEATURES[features].MIRROR))
        self.pendulum, self.torque_limit = as_pendulum(pendulum), as_torque_limit(torque_limit)
        self.features = FEATURES[features](self.pendulum, self.torque_limit)

    def forward(self, observations: Tensor) -> Tensor:
        features = self.features(observations.detach().cpu().numpy())
        return torch.as_tensor(features, dtype=torch.float32, device=observations.device)


class Mirrored(nn.Module):
    """A network's odd and even parts under the mirror, which gives each input one of `signs`."""

    def __init__(self, network: nn.Module, signs: Array = Features.MIRROR) -> None:
        super().__init__()
        self.network = network
        self.signs = nn.Buffer(torch.tensor(signs).float(), persistent=False)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        direct, mirrored = self.network(torch.cat([features, features * self.signs])).chunk(2)
        return (direct - mirrored) / 2, (direct + mirrored) / 2


class Even(Mirrored):
    """The even part alone."""

    def forward(self, features: Tensor) -> Tensor:  # type: ignore[override]
        return torch.lerp(self.network(features), self.network(features * self.signs), 0.5)


def even_network(
    signs: Array, widths: Sequence[int], activation: type[nn.Module], *, head: bool = True
) -> nn.Sequential:
    """V(−x) = V(x), for which only the first layer is done twice. `head` ends it in a number."""
    first, *others = (
        nn.Sequential(nn.Linear(*each), activation()) for each in pairwise([len(signs), *widths])
    )
    return nn.Sequential(Even(first, signs), *others, *[nn.Linear(widths[-1], 1)] * head)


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
        networks: Any = self.mlp_extractor
        features: Any = self.features_extractor.features
        networks.policy_net = Mirrored(networks.policy_net, features.MIRROR)
        widths = [each.out_features for each in networks.value_net if isinstance(each, nn.Linear)]
        if isinstance(features, MomentumFeatures) and widths:
            networks.value_net = even_network(features.MIRROR, widths, nn.SiLU, head=False)
        self.action_net = Head(self.action_net, odd=True)
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)


class SymmetricSACPolicy(SACPolicy):
    """The same for SAC. The noise, unlike the mean, is equal in a state and its mirror image."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "features_extractor_class": SwingUpFeatures})

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Actor:
        actor: Any = super().make_actor(features_extractor)
        actor.latent_pi = Mirrored(actor.latent_pi, actor.features_extractor.features.MIRROR)
        actor.mu, actor.log_std = Head(actor.mu, odd=True), Head(actor.log_std, odd=False)
        return actor


def relative(logits: Tensor) -> Tensor:
    """V = PRIZE·sigmoid(logit), with a slope that makes a squared error a relative one.

    Values span orders of magnitude, and the small ones are where the way has yet to be found. With
    dV/dlogit taken as 1/V, the slope of (V − target)²/2 is 1 − target/V.
    """
    values = PRIZE * logits.detach().sigmoid().clamp(min=_LEAST)
    return values + (logits - logits.detach()) / values


def appeal(logits: Tensor, inputs: Tensor, features: Any) -> Tensor:
    """What an actor climbs: ln V of an outcome, and two terms for where V is too flat to guide it.

    Upright, V is all but 1, and cannot tell a lean that is held from being at rest. With far too
    much energy it is all but 0, and cannot tell that braking helps.
    """
    near, fine = inputs[:, features.NEARNESS, None], inputs[:, features.FINE]
    calm = (near.square() - fine.square()).prod(dim=1, keepdim=True)
    excess = (
        (inputs[:, features.ROOT_ERROR, None] - _LEEWAY).relu() * features.climb / features.horizon
    )
    return nn.functional.logsigmoid(logits) + _CALM * calm - _BRAKING * excess


class RelativePPOPolicy(SymmetricPPOPolicy):
    """With a critic for `aids.Arrival`: see `relative`."""

    features_extractor: Any

    def appeal(self, obs: Tensor) -> Tensor:
        """How good it is for an action to lead to `obs`."""
        features = self.features_extractor(obs.float())
        return appeal(self._logits(features), features, self.features_extractor.features)

    def _logits(self, features: Tensor) -> Tensor:
        prior = prior_logit(self.features_extractor.features, features)[:, None]
        return self.value_net(self.mlp_extractor.forward_critic(features)) + prior

    def predict_values(self, obs: Any) -> Tensor:
        return relative(self._logits(self.features_extractor(obs.float())))

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._both(obs)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution, values = self._both(obs)
        return values, distribution.log_prob(actions), distribution.entropy()

    def _both(self, obs: Tensor) -> tuple[Any, Tensor]:
        features = self.features_extractor(obs.float())
        distribution = self._get_action_dist_from_latent(self.mlp_extractor.forward_actor(features))
        return distribution, relative(self._logits(features))


class LookAheadSACPolicy(SymmetricSACPolicy):
    """That, with critics that judge an action by where the model says it leads in `duration` s.

    A weak action changes the value too little for a critic to learn it from (state, action).
    Its values are those of `aids.Arrival`: see `relative`.
    """

    def __init__(self, *args: Any, duration: float, **kwargs: Any) -> None:
        self._duration = duration
        super().__init__(*args, **kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"duration": self._duration}

    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> Any:
        options = self._update_features_extractor(self.critic_kwargs, features_extractor)
        return _OutcomeCritic(self._duration, **options).to(self.device)


class _OutcomeCritic(ContinuousCritic):
    features_extractor: Any

    def __init__(self, duration: float, **options: Any) -> None:
        super().__init__(**options)
        self._look = LookAhead(self.features_extractor.pendulum, duration)
        for k in range(self.n_critics):
            self.q_networks[k] = even_network(MomentumFeatures.MIRROR, options["net_arch"], nn.SiLU)
            self.add_module(f"qf{k}", self.q_networks[k])

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        reader, observations = self.features_extractor, obs.cpu().numpy()
        nudges = _NUDGE * np.eye(3, 2, -1)[: 3 if actions.requires_grad else 1]
        torques = (actions.detach().cpu().numpy()[:, None] + nudges) * reader.torque_limit
        outcomes = reader.features(self._look(observations, torques))
        inputs = torch.from_numpy(outcomes[:, 0]).to(actions)
        if actions.requires_grad:  # the model is outside PyTorch, so its slopes are added by hand
            slopes = torch.from_numpy((outcomes[:, 1:] - outcomes[:, :1]) / _NUDGE).to(actions)
            inputs = inputs + ((actions - actions.detach())[:, :, None] * slopes).sum(dim=1)
        prior = prior_logit(reader.features, inputs)[:, None]
        logits = [network(inputs) + prior for network in self.q_networks]
        if actions.requires_grad:  # the actor is learning
            return tuple(appeal(each, inputs, reader.features) for each in logits)
        return tuple(map(relative, logits))
