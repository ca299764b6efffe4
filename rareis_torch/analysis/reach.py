"""Whether a sample that was drawn for one question can answer another."""

from __future__ import annotations

import math

import numpy as np

from rareis_torch.analysis.curves import TailCurve
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Exceedance, Measure, Reading, ValueAtRisk
from rareis_torch.measures.base import survival
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.sample import Sample

# The deepest few points are never reached, and every distortion gives them some of its weight.
_MOST_UNREACHED_WEIGHT = 1 / 3


def judge_reach(sample: Sample, measure: Measure, reading: Reading) -> None:
    """Widen `reading` for how coarse the sample is where `measure` looks, and warn if it is too coarse."""
    curve = TailCurve(WeightedLosses.of(sample))
    if not widened_for_reach(curve, measure, reading):
        reading.rests_on_few_points = True
        reading.warnings.append(
            f"The sample does not reach where this measure looks: {_reach_in_words(curve)}. The value and "
            "its interval may be far off. Run again with this measure among the problem's."
        )


def widened_for_reach(curve: TailCurve, measure: Measure, reading: Reading) -> bool:
    """Widen `reading` to the curve's band, and return whether the sample reaches the measure."""
    if isinstance(measure, DistortionMeasure):
        return _widened_distortion(curve, measure, reading)
    if isinstance(measure, Exceedance):
        band = curve.exceedance(np.array([measure.edge]))
    elif isinstance(measure, ValueAtRisk):
        band = curve.value_at_risk(np.array([measure.alpha]))
    else:
        return True
    # Past the median a measure scales the weights to add up to 1, which the curve does not.
    if (reading.value if isinstance(measure, Exceedance) else measure.alpha) <= 0.5:
        reading.ci = (min(reading.ci[0], float(band.low[0])), max(reading.ci[1], float(band.high[0])))
        if reading.log_ci is not None:
            reading.log_ci = tuple(math.log(end) if end else -math.inf for end in reading.ci)  # type: ignore[assignment]
    return bool(band.reached[0])


def _widened_distortion(curve: TailCurve, measure: DistortionMeasure, reading: Reading) -> bool:
    losses = curve.losses
    running = survival(losses.weight, measure.alpha)
    running[-1] = 1
    mass = np.diff(measure.distort(running), prepend=0)
    is_reached = bool(mass[~curve.reached[:-1]].sum() <= _MOST_UNREACHED_WEIGHT)
    if not is_reached and math.isfinite(reading.value):
        # The measure is a mean of quantiles, so it may be off by as much as a typical one of them.
        typical = running[np.searchsorted(np.cumsum(mass), 0.5)]
        band = curve.value_at_risk(np.array([min(typical, measure.alpha / 2)]))
        below, above = float(band.value[0] - band.low[0]), float(band.high[0] - band.value[0])
        reading.ci = (min(reading.ci[0], reading.value - below), max(reading.ci[1], reading.value + above))
    return is_reached


def _reach_in_words(curve: TailCurve) -> str:
    """The longest stretch of calls that is reached."""
    edges = np.flatnonzero(np.diff(curve.reached[:-1], prepend=False, append=False)).reshape(-1, 2)
    if not len(edges):
        return "its calls are too few to resolve any part of the tail"
    start, stop = edges[np.argmax(edges[:, 1] - edges[:, 0])]
    loss, probability = curve.losses.loss, curve.probability.clip(max=1)
    return (
        f"its calls resolve losses from {loss[stop - 1]:.4g} to {loss[start]:.4g}, which are passed with "
        f"probabilities from {probability[stop - 1]:.2g} to {probability[start]:.2g}"
    )
