"""Random numbers in bulk. They are most of the cost of a path."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


class Noise:
    """A private stream on `device`."""

    def __init__(self, seed: int | None, device: torch.device) -> None:
        self.device = device
        self._bits = np.random.SFC64(seed)
        self.generator = torch.Generator(device)
        self.generator.manual_seed(int(self._bits.random_raw()) >> 1)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float32, device=self.device)

    def whole(self, *shape: int) -> Tensor:
        """Evenly spread over 0 to 2³¹ − 1. On the CPU, SFC64 gives them three times as fast as torch."""
        if self.device.type != "cpu":
            return torch.empty(shape, dtype=torch.int32, device=self.device).random_(generator=self.generator)
        n = int(np.prod(shape))
        words = torch.from_numpy(self._bits.random_raw((n + 1) // 2).view(np.int32))
        return words[:n].bitwise_and_(2**31 - 1).view(shape)

    def log_uniform(self, *shape: int) -> Tensor:
        """Minus a standard exponential, in float32, as far out as 22."""
        return self.whole(*shape).float().add_(0.5).mul_(2.0**-31).log_()

    def exact_uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.device)

    def gamma(self, shapes: Tensor, *size: int) -> Tensor:
        """`(*size, c)` for `shapes` `(c,)`, by the method of Marsaglia and Tsang."""
        small = shapes < 1
        centre = (shapes + small - 1 / 3).float()
        draws, refused = self._gamma_trial(centre.expand(*size, -1), (9 * centre).rsqrt())
        flat, again = draws.view(-1), refused.view(-1).nonzero()[:, 0]
        while len(again):
            left = centre[again % len(centre)]
            flat[again], refused = self._gamma_trial(left, (9 * left).rsqrt())
            again = again[refused]
        if small.any():
            draws *= self.log_uniform(*draws.shape).mul_((small / shapes).float()).exp_()
        return draws

    def _gamma_trial(self, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        z = self.normal(*centre.shape)
        root = (z * spread).add_(1).clamp_(min=1e-10)
        cube = root**3
        log_odds = root.log_().mul_(3).add_(1 - cube).mul_(centre).addcmul_(z, z, value=0.5)
        return cube.mul_(centre), self.log_uniform(*centre.shape) > log_odds
