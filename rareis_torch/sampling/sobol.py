"""Standard normal points from a scrambled Sobol sequence."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from rareis_torch.sampling.random import Random

_BITS = 30
# Past this many coordinates Sobol points gain little, and plain normals are three times faster.
_MOST_SOBOL_COORDINATES = 48


class SobolNormals:
    """Randomisations of one scrambled net of `n` points in `dim` coordinates, the most even ones first.

    Each draw has its own digital shift, which makes the draws independent and each point exactly normal.
    """

    def __init__(self, n: int, dim: int, random: Random) -> None:
        self.dim = dim
        with torch.device("cpu"):
            engine = SobolEngine(min(dim, _MOST_SOBOL_COORDINATES), scramble=True, seed=random.seed())
            # The engine rounds its first point to the default dtype; its shift is that point, exactly.
            net = (engine.draw(n, dtype=torch.float64) * 2**_BITS).int()
            net[0] = engine.shift
        self._net = net.to(random.device)

    def draw(self, random: Random) -> Tensor:
        """`(n, dim)`, float32."""
        n, n_sobol = self._net.shape
        bits = self._net ^ random.integers(2**_BITS, n_sobol)
        # Mirrored about 1/2, since float32 is fine near 0 and coarse near 1.
        upper = bits >> (_BITS - 1)
        lower_tail = (bits ^ (upper * (2**_BITS - 1))).float().add_(0.5).mul_(2.0**-_BITS)
        z = torch.special.ndtri(lower_tail).mul_(upper.mul_(-2).add_(1))
        return z if n_sobol == self.dim else torch.cat([z, random.normal(n, self.dim - n_sobol)], 1)
