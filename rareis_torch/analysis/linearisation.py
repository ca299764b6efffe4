"""A measure to first order: its influence function at the calls' losses, and at their forecasts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rareis_torch.analysis.calls import Calls, Tail
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Exceedance, Measure, ValueAtRisk
from rareis_torch.measures.distortion import DistortionMeasure

# A step is smoothed over these widths, in distances over which the tail's probability halves.
_BANDWIDTHS = (0.05, 0.15, 0.4, 1.0, 2.0)
_USUAL_BANDWIDTH = 0.5
_MOST_ERRORS = 4
_FEWEST_ON_ATOM = 5


@dataclass(frozen=True)
class Linearisation:
    """Terms for `m` calls, each times its weight: for the sample, and then for each of its replicates.

    With h the influence function, L the loss and F its forecast, each control variate is a smooth function
    g(F) that stands in for h(L). The first is g = 0.

    Attributes:
        rows: The calls `(m,)` that have any term, among those of `Calls`.
        mass: The distribution `(replicates, m)` of the outcomes that move the measure.
        residual: h(L) − g(F), `(controls, replicates, m)`.
        slope: g'(F), `(controls, replicates, m)`.
    """

    rows: np.ndarray
    mass: np.ndarray
    residual: np.ndarray
    slope: np.ndarray

    @property
    def uses_forecasts(self) -> bool:
        return len(self.slope) > 1


def linearised(calls: Calls, measure: Measure) -> Linearisation:
    if not isinstance(measure, Exceedance | ValueAtRisk | DistortionMeasure):
        raise TypeError(f"Sensitivities are for a probability, VaR or a distortion measure, not {measure}.")
    has_gradients = all(batch.predicted_gradient is not None for batch in calls.sample.batches)
    # A failed call has a weight that depends on its outcome, so its forecast is no control variate.
    forecast = calls.column("predicted") if has_gradients and not calls.sample.failed.any() else None
    if isinstance(measure, DistortionMeasure):
        return _of_distortion(calls, measure, forecast)
    return _of_step(calls, measure, forecast)


def _of_distortion(calls: Calls, measure: DistortionMeasure, forecast: np.ndarray | None) -> Linearisation:
    tail = Tail(calls, measure)
    loss, n = tail.losses.loss, len(tail)
    if not np.isfinite(loss[tail.mass > 0]).all():
        raise ValueError("A loss is infinite where this measure looks, so it has no derivative.")
    loss = loss.clip(loss[np.isfinite(loss)].min())
    rows = np.arange(n) if forecast is None else np.union1d(np.arange(n), np.flatnonzero(forecast > loss[-1]))
    masses = np.pad(tail.replicated(lambda mass: mass), ((0, 0), (0, len(rows) - n)))
    terms = []
    for weight, mass in zip(_weights(calls.losses.rows(rows), measure.alpha), masses, strict=True):
        influence = np.pad(measure.influence(loss, weight[:n]), (0, len(rows) - n))
        controls = [(influence, 0 * influence)]
        if forecast is not None:
            smooth, slope = _integrated(loss, mass[:n] / weight[:n].clip(5e-324), forecast[rows])
            residual = influence - smooth
            controls.append((residual - (weight @ residual if measure.alpha > 0.5 else 0), slope))
        terms.append(weight * np.array(controls))
    return Linearisation(rows, masses, *np.array(terms).transpose(2, 1, 0, 3))


def _integrated(loss: np.ndarray, slope: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and slopes `at` some losses, of the function with this `slope` about each falling loss."""
    loss, slope = loss[::-1], slope[::-1]
    edges = np.r_[loss[0], (loss[1:] + loss[:-1]) / 2]
    heights = np.r_[0, np.cumsum(slope[:-1] * np.diff(edges))]
    cell = (np.searchsorted(edges, at) - 1).clip(0)
    return heights[cell] + slope[cell] * (at - edges[cell]), slope[cell]


