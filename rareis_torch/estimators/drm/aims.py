"""What each measure needs from the sample, as far as the surrogates can tell."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rareis_torch.measures import Exceedance, Measure, ValueAtRisk
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.measures.exceedance import COMMON
from rareis_torch.surrogates.base import Focus, Forecast

_N_KNOTS = 48
# With a tail larger than this, the answer depends on the weights of the body too.
_BROAD_MASS = 0.25


@dataclass(frozen=True)
class Influence:
    """The moments `(n,)`, float64, of a measure's influence function under the surrogates' error.

    Attributes:
        margin: How many errors the forecast lies above the tail's edge.
        chance: The probability of lying in the tail.
        unit: The influence of a point that is in the tail, and so the size of a surprise.
    """

    margin: Tensor
    chance: Tensor
    mean: Tensor
    deviation: Tensor
    unit: Tensor

    @property
    def size(self) -> Tensor:
        return self.mean.hypot(self.deviation)


@dataclass(frozen=True)
class Aim:
    """A measure's influence function: 0 up to the height `edge`, then a step or a rising curve.

    Attributes:
        width: The median distance of the tail from its edge.
        mass: The predicted probability beyond the edge.
        least_error: The doubt that remains with a perfect surrogate, since a quantile's place is estimated.
        curve: For a rising curve, distances `(k,)` beyond the edge and the mean slope `(k,)` up to each.
        flipped: Whether the rare side is the one below the edge.
    """

    edge: float
    width: float
    mass: float
    least_error: float
    curve: tuple[Tensor, Tensor] | None = None
    flipped: bool = False

    @property
    def is_broad(self) -> bool:
        return self.mass > _BROAD_MASS

    def margin(self, forecast: Forecast) -> Tensor:
        margin = (forecast.mean - self.edge) / (forecast.spread + self.least_error * self.width)
        return -margin if self.flipped else margin

    def influence_at(self, distance: float) -> Tensor:
        """The rising curve's value this far beyond the edge."""
        assert self.curve is not None
        return distance * _interpolated(self.curve[0].new_tensor([distance]), *self.curve)

    def influence(self, forecast: Forecast) -> Influence:
        margin = self.margin(forecast).double()
        k = margin.clamp(-12, 12)
        chance = 0.5 * torch.erfc(k * -math.sqrt(0.5))
        if self.curve is None:
            return Influence(margin, chance, chance, (chance * (1 - chance)).sqrt(), torch.ones_like(k))
        # The moments of max(k + Z, 0), scaled by the curve's mean slope up to where the point would land.
        density = (-0.5 * k * k).exp() / math.sqrt(2 * math.pi)
        mean = (k * chance + density).clamp_(min=0)
        deviation = ((k * k + 1) * chance + k * density - mean * mean).clamp_(min=0).sqrt_()
        mean += (margin - 12).clamp_(min=0)
        error = forecast.spread.double() + self.least_error * self.width
        landing = error * mean / chance
        scale = error * _interpolated(landing, *self.curve)
        return Influence(margin, chance, scale * mean, scale * deviation, scale * mean / chance)


def usual_tail_weight(weight: Tensor, margin: Tensor) -> Tensor:
    """A weight that few points of the predicted tail exceed, or infinity if there are none."""
    in_tail = weight[margin > 0]
    return (
        in_tail.kthvalue(math.ceil(0.99 * len(in_tail))).values
        if len(in_tail)
        else weight.new_tensor(math.inf)
    )


def exposure(weight: Tensor, margin: Tensor, limit: Tensor) -> Tensor:
    """The weights `(n,)`, capped outside the tail.

    The body can outweigh a rare tail a billion times, so that the slightest doubt about it would draw
    every call. Such doubt comes from the error's assumed law, not from evidence.
    """
    return weight.where(margin > 0, weight.minimum(limit))


def aim_at(
    measure: Measure,
    height: np.ndarray,
    weight: np.ndarray,
    focus: Focus,
    floor: float | None,
    device: torch.device,
) -> Aim:
    """The aim of `measure`, from predicted heights `(n,)`, falling, and their probabilities `(n,)`."""
    running = np.cumsum(weight)
    if isinstance(measure, Exceedance):
        # Where the surrogates never reach the threshold, aim at the highest that they do reach.
        edge = min((measure.edge - focus.centre) / focus.scale, float(height[min(50, len(height) - 1)]))
        edge = max(edge, -1e12)
        mass = float(weight[height >= edge].sum())
        return Aim(edge, _width(height, running, edge, mass, focus), mass, 0.002, flipped=mass > COMMON)
    assert isinstance(measure, (ValueAtRisk, DistortionMeasure))
    at = min(int(np.searchsorted(running, measure.alpha)), len(height) - 1)
    if floor is not None and height[0] > floor > height[at]:
        at = int((height > floor).sum()) - 1
    edge, mass = float(height[at]), min(measure.alpha, float(running[at]))
    width = _width(height, running, edge, mass, focus)
    if isinstance(measure, ValueAtRisk):
        return Aim(edge, width, mass, 0.03, flipped=mass > COMMON)
    influence = measure.influence(height, weight)
    knots = np.unique(
        np.searchsorted(
            running, np.geomspace(max(running[0], 1e-9 * running[at], 1e-300), running[at], _N_KNOTS)
        ).clip(max=at)
    )[::-1]
    knots = knots[height[knots] > edge + 1e-3 * width]
    distance = np.append(0.0, height[knots] - edge)
    slope = (influence[knots] - influence[at]) / distance[1:]
    rising = slope[slope > 0]
    slope = np.append(slope[0], slope) / np.median(rising) if len(rising) else np.ones(len(distance))
    curve = torch.tensor(distance, device=device), torch.tensor(slope.clip(1e-9), device=device)
    return Aim(edge, width, mass, 0.03, curve)


def _width(height: np.ndarray, running: np.ndarray, edge: float, mass: float, focus: Focus) -> float:
    """Probability halves over this distance, on whichever side of the edge shows any change."""
    inner, outer, far_outer = np.interp([mass / 2, 2 * mass, 0.9], running, height)
    for width in (inner - edge, height[min(20, len(height) - 1)] - edge, edge - outer, edge - far_outer):
        if width > 1e-6 * max(abs(edge), 1e-3):
            return max(float(width), focus.grain / focus.scale)
    return 1.0


def _interpolated(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    if len(knots) == 1:
        return values.expand_as(x)
    right = torch.searchsorted(knots, x).clamp_(1, len(knots) - 1)
    left = right - 1
    part = ((x - knots[left]) / (knots[right] - knots[left]).clamp(min=1e-300)).clamp_(0, 1)
    return values[left].lerp(values[right], part)
