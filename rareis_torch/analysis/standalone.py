"""Standalone capital: each part's own measure, their sum, and the diversification benefit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rareis_torch._utils.formatting import listed
from rareis_torch.analysis.calls import Quantity
from rareis_torch.analysis.curves import TailCurve
from rareis_torch.analysis.full_run import FullRun
from rareis_torch.analysis.reach import widened_for_reach
from rareis_torch.likelihood_ratio.stratum_weights import is_full_run
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import ExpectedShortfall, Measure, Reading, ValueAtRisk
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.sample import Batch, Sample

# A part's tail must be worth this many calls as heavy as those in a tail that is `_SURROUNDINGS` times wider.
_FEWEST_CALLS, _SURROUNDINGS = 10, 10
# Estimated correlations are noisy, so errors cancel only down to this share of their summed variances.
_LEAST_VARIANCE = 0.5
_MOST_PRINTED = 20
NESTED = (
    "A nested run cannot read its parts from the same calls, since it removes the inner noise only from the "
    "total."
)


@dataclass(frozen=True, repr=False)
class Capital(Quantity):
    """A `Quantity` that the calls may fail to reach. Its value is then NaN, and its interval is unbounded.

    Attributes:
        reached: Whether enough calls fell where this figure looks.
    """

    reached: bool = True

    def __repr__(self) -> str:
        return super().__repr__() if self.reached else "not reached"


_NOT_REACHED = Capital(math.nan, (-math.inf, math.inf), False)


@dataclass(frozen=True, repr=False)
class Standalone:
    """A measure of each part of the loss by itself, beside that of the whole loss.

    Attributes:
        measure: The measure, as text.
        parts: Each part's own measure, by name.
        sum: The sum of these. It is reached only if they all are.
        total: The measure of the whole loss.
        benefit: The diversification benefit, which is `sum` less `total`. It can be negative for VaR.
        calls: The further calls that were spent on each part, by name. It is empty if there were no runs of
            the parts. Several measures of one problem share these calls.
        unit: What `calls` counts: model calls, or inner paths.
        warnings: Reasons not to take the figures at face value, beyond those of the total's estimate.
    """

    measure: str
    parts: dict[str, Capital]
    sum: Capital
    total: Quantity
    benefit: Capital
    calls: dict[str, int]
    unit: str = "model calls"
    warnings: tuple[str, ...] = ()

    @property
    def n_calls(self) -> int:
        """The further calls for all the parts together."""
        return sum(self.calls.values())

    @property
    def unreached(self) -> list[str]:
        """The names of the parts whose own tails the calls do not reach."""
        return [name for name, part in self.parts.items() if not part.reached]

    def to_dict(self) -> dict[str, Any]:
        """Convert the figures to plain data for strict JSON.

        Returns:
            The fields. A number that is not finite becomes None.
        """

        def entry(figure: Capital) -> dict[str, Any]:
            value, *ci = (own if math.isfinite(own) else None for own in (figure.value, *figure.ci))
            return {"value": value, "ci": ci, "reached": figure.reached}

        return {
            "parts": {
                name: entry(part) | {"n_calls": self.calls.get(name, 0)} for name, part in self.parts.items()
            },
            "sum": entry(self.sum),
            "benefit": entry(self.benefit),
            "n_calls": self.n_calls,
            "unit": self.unit,
            "warnings": list(self.warnings),
        }

    def lines(self, how_to_spend: str) -> list[str]:
        """The figures as they are printed. `how_to_spend` names the way to further calls."""
        rows = [(name, repr(part)) for name, part in self.parts.items() if part.reached]
        if (more := len(rows) - _MOST_PRINTED) > 0:
            rows[_MOST_PRINTED:] = [("...", f"and {more:,} more")]
        if self.sum.reached:
            rows += [("sum of the parts", repr(self.sum)), ("diversification benefit", repr(self.benefit))]
        width = max((len(name) for name, _ in rows), default=0)
        lines = [f"{name:<{width}}  {text}" for name, text in rows]
        if self.unreached:
            lines.append(f"not reached: {listed(self.unreached)}; spend calls on them with {how_to_spend}")
        if self.calls:
            lines.append(f"from {self.n_calls:,} further {self.unit}")
        return lines + [f"warning: {text}" for text in self.warnings]

    def __repr__(self) -> str:
        lines = self.lines("Pipeline.standalone(budget=...)")
        return "\n  ".join([f"Standalone {self.measure}, where the total is {self.total!r}", *lines])


def has_standalone(measure: Measure | None) -> bool:
    return isinstance(measure, ValueAtRisk | DistortionMeasure)


def check_question(part_names: Sequence[str], measures: Sequence[Measure]) -> None:
    if not part_names:
        raise ValueError(
            "Standalone capital needs a model with parts. Return them as columns, and name them in parts."
        )
    if not any(map(has_standalone, measures)):
        raise ValueError(
            "Standalone capital needs VaR or a distortion measure such as ES, not "
            f"{listed(list(map(repr, measures)))}."
        )


def sample_of_part(sample: Sample, column: int) -> Sample:
    """The same calls with one part as their loss. A failed call counts in full, as in a run of that part."""

    def of_part(batch: Batch) -> Batch:
        assert batch.parts is not None and batch.loss is not None
        loss = batch.parts[:, column]
        loss = loss if batch.failed is None else batch.loss.where(batch.failed, loss)
        return replace(batch, loss=loss.contiguous(), parts=None, predicted=None)

    return Sample(tuple(map(of_part, sample.batches)))


def from_same_calls(sample: Sample, measure: Measure, names: Sequence[str], total: Quantity) -> Standalone:
    """From the calls of the run that gave `total`."""
    if sample.is_nested:
        raise ValueError(f"{NESTED} Spend inner paths on each part with Pipeline.standalone(budget=...).")
    parts, warnings, bias, replicates = {}, _doubts_about_failures(sample), [], []
    for column, name in enumerate(names):
        own = sample_of_part(sample, column)
        reading = _read_if_reached(own, measure)
        parts[name] = _NOT_REACHED if reading is None else Capital(reading.value, reading.ci)
        if reading is not None:
            warnings += [f"{name}: {text}" for text in reading.warnings]
            bias.append(reading.diagnostics.get("bias", 0.0))
            if len(bias) == column + 1:
                replicates.append(_replicates(own, measure))
    is_whole = len(replicates) == len(names)
    correlation = _correlation([*replicates, _replicates(sample, measure)]) if is_whole else None
    summed, benefit = _sum_and_benefit(list(parts.values()), total, bias, correlation)
    benefit = _clipped(benefit, measure, sample)
    return Standalone(repr(measure), parts, summed, total, benefit, {}, warnings=tuple(warnings))


def from_own_runs(
    sample: Sample,
    measure: Measure,
    readings: Mapping[str, Reading],
    total: Quantity,
    calls: dict[str, int],
) -> Standalone:
    """From a run of each part. Those draw apart from each other and from the `sample` that gave `total`."""
    parts = {name: Capital(reading.value, reading.ci) for name, reading in readings.items()}
    bias = [reading.diagnostics.get("bias", 0.0) for reading in readings.values()]
    summed, benefit = _sum_and_benefit(list(parts.values()), total, bias, None)
    benefit = _clipped(benefit, measure, sample)
    concerned: dict[str, list[str]] = {}
    for name, reading in readings.items():
        for text in reading.warnings:
            concerned.setdefault(text, []).append(name)
    warnings = _doubts_about_failures(sample) + [f"{listed(own)}: {text}" for text, own in concerned.items()]
    unit = "inner paths" if sample.is_nested else "model calls"
    return Standalone(repr(measure), parts, summed, total, benefit, calls, unit, tuple(warnings))


def _clipped(benefit: Capital, measure: Measure, sample: Sample) -> Capital:
    """Expected shortfall is subadditive, so its true benefit is at least 0."""
    if not isinstance(measure, ExpectedShortfall) or not benefit.value >= 0 or sample.failed.any():
        return benefit
    return replace(benefit, ci=(max(benefit.ci[0], 0.0), benefit.ci[1]))


def _doubts_about_failures(sample: Sample) -> list[str]:
    text = "A failed call counts in full for every part, and so enters their sum several times."
    return [text] * bool(sample.failed.any())


def _read_if_reached(sample: Sample, measure: Any) -> Reading | None:
    if is_full_run(sample):
        value = measure.evaluate(WeightedLosses.of(sample))
        return Reading(value, 0.0, (value, value))
    # Markov chains descend from a few calls in the total's tail, and their error is known only for the total.
    if any(batch.parent is not None for batch in sample.batches):
        return None
    losses = WeightedLosses.of(sample)
    if not _is_dense(losses, measure.alpha):
        return None
    reading = FullRun(sample).read(measure) if sample.is_of_set else measure.read(losses)
    if not widened_for_reach(TailCurve(losses), measure, reading) or reading.rests_on_few_points:
        return None
    measure.clip_interval(reading, losses)
    return reading


def _is_dense(losses: WeightedLosses, alpha: float) -> bool:
    """Whether the calls in and around the worst `alpha` of outcomes are light enough to resolve them.

    Most of a part's tail may lie where the total is harmless and the calls are few and heavy. If none of
    those happens to fall in it, the tail looks well sampled, and only the calls below it give that away.
    """
    weight = losses.weight
    near = weight[: np.searchsorted(np.cumsum(weight), _SURROUNDINGS * alpha) + 1]
    return bool(_FEWEST_CALLS * (near @ near) <= min(alpha, 0.5) * near.sum())


def _replicates(sample: Sample, measure: Measure) -> np.ndarray:
    """The measure `(n_blocks,)` under each replicate's weights, which all the parts share."""
    losses = WeightedLosses.of(sample)
    losses = losses.head(int(np.searchsorted(np.cumsum(losses.weight), 4 * measure.tail_probability)) + 50)
    with np.errstate(all="ignore"):
        return np.array(
            [measure.evaluate(replace(losses, log_weight=np.log(own))) for own in losses.replicate_weights()]
        )


