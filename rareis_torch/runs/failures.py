"""What failed calls do to an answer: their probability, and the measure under both readings of them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rareis_torch.likelihood_ratio import CONFIDENCE, WeightedLosses
from rareis_torch.measures import Exceedance, Measure, Reading
from rareis_torch.measures.base import QuantileMeasure
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.sample import Sample

_BOUNDS = {"worst": math.inf, "best": -math.inf}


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
        flags = Sample(tuple(replace(b, loss=Sample((b,)).failed.double()) for b in sample.batches))
        self._probability = Exceedance(0.5).read(WeightedLosses.of(flags))

    def read(self, measure: Measure, loss: float) -> Reading:
        """The measure, with each failed call counted as this loss."""
        losses = WeightedLosses.of(with_failures_as(self._sample, loss))
        if _is_unbounded(measure, loss):
            # However small their probability: even failures that were met only while learning have some.
            other = measure.read(WeightedLosses.of(with_failures_as(self._sample, -loss))).ci
            return Reading(loss, math.inf, (other[0], loss) if loss > 0 else (loss, other[1]), is_exact=True)
        reading = measure.read(losses)
        self._allow_for_unseen(reading, measure, losses)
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

    def _allow_for_unseen(self, reading: Reading, measure: Measure, losses: WeightedLosses) -> None:
        """Lower the interval's end for a part of the tail that may fail, though no call there did.

        Surrogates that are exact where the model works make the blocks agree, and hide that doubt.
        """
        working = WeightedLosses.of(with_failures_as(self._sample, -math.inf))
        weight = working.weight[working.loss > _edge(measure, losses)]
        if not weight.sum() > 0 or not math.isfinite(reading.value):
            return
        typical = weight @ (weight / weight.sum())
        unseen = min(-math.log(1 - CONFIDENCE) * typical, self._probability.ci[1]) / weight.sum()
        is_working = np.isin(losses.loss, working.loss[: len(weight)])
        thinned = losses.log_weight + is_working * math.log1p(-min(unseen, 0.9))
        drop = reading.value - measure.read(replace(losses, log_weight=thinned)).value
        if not drop > 0:
            return
        low = reading.value - math.hypot(reading.value - reading.ci[0], drop)
        reading.stderr = math.hypot(reading.stderr, drop / 3)
        if reading.log_ci is None:
            reading.ci = (low, reading.ci[1])
        else:
            reading.set_log_ci(math.log(low) if low > 0 else -math.inf, reading.log_ci[1])


def _is_unbounded(measure: Measure, loss: float) -> bool:
    """Whether the measure gives weight to the very end of the law at which this loss lies."""
    if math.isfinite(loss) or not isinstance(measure, DistortionMeasure):
        return False
    near_top, near_bottom = measure.distort(np.array([1e-12, 1 - 1e-3]))
    return bool(near_top > 0 if loss > 0 else near_bottom < 1 and measure.alpha >= 1)


def _edge(measure: Measure, losses: WeightedLosses) -> float:
    if isinstance(measure, Exceedance):
        return measure.threshold
    assert isinstance(measure, QuantileMeasure)
    at = int(np.searchsorted(np.cumsum(losses.weight), measure.alpha))
    return float(losses.loss[min(at, len(losses) - 1)])


def _entry(reading: Reading) -> dict[str, Any]:
    return {"value": reading.value, "ci": list(reading.ci)}


def _shown(reading: Reading, digits: int) -> str:
    if math.isinf(reading.value):
        return "unbounded"
    value, low, high = (f"{number:.{digits}g}" for number in (reading.value, *reading.ci))
    return f"{value} [{low}, {high}]"
