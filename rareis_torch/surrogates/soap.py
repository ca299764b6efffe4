"""The optimiser of Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam", batched."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _SQUARES, _CURVATURE = 0.93, 0.97, 0.95
_STEPS_BETWEEN_BASES = 10
_LARGEST_ROTATED_SIDE = 256


class Soap(torch.optim.Optimizer):
    """Adam in the eigenbasis of each matrix's gradients. Parameters are `(members, rows, columns)`.

    On small full-batch regressions it ends several times closer than Adam does in the same time.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {"lr": 0.1})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        group = self.param_groups[0]
        for parameter in group["params"]:
            gradient, state = parameter.grad, self.state[parameter]
            if not state:
                state.update(steps=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            state["steps"] += 1
            left, right = _basis(state, "left", gradient), _basis(state, "right", gradient.mT)
            state["mean"].lerp_(gradient, 1 - _MOMENTUM)
            state["square"].lerp_(_between(left, gradient, right).square(), 1 - _SQUARES)
            update = _between(left, state["mean"], right) / state["square"].sqrt().add_(1e-9)
            update = update if left is None else left @ update
            unbiased = (1 - _SQUARES ** state["steps"]) ** 0.5 / (1 - _MOMENTUM ** state["steps"])
            parameter.sub_(update if right is None else update @ right.mT, alpha=group["lr"] * unbiased)


def _basis(state: dict[str, Any], side: str, gradient: Tensor) -> Tensor | None:
    """The eigenvectors of the running mean of gradient gradient', or None to leave this side as it is."""
    if not 1 < gradient.shape[1] <= _LARGEST_ROTATED_SIDE:
        return None
    if side not in state:
        state[side] = gradient @ gradient.mT
    state[side].baddbmm_(gradient, gradient.mT, beta=_CURVATURE, alpha=1 - _CURVATURE)
    if state["steps"] % _STEPS_BETWEEN_BASES == 1:
        # LAPACK can fail on the many zero eigenvalues of idle units. The last basis then stays.
        with suppress(torch.linalg.LinAlgError):
            state[f"{side}_basis"] = torch.linalg.eigh(state[side].double()).eigenvectors.to(gradient.dtype)
    return state.get(f"{side}_basis")


def _between(left: Tensor | None, matrix: Tensor, right: Tensor | None) -> Tensor:
    matrix = matrix if left is None else left.mT @ matrix
    return matrix if right is None else matrix @ right
