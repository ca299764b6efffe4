"""Lines 17 and 18 of the algorithm: draws from the mixture by Metropolis-Hastings, and their weights.

Every draw is the end of a chain of its own. A block's chains start from that block's own weighted pool,
which also gives its own normalising constants. A Metropolis-Hastings step leaves the weighted points a fair
sample of their tilt, so the weights are unbiased however well the chains mix, and the spread of the blocks
holds the error of the constants and any correlation between the chains.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.pivot.mixture import TiltedMixture, sufficient_statistics
from rareis_torch.sampling.metropolis import (
    Chains,
    Particles,
    Score,
    redraw_coordinates,
    scattered_crank_nicolson,
)
from rareis_torch.sampling.mixture import MixturePool
from rareis_torch.sampling.mixture_fit import fit_mixture

Kernel = Callable[[Tensor, float, Random], Tensor]

_PILOT_POINTS = 8192
_FITTED_POINTS = 4096
_TUNING_CHAINS = 512
_TUNING_SWEEPS = 6
_TARGET_ACCEPTANCE = 0.4
# Up to this many inputs, a Sobol pool's constants are far better than its size suggests.
_FEW_INPUTS = 8
_MOST_POOL_VALUES = 2**22


@dataclass(frozen=True)
class Draw:
    """Points `z` `(n, dim)` with their predicted `scaled_loss`, `tilt` and `block`, all `(n,)`.

    Attributes:
        log_weight, tilt_log_weight: `(n,)`; against the mixture, and against the point's own tilt alone.
        constant_error: The relative standard error of the mixture's normalising constant.
    """

    z: Tensor
    scaled_loss: Tensor
    tilt: Tensor
    block: Tensor
    log_weight: Tensor
    tilt_log_weight: Tensor
    acceptance: float
    constant_error: float


class Sampler:
    """Draws from `mixture` under one surrogate's `score`. All tuning ends before the first block is drawn.

    With `kept_above`, the draws that reach that scaled loss are weighed as draws from the mixture conditioned
    on it: the indirect conditional sampling of A.8. The others keep their weights, in case the surrogate
    errs.
    """

    def __init__(
        self,
        score: Score,
        mixture: TiltedMixture,
        particles: Particles,
        kept_above: float | None,
        random: Random,
    ) -> None:
        self.score, self.mixture, self.kept_above, self.dim = score, mixture, kept_above, particles.z.shape[1]
        # The chains' particles are correlated, so the fit to them only serves to draw better ones.
        for correlated in (True, False):
            statistics = self._statistics(particles.z)
            self.mixture = self.mixture.normalised(statistics, particles.weight)
            target = particles.weight * self.mixture.ratio(statistics)
            self.proposal = fit_mixture(particles.z, target, _FITTED_POINTS, random, correlated)
            if correlated:
                particles = MixturePool(self.proposal, _PILOT_POINTS, random).draw(random)
        kernels: list[Kernel] = (
            [scattered_crank_nicolson] if self.dim <= 3 else [scattered_crank_nicolson, redraw_coordinates]
        )
        self._steps = dict.fromkeys(kernels, 0.5)
        self._tune(particles, statistics, random)

    def draw(self, sizes: list[int], n_steps: int, stratified: bool, random: Random) -> Draw:
        """Blocks of these sizes, from chains of `n_steps` steps."""
        kept_above = self.kept_above
        pool = MixturePool(self.proposal, self._pool_size(max(sizes)), random)
        starts, tilts, constants, masses_above = [], [], [], []
        for size in sizes:
            points = pool.draw(random)
            statistics = self._statistics(points.z)
            tilts.append(self._choose_tilts(size, stratified, random))
            rows, constant = self._resample(points.weight, statistics, tilts[-1], random)
            starts.append(points.z[rows])
            constants.append(constant)
            if kept_above is not None:
                masses_above.append(
                    (points.weight * self.mixture.ratio(statistics)) @ (statistics[0] >= kept_above).double()
                )

        tilt, constant = torch.cat(tilts), torch.stack(constants)
        chains = self._chains(torch.cat(starts), tilt)
        kernels = [list(self._steps)[step % len(self._steps)] for step in range(n_steps)]
        acceptance = sum(self._step(chains, kernel, random) for kernel in kernels) / n_steps
        statistics = self._statistics(chains.z)

        counts = torch.tensor(sizes, dtype=torch.long, device=tilt.device)
        block = torch.repeat_interleave(counts)
        mass = constant[block, tilt] / counts[block]
        if kept_above is not None:
            kept = statistics[0] >= kept_above
            drawn = mass.new_zeros(len(sizes)).index_add_(0, block, mass * kept)
            mass = torch.where(kept, mass * (torch.stack(masses_above) / drawn)[block], mass)
        log_mass = (mass / len(sizes)).clamp(min=1e-300).log()
        overall = constant @ self.mixture.share
        return Draw(
            chains.z,
            statistics[0],
            tilt,
            block,
            log_weight=log_mass - self.mixture.ratio(statistics).log(),
            tilt_log_weight=log_mass
            - self.mixture.share[tilt].log()
            - self.mixture.log_ratio(statistics, tilt),
            acceptance=acceptance,
            constant_error=float(overall.std() / overall.mean()) / math.sqrt(len(sizes)),
        )

    def _statistics(self, z: Tensor) -> Tensor:
        return sufficient_statistics(z, self.score(z))

    def _pool_size(self, block_size: int) -> int:
        wanted = min(
            max(block_size * (6 if self.dim <= _FEW_INPUTS else 24), 2048), _MOST_POOL_VALUES / self.dim
        )
        return 2 ** round(math.log2(max(wanted, block_size)))

    def _choose_tilts(self, n: int, stratified: bool, random: Random) -> Tensor:
        """Each chain's tilt `(n,)`, rising: at random as in line 17, or in fixed numbers as in A.5."""
        if stratified:
            return random.resample(self.mixture.share, n)
        ticks = random.uniform(n, dtype=torch.float64).sort().values
        return torch.searchsorted(self.mixture.share.cumsum(0), ticks).clamp_(max=len(self.mixture) - 1)

    def _resample(
        self, weight: Tensor, statistics: Tensor, tilt: Tensor, random: Random
    ) -> tuple[Tensor, Tensor]:
        """Rows `(n,)` of a pool for chains of these rising tilts `(n,)`, and the pool's constants `(k,)`."""
        order = statistics[0].argsort(stable=True)
        statistics, weight = statistics[:, order], weight[order]
        counts = torch.bincount(tilt, minlength=len(self.mixture))
        rank = torch.arange(len(tilt), device=tilt.device) - (counts.cumsum(0) - counts)[tilt]
        # A tilt's chains start at evenly spaced quantiles of its scaled loss.
        position = (rank + random.uniform(len(tilt), dtype=torch.float64)) / counts[tilt]
        rows, constants = [], []
        for tilts in self.mixture.chunks(len(weight)):
            running = self.mixture.ratios(statistics, tilts).mul_(weight).cumsum_(1)
            constants.append(running[:, -1].clone())
            # With its tilt's number added, each distribution function follows on from the last.
            running.div_(constants[-1][:, None]).add_(tilts[:, None])
            ticks = (tilt + position)[(tilt >= tilts[0]) & (tilt <= tilts[-1])]
            rows.append(torch.searchsorted(running.flatten(), ticks) % len(weight))
        return order[torch.cat(rows)], torch.cat(constants)

    def _chains(self, z: Tensor, tilt: Tensor) -> Chains:
        return Chains(lambda points: self.mixture.log_ratio(self._statistics(points), tilt), z)

    def _step(self, chains: Chains, kernel: Kernel, random: Random) -> float:
        """One step of every chain. The kernels keep the standard normal, so the tilt alone accepts."""
        least = chains.scores + random.uniform(len(chains.z), dtype=torch.float64).log()
        return float(chains.step(kernel(chains.z, self._steps[kernel], random), least).double().mean())

    def _tune(self, pilot: Particles, statistics: Tensor, random: Random) -> None:
        tilt = self._choose_tilts(_TUNING_CHAINS, True, random)
        chains = self._chains(pilot.z[self._resample(pilot.weight, statistics, tilt, random)[0]], tilt)
        for kernel in list(self._steps) * _TUNING_SWEEPS:
            surplus = self._step(chains, kernel, random) - _TARGET_ACCEPTANCE
            self._steps[kernel] = min(self._steps[kernel] * math.exp(3 * surplus), 0.9)
