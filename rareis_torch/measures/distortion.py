"""Distortion risk measures: the integral of the loss's quantiles against a rising function g."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from rareis_torch._utils.validation import positive_number
from rareis_torch.likelihood_ratio.diagnostics import effective_sample_size
from rareis_torch.likelihood_ratio.intervals import ErrorBar
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures.base import (
    LevelMeasure,
    QuantileMeasure,
    Reading,
    fewest_effective_points,
    matching_crude_calls,
    survival,
)
from rareis_torch.measures.heavy_tail import judge_tail
from rareis_torch.measures.value_at_risk import ValueAtRisk

_FEWEST_TO_HOLD_THE_TAIL = 4
_HEAVY_SHARE = 0.1


class DistortionMeasure(QuantileMeasure):
    """The quantiles weighed by a distortion g, which is 1 from `alpha` on."""

    def distort(self, u: np.ndarray) -> np.ndarray:
        """g at tail probabilities `u` `(n,)`."""
        raise NotImplementedError

    def read(self, losses: WeightedLosses) -> Reading:
        tail = losses
        if self.alpha <= 0.5:
            tail = losses.head(int(np.searchsorted(np.cumsum(losses.weight), losses.reach(self.alpha))) + 2)
        value = self._integral(tail.loss, tail.weight)
        replicates = np.array([self._integral(tail.loss, weight) for weight in tail.replicate_weights()])
        if not np.isfinite(replicates).all():
            warning = "The model returned an infinite loss where this measure looks. Bound the loss."
            reading = Reading(value, math.inf, (-math.inf, math.inf), warnings=[warning])
            self.clip_interval(reading, losses)
            return reading
        error = ErrorBar.of(replicates - value)
        # The replicates' mean shows how noise in the weights biases a curved g. The interval allows for it.
        bias = float(replicates.mean()) - value
        reading = Reading(
            value,
            math.hypot(error.stderr, bias),
            (value - error.below - max(bias, 0), value + error.above + max(-bias, 0)),
            diagnostics={"bias": bias},
        )

        weight = tail.weight
        influence = self.influence(tail.loss, weight)
        unit = float(np.abs(influence).max()) or 1.0
        influence = influence / unit
        variance = float(weight @ influence**2 - (weight @ influence) ** 2)
        reading.judge_terms(
            weight * influence, len(losses), matching_crude_calls(variance, error.stderr / unit)
        )
        if losses.loss[0] == losses.loss[-1]:
            reading.warn_of_constant_loss(losses)
        _allow_for_thin_tail(reading, losses, self.alpha)
        self._allow_for_coarse_tail(reading, tail)
        self._allow_for_heavy_point(reading, losses)
        judge_tail(reading, losses, self.distort, self.alpha)
        self.clip_interval(reading, losses)
        return reading

    def evaluate(self, losses: WeightedLosses) -> float:
        return self._integral(losses.loss, losses.weight)

    def clip_interval(self, reading: Reading, losses: WeightedLosses) -> None:
        """A mean of quantiles is at least the lowest one, raised by the share that a deeper one has."""
        if self.alpha >= 1 or not reading.ci[0] < losses.edge(self.alpha):
            return
        least = ValueAtRisk(alpha=self.alpha).read(losses).ci[0]
        running = np.cumsum(losses.weight)
        deep = running[np.searchsorted(running, self.alpha) // 2]
        if 0 < deep < self.alpha and math.isfinite(least):
            rise = ValueAtRisk(alpha=deep).read(losses).ci[0] - least
            least += float(self.distort(np.array([deep]))[0]) * rise if 0 < rise < math.inf else 0
        reading.ci = (max(reading.ci[0], min(least, reading.value)), reading.ci[1])

    def _allow_for_coarse_tail(self, reading: Reading, tail: WeightedLosses) -> None:
        """Where very few points hold the tail's probability, it could lie as high as the next larger loss."""
        mass = np.diff(np.cumsum(tail.weight).clip(max=self.alpha), prepend=0)
        if np.count_nonzero(tail.loss == tail.edge(self.alpha)) > 1:
            # The tail starts at an atom, whose points are rightly few and heavy.
            return
        if (size := effective_sample_size(mass)) < _FEWEST_TO_HOLD_THE_TAIL < np.count_nonzero(mass) / 8:
            raised = self._integral(np.r_[tail.loss[0], tail.loss[:-1]], tail.weight)
            if raised - reading.value > 2 * (reading.ci[1] - reading.value):
                reading.ci = (reading.ci[0], raised)
                reading.warn_of_few_points(size)

    def _allow_for_heavy_point(self, reading: Reading, tail: WeightedLosses) -> None:
        """The replicates understate a point that holds much of the tail, as they stop at `alpha`."""
        if not reading.rests_on_few_points:
            return
        weight = tail.weight[: self.tail_length(tail) + 1]
        row = int(weight.argmax())
        is_atom = np.count_nonzero(tail.loss == tail.loss[row]) > 1
        if is_atom or tail.loss[row] < tail.edge(self.alpha):
            return
        if weight[row] > _HEAVY_SHARE * self.alpha and weight[row] > 10 * np.median(weight):
            without = self._integral(np.delete(tail.loss, row), np.delete(tail.weight, row))
            if without < reading.ci[0]:
                reading.ci = (without - reading.stderr, reading.ci[1])
                reading.stderr = max(reading.stderr, reading.value - without)
                reading.diagnostics.pop("equivalent_crude_calls", None)

    def influence(self, loss: np.ndarray, weight: np.ndarray) -> np.ndarray:
        running = survival(weight, self.alpha)
        low, high = running[:-1] * 0.99, (running[:-1] * 1.01).clip(max=1)
        slope = (self.distort(high) - self.distort(low)) / (high - low).clip(1e-300)
        with np.errstate(invalid="ignore"):
            rises = np.nan_to_num(slope * -np.diff(loss), posinf=0)
        influence = np.append(np.cumsum(rises[::-1])[::-1], 0)
        return influence - np.average(influence, weights=weight) if self.alpha > 0.5 else influence

    def _integral(self, loss: np.ndarray, weight: np.ndarray) -> float:
        """The exact measure of the discrete distribution with these weights on falling losses."""
        running = survival(weight, self.alpha)
        running[-1] = 1
        mass = np.diff(self.distort(running), prepend=0)
        loss, mass = loss[mass > 0], mass[mass > 0]
        if not np.isfinite(loss).all():
            return sum(loss[~np.isfinite(loss)].tolist())
        return float(loss[-1] + (loss - loss[-1]) @ mass)


