"""Points from a scrambled Sobol sequence: normals in float32, and uniforms in float64."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from rareis_torch._utils.random import Random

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
        net = _next_cells(_engine(dim, random), n)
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


class SobolUniforms:
    """One scrambled sequence in `dim` coordinates, under an independent digital shift for each block.

    Each of a block's `size` points also moves at random by up to 1 / `size`, and is mirrored at the ends.
    Otherwise a jump near the edge of a stratum would err alike in all the blocks, and their spread would
    hide it. The error on a smooth function keeps its order.
    """

    def __init__(self, n_blocks: int, size: int, dim: int, random: Random) -> None:
        self._reach = 1 / size
        self.dim, self._random, self._engine = dim, random, _engine(dim, random)
        self._shifts = random.integers(2**_BITS, n_blocks, 1, self._engine.dimension)

    def draw(self, n: int) -> Tensor:
        """Each block's next `n` points, `(n_blocks, n, dim)`, strictly between 0 and 1."""
        cells = _next_cells(self._engine, n).to(self._shifts.device) ^ self._shifts
        moves = (
            self._random.uniform(*cells.shape, dtype=torch.float64).mul_(2 * self._reach).sub_(self._reach)
        )
        even = cells.double().add_(0.5).mul_(2.0**-_BITS).add_(moves).abs_()
        even = even.minimum(2 - even).clamp_(2.0**-53, 1 - 2.0**-53)
        n_others = self.dim - self._engine.dimension
        return torch.cat([even, self._random.open_uniform(len(even), n, n_others)], 2) if n_others else even


def _engine(dim: int, random: Random) -> SobolEngine:
    with torch.device("cpu"):
        return SobolEngine(min(dim, _MOST_SOBOL_COORDINATES), scramble=True, seed=random.seed())


def _next_cells(engine: SobolEngine, n: int) -> Tensor:
    """The next points `(n, dimension)` as whole numbers of `_BITS` bits."""
    is_first = engine.num_generated == 0
    with torch.device("cpu"):
        cells = (engine.draw(n, dtype=torch.float64) * 2**_BITS).int()
    if is_first:
        # The engine rounds its first point to the default dtype; its shift is that point, exactly.
        cells[0] = engine.shift
    return cells
