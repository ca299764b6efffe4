"""After the calls: signs that the blocks' spread understates the error."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special
from torch import Tensor

from rareis_torch.estimators.drm.aims import Aim
from rareis_torch.estimators.drm.outlook import Outlook
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses, pooled_log_weight
from rareis_torch.measures import Measure, Reading
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.measures.exceedance import tail_edge
from rareis_torch.sample import Sample, joined

_MOST_STRETCH = 4
_NOTABLE_SHARE = 0.05
_SURPRISING_MISS = 8
# A surrogate this close has found the loss's formula, which then holds in other directions too.
_FORMULA_ERROR = 0.05
_MISSED_SHARE = 0.5
_ENOUGH_HITS = 3


@dataclass(frozen=True)
class Outcome:
    """The weighted calls `(n,)` that worked, their forecasts (NaN where none), and the tail's `edge`."""

    loss: np.ndarray
    predicted: np.ndarray
    weight: np.ndarray
    block: np.ndarray
    edge: float

    @classmethod
    def of(cls, sample: Sample, measure: Measure) -> Outcome:
        sample = sample.weighted()
        loss, weight = sample.loss.numpy(), np.exp(pooled_log_weight(sample))
        predicted = [
            np.full(len(batch), np.nan) if batch.predicted is None else batch.predicted.numpy()
            for batch in sample.batches
        ]
        edge = tail_edge(measure, WeightedLosses.of(sample))
        block = joined(batch.block for batch in sample.batches).numpy()
        worked = ~sample.failed.numpy()
        return cls(loss[worked], np.concatenate(predicted)[worked], weight[worked], block[worked], edge)

    def nearest_forecasts(self) -> np.ndarray:
        """The rows of the third of the forecasts that lie nearest to the edge."""
        return np.argsort(np.abs(self.predicted - self.edge))[: np.isfinite(self.predicted).sum() // 3]


def allow_for_luck(outcome: Outcome, measure: Measure, reading: Reading) -> None:
    """Widen an interval whose blocks agree better than the surrogates' errors near the edge can explain.

    With few calls, no forecast may happen to fall on the wrong side of the edge, and the blocks then show
    no error at all. Swapping the errors among the points near the edge shows how much there could have been.
    """
    if not np.isfinite(outcome.loss - outcome.predicted).all():
        return
    if (outcome.loss == outcome.edge).sum() > 1:
        if isinstance(measure, DistortionMeasure):
            _allow_for_jumps(outcome, reading)
        return
    if not len(near := outcome.nearest_forecasts()):
        return

    unit = float(np.abs(outcome.loss - outcome.edge).max()) or 1.0

    def influence(loss: np.ndarray) -> np.ndarray:
        return (
            ((loss - outcome.edge) / unit).clip(0)
            if isinstance(measure, DistortionMeasure)
            else 1.0 * (loss > outcome.edge)
        )

    errors = (outcome.loss - outcome.predicted)[near][:: max(len(near) // 16, 1)]
    swapped = influence(outcome.predicted[near, None] + np.concatenate([errors, -errors]))
    scale = outcome.weight[near].max()
    could_be = math.sqrt(0.5 * (outcome.weight[near] / scale) ** 2 @ swapped.var(1))
    sums = np.bincount(outcome.block, outcome.weight / scale * influence(outcome.loss))
    seen = math.sqrt(len(sums)) * float(sums.std(ddof=1))
    if could_be > seen > 0:
        reading.stretch(min(could_be / seen, _MOST_STRETCH))


def _allow_for_jumps(outcome: Outcome, reading: Reading) -> None:
    """The same where the tail starts at an atom: each block's error is where a jump falls within one run.

    A block's calls are in the order of their forecasts, so neighbours show the jumps. One that falls evenly
    within a run adds a sixth of its weighted square to the variance.
    """
    excess = (outcome.loss - outcome.edge).clip(0)
    if not excess.any():
        return
    excess, weight = excess / excess.max(), outcome.weight / outcome.weight[excess > 0].max()
    jumps = np.diff(excess) * np.minimum(weight[1:], weight[:-1]) * (np.diff(outcome.block) == 0)
    sums = np.bincount(outcome.block, weight * excess)
    could_be, seen = math.sqrt(jumps @ jumps / 6), math.sqrt(len(sums)) * float(sums.std(ddof=1))
    if could_be > seen > 0:
        reading.stretch(min(could_be / seen, _MOST_STRETCH))


def judge_surprises(outcome: Outcome, reading: Reading) -> None:
    """Report the share of the tail that lay where it was predicted not to be, and warn if it is notable."""
    loss, predicted, weight, edge = outcome.loss, outcome.predicted, outcome.weight, outcome.edge
    in_tail = (loss > edge) & np.isfinite(loss) & np.isfinite(predicted)
    near = outcome.nearest_forecasts()
    if not in_tail.any() or not len(near):
        return
    excess = np.quantile(loss[in_tail] - edge, 0.5, weights=weight[in_tail], method="inverted_cdf")
    # The smaller of two widths, since surprises that make up most of the tail would inflate the first.
    width = min(
        excess,
        np.abs(predicted[near] - edge).max() + np.median(np.abs(predicted - edge)[np.isfinite(predicted)]),
    )
    usual = max(np.quantile(np.abs(loss - predicted)[near], 0.75, method="lower"), width / 3)
    weight, unforeseen = weight[in_tail], edge - predicted[in_tail] > _SURPRISING_MISS * usual
    share = float(weight[unforeseen].sum() / weight.sum())
    reading.diagnostics["unforeseen_share"] = share
    if share > _NOTABLE_SHARE:
        reading.warnings.append(
            f"The final sample found large losses that no surrogate foresaw ({unforeseen.sum()} calls, "
            f"{share:.0%} of the tail), so there may be more. Raise the budget, or go on with "
            "Pipeline.estimate, which learns from these calls."
        )


def judge_search(sample: Sample, outlook: Outlook, aim: Aim, reading: Reading) -> None:
    """Widen and warn where the tail has several regions and the calls were too few to have met them all.

    No sample can show a region that no call touched. What can be known is whether this loss is of the kind
    that has several, and how many calls would have fallen into one more.
    """
    committee = outlook.committee
    if aim.is_broad or committee.is_blind or committee.error < _FORMULA_ERROR or not 0 < aim.mass < 1:
        return
    in_tail = outlook.pilot.weight * (aim.margin(outlook.pilot_forecast) > 0)
    centre = in_tail @ outlook.pilot.z.double() / in_tail.sum().clamp(min=1e-300)
    # One convex region has its centre beyond the half-space of the same probability. Several pull it in.
    is_scattered = float(centre.norm()) < -0.85 * special.ndtri(aim.mass)
    if not (is_scattered or committee.surprise.any()):
        return
    edge = outlook.focus.centre + outlook.focus.scale * aim.edge
    outside = sample.loss <= edge
    hits = _expected_hits(sample.z[outside], -special.ndtri(_MISSED_SHARE * aim.mass / 2))
    reading.diagnostics["expected_search_hits"] = hits
    if hits >= _ENOUGH_HITS:
        return
    low, high = reading.ci
    if reading.log_ci is None:
        shift = outlook.focus.scale * aim.width * math.log2(1 + _MISSED_SHARE)
        reading.ci = (low, high + max(shift, _MISSED_SHARE * (reading.value - edge)))
    else:
        reading.set_log_ci(reading.log_ci[0], reading.log_ci[1] + math.log1p(_MISSED_SHARE))
    reading.warnings.append(
        "The tail seems to have several separate regions, and these calls were too few to be sure of finding "
        "them all. The interval was widened upwards to allow for one more. Raise the budget."
    )


def _expected_hits(z: Tensor, distance: float) -> float:
    """How many of the points `(n, dim)` a half-space at this distance, in a random direction, would hold."""
    radius = z.norm(dim=1).double().numpy()
    sine_squared = 1 - (distance / radius[radius > max(distance, 0)]) ** 2
    return float(0.5 * special.betainc(max(z.shape[1] - 1, 1e-9) / 2, 0.5, sine_squared.clip(0)).sum())
