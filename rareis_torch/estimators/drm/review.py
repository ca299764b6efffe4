"""After the calls: signs that the blocks' spread understates the error."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses, pooled_log_weight
from rareis_torch.measures import Measure, Reading
from rareis_torch.sample import Sample, joined
from rareis_torch.surrogates.ensemble import Ensemble


@dataclass(frozen=True)
class Outcome:
    """The weighted calls `(n,)` that worked, their forecasts (NaN where none), and the tail's `threshold`."""

    loss: np.ndarray
    predicted: np.ndarray
    weight: np.ndarray
    block: np.ndarray
    threshold: float

    @classmethod
    def of(cls, sample: Sample, measure: Measure) -> Outcome:
        sample = sample.weighted()
        loss, weight = sample.loss.numpy(), np.exp(pooled_log_weight(sample))
        predicted = [
            np.full(len(batch), np.nan) if batch.predicted is None else batch.predicted.numpy()
            for batch in sample.batches
        ]
        threshold = measure.tail_start(WeightedLosses.of(sample).edge)
        block = joined(batch.block for batch in sample.batches).numpy()
        worked = ~sample.failed.numpy()
        return cls(loss[worked], np.concatenate(predicted)[worked], weight[worked], block[worked], threshold)

    def nearest_forecasts(self) -> np.ndarray:
        """The rows of the third of the forecasts that lie nearest to the threshold."""
        return np.argsort(np.abs(self.predicted - self.threshold))[: np.isfinite(self.predicted).sum() // 3]


def report_surrogates(ensemble: Ensemble, reading: Reading) -> None:
    reading.diagnostics["surrogate_tail_error"] = ensemble.error
    reading.diagnostics.update({f"{name}_tail_error": error for name, error in ensemble.errors.items()})
    reading.warnings += ensemble.failures


def allow_for_luck(outcome: Outcome, measure: Measure, reading: Reading) -> None:
    """Widen an interval whose blocks agree better than the surrogates' errors near the threshold can explain.

    With few calls, no forecast may happen to fall on the wrong side of the threshold, and the blocks then
    show no error at all. Swapping the errors among the points near the threshold shows how much there could
    have been.
    """
    if not np.isfinite(outcome.loss - outcome.predicted).all():
        return
    if (outcome.loss == outcome.threshold).sum() > 1:
        if not measure.has_step_influence:
            _allow_for_jumps(outcome, reading)
        return
    if not len(near := outcome.nearest_forecasts()):
        return

    unit = float(np.abs(outcome.loss - outcome.threshold).max()) or 1.0

    def influence(loss: np.ndarray) -> np.ndarray:
        excess = loss - outcome.threshold
        return 1.0 * (excess > 0) if measure.has_step_influence else (excess / unit).clip(0)

    errors = (outcome.loss - outcome.predicted)[near][:: max(len(near) // 16, 1)]
    swapped = influence(outcome.predicted[near, None] + np.concatenate([errors, -errors]))
    scale = outcome.weight[near].max()
    could_be = math.sqrt(0.5 * (outcome.weight[near] / scale) ** 2 @ swapped.var(1))
    sums = np.bincount(outcome.block, outcome.weight / scale * influence(outcome.loss))
    seen = math.sqrt(len(sums)) * float(sums.std(ddof=1))
    if could_be > seen > 0:
        reading.stretch(min(could_be / seen, SETTINGS.most_stretch))


def _allow_for_jumps(outcome: Outcome, reading: Reading) -> None:
    """The same where the tail starts at an atom: each block's error is where a jump falls within a stratum.

    A block's calls are in the order of their forecasts, so neighbours show the jumps. One that falls evenly
    within a stratum adds a sixth of its weighted square to the variance.
    """
    excess = (outcome.loss - outcome.threshold).clip(0)
    if not excess.any():
        return
    excess, weight = excess / excess.max(), outcome.weight / outcome.weight[excess > 0].max()
    jumps = np.diff(excess) * np.minimum(weight[1:], weight[:-1]) * (np.diff(outcome.block) == 0)
    sums = np.bincount(outcome.block, weight * excess)
    could_be, seen = math.sqrt(jumps @ jumps / 6), math.sqrt(len(sums)) * float(sums.std(ddof=1))
    if could_be > seen > 0:
        reading.stretch(min(could_be / seen, SETTINGS.most_stretch))


def overlooked_share(outcome: Outcome) -> float:
    """The share of the tail that may lie unseen among forecasts of 2 to 8 times the tail's probability.

    It is the mean weight of a call there. A surrogate that ranks well is unlikely to hide so much, so it is
    at most twice the share that the sample found ranked below the tail.
    """
    order = np.argsort(-outcome.predicted)
    weight, in_tail = outcome.weight[order], outcome.loss[order] > outcome.threshold
    ranked_above, tail = weight.cumsum() - weight, weight[in_tail].sum()
    if not tail or not np.isfinite(outcome.predicted).all():
        return 0.0
    start, stop = min(2 * tail, 1), min(8 * tail, 1)
    mean_weight = (stop - start) / max(((ranked_above > start) & (ranked_above < stop)).sum(), 1)
    return float(min(mean_weight, 2 * weight[in_tail & (ranked_above > tail)].sum()) / tail)


def allow_for_overlooked(share: float, losses: WeightedLosses, measure: Measure, reading: Reading) -> None:
    """Widen for a tail that is heavier by this share, at its median loss."""
    reading.diagnostics["overlooked_share"] = share
    in_tail = losses.loss > measure.tail_start(losses.edge)
    if mass := share * losses.weight[in_tail].sum():
        median = np.quantile(losses.loss[in_tail], 0.5, weights=losses.weight[in_tail], method="inverted_cdf")
        with_mass = losses.with_mass_at(float(median), mass)
        reading.allow_for_shift(measure.read(with_mass).value - measure.read(losses).value)


def judge_surprises(outcome: Outcome, reading: Reading) -> None:
    """Report the share of the tail that lay where it was predicted not to be, and warn if it is notable."""
    loss, predicted, weight, threshold = outcome.loss, outcome.predicted, outcome.weight, outcome.threshold
    in_tail = (loss > threshold) & np.isfinite(loss) & np.isfinite(predicted)
    near = outcome.nearest_forecasts()
    if not in_tail.any() or not len(near):
        return
    excess = np.quantile(loss[in_tail] - threshold, 0.5, weights=weight[in_tail], method="inverted_cdf")
    # The smaller of two widths, since surprises that make up most of the tail would inflate the first.
    width = min(
        excess,
        np.abs(predicted[near] - threshold).max()
        + np.median(np.abs(predicted - threshold)[np.isfinite(predicted)]),
    )
    usual = max(np.quantile(np.abs(loss - predicted)[near], 0.75, method="lower"), width / 3)
    weight, unforeseen = weight[in_tail], threshold - predicted[in_tail] > SETTINGS.surprising_miss * usual
    share = float(weight[unforeseen].sum() / weight.sum())
    reading.diagnostics["unforeseen_share"] = share
    if share > SETTINGS.notable_share:
        reading.warnings.append(
            f"The final sample found large losses that no surrogate foresaw ({unforeseen.sum()} calls, "
            f"{share:.0%} of the tail), so there may be more. Raise the budget, or go on with "
            "Pipeline.estimate, which learns from these calls."
        )
