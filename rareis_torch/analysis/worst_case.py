"""A measure's worst case over a Wasserstein ball, read from a sample's own calls.

The weighted calls stand for the inputs' distribution. Their probability is moved to other calls, as far as
the radius pays for. Every loss in the result is a true one, and the moves show that it lies in the ball.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import asdict, replace

import numpy as np

from rareis_torch.analysis.adverse_change import adverse_change
from rareis_torch.inputs import Inputs
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Exceedance, ExpectedShortfall, Measure, Reading
from rareis_torch.sample import Sample
from rareis_torch.transport.ball import WassersteinBall
from rareis_torch.transport.calls import CalledPoints
from rareis_torch.transport.worst import TransportPlan, Worst, worst_on_calls

OF_NOMINAL = "Nominal value: "
_LOOSE = 0.8
# Moves are tried only at some lengths and directions, which can cost this share of the rise.
_RESOLUTION = 0.01
# The answer still grows at the cap if one this much shorter takes away this share of its rise.
_SHORTER_CAP, _NOTABLE_GROWTH = 0.6, 0.05


def read_worst_case(
    sample: Sample, measure: Measure, nominal: Reading, ball: WassersteinBall, inputs: Inputs
) -> Reading:
    """`nominal` is the measure's reviewed reading, with any forecast of its worst case."""
    forecast, stretched = nominal.diagnostics.pop("worst_case_forecast", (math.nan, ball.radius))
    cap, radii = ball.cap(measure), [0.0, *ball.radii(measure)]
    if not ball.radius or math.isinf(nominal.value):
        curve, at = [nominal] * len(radii), 0
        reading, plan = (
            replace(nominal, warnings=[], diagnostics=dict(nominal.diagnostics)),
            TransportPlan.none(),
        )
        reading.diagnostics["tightness"] = 1.0
    else:
        points, at = CalledPoints(sample), radii.index(ball.radius)
        found = worst_on_calls(points, measure, radii[1:], ball.order, cap)
        curve, plan = _curve(points.sources, measure, nominal, found, radii, ball.order), found[at - 1].plan
        reading = curve[at]
        # At the surrogates' larger radius, the calls themselves may show more than the surrogates do.
        shown = _continued(radii, [own.value for own in curve], stretched)
        _judge_tightness(reading, nominal.value, max(forecast, min(shown, 1 if reading.log_ci else math.inf)))
        if isinstance(measure, ExpectedShortfall):
            _judge_cap(points, measure, reading, nominal.value, ball, plan)
    reading.warnings += [OF_NOMINAL + text for text in nominal.warnings]
    low, high = zip(*(own.ci for own in curve), strict=True)
    reading.diagnostics |= {
        "radius": ball.radius,
        "order": ball.order,
        "max_move": cap,
        "distance": plan.distance(ball.order),
        "moved_probability": float(plan.probability.sum()),
        "longest_move": float(plan.length.max(initial=0)),
        "curve": {
            "radius": radii,
            "value": [own.value for own in curve],
            "low": list(low),
            "high": list(high),
        },
        "adverse_change": adverse_change(sample, plan, inputs, ball.radius),
        "nominal": {"measure": repr(measure), **asdict(nominal)},
    }
    return reading


def _curve(
    sources: WeightedLosses,
    measure: Measure,
    nominal: Reading,
    found: list[Worst],
    radii: list[float],
    order: int,
) -> list[Reading]:
    # A larger ball holds the smaller ones.
    values = np.maximum.accumulate([nominal.value, *(own.value for own in found)])
    with np.errstate(invalid="ignore"):
        slopes = np.nan_to_num(np.gradient(values, radii), posinf=0)
    curve = [nominal]
    for worst, value, radius, slope in zip(found, values[1:].tolist(), radii[1:], slopes[1:], strict=True):
        if isinstance(measure, ExpectedShortfall):
            dual = measure.read(
                replace(sources, loss=worst.terms).rows(np.argsort(-worst.terms, kind="stable"))
            )
        else:
            # A quantile's terms are those of its cost, whose error acts like one of the radius.
            factor = 1 if isinstance(measure, Exceedance) else slope / (order * radius ** (order - 1))
            terms = worst.terms * factor
            dual = Reading.of_mean(sources, terms) if terms.any() else nominal
        # What the nominal interval allows for, such as a missed region, also bears on the worst case.
        below, above = (max(abs(own.ci[end] - own.value) for own in (dual, nominal)) for end in (0, 1))
        figures = value, dual.stderr, (max(value - below, nominal.ci[0]), value + above)
        reading = Reading.of_probability(*figures) if isinstance(measure, Exceedance) else Reading(*figures)
        reading.diagnostics["effective_sample_size"] = size = dual.diagnostics.get(
            "effective_sample_size", 0.0
        )
        if dual.rests_on_few_points and size:
            reading.warn_of_few_points(size)
        curve.append(reading)
    return curve


def tightness_in_words(tightness: float) -> str:
    if math.isnan(tightness):
        return "the true worst case may be far larger"
    return f"true calls show {math.floor(100 * tightness + 0.01)}% of the rise that the surrogates expect"


def _continued(radii: list[float], values: list[float], radius: float) -> float:
    """The curve at this radius, continued as a straight line."""
    k = min(bisect.bisect_left(radii, radius), len(radii) - 1)
    return values[k] + (radius - radii[k]) * (values[k] - values[k - 1]) / (radii[k] - radii[k - 1])


def _judge_tightness(reading: Reading, nominal: float, forecast: float) -> None:
    """Compare the rise with the surrogates' forecast of it, and stretch the interval up to that."""
    if math.isnan(forecast):
        reading.diagnostics["tightness"] = math.nan
        reading.set_interval(reading.ci[0], math.inf)
        reading.warnings.append(
            "The surrogates could not learn the loss, so the moves were guesses. The value is a lower bound, "
            "and the true worst case may be far larger. Raise the budget."
        )
        return
    gap = forecast - reading.value if forecast > reading.value else 0.0
    tightness = (reading.value - nominal) / (forecast - nominal) if gap else 1.0
    reading.diagnostics["tightness"] = tightness
    if tightness < _LOOSE and gap > reading.stderr:
        reading.warnings.append(
            f"This lower bound is loose: {tightness_in_words(tightness)}. They put the worst case near "
            f"{forecast:.4g}, and the interval reaches up to that. Raise the budget."
        )
    reading.set_interval(reading.ci[0], reading.ci[1] + gap + _RESOLUTION * (reading.value - nominal))


def _judge_cap(
    points: CalledPoints,
    measure: ExpectedShortfall,
    reading: Reading,
    nominal: float,
    ball: WassersteinBall,
    plan: TransportPlan,
) -> None:
    cap = ball.cap(measure)
    if np.isposinf(points.loss).any():
        reading.set_interval(reading.ci[0], math.inf)
        reading.warnings.append(
            "The model returned an infinite loss at some calls. They were left out, since moving any "
            "probability there makes the expected shortfall infinite. Bound the loss."
        )
    if not (plan.length > 0.9 * cap).any():
        return
    shorter = worst_on_calls(points, measure, [ball.radius], ball.order, _SHORTER_CAP * cap)[0].value
    if reading.value - shorter > _NOTABLE_GROWTH * (reading.value - nominal):
        reading.warnings.append(
            f"The worst case is still growing at the cap of {cap:.3g} standard deviations on each move, so "
            "the cap decides this figure. Without one it may be infinite, as for a loss that grows with a "
            "heavy-tailed input. State the cap with the figure, set max_move, or use ValueAtRisk."
        )