class PowerTail(LevelMeasure, DistortionMeasure):
    """The distortion measure with g(u) = min(u / alpha, 1) ** gamma.

    Args:
        level: The confidence level, such as 0.99. Give either `level` or `alpha`.
        alpha: The probability of the tail, 1 − `level`. It keeps its digits where the level is very close to
            1.
        gamma: A positive power. 1 gives the expected shortfall, and a smaller one stresses the far tail.
    """

    def __init__(self, *, level: float | None = None, alpha: float | None = None, gamma: float) -> None:
        super().__init__(level=level, alpha=alpha)
        self.gamma = positive_number("gamma", gamma)

    def __repr__(self) -> str:
        return f"PowerTail({self._level_text()}, gamma={self.gamma:g})"

    def distort(self, u: np.ndarray) -> np.ndarray:
        return np.minimum(u / self.alpha, 1) ** self.gamma


class ExpectedShortfall(LevelMeasure, DistortionMeasure):
    """The mean of the loss's quantiles above a level. This definition also holds for a loss with atoms.

    Args:
        level: The confidence level, such as 0.99. Give either `level` or `alpha`.
        alpha: The probability of the tail, 1 − `level`. It keeps its digits where the level is very close to
            1.
    """

    def distort(self, u: np.ndarray) -> np.ndarray:
        return np.minimum(u / self.alpha, 1)


class Distortion(DistortionMeasure):
    """The distortion risk measure of your own function g.

    Args:
        g: A function of the probability of a worse loss, which rises from g(0) = 0 to g(1) = 1. It may be
            written for NumPy arrays, for tensors or for one number.
    """

    def __init__(self, g: Callable[[Any], Any]) -> None:
        if not callable(g):
            raise TypeError(f"g must be a function on [0, 1], not {g!r}.")
        self.g = g
        grid = np.unique(np.concatenate([np.linspace(0, 1, 2001), np.geomspace(1e-15, 1, 1501)]))
        self._form, values = _calling_form(g, grid)
        if np.isnan(values).any():
            raise ValueError(f"g({grid[np.isnan(values)][0]:g}) is NaN; g must be defined on all of [0, 1].")
        if abs(values[0]) > 1e-9 or abs(values[-1] - 1) > 1e-9:
            raise ValueError(
                f"g must run from g(0) = 0 to g(1) = 1, but runs from {values[0]:g} to {values[-1]:g}."
            )
        if np.diff(values).min() < -1e-9:
            raise ValueError(f"g must never fall, but does after u = {grid[np.argmin(np.diff(values))]:g}.")
        self._top = values[-1]
        self.alpha = float(grid[np.argmax(values >= self._top)])

    def __repr__(self) -> str:
        return f"Distortion({getattr(self.g, '__name__', 'g')})"

    def distort(self, u: np.ndarray) -> np.ndarray:
        return (_applied(self.g, self._form, u) / self._top).clip(0, 1)


def _allow_for_thin_tail(reading: Reading, losses: WeightedLosses, alpha: float) -> None:
    """A handful of points in the tail say little by their spread, so assume an exponential tail."""
    weight = losses.weight
    tail = weight[: int(np.searchsorted(np.cumsum(weight), alpha)) + 1]
    n_points, fewest = alpha / (tail / tail.sum() @ tail), fewest_effective_points(len(losses))
    top = losses.loss[:11]
    scale = float(np.mean(top[:-1] - top[-1])) if np.isfinite(top).all() else math.inf
    if n_points >= fewest or len(tail) > 3 * fewest or not 0 < scale < math.inf:
        return
    stderr = scale * math.sqrt(2 / n_points)
    reading.stderr = max(reading.stderr, stderr)
    reading.ci = (
        min(reading.ci[0], reading.value - 1.5 * stderr),
        max(reading.ci[1], reading.value + 2.5 * stderr),
    )
    reading.warn_of_few_points(n_points)


def _applied(g: Callable[[Any], Any], form: str, u: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        if form == "number":
            return np.array([float(g(point)) for point in u.tolist()])
        values = g(u.copy() if form == "array" else torch.tensor(u, device="cpu"))
        return np.asarray(values, dtype=float).reshape(u.shape)


def _calling_form(g: Callable[[Any], Any], grid: np.ndarray) -> tuple[str, np.ndarray]:
    for form in ("array", "tensor"):
        try:
            return form, _applied(g, form, grid)
        except (TypeError, ValueError, RuntimeError, AttributeError):
            continue
    return "number", _applied(g, "number", grid)
