"""A measure's derivatives in each input's location and scale, from the calls already made.

With h the measure's influence function of the loss L, and an input x that moves at the speed v(x), the
derivative is E[v ∂h(L)/∂x]. The model has no gradient, but Stein's identity turns that into E[h(L) S], where
the score function S needs only the input distributions. The surrogates' forecast F, whose gradient is known,
is a control variate that takes most of the noise away:

    derivative = E[v ∂h(F)/∂x] + E[(h(L) − h(F)) S].

The sum is unbiased however poor F is. Everything is computed on the input's normal score s, where x = Q(s)
moves at the speed v / Q'(s). At the end of a bounded range Q' falls to 0, which would call for a boundary
term. The speed is capped there instead, the outcomes nearby stand in for those at the boundary, and the
interval allows for the difference.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import interpolate, ndimage

from rareis_torch._utils.chunks import rows_per_chunk
from rareis_torch.analysis.calls import Calls, Quantity
from rareis_torch.analysis.linearisation import Linearisation, linearised
from rareis_torch.inputs import Inputs
from rareis_torch.inputs.marginal import Marginal
from rareis_torch.likelihood_ratio.diagnostics import effective_sample_size
from rareis_torch.measures import Measure

# In standard deviations. The smoothing evens out the jumps of a density, such as an empirical one.
_GRID_STEP, _SMOOTHING = 1 / 16, 1 / 8
# The share of the tail at which the speed is capped, in the term that has the surrogates' gradient.
_CAPPED_SHARE = 0.01
_FEW_CALLS = 8
# With fewer effective calls, the density at a quantile can be wrong a hundredfold.
_FEWEST_CALLS = 4
# Beyond this many numbers, sensitivities would take longer than the report or the file that they are for.
_MOST_VALUES = 2 * 10**6


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of a measure in one input x, or in all the steps of a time series together.

    Attributes:
        location: The derivative in t as x becomes x + t.
        scale: The derivative in t as x becomes median + (1 + t)(x − median).
        spread: Half the distance between the input's 16% and 84% quantiles, which for a normal input is its
            standard deviation. It makes the locations of inputs in different units comparable.
    """

    location: Quantity
    scale: Quantity
    spread: float = field(repr=False)

    @property
    def size(self) -> float:
        """The larger effect of a shift by one `spread` and of a doubled scale, to first order."""
        return float(np.nan_to_num(max(abs(self.location.value * self.spread), abs(self.scale.value))))


# An input whose tail lies on an atom has terms that are not finite, and gets NaN.
@np.errstate(invalid="ignore", over="ignore")
def sensitivities(calls: Calls, measure: Measure, inputs: Inputs) -> dict[str, Sensitivity]:
    """By name, for each continuous input and each series of them, the largest first."""
    terms = linearised(calls, measure)
    z = calls.column("z")[terms.rows]
    scores = z if inputs.copula is None else inputs.copula.scores(z)
    gradient = calls.column("predicted_gradient")[terms.rows] if terms.uses_forecasts else 0 * scores
    # Minus the gradient of the scores' joint log density.
    pull = scores if inputs.copula is None else scores - _copula_gradient(inputs, scores)

    series_of = {column: name for name, own in inputs.series.items() for column in own}
    sums: dict[str, np.ndarray] = {}
    spreads: dict[str, list[float]] = {}
    for marginal, members in inputs.groups:
        if marginal.distribution.discrete:
            continue
        quantile = _QuantileFunction(marginal, scores[:, members])
        width = rows_per_chunk(len(scores), least_rows=1)
        for own in (members[k : k + width] for k in range(0, len(members), width)):
            found = _derivatives(terms, quantile, scores[:, own], gradient[:, own], pull[:, own])
            for k, column in enumerate(inputs.random_columns[j] for j in own):
                name = series_of.get(column, inputs.names[column])
                sums[name] = sums.get(name, 0) + found[..., k]
                spreads.setdefault(name, []).append(quantile.spread)
    if not sums:
        raise ValueError("Sensitivities need a continuous input, and all of these are discrete or fixed.")

    # Of the control variates, the one with the least variance is taken, for all inputs alike.
    best = int(np.argmin(sum(np.nan_to_num(own[0, 1, :, 1:].var(1), posinf=0) for own in sums.values())))
    # The blocks' spread is itself too small, as a rule, where few calls carry the tail.
    n_calls = effective_sample_size(terms.mass[0])
    stretch = 1 + _FEW_CALLS / n_calls if n_calls >= _FEWEST_CALLS else math.inf
    found_by_name = {
        name: Sensitivity(
            location=_quantity(own[0, 0, best], own[1, 0, best], stretch),
            scale=_quantity(own[0, 1, best], own[1, 1, best], stretch),
            spread=float(np.median(spreads[name])),
        )
        for name, own in sums.items()
    }
    return dict(sorted(found_by_name.items(), key=lambda pair: -pair[1].size))


def unasked_sensitivities(calls: Calls, measure: Measure | None, inputs: Inputs) -> dict[str, Sensitivity]:
    """Those for a report or a file: from a part of a large sample, and none where the run has none."""
    if measure is None or not calls.sample.has_independent_blocks:
        return {}
    if len(calls.losses) * len(inputs) > _MOST_VALUES:
        calls = calls.thinned(math.ceil(len(calls.losses) * len(inputs) / _MOST_VALUES))
    try:
        return sensitivities(calls, measure, inputs)
    except (ValueError, TypeError):
        return {}