def _correlation(replicates: list[np.ndarray]) -> np.ndarray:
    """Of the errors `(k + 1, k + 1)`. A figure whose replicates all agree is taken as independent."""
    with np.errstate(all="ignore"):
        found = np.nan_to_num(np.corrcoef(replicates), nan=0.0)
    np.fill_diagonal(found, 1)
    return found


def _sum_and_benefit(
    parts: list[Capital], total: Quantity, bias: list[float], correlation: np.ndarray | None
) -> tuple[Capital, Capital]:
    if not all(part.reached for part in parts):
        return _NOT_REACHED, _NOT_REACHED
    figures = [*parts, total]
    correlation = np.eye(len(figures)) if correlation is None else correlation
    # The parts' biases have one sign, so they add up where their errors partly cancel.
    sizes = np.abs(np.nan_to_num(bias, posinf=0, neginf=0))
    drift = float(sizes.sum()) - math.hypot(*sizes)

    def combined(signs: list[int]) -> Capital:
        terms = [(sign, own) for sign, own in zip(signs, figures, strict=False)]
        value = sum(sign * own.value for sign, own in terms)
        if not math.isfinite(value):
            return Capital(value, (-math.inf, math.inf))
        # The total's upper end makes the benefit's lower end.
        reaches = np.array([[sign * abs(end - own.value) for end in own.ci[::sign]] for sign, own in terms])
        own_correlation = correlation[: len(signs), : len(signs)]
        below, above = (_joint_reach(side, own_correlation) + drift for side in reaches.T)
        return Capital(value, (value - below, value + above))

    return combined([1] * len(parts)), combined([1] * len(parts) + [-1])


def _joint_reach(reaches: np.ndarray, correlation: np.ndarray) -> float:
    """How far a sum's interval reaches to one side, from the signed reaches `(k,)` of its terms."""
    scale = float(np.abs(reaches).max())
    if not 0 < scale < math.inf:
        return scale
    unit = reaches / scale
    return scale * math.sqrt(max(unit @ correlation @ unit, _LEAST_VARIANCE * unit @ unit))
