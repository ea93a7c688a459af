"""Stable-Baselines3 policies that use the swing-up features and the pendulum's mirror symmetry.

The mirror image of a state x is −x. V is the value of a state, and π the deterministic policy.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Space
from stable_baselines3.common.policies import ActorCriticPolicy, ContinuousCritic
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.sac.policies import Actor, SACPolicy
from torch import Tensor, nn

from nnm_gym.controllers.learned.agent import prior_logit
from nnm_gym.controllers.learned.features import FEATURES, Features, MomentumFeatures
from nnm_gym.controllers.learned.fvi import LookAhead
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import as_torque_limit
from nnm_gym.support.checks import Array, one_of

# The reward for coming to rest upright. SAC's entropy bonus is sized for the actor's objective,
# ln V. The reward is this large so that the bonus is negligible in the critics' targets.
GOAL_REWARD = 1e4
_MIN_VALUE = 1e-6  # values are clipped from below at this fraction of GOAL_REWARD
_REST_BONUS = 0.2  # the most that being at rest adds to ln V
# Where √(E / E_max) exceeds 1 by more than the margin, the time that braking would take is
# subtracted from ln V, in discount horizons and with this weight.
_ENERGY_MARGIN, _BRAKING_WEIGHT = 0.03, 2.0
_EPSILON = 1e-3  # the critic's finite-difference step, as a fraction of the torque limit


class SwingUpFeatures(BaseFeaturesExtractor):
    """Computes the features inside the policy, which can therefore run on the unwrapped env."""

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
    """Returns the odd and the even part of a network's output under the mirror symmetry.

    `signs` holds the factor, +1 or −1, by which mirroring the state multiplies each input.
    """

    def __init__(self, network: nn.Module, signs: Array) -> None:
        super().__init__()
        self.network = network
        self.signs = nn.Buffer(torch.tensor(signs).float(), persistent=False)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        direct, mirrored = self.network(torch.cat([features, features * self.signs])).chunk(2)
        return (direct - mirrored) / 2, (direct + mirrored) / 2


class Even(Mirrored):
    """Returns only the even part of a network's output."""

    def forward(self, features: Tensor) -> Tensor:  # type: ignore[override]
        return torch.lerp(self.network(features), self.network(features * self.signs), 0.5)


def even_network(
    signs: Array, widths: Sequence[int], activation: type[nn.Module], *, head: bool = True
) -> nn.Sequential:
    """Return a network with f(−x) = f(x). Only its first layer is evaluated on both x and −x.

    With `head`, the network ends in a linear layer with one output.
    """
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
    """A policy for PPO or A2C that has the pendulum's mirror symmetry.

    Its mean action obeys π(−x) = −π(x), so the torque at rest upright is exactly zero.

    It takes the env's own observations, and computes its features from them. For that it needs
    the env's torque limit in N·m, as in
    `policy_kwargs={"features_extractor_kwargs": {"torque_limit": 0.5}}`. The inner dict may also
    hold the env's `"pendulum"`, and `"features": "swing-up-2"`, which adds the generalised momenta.

    Args:
        *args: The positional arguments of Stable-Baselines3's `ActorCriticPolicy`.
        **kwargs: Its keyword arguments. Any `features_extractor_class` is ignored.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "features_extractor_class": SwingUpFeatures})
        networks: Any = self.mlp_extractor
        features: Any = self.features_extractor.features
        networks.policy_net = Mirrored(networks.policy_net, features.MIRROR)
        widths = [each.out_features for each in networks.value_net if isinstance(each, nn.Linear)]
        if isinstance(features, MomentumFeatures) and widths:
            networks.value_net = even_network(features.MIRROR, widths, nn.SiLU, head=False)
        self.action_net = Head(self.action_net, odd=True)
        options = {"lr": self.optimizer.defaults["lr"], **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)


class SymmetricSACPolicy(SACPolicy):
    """A policy for SAC that has the pendulum's mirror symmetry.

    Its mean action obeys π(−x) = −π(x), so the torque at rest upright is exactly zero. The
    standard deviation is the same in a state and in its mirror image. It needs the same
    `policy_kwargs` as `SymmetricPPOPolicy`.

    Args:
        *args: The positional arguments of Stable-Baselines3's `SACPolicy`.
        **kwargs: Its keyword arguments. Any `features_extractor_class` is ignored.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "features_extractor_class": SwingUpFeatures})

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Actor:
        """Build SAC's actor, with the mirror symmetry."""
        actor: Any = super().make_actor(features_extractor)
        actor.latent_pi = Mirrored(actor.latent_pi, actor.features_extractor.features.MIRROR)
        actor.mu, actor.log_std = Head(actor.mu, odd=True), Head(actor.log_std, odd=False)
        return actor


