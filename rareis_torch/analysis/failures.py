"""What failed calls do to an answer: their probability, and the measure under both readings of them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from rareis_torch.analysis.readers import calls_of, reader_of
from rareis_torch.likelihood_ratio.diagnostics import are_the_largest, effective_sample_size
from rareis_torch.likelihood_ratio.intervals import RULE_OF_THREE
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure, Reading
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.measures.exceedance import probability_of
from rareis_torch.sample import Batch, Sample

_BOUNDS = {"worst": math.inf, "best": -math.inf}
# The calls just below those that failed show how finely the border was sampled.
_NEIGHBOURS = 5


def counted_loss(policy: str | float) -> float:
    return _BOUNDS[policy] if isinstance(policy, str) else policy


def with_failures_as(sample: Sample, loss: float) -> Sample:
    return Sample(
        tuple(
            batch
            if batch.failed is None or batch.loss is None
            else replace(batch, loss=batch.loss.masked_fill(batch.failed, loss))
            for batch in sample.batches
        )
    )


class Failures:
    """The failed calls of a sample that has some."""

    def __init__(self, sample: Sample, policy: str | float, first_cause: str) -> None:
        self._sample, self._policy, self._cause = sample, policy, first_cause
        weighted = calls_of(sample).sample if sample.is_nested else sample
        flagged = WeightedLosses.of(
            Sample(tuple(replace(b, loss=Sample((b,)).failed.double()) for b in weighted.batches))
        )
        self._probability = probability_of(flagged, flagged.loss > 0)
        _allow_for_few_failures(self._probability, flagged.weight[flagged.loss > 0])
        self._unsought = _unsought_mass(sample) if sample.has_independent_blocks else 0.0
        self._probability.allow_for_shift(self._unsought)

    def read(self, measure: Measure, loss: float) -> Reading:
        """The measure, with each failed call counted as this loss."""
        if _is_unbounded(measure, loss):
            # However small their probability: even failures that were met only while learning have some.
            other = reader_of(with_failures_as(self._sample, -loss))(measure).ci
            return Reading(loss, math.inf, (other[0], loss) if loss > 0 else (loss, other[1]), is_exact=True)
        if not self._sample.has_independent_blocks:
            return reader_of(with_failures_as(self._sample, loss))(measure)
        losses = WeightedLosses.of(with_failures_as(self._sample, loss))
        reading = measure.read(losses)
        if math.isfinite(reading.value):
            reading.allow_for_shift(self._value_if_tail_fails(measure, losses) - reading.value)
        if math.isfinite(reading.value) and self._unsought:
            reading.allow_for_shift(
                measure.read(losses.with_mass_at(loss, self._unsought)).value - reading.value
            )
        if math.isfinite(reading.value) and self._probability.rests_on_few_points:
            reading.allow_for_shift(self._value_if_rarer(measure, losses, loss) - reading.value)
        return reading

    def report(self, measure: Measure, reading: Reading) -> None:
        """Add the diagnostics, and the warning that states them."""
        both = {
            name: reading if name == self._policy else self.read(measure, loss)
            for name, loss in _BOUNDS.items()
        }
        n_failed = int(self._sample.failed.sum())
        reading.diagnostics["failures"] = {
            "calls": n_failed,
            "policy": self._policy,
            "first_cause": self._cause,
            **{name: _entry(found) for name, found in {"probability": self._probability, **both}.items()},
        }
        counted = f"the {self._policy} outcome" if self._policy in _BOUNDS else f"a loss of {self._policy:g}"
        unbounded = ", so this measure is unbounded" if math.isinf(reading.value) else ""
        reading.warnings.append(
            f"{n_failed:,} of {len(self._sample):,} calls failed. They count as {counted}{unbounded}. "
            f"The probability of a failure is {_shown(self._probability, 3)}. The answer is "
            f"{_shown(both['worst'], 6)} if failures are the worst outcome, and {_shown(both['best'], 6)} if "
            f"they are the best. The first failure: {self._cause.splitlines()[0]}"
        )

    def _value_if_rarer(self, measure: Measure, losses: WeightedLosses, loss: float) -> float:
        """The measure at the least probability of failure: a few heavy calls can fill the tail by luck."""
        factor = max(self._probability.ci[0] / self._probability.value, 1e-300)
        return measure.read(
            replace(losses, log_weight=losses.log_weight + (losses.loss == loss) * math.log(factor))
        ).value

    def _value_if_tail_fails(self, measure: Measure, losses: WeightedLosses) -> float:
        """The measure without a part of the tail that may fail, though no call there did.

        Surrogates that are exact where the model works make the blocks agree, and hide that doubt.
        """
        working = WeightedLosses.of(with_failures_as(self._sample, -math.inf))
        weight = working.weight[working.loss > measure.tail_start(losses.edge)]
        if weight.sum() > 0:
            typical = weight @ (weight / weight.sum())
            unseen = min(RULE_OF_THREE * typical, self._probability.ci[1]) / weight.sum()
            is_working = np.isin(losses.loss, working.loss[: len(weight)])
            losses = replace(
                losses, log_weight=losses.log_weight + is_working * math.log1p(-min(unseen, 0.9))
            )
        return measure.read(losses).value


def _allow_for_few_failures(probability: Reading, weight: np.ndarray) -> None:
    """With few failed calls of these weights, reach at least as low as the exact interval of a count."""
    if probability.rests_on_few_points and probability.log_ci is not None and probability.value > 0:
        count = effective_sample_size(weight)
        low = math.log(probability.value * special.gammaincinv(count, 0.025) / count)
        probability.set_log_ci(min(probability.log_ci[0], low), probability.log_ci[1])


def _unsought_mass(sample: Sample) -> float:
    """The failures that could hide between the calls of batches that did not look for any."""
    total = sum(batch.share for batch in sample.batches if batch.log_weight is not None)
    heaviest = [
        float(batch.log_weight[_could_fail(batch)].max().exp()) * batch.share / total
        for batch in sample.batches
        if batch.log_weight is not None and not batch.log_weight.isneginf().any()
    ]
    return min(RULE_OF_THREE * max(heaviest, default=0.0), 1.0)


def _could_fail(batch: Batch) -> np.ndarray | slice:
    """The rows among which failures may hide: all, unless only the largest forecast losses failed."""
    if batch.predicted is None or batch.failed is None:
        return slice(None)
    forecast, failed = batch.predicted.numpy(), batch.failed.numpy()
    if not are_the_largest(forecast, failed):
        return slice(None)
    return np.argsort(-forecast)[: np.count_nonzero(forecast >= forecast[failed].min()) + _NEIGHBOURS]


def _is_unbounded(measure: Measure, loss: float) -> bool:
    """Whether the measure gives weight to the very end of the distribution at which this loss lies."""
    if math.isfinite(loss) or not isinstance(measure, DistortionMeasure):
        return False
    near_top, near_bottom = measure.distort(np.array([1e-12, 1 - 1e-3]))
    return bool(near_top > 0 if loss > 0 else near_bottom < 1 and measure.alpha >= 1)


def _entry(reading: Reading) -> dict[str, Any]:
    return {"value": reading.value, "ci": list(reading.ci)}


def _shown(reading: Reading, digits: int) -> str:
    if math.isinf(reading.value):
        return "unbounded"
    value, low, high = (f"{number:.{digits}g}" for number in (reading.value, *reading.ci))
    return f"{value} [{low}, {high}]"
