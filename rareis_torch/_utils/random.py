"""A private stream of random numbers on one device, which leaves the global generators alone."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


class Random:
    """The stream named by `key`: equal keys give equal numbers, and different keys independent ones."""

    def __init__(self, device: torch.device, *key: int) -> None:
        self.device = device
        self.host = np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=key[1:]))
        self._generator = torch.Generator("cpu" if device.type == "meta" else device)
        self._generator.manual_seed(self.seed())

    def seed(self) -> int:
        """A fresh seed for code that has its own generator."""
        return int(self.host.integers(2**63))

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float32, device=self.device)

    def uniform(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=dtype, device=self.device)

    def open_uniform(self, *shape: int) -> Tensor:
        """In float64, and never 0 or 1."""
        return self.uniform(*shape, dtype=torch.float64).clamp_(min=2.0**-53)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.randint(high, shape, generator=self._generator, dtype=torch.int32, device=self.device)

    def resample(self, weight: Tensor, n: int) -> Tensor:
        """Indices `(n,)` drawn systematically in proportion to `weight` `(m,)`."""
        running = weight.double().cumsum(0)
        ticks = (torch.arange(n, device=self.device) + self.uniform(1, dtype=torch.float64)) * (
            running[-1] / n
        )
        return torch.searchsorted(running, ticks, right=True).clamp_(max=len(weight) - 1)

    def distinct(self, log_weight: Tensor, n: int) -> Tensor:
        """Indices `(n,)` drawn without replacement, by the Gumbel trick."""
        noise = self.uniform(len(log_weight)).clamp_(min=1e-20).log_().neg_().log_()
        return (log_weight - noise).topk(n).indices
