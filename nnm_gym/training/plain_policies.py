"""The PPO policies of the model-free baselines. They know nothing of the dynamics."""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from nnm_gym.controllers.parts.agent import MIRROR, SHOULDER_SPEED

_FREE_RANGE = 1.2  # a mean beyond the limit by this much still has samples within it


class BoundedPolicy(ActorCriticPolicy):
    """Stable-Baselines3's `MlpPolicy`, with a loss that keeps its means near the actions' range.

    In place of the entropy it reports minus the square of how far the means lie outside the range
    of the actions, which `ent_coef` then weighs. Far outside, all samples are clipped alike, and
    the policy would never learn that another action is better.
    """

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution = self.get_distribution(obs)
        excess = (distribution.mode().abs() - _FREE_RANGE).relu().square().sum(dim=1)
        return self.predict_values(obs), distribution.log_prob(actions), -excess


class FoldedPolicy(BoundedPolicy):
    """Where the shoulder moves backward, the networks see the state's mirror image, and the action
    is mirrored back. So they have about half as much to learn, at no cost in time.

    Args:
        fold_below: the shoulder's speed below which a state is mirrored, as the policy sees it. The
            action jumps there. At zero, that jump can hold the pendulum at rest like dry friction.
    """

    def __init__(self, *args: Any, fold_below: float, **kwargs: Any) -> None:
        self._fold_below = fold_below
        super().__init__(*args, **kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"fold_below": self._fold_below}

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        networks: Any = self.mlp_extractor
        networks.policy_net = Folded(networks.policy_net, self._fold_below, keep_signs=True)
        networks.value_net = Folded(networks.value_net, self._fold_below, keep_signs=False)
        self.action_net = _Unfolded(self.action_net)


class Folded(nn.Module):
    """A network on mirrored observations. With `keep_signs` it also tells which were mirrored."""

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
