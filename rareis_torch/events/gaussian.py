"""Gaussian inputs as an affine map of standard normals, which keeps a convex set convex."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.arrays import Labels
from rareis_torch.events.limits import MOST_INPUTS, check_size
from rareis_torch.inputs import GaussianCopula, Inputs

USE_RISK = (
    "Use rt.Risk(model, rt.Exceedance(threshold)), which takes any function and any inputs, and "
    "rt.WorstCase(risk, radius=...) for its worst case."
)


def mean_and_deviation(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """Each `(d,)`. Inputs that are not jointly Gaussian are refused."""
    check_size(len(inputs), MOST_INPUTS, "inputs", USE_RISK)
    mean, deviation = np.zeros(len(inputs)), np.zeros(len(inputs))
    mean[list(inputs.fixed)] = list(inputs.fixed.values())
    for marginal, members in inputs.groups:
        columns = [inputs.random_columns[j] for j in members]
        if marginal.distribution.normal is None:
            name = inputs.names[columns[0]]
            raise ValueError(f"Convex events need Gaussian inputs, and {name!r} is not normal. {USE_RISK}")
        mean[columns], deviation[columns] = marginal.distribution.normal
    if not isinstance(inputs.copula, GaussianCopula | None):
        raise ValueError(f"Convex events need Gaussian inputs, not a {inputs.copula}. {USE_RISK}")
    return mean, deviation


class GaussianMap:
    """x = `mean` + `factor` z, with `mean` `(d,)` and `factor` `(d, dim)`."""

    def __init__(self, inputs: Inputs, device: torch.device) -> None:
        mean, deviation = mean_and_deviation(inputs)
        self.dim, self.device, self._inputs = inputs.dim, device, inputs
        self.mean, rows = self.tensor(mean), inputs.random_columns
        self.factor = self.mean.new_zeros(len(inputs), inputs.dim)
        if isinstance(inputs.copula, GaussianCopula):
            self.factor[rows] = self.tensor(deviation[rows, None] * inputs.copula.factor)
        else:
            self.factor[rows, list(range(inputs.dim))] = self.tensor(deviation[rows])
        self._is_diagonal = inputs.copula is None and not inputs.fixed
        self._is_standard = self._is_diagonal and not mean.any() and bool((deviation == 1).all())

    def order(self, labels: Labels | None) -> list[int] | slice:
        """The index that puts an event's coordinates, which have these `labels`, in the inputs' order."""
        return self._inputs.column_order("The event", labels) or slice(None)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.device)

    def __call__(self, z: Tensor) -> Tensor:
        """`(n, dim)` to `(n, d)`, always a new tensor, since a user's function may write to its argument."""
        if self._is_standard:
            return z.clone()
        if self._is_diagonal:
            return torch.addcmul(self.mean, z, self.factor.diagonal())
        return torch.addmm(self.mean, z, self.factor.T)
