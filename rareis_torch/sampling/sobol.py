"""Standard normal points from a scrambled Sobol sequence."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from rareis_torch.sampling.random import Random

_BITS = 30
_KEPT_BITS = 24
# Scrambling takes time for each coordinate, and past this many the points are hardly more even than chance.
_MOST_SOBOL_COORDINATES = 128


class SobolNormals:
    """Randomisations of one scrambled net of `n` points in `dim` coordinates, the most even ones first.

    Each draw has its own digital shift, which makes the draws independent and each point normal.
    """

    def __init__(self, n: int, dim: int, random: Random) -> None:
        self.dim = dim
        with torch.device("cpu"):
            engine = SobolEngine(min(dim, _MOST_SOBOL_COORDINATES), scramble=True, seed=random.seed())
            # The engine rounds its first point to the default dtype; its shift is that point, exactly.
            net = (engine.draw(n, dtype=torch.float64) * 2**_BITS).int()
            net[0] = engine.shift
        self._net = (net >> (_BITS - _KEPT_BITS)).to(random.device)

    def draw(self, random: Random) -> Tensor:
        """`(n, dim)`, float32."""
        n, n_sobol = self._net.shape
        # Midpoints of a grid over (-1, 1) that float32 holds exactly, so that none is an end.
        cell = (self._net ^ random.integers(2**_KEPT_BITS, n_sobol)).float()
        z = (
            cell.sub_(2 ** (_KEPT_BITS - 1))
            .add_(0.5)
            .mul_(2.0 ** (1 - _KEPT_BITS))
            .erfinv_()
            .mul_(math.sqrt(2))
        )
        return z if n_sobol == self.dim else torch.cat([z, random.normal(n, self.dim - n_sobol)], 1)
