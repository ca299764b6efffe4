"""The error of a fit: how a measure varies over the fits to resamples of the data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rareis_torch._utils.validation import whole_number
from rareis_torch.fitting.report import number
from rareis_torch.inputs.joint import Inputs
from rareis_torch.likelihood_ratio.intervals import CONFIDENCE
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses, pooled_log_weight
from rareis_torch.sample import joined

FEWEST_RESAMPLES, MOST_RESAMPLES = 40, 100_000
_MOST_POINTS = 20_000


@dataclass(frozen=True)
class FitError:
    """How far the answer could be off because the data are few. Sampling error is not part of it.

    Attributes:
        ci: The central 95% of the answers under the resampled fits.
        stderr: Half the width of their central 68%, which stays finite where some answers are not.
    """

    ci: tuple[float, float]
    stderr: float
    resamples: int
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, values: Sequence[float] | np.ndarray, warnings: Sequence[str] = ()) -> FitError:
        ordered = np.sort(values)

        def ends(share: float) -> tuple[float, float]:
            # Order statistics, since an infinite value cannot be interpolated.
            outside = max(round((1 - share) / 2 * (len(ordered) + 1)), 1)
            return float(ordered[outside - 1]), float(ordered[-outside])

        low, high = ends(0.6827)
        return cls(
            ends(CONFIDENCE), (high - low) / 2 if high < math.inf else math.inf, len(ordered), tuple(warnings)
        )

    @property
    def interval(self) -> str:
        width, size = self.ci[1] - self.ci[0], max(map(abs, self.ci))
        digits = max(3, 2 + math.ceil(math.log10(size / width))) if 0 < width < math.inf else 4
        return f"[{number(self.ci[0], digits)}, {number(self.ci[1], digits)}]"

    def __repr__(self) -> str:
        text = f"{self.interval} holds 95% of {self.resamples:,} fits to resampled data"
        return "\n".join([text, *(f"  warning: {warning}" for warning in self.warnings)])


def affordable_resamples(work: float) -> int:
    """200, and fewer where each takes more than the usual `work`, which is 1."""
    return int(np.clip(200 / work, FEWEST_RESAMPLES, 200))


def checked_resamples(resamples: int) -> int:
    count = whole_number("resamples", resamples, FEWEST_RESAMPLES)
    if count > MOST_RESAMPLES:
        raise ValueError(f"resamples must be at most {MOST_RESAMPLES:,}, not {count:,}.")
    return count


def measure_of(result: Any, given: Any = None) -> Any:
    if given is None and result.problem is None:
        raise ValueError("A loaded estimate does not hold its measure. Give it as measure=.")
    return result.problem.measures[result.key] if given is None else given


def resample_counts(n: int, rng: np.random.Generator) -> np.ndarray:
    """How often `(n,)` each of `n` rows is drawn."""
    return np.bincount(rng.integers(n, size=n), minlength=n)


@dataclass(frozen=True)
class Points:
    """A run's weighted calls, `z` `(n, dim)` and `x` `(n, d)`, in the order of `losses`."""

    z: np.ndarray
    x: np.ndarray
    losses: WeightedLosses

    @classmethod
    def of(cls, result: Any, inputs: Inputs, rng: np.random.Generator) -> Points:
        """Of an `Estimate`. A large sample is thinned, the less the larger the loss, and reweighted."""
        if not getattr(getattr(result, "sample", None), "n_blocks", 0):
            raise TypeError(f"result must be one rt.Estimate of an rt.Risk, not {type(result).__name__}.")
        sample = result.sample.weighted()
        z, x = sample.z.numpy(), sample.x.numpy()
        if not sample.has_independent_blocks:
            raise ValueError(
                "The error of a fit needs new weights on the calls, which a nested run cannot take."
            )
        fits = (z.shape[1], x.shape[1]) == (inputs.dim, len(inputs))
        if not (fits and np.allclose(inputs.from_normal(z[:50]), x[:50], rtol=1e-6, atol=0)):
            raise ValueError("This estimate was not made with these inputs.")
        loss, n = sample.loss.numpy(), len(sample)
        order, chance = np.argsort(-loss, kind="stable"), np.ones(n)
        if n > _MOST_POINTS:
            chance = (_MOST_POINTS / (1 + math.log(n / 1000)) / np.arange(1, n + 1)).clip(
                _MOST_POINTS / 4 / n, 1
            )
        is_kept = np.diff(np.floor(np.r_[0, np.cumsum(chance)] + rng.random())) > 0
        rows = order[is_kept]
        log_weight = pooled_log_weight(sample)[rows] - np.log(chance[is_kept])
        block = joined(batch.block for batch in sample.batches).numpy()[rows]
        losses = WeightedLosses(loss[rows], log_weight, block, sample.n_blocks)
        return cls(z[rows].astype(float), x[rows], losses)

    def reweighted(self, log_ratio: np.ndarray) -> WeightedLosses:
        # Measures take every weight to be above 0.
        return replace(self.losses, log_weight=(self.losses.log_weight + log_ratio).clip(-600))

    def with_losses(self, loss: np.ndarray) -> WeightedLosses:
        order, old = np.argsort(-loss, kind="stable"), self.losses
        return WeightedLosses(loss[order], old.log_weight[order], old.block[order], old.n_blocks)
