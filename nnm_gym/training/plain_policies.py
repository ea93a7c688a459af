"""The PPO policies of the model-free baselines. They know nothing of the dynamics."""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from nnm_gym.controllers.learned.agent import MIRROR, SHOULDER_SPEED

# Means up to this multiple of the limit are not penalised, since some samples still fall within it.
_FREE_RANGE = 1.2


class BoundedPolicy(ActorCriticPolicy):
    """Stable-Baselines3's `MlpPolicy`, with a loss that keeps its mean near the action range.

    Far outside the range, all samples are clipped to the same action, so the policy would never
    learn that another action is better. The loss is the squared excess of the mean over
    `_FREE_RANGE`. Its negative is returned in place of the entropy, so `ent_coef` is its weight.
    """

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution = self.get_distribution(obs)
        excess = (distribution.mode().abs() - _FREE_RANGE).relu().square().sum(dim=1)
        return self.predict_values(obs), distribution.log_prob(actions), -excess


class FoldedPolicy(BoundedPolicy):
    """A policy that uses the mirror symmetry by folding one half of the states onto the other.

    When the shoulder moves backward, the networks see the mirror image of the state, and the action
    is negated. So they have about half as much to learn, with no extra forward pass.

    Args:
        fold_below: The shoulder speed below which a state is mirrored, in the units of the scaled
            observation. The action is discontinuous there. If the threshold is zero, the
            discontinuity can hold the pendulum at rest like dry friction.
    """

    def __init__(self, *args: Any, fold_below: float, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        networks: Any = self.mlp_extractor
        networks.policy_net = Folded(networks.policy_net, fold_below, keep_signs=True)
        networks.value_net = Folded(networks.value_net, fold_below, keep_signs=False)
        self.action_net = _Unfolded(self.action_net)


class Folded(nn.Module):
    """Runs a network after mirroring the observations whose shoulder speed is under `below`.

    With `keep_signs`, it also returns −1 for each mirrored observation and +1 for the others.
    """

    def __init__(self, network: nn.Module, below: float, keep_signs: bool) -> None:
        super().__init__()
        self.network, self.below, self._keep_signs = network, below, keep_signs
        self.mirror = nn.Buffer(torch.tensor(MIRROR).float(), persistent=False)

    def forward(self, observations: Tensor) -> Any:
        backward = observations[:, SHOULDER_SPEED, None] < self.below
        hidden = self.network(torch.where(backward, observations * self.mirror, observations))
        return (hidden, 1.0 - 2.0 * backward) if self._keep_signs else hidden


class _Unfolded(nn.Module):
    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, folded: tuple[Tensor, Tensor]) -> Tensor:
        hidden, signs = folded
        return self.layer(hidden) * signs
