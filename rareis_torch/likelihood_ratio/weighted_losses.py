"""The weighted empirical distribution of a sample's losses, pooled over its batches."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from rareis_torch.likelihood_ratio.intervals import RULE_OF_THREE
from rareis_torch.sample import Sample, joined


@dataclass(frozen=True)
class WeightedLosses:
    """The loss's estimated distribution, as weighted points with the largest loss first.

    Block b of every batch forms one pooled block, so the pooled blocks stay alike and uncorrelated however
    the batches differ.

    Attributes:
        loss: The losses `(n,)`, as a NumPy array.
        log_weight: Their log weights `(n,)`. `weight` gives the weights, whose sum with any f(loss) is
            unbiased for its mean.
        block: Each point's block `(n,)`, that is, its independent replicate.
        n_blocks: The number of blocks.
        perturbation: For a stratified sample without independent blocks, the signed share `(n,)` by which
            balanced repeated replication moves each weight. The points of one block move together.
    """

    loss: np.ndarray
    log_weight: np.ndarray
    block: np.ndarray
    n_blocks: int
    perturbation: np.ndarray | None = None

    @classmethod
    def of(cls, sample: Sample) -> WeightedLosses:
        return cls.with_rows(sample)[0]

    @classmethod
    def with_rows(cls, sample: Sample) -> tuple[WeightedLosses, np.ndarray]:
        """Also each point's row `(n,)` in `sample.weighted()`."""
        sample = sample.weighted()
        loss = sample.loss.numpy()
        block = joined(batch.block for batch in sample.batches).numpy()
        perturbation = (
            None
            if sample.has_independent_blocks
            else joined(batch.perturbation for batch in sample.batches).numpy()
        )
        order = np.argsort(-loss, kind="stable")
        return cls(loss, pooled_log_weight(sample), block, sample.n_blocks, perturbation).rows(order), order

    @classmethod
    def of_distribution(cls, loss: np.ndarray, weight: np.ndarray) -> WeightedLosses:
        """A known distribution with the probabilities `weight` `(n,)` on the losses `(n,)`, in any order."""
        order = np.flatnonzero(weight > 0)
        order = order[np.argsort(-loss[order])]
        return cls(loss[order], np.log(weight[order]), np.ones_like(order), 2, np.zeros(len(order)))

    def __len__(self) -> int:
        return len(self.loss)

    @property
    def weight(self) -> np.ndarray:
        return np.exp(self.log_weight)

    def head(self, n: int) -> WeightedLosses:
        return self.rows(slice(n))

    def rows(self, chosen: np.ndarray | slice) -> WeightedLosses:
        return replace(self, **{name: column[chosen] for name, column in self._columns().items()})  # type: ignore[arg-type]

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def with_mass_at(self, loss: float, mass: float) -> WeightedLosses:
        """The same with one more point of this loss and weight."""
        at, point = int((self.loss > loss).sum()), {"loss": loss, "log_weight": math.log(mass)}
        columns = {name: np.insert(own, at, point.get(name, 0)) for name, own in self._columns().items()}
        return replace(self, **columns)  # type: ignore[arg-type]

    def edge(self, tail: float) -> float:
        """The loss at which the weights, added from the largest loss down, reach the probability `tail`."""
        return float(self.loss[min(int(np.searchsorted(np.cumsum(self.weight), tail)), len(self) - 1)])

    def reach(self, tail: float) -> float:
        """How far down the weights must be added until every replicate has passed the probability `tail`."""
        if self.perturbation is not None:
            return float(
                np.interp(
                    tail, np.cumsum(self.weight * (1 - np.abs(self.perturbation))), np.cumsum(self.weight)
                )
            )
        return tail / (1 - 1 / math.sqrt(max(self.n_blocks - 1, 2)))

    def unsampled_mass_bound(self) -> float:
        """A bound on the probability of what no call met: the rule of three, where sampling was thinnest."""
        return min(RULE_OF_THREE * math.exp(self.log_weight.max()), 1.0)

    def block_deviations(self, terms: np.ndarray) -> np.ndarray:
        """The deviations `(n_blocks,)` of the sum of `terms` `(n,)`, as `ErrorBar.of` takes them."""
        if self.perturbation is not None:
            return linalg.hadamard(self.n_blocks) @ np.bincount(
                self.block, terms * self.perturbation, self.n_blocks
            )
        block_estimates = self.n_blocks * np.bincount(self.block, terms, self.n_blocks)
        return (block_estimates - block_estimates.mean()) / math.sqrt(self.n_blocks - 1)

    def replicate_weights(self) -> Iterator[np.ndarray]:
        """For each block, the weights `(n,)` moved towards that block by one standard error.

        The spread of any statistic over these is its standard error. Unlike the jackknife's, the steps
        are as large as the real error, so kinks and jumps of a distortion are felt at the right scale.
        """
        step = 1 / math.sqrt(self.n_blocks - 1)
        weight = self.weight
        if self.perturbation is not None:
            yield from (
                weight * (1 + signs[self.block] * self.perturbation)
                for signs in linalg.hadamard(self.n_blocks)
            )
            return
        for block in range(self.n_blocks):
            yield weight * (1 - step + step * self.n_blocks * (self.block == block))


def pooled_log_weight(weighted: Sample) -> np.ndarray:
    """The log weights `(n,)` of weighted batches in their order, each batch scaled by its share."""
    if weighted.is_of_set and not weighted.is_nested:
        # These were pooled as each batch joined the sample.
        return joined(batch.log_weight for batch in weighted.batches).numpy()
    total = sum(batch.share for batch in weighted.batches)
    return joined(
        batch.log_weight + math.log(batch.share / total)
        for batch in weighted.batches
        if batch.log_weight is not None
    ).numpy()
