"""SOAP, which fits a small network several times more exactly than Adam does in the same time."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99  # the decay per step of the mean gradient, and of its squares
_REFRESH = 20  # steps between two eigendecompositions, which cost more than a step
_TINY = 1e-12


class Soap(torch.optim.Optimizer):
    """Adam, in the eigenvectors of the covariances of each weight matrix's rows and columns.

    The method is that of Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam", 2024.
    """

    def __init__(self, params: Iterable[Tensor], lr: float) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    gradient = weight.grad.reshape(-1, weight.shape[-1])
                    direction = _direction(gradient, self.state[weight])
                    weight.sub_(direction.view_as(weight), alpha=group["lr"])


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    if not state:
        rows, columns = gradient.shape
        state["count"] = 0
        state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
        state["rows"], state["columns"] = torch.zeros(rows, rows), torch.zeros(columns, columns)
    state["rows"].addmm_(gradient, gradient.T, beta=_MEMORY)
    state["columns"].addmm_(gradient.T, gradient, beta=_MEMORY)
    if state["count"] % _REFRESH == 0:
        state["left"], state["right"] = _axes(state["rows"]), _axes(state["columns"])
    state["count"] += 1
    left, right = state["left"], state["right"]
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    state["square"].lerp_(
        (left.T @ gradient @ right).square(), max(1 - _MEMORY, 1 / state["count"])
    )
    turned = left.T @ state["mean"] @ right / (state["square"].sqrt() + _TINY)
    return left @ turned @ right.T


def _axes(covariance: Tensor) -> Tensor:
    return torch.linalg.eigh(covariance.double()).eigenvectors.float()