def _of_step(calls: Calls, measure: Exceedance | ValueAtRisk, forecast: np.ndarray | None) -> Linearisation:
    """A quantile moves by the probability that passes it, over the loss's density there."""
    losses, is_quantile = calls.losses, isinstance(measure, ValueAtRisk)
    threshold = measure.tail_start(losses.edge)
    probability = measure.alpha if is_quantile else measure.evaluate(losses)  # type: ignore[union-attr]
    if not 0 < probability < 1 or not math.isfinite(threshold):
        raise ValueError(
            "The calls lie all on one side of the measure's threshold, so they show no derivative."
        )
    scale = _tail_scale(losses, threshold, probability)
    bandwidths = [] if forecast is None else _bandwidths(losses.loss, forecast, threshold, scale)
    weights = _weights(losses, probability)
    thresholds = [
        measure.evaluate(replace(losses, log_weight=np.log(weight.clip(5e-324))))
        if is_quantile
        else threshold
        for weight in weights
    ]
    # The calls on the rarer side of a threshold count, and those within reach of a kernel on the other.
    rarer_side, reach = 1 if probability <= 0.5 else -1, 6 * max([scale, *bandwidths])
    start = min(rarer_side * own for own in (threshold, *thresholds) if math.isfinite(own)) - reach
    is_near = rarer_side * losses.loss > start
    if forecast is not None:
        is_near |= rarer_side * forecast > start
    rows = np.flatnonzero(is_near)
    loss, is_atom = losses.loss[rows], np.count_nonzero(losses.loss == threshold) >= _FEWEST_ON_ATOM

    terms, masses = [], []
    for weight, threshold in zip(weights, thresholds, strict=True):
        weight, passed = weight[rows], 1.0 * (loss > threshold)
        controls = [(passed - (probability > 0.5), 0 * passed)]
        for width in bandwidths:
            margin = (forecast[rows] - threshold) / width  # type: ignore[index]
            controls.append((passed - special.ndtr(margin), _normal_density(margin) / width))
        divisors = np.ones(len(controls))
        if is_quantile:
            widths = [_USUAL_BANDWIDTH * scale, *np.minimum(bandwidths, scale)]
            # A quantile that lies on an atom stays there.
            divisors[:] = np.inf if is_atom else [_density(loss - threshold, weight, own) for own in widths]
        terms.append(weight * np.array(controls) / divisors[:, None, None])
        mass = weight * _normal_density((loss - threshold) / (_USUAL_BANDWIDTH * scale))
        masses.append(mass / mass.sum() if mass.any() else weight / weight.sum())
    return Linearisation(rows, np.array(masses), *np.array(terms).transpose(2, 1, 0, 3))


def _weights(losses: WeightedLosses, tail: float) -> np.ndarray:
    """The weights and those of each replicate. They add up to 1 for a `tail` that reaches past the median."""
    weights = np.array([losses.weight, *losses.replicate_weights()])
    return weights / weights.sum(1, keepdims=True) if tail > 0.5 else weights


def _tail_scale(losses: WeightedLosses, threshold: float, probability: float) -> float:
    """The distance about the threshold over which the probability of the rarer side halves."""
    side = min(probability, 1 - probability, 0.4)
    ends = (side / 2, 2 * side) if probability <= 0.5 else (1 - 2 * side, 1 - side / 2)
    total = losses.weight.sum() if probability > 0.5 else 1
    distances = np.array([abs(losses.edge(end * total) - threshold) for end in ends])
    # An inclusive threshold lies one rounding step from its atom.
    distances = distances[np.isfinite(distances) & (distances > 4 * math.ulp(threshold))]
    if not len(distances):
        return abs(threshold) if abs(threshold) > 1e-300 else 1.0
    # The smaller side, since a gap or the sparse calls of the body may lie on the other.
    return float(distances.min())


def _bandwidths(loss: np.ndarray, forecast: np.ndarray, threshold: float, scale: float) -> list[float]:
    """Those at which the blocks show a control variate's true variance.

    Below the forecasts' error, too few calls have a residual. Far above it, the kernel reaches into the body,
    where good forecasts have left few calls, so that its term is usually too small.
    """
    near = np.argsort(np.abs(forecast - threshold))[: max(len(loss) // 3, 1)]
    error = float(np.quantile(np.abs(loss - forecast)[near], 0.7, method="lower"))
    widest = max(_USUAL_BANDWIDTH * scale, _MOST_ERRORS * error)
    return [scale * own for own in _BANDWIDTHS if error <= scale * own <= widest]


def _density(offset: np.ndarray, weight: np.ndarray, bandwidth: float) -> float:
    """The density at offset 0, by local likelihood (Loader), which is exact for an exponential tail."""
    kernel = weight * _normal_density(offset / bandwidth)
    centre = kernel @ np.where(kernel > 0, offset, 0) / kernel.sum()
    return float(kernel.sum() / bandwidth * math.exp(-0.5 * (centre / bandwidth) ** 2))


def _normal_density(x: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.minimum(np.abs(x), 40) ** 2) / math.sqrt(2 * math.pi)