class _QuantileFunction:
    """An input's distance from its median as a function of its normal score, `exact` and `smooth`."""

    def __init__(self, marginal: Marginal, scores: np.ndarray) -> None:
        low, high = math.floor(min(scores.min(), 0)) - 1, math.ceil(max(scores.max(), 0)) + 1
        grid = np.arange(low, high + _GRID_STEP, _GRID_STEP)
        lower, median, upper = marginal.quantile(np.array([-1.0, 0.0, 1.0]))
        self.spread = float(upper - lower) / 2
        distance = (marginal.quantile(grid) - median).clip(-1e150, 1e150)
        self.exact = interpolate.PchipInterpolator(grid, distance)
        self.smooth = interpolate.CubicSpline(
            grid, ndimage.gaussian_filter1d(distance, _SMOOTHING / _GRID_STEP)
        )


def _derivatives(
    terms: Linearisation,
    quantile: _QuantileFunction,
    scores: np.ndarray,
    gradient: np.ndarray,
    pull: np.ndarray,
) -> np.ndarray:
    """Derivatives and allowances, for the location and the scale: `(2, 2, controls, replicates, k)`."""
    slope, smooth_slope, bend = (
        quantile.exact(scores, 1),
        quantile.smooth(scores, 1),
        quantile.smooth(scores, 2),
    )
    # The score function is far noisier at a boundary than the gradient, so its cap reaches further in.
    shares = _CAPPED_SHARE, max(effective_sample_size(terms.mass[0]) ** (-1 / 3), _CAPPED_SHARE)
    fine, coarse = (_floored(smooth_slope, terms.mass[0], share) for share in shares)
    speeds = (
        (np.ones_like(scores), 1.0, 0.0),
        (quantile.exact(scores), quantile.smooth(scores), smooth_slope),
    )
    found = []
    for speed, smooth_speed, speed_slope in speeds:
        capped = smooth_speed / coarse
        score_function = capped * (pull + (smooth_slope / coarse) ** 3 * bend / coarse) - speed_slope / coarse
        by_forecast = terms.slope @ (gradient * speed / fine)
        correction = terms.residual @ score_function
        kept, lost = _kept_share(terms.mass, speed, slope / fine)
        kept_by_correction, lost_by_correction = _kept_share(terms.mass, speed, slope / coarse)
        by_forecast, correction = by_forecast / kept, correction / kept_by_correction
        doubt = np.hypot(correction[:, :1], 2 * correction[:, 1:].std(1, keepdims=True))
        allowance = lost * np.abs(by_forecast) + 2 * lost_by_correction * doubt
        found.append([by_forecast + correction, allowance])
    return np.array(found).swapaxes(0, 1)


def _floored(slope: np.ndarray, mass: np.ndarray, share: float) -> np.ndarray:
    """The slopes `(n, k)`, kept smoothly above a floor that this `share` of the tail's `mass` lies below."""
    low, median = np.quantile(slope, [share, 0.5], axis=0, weights=mass, method="inverted_cdf")
    # On an atom the slope is 0.
    usual = np.maximum(median, 0.01 * np.minimum(mass @ np.abs(slope), np.abs(slope).max(0))).clip(1e-300)
    floor = np.clip(low, 1e-3 * usual, 0.3 * usual)
    ratio = np.abs(slope / floor)
    return floor * np.where(ratio < 1e10, (1 + ratio.clip(max=1e10) ** 4) ** 0.25, ratio)


def _kept_share(mass: np.ndarray, speed: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share `(replicates, k)` of the tail's speed that the cap keeps, and how unevenly `(k,)` it does."""
    size = np.abs(speed) + 1e-300
    mean = (mass @ (size * kept) / (mass @ size)).clip(1e-3)
    unevenness = mass[0] @ (size * np.abs(kept / mean[0] - 1)) / (2 * mass[0] @ size)
    # Where most of the tail lies on an atom, the calls say nothing of the values beside it.
    return mean, np.where(mean[0] < 0.2, np.inf, unevenness)


def _quantity(values: np.ndarray, allowance: np.ndarray, stretch: float) -> Quantity:
    """From a derivative and its replicates, and the same for its allowance."""
    if not np.isfinite([*values, allowance[0], stretch]).all():
        return Quantity(math.nan, (-math.inf, math.inf))
    found = Quantity.of(values)
    # The surrogates' gradients are float32, and the quantile function is tabulated.
    extra = math.hypot(allowance[0], 1e-3 * found.value)
    below, above = (stretch * math.hypot(end - found.value, extra) for end in found.ci)
    return Quantity(found.value, (found.value - below, found.value + above))


def _copula_gradient(inputs: Inputs, scores: np.ndarray) -> np.ndarray:
    assert inputs.copula is not None
    try:
        return inputs.copula.log_density_gradient(scores)
    except ValueError as error:
        raise ValueError(
            f"No call shows what one of these inputs does when it moves alone. {error}"
        ) from None
