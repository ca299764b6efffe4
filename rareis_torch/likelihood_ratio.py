"""From a sample's weights and blocks to errors, intervals and diagnostics. Every estimator shares this."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from rareis_torch.sample import Sample, joined

CONFIDENCE = 0.95
# With no event among n trials, its chance may still be this over n.
RULE_OF_THREE = -math.log(1 - CONFIDENCE)


@dataclass(frozen=True)
class WeightedLosses:
    """The estimated law of the loss: `loss`, `log_weight` and `block` are `(n,)`, largest loss first.

    Block b of every batch forms one pooled block, so the pooled blocks stay alike and uncorrelated
    however the batches differ.
    """

    loss: np.ndarray
    log_weight: np.ndarray
    block: np.ndarray
    n_blocks: int

    @classmethod
    def of(cls, sample: Sample) -> WeightedLosses:
        return cls.with_rows(sample)[0]

    @classmethod
    def with_rows(cls, sample: Sample) -> tuple[WeightedLosses, np.ndarray]:
        """Also each point's row `(n,)` in `sample.weighted()`."""
        sample = sample.weighted()
        loss = sample.loss.numpy()
        block = joined(batch.block for batch in sample.batches).numpy()
        order = np.argsort(-loss, kind="stable")
        return cls(loss[order], pooled_log_weight(sample)[order], block[order], sample.n_blocks), order

    def __len__(self) -> int:
        return len(self.loss)

    @property
    def weight(self) -> np.ndarray:
        return np.exp(self.log_weight)

    def head(self, n: int) -> WeightedLosses:
        return WeightedLosses(self.loss[:n], self.log_weight[:n], self.block[:n], self.n_blocks)

    def edge(self, tail: float) -> float:
        """The loss at which the weights, added from the largest loss down, reach the probability `tail`."""
        return float(self.loss[min(int(np.searchsorted(np.cumsum(self.weight), tail)), len(self) - 1)])

    def unseen_mass(self) -> float:
        """A bound on the probability of what no call met: the rule of three, where sampling was thinnest."""
        return min(RULE_OF_THREE * math.exp(self.log_weight.max()), 1.0)

    def block_deviations(self, terms: np.ndarray) -> np.ndarray:
        """The deviations `(n_blocks,)` of the sum of `terms` `(n,)`, as `ErrorBar.of` takes them."""
        block_estimates = self.n_blocks * np.bincount(self.block, terms, self.n_blocks)
        return (block_estimates - block_estimates.mean()) / math.sqrt(self.n_blocks - 1)

    def replicate_weights(self) -> Iterator[np.ndarray]:
        """For each block, the weights `(n,)` moved towards that block by one standard error.

        The spread of any statistic over these is its standard error. Unlike the jackknife's, the steps
        are as large as the real error, so kinks and jumps of a distortion are felt at the right scale.
        """
        step = 1 / math.sqrt(self.n_blocks - 1)
        weight = self.weight
        for block in range(self.n_blocks):
            yield weight * (1 - step + step * self.n_blocks * (self.block == block))


def pooled_log_weight(weighted: Sample) -> np.ndarray:
    """The log weights `(n,)` of weighted batches in their order, each batch scaled by its share."""
    total = sum(batch.share for batch in weighted.batches)
    return joined(
        batch.log_weight + math.log(batch.share / total)
        for batch in weighted.batches
        if batch.log_weight is not None
    ).numpy()


@dataclass(frozen=True)
class ErrorBar:
    """A standard error, and how far the 95% interval reaches below and above the value."""

    stderr: float
    below: float
    above: float

    @classmethod
    def of(cls, deviations: np.ndarray) -> ErrorBar:
        """Student's interval from block deviations `(n_blocks,)`, whose variance is the estimate's.

        Skewed blocks lengthen the side that they lean to, by the first term of the Cornish-Fisher
        expansion of the t statistic. The other side is never shortened: the skewness is itself noisy.
        """
        n_blocks = len(deviations)
        centred = deviations - deviations.mean()
        largest = float(np.abs(centred).max())
        if largest == 0:
            return cls(0.0, 0.0, 0.0)
        centred = centred / largest
        spread = float(np.sqrt(np.mean(centred**2)))
        skewness = float(np.mean(centred**3)) / spread**3
        t = student_quantile(n_blocks)
        lean = skewness * (2 * t * t + 1) / (6 * math.sqrt(n_blocks))
        stderr = spread * largest
        return cls(stderr, stderr * (t + max(-lean, 0)), stderr * (t + max(lean, 0)))


def growing_block_counts(n_blocks: int) -> list[int]:
    """A few numbers of blocks, short of all of them, at which to show how an answer settles."""
    return sorted({round(count) for count in np.geomspace(4, max(n_blocks, 4), 7) if round(count) < n_blocks})


def student_quantile(n_blocks: int) -> float:
    """The standard errors that a 95% interval from this many blocks reaches each way."""
    return float(special.stdtrit(n_blocks - 1, (1 + CONFIDENCE) / 2))


def effective_sample_size(terms: np.ndarray) -> float:
    """Kish's count of equal terms that would be as concentrated as `terms` `(n,)`."""
    size = np.abs(terms)
    if not size.any():
        return 0.0
    size = size / size.max()
    return float(size.sum() ** 2 / (size**2).sum())


def are_the_largest(values: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether the `chosen` `(n,)` all rank so high among `values` `(n,)` that chance is an unlikely cause."""
    if not chosen.any() or np.isnan(values[chosen]).any():
        return False
    share = np.count_nonzero(values >= values[chosen].min()) / np.count_nonzero(~np.isnan(values))
    return bool(share ** chosen.sum() < 0.02)


def pareto_k(terms: np.ndarray) -> float:
    """The Pareto shape of the largest `terms`, or NaN where too few differ.

    The tail length and prior are those of Vehtari et al., "Pareto smoothed importance sampling".
    """
    size = np.sort(np.abs(terms[terms != 0]))
    length = math.ceil(min(len(size) / 5, 3 * math.sqrt(len(size))))
    if length < 5:
        return math.nan
    excess = size[-length:] - size[-length - 1]
    excess = excess[excess > 1e-9 * size[-1]]
    if len(excess) < 5:
        return math.nan
    return (len(excess) * pareto_shape(excess) + 5) / (len(excess) + 10)


def pareto_shape(excess: np.ndarray) -> float:
    """Zhang and Stephens' (2009) estimate of a generalised Pareto shape, from rising positive `excess`."""
    n = len(excess)
    excess = excess / excess[-1]
    n_grid = 30 + math.isqrt(n)
    quartile = excess[int(n / 4 + 0.5) - 1]
    rates = 1 + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    profile = n * (np.log(-rates / shapes) - shapes - 1)
    return float(np.log1p(-(special.softmax(profile) @ rates) * excess).mean())