def relative_values(logits: Tensor) -> Tensor:
    """Return V = GOAL_REWARD·sigmoid(logit), with a gradient that makes errors in V relative.

    The values span orders of magnitude, and the small ones belong to the states from which the
    agent has yet to find the way up. The derivative dV/dlogit is replaced by 1/V, so the gradient
    of the loss (V − target)²/2 with respect to the logit is 1 − target/V.
    """
    values = GOAL_REWARD * logits.detach().sigmoid().clamp(min=_MIN_VALUE)
    return values + (logits - logits.detach()) / values


def actor_objective(logits: Tensor, inputs: Tensor, features: Any) -> Tensor:
    """Return what the actor maximises: ln V of the next state, plus two terms for where V is flat.

    Near upright, V is almost at its maximum, and does not distinguish a steady lean from rest. So
    one term rewards being at rest. With far too much energy, V is almost 0, and does not show that
    braking helps. So the other term penalises excess energy.
    """
    near, fine = inputs[:, features.NEARNESS, None], inputs[:, features.FINE]
    at_rest = (near.square() - fine.square()).prod(dim=1, keepdim=True)
    excess = (inputs[:, features.ROOT_ERROR, None] - _ENERGY_MARGIN).relu()
    braking = excess * features.climb / features.horizon
    return nn.functional.logsigmoid(logits) + _REST_BONUS * at_rest - _BRAKING_WEIGHT * braking


class RelativePPOPolicy(SymmetricPPOPolicy):
    """A `SymmetricPPOPolicy` for the reward of `aids.Arrival`. Its critic is `relative_values`."""

    features_extractor: Any

    def actor_objective(self, obs: Tensor) -> Tensor:
        """Return the actor's objective for actions that lead to the observations `obs`."""
        features = self.features_extractor(obs.float())
        return actor_objective(self._logits(features), features, self.features_extractor.features)

    def _logits(self, features: Tensor) -> Tensor:
        prior = prior_logit(self.features_extractor.features, features)[:, None]
        return self.value_net(self.mlp_extractor.forward_critic(features)) + prior

    def predict_values(self, obs: Any) -> Tensor:
        return relative_values(self._logits(self.features_extractor(obs.float())))

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self.get_distribution(obs)
        actions = distribution.get_actions(deterministic)
        return actions, self.predict_values(obs), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution = self.get_distribution(obs)
        return self.predict_values(obs), distribution.log_prob(actions), distribution.entropy()


class LookAheadSACPolicy(SymmetricSACPolicy):
    """A `SymmetricSACPolicy` whose critics rate the state that an action leads to.

    The pendulum's model predicts that state, `duration` seconds ahead. A weak action changes the
    value too little for a critic to learn its effect from (state, action) pairs. The critics are
    meant for the reward of `aids.Arrival`, and use `relative_values`.
    """

    def __init__(self, *args: Any, duration: float, **kwargs: Any) -> None:
        self._duration = duration
        super().__init__(*args, **kwargs)

    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> Any:
        extractor = features_extractor or self.make_features_extractor()
        inputs = {"features_extractor": extractor, "features_dim": extractor.features_dim}
        return _OutcomeCritic(self._duration, **self.critic_kwargs | inputs).to(self.device)


class _OutcomeCritic(ContinuousCritic):
    features_extractor: Any

    def __init__(self, duration: float, **options: Any) -> None:
        super().__init__(**options)
        self._look_ahead = LookAhead(self.features_extractor.pendulum, duration)
        for k in range(self.n_critics):
            self.q_networks[k] = even_network(MomentumFeatures.MIRROR, options["net_arch"], nn.SiLU)
            self.add_module(f"qf{k}", self.q_networks[k])

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        extractor, observations = self.features_extractor, obs.cpu().numpy()
        offsets = _EPSILON * np.eye(3, 2, -1)[: 3 if actions.requires_grad else 1]
        torques = (actions.detach().cpu().numpy()[:, None] + offsets) * extractor.torque_limit
        outcomes = extractor.features(self._look_ahead(observations, torques))
        inputs = torch.from_numpy(outcomes[:, 0]).to(actions)
        if actions.requires_grad:
            # The model runs outside PyTorch, so its gradient comes from finite differences.
            jacobian = torch.from_numpy((outcomes[:, 1:] - outcomes[:, :1]) / _EPSILON).to(actions)
            inputs = inputs + ((actions - actions.detach())[:, :, None] * jacobian).sum(dim=1)
        prior = prior_logit(extractor.features, inputs)[:, None]
        logits = [network(inputs) + prior for network in self.q_networks]
        if actions.requires_grad:  # only in the actor's update
            return tuple(actor_objective(each, inputs, extractor.features) for each in logits)
        return tuple(map(relative_values, logits))
