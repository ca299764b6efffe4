"""Random numbers in bulk. They are most of the cost of a path."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

# Pieces of this size stay in the fastest caches through all their passes.
_PIECE = 2**15
_LOG_2 = math.log(2)


class Noise:
    """A private stream on `device`.

    On the CPU, NumPy's SFC64 bits and its float32 functions are two to four times as fast as torch's own.
    """

    def __init__(self, seed: int | None, device: torch.device) -> None:
        self.device, self._on_host = device, device.type == "cpu"
        self._bits = np.random.SFC64(seed)
        self.generator = torch.Generator(device)
        self.generator.manual_seed(int(self._bits.random_raw()) >> 1)

    def normal(self, *shape: int) -> Tensor:
        """In float32. On the CPU by Box and Muller's method, as far out as 6.7."""
        if not self._on_host:
            return torch.randn(shape, generator=self.generator, dtype=torch.float32, device=self.device)
        pairs = np.empty((math.prod(shape) + 1) // 2 * 2, np.float32)
        for start in range(0, len(pairs), 2 * _PIECE):
            first, second = pairs[start : start + 2 * _PIECE].reshape(2, -1)
            radius = self._log2_uniform(np.empty_like(first))
            radius *= -2 * _LOG_2
            np.sqrt(radius, out=radius)
            second[:] = self._words(len(second), np.int16)
            second *= math.pi / 2**15
            np.multiply(np.sin(second, out=first), radius, out=first)
            np.multiply(np.cos(second, out=second), radius, out=second)
        return torch.from_numpy(pairs[: math.prod(shape)].reshape(shape))

    def whole(self, *shape: int) -> Tensor:
        """Evenly spread over 0 to 2³¹ − 1."""
        if not self._on_host:
            return torch.empty(shape, dtype=torch.int32, device=self.device).random_(generator=self.generator)
        return torch.from_numpy(self._words(math.prod(shape), np.int32)).bitwise_and_(2**31 - 1).view(shape)

    def log2_uniform(self, *shape: int) -> Tensor:
        """A standard exponential over −log 2, in float32, as far out as −31."""
        if not self._on_host:
            return self.whole(*shape).float().add_(0.5).mul_(2.0**-31).log2_()
        values = np.empty(math.prod(shape), np.float32)
        for start in range(0, len(values), _PIECE):
            self._log2_uniform(values[start : start + _PIECE])
        return torch.from_numpy(values.reshape(shape))

    def _log2_uniform(self, out: np.ndarray) -> np.ndarray:
        out[:] = self._words(len(out), np.uint32)
        out += 0.5
        out *= 2.0**-32
        return np.log2(out, out=out)

    def _words(self, n: int, dtype: type) -> np.ndarray:
        return self._bits.random_raw(n * np.dtype(dtype).itemsize // 8 + 1).view(dtype)[:n]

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
            draws *= self.log2_uniform(*draws.shape).mul_((small / shapes).float()).exp2_()
        return draws

    def _gamma_trial(self, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        z = self.normal(*centre.shape)
        root = (z * spread).add_(1).clamp_(min=1e-10)
        cube = root**3
        log_odds = root.log_().mul_(3).add_(1 - cube).mul_(centre).addcmul_(z, z, value=0.5)
        return cube.mul_(centre), self.log2_uniform(*centre.shape).mul_(_LOG_2) > log_odds
