"""A proposal for a tail of many regions: unit normals about many means, beside a fitted `Mixture`.

A first passage has a region for each instant, far more than a few fitted components can cover. Each such
region is nearly a half-space, and a unit normal about its nearest point covers it in any dimension.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rareis_torch._utils.chunks import in_chunks, rows_per_chunk
from rareis_torch._utils.random import Random
from rareis_torch.likelihood_ratio.density_ratios import mixture_log_ratio
from rareis_torch.sampling.metropolis import Particles
from rareis_torch.sampling.mixture import Mixture, MixturePool


@dataclass(frozen=True)
class ShiftedMixture:
    """The unit normals about `means` `(k, dim)` have equal parts of `share`, and `fitted` has the rest."""

    fitted: Mixture
    means: Tensor
    share: float

    def log_ratio(self, z: Tensor) -> Tensor:
        """The log density `(n,)` over the standard normal's."""
        return self.mixed(self.fitted.log_ratio(z), self.shifted_log_ratio(z), self.share)

    def shifted_log_ratio(self, z: Tensor) -> Tensor:
        """The same for the unit normals alone."""
        log_share = -0.5 * self.means.square().sum(1) - math.log(len(self.means))
        n_rows = rows_per_chunk(len(self.means), 2**17)
        return in_chunks(lambda chunk: mixture_log_ratio(self.means @ chunk.T, log_share), n_rows, z)

    @staticmethod
    def mixed(fitted: Tensor, shifted: Tensor, share: float) -> Tensor:
        return mixture_log_ratio(torch.stack([fitted, shifted]), fitted.new_tensor([1 - share, share]).log())

    def pool(self, n: int, random: Random) -> ShiftedPool:
        return ShiftedPool(self, n, random)


class ShiftedPool:
    """Independent draws of `n` weighted points from `mixture`."""

    def __init__(self, mixture: ShiftedMixture, n: int, random: Random) -> None:
        self.mixture, self.n = mixture, n
        self._n_shifted = round(n * mixture.share)
        self._fitted = MixturePool(mixture.fitted, n - self._n_shifted, random)

    def draw(self, random: Random) -> Particles:
        z = self.points(random)
        return Particles(z, self.log_ratio(z).double().neg_().exp_() / self.n)

    def log_ratio(self, z: Tensor) -> Tensor:
        shifted = self.mixture.shifted_log_ratio(z)
        return self.mixture.mixed(self._fitted.log_ratio(z), shifted, self._n_shifted / self.n)

    def points(self, random: Random) -> Tensor:
        means = self.mixture.means
        chosen = random.resample(means.new_ones(len(means)), self._n_shifted)
        shifted = random.normal(self._n_shifted, means.shape[1]).add_(means[chosen])
        return torch.cat([self._fitted.points(random), shifted])


class JointPool:
    """The draws of several pools together, weighted against their mixture (the balance heuristic)."""

    def __init__(self, pools: list[MixturePool | ShiftedPool]) -> None:
        self._pools, self.n = pools, sum(pool.n for pool in pools)

    def draw(self, random: Random) -> Particles:
        z = torch.cat([pool.points(random) for pool in self._pools])
        log_counts = z.new_tensor([pool.n for pool in self._pools]).log()
        log_ratio = mixture_log_ratio(torch.stack([pool.log_ratio(z) for pool in self._pools]), log_counts)
        return Particles(z, log_ratio.double().neg_().exp_())
