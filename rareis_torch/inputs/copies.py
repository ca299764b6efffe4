"""Independent repeats of one copula, such as for the days of a horizon."""

from __future__ import annotations

import numpy as np
import torch

from rareis_torch.inputs.copulas import Copula
from rareis_torch.inputs.curves import TensorFn


class IndependentCopies(Copula):
    """The inputs and the normals come copy by copy."""

    def __init__(self, copula: Copula, n_copies: int) -> None:
        self.copula, self.n_copies = copula, n_copies
        self.size, self.dim = n_copies * copula.size, n_copies * copula.dim

    def __repr__(self) -> str:
        return f"{self.n_copies} independent copies of {self.copula}"

    def scores(self, z: np.ndarray) -> np.ndarray:
        return self.copula.scores(z.reshape(-1, self.copula.dim)).reshape(-1, self.size)

    def on_device(self, device: torch.device) -> TensorFn:
        scores = self.copula.on_device(device)
        return lambda z: scores(z.reshape(-1, self.copula.dim)).reshape(-1, self.size)

    def to_normal(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.copula.to_normal(scores.reshape(-1, self.copula.size), rng).reshape(-1, self.dim)

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        return self.copula.log_density(scores.reshape(-1, self.copula.size)).reshape(-1, self.n_copies).sum(1)
