"""From the levels in a scenario file, such as rates and accumulation factors, back to their shocks.

Surrogates learn best from inputs that are close to independent standard normals, and drivers are measured in
them. The model itself always gets the scenarios as they stand.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

# Estimates that lie within this many standard errors of a simpler value are taken to be that value.
_CHANCE = 4.0
_KNOT_SCORES = np.linspace(-4, 4, 161)
_MOST_GUESSED_SERIES = 32
_LEVEL_CORRELATION = 0.6


@dataclass(frozen=True)
class Shocks:
    """A series' shock is its step's standardised innovation, and another column's is its normal score.

    The innovation is the level, or its logarithm, less `slope` times that of the step before.

    Attributes:
        columns, previous: The `m` columns that vary, and for each the one of the step before, or itself.
        is_log, slope, mean, deviation: For each of those columns, `(m,)`.
        knots: For the places of the columns that are not Gaussian, rising values and their normal scores.
    """

    columns: np.ndarray
    previous: np.ndarray
    is_log: np.ndarray
    slope: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    knots: dict[int, tuple[np.ndarray, np.ndarray]]

    @classmethod
    def fitted(cls, values: np.ndarray, columns: list[int], series: Mapping[str, Sequence[int]]) -> Shocks:
        """From equally likely scenarios `(n, d)`."""
        place = {column: j for j, column in enumerate(columns)}
        values = values[:, columns]
        previous, is_log = np.arange(len(columns)), np.zeros(len(columns), bool)
        slope, mean, deviation = np.zeros(len(columns)), values.mean(0), values.std(0)
        is_static = np.ones(len(columns), bool)
        for own in series.values():
            if steps := [place[column] for column in own if column in place]:
                is_log[steps] = _is_multiplicative(values[:, steps])
                levels = np.log(values[:, steps]) if is_log[steps[0]] else values[:, steps]
                slope[steps], mean[steps], deviation[steps] = _autoregression(levels)
                previous[steps[1:]], is_static[steps] = steps[:-1], False
        knots = {j: _knots(values[:, j]) for j in np.flatnonzero(is_static & ~_is_gaussian(values)).tolist()}
        return cls(
            np.array(columns),
            previous,
            is_log,
            slope,
            mean,
            np.where(deviation > 0, deviation, np.inf),
            knots,
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The shocks `(n, m)` of scenarios `(n, d)`, float32."""
        levels = x[:, self.columns]
        levels[:, self.is_log] = np.log(levels[:, self.is_log].clip(1e-300))
        shocks = (levels - self.slope * levels[:, self.previous] - self.mean) / self.deviation
        for j, (values, scores) in self.knots.items():
            shocks[:, j] = np.interp(levels[:, j], values, scores)
        return shocks.clip(-30, 30).astype(np.float32)


def guessed_series(values: np.ndarray) -> dict[str, list[int]]:
    """The series, if the columns of scenarios `(n, d)` look like accumulated levels, step by step."""
    ranks = values[:2000].argsort(0).argsort(0) * (np.ptp(values[:2000], axis=0) > 0)
    ranks = (ranks - ranks.mean(0)) / ranks.std(0).clip(1e-300)
    d = values.shape[1]
    lags = [k for k in range(1, min(_MOST_GUESSED_SERIES, d // 4) + 1) if d % k == 0]
    correlation = {k: float(np.median((ranks[:, k:] * ranks[:, :-k]).mean(0))) for k in lags}
    k = max(lags, key=correlation.__getitem__, default=0)
    return (
        {f"series {j}": list(range(j, d, k)) for j in range(k)}
        if k and correlation[k] > _LEVEL_CORRELATION
        else {}
    )


def _autoregression(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each step's slope on the step before, and its innovation's mean and deviation, for `(n, steps)`."""
    n, slope = len(levels), np.zeros(levels.shape[1])
    centred = levels - levels.mean(0)
    squares = (centred[:, :-1] ** 2).sum(0).clip(1e-300)
    own = (centred[:, 1:] * centred[:, :-1]).sum(0) / squares
    error = (centred[:, 1:] - own * centred[:, :-1]).std(0) / np.sqrt(squares)
    # Plain shocks have a slope of 0 and their sums one of 1, which noise should not blur.
    slope[1:] = _pooled(own, error, 0.0, 1.0)
    innovation = levels - slope * np.roll(levels, 1, 1)
    deviation = innovation.std(0)
    deviation[deviation < 1e-9 * levels.std(0)] = 0
    mean = _pooled(innovation.mean(0), deviation / math.sqrt(n))
    return slope, mean, _pooled(deviation, deviation / math.sqrt(2 * n))


def _pooled(estimates: np.ndarray, errors: np.ndarray, *simple: float) -> np.ndarray:
    """The estimates `(steps,)`, with one common value for all that agree with it."""
    if not len(estimates):
        return estimates
    common = float(np.median(estimates))
    error = 1.5 * float(np.median(errors)) / math.sqrt(len(errors))
    common = next((value for value in simple if abs(common - value) < _CHANCE * error), common)
    return np.where(np.abs(estimates - common) <= _CHANCE * errors, common, estimates)


def _is_multiplicative(levels: np.ndarray) -> bool:
    """Whether normal innovations of the logarithm are likelier than those of the levels `(n, steps)`."""
    if levels.min() <= 0:
        return False
    logs = np.log(levels)
    plain, logged = (np.log(_autoregression(own)[2].clip(1e-300)).mean() for own in (levels, logs))
    return bool(logged + logs.mean() < plain)


def _is_gaussian(values: np.ndarray) -> np.ndarray:
    """Whether each column of `(n, m)` has about the skewness and the kurtosis of a normal distribution."""
    scaled = (values - values.mean(0)) / values.std(0).clip(1e-300)
    squares, noise = scaled**2, _CHANCE * math.sqrt(6 / len(values))
    skewness, excess = (squares * scaled).mean(0), (squares**2).mean(0) - 3
    return (np.abs(skewness) < 0.1 + noise) & (np.abs(excess) < 0.2 + 2 * noise)


def _knots(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct quantiles of a column `(n,)`, and the normal scores of their middle ranks."""
    rising = np.sort(column)
    values = np.unique(rising[(special.ndtr(_KNOT_SCORES) * len(rising)).astype(int)])
    middle = (np.searchsorted(rising, values) + np.searchsorted(rising, values, "right")) / 2
    return values, special.ndtri(middle / len(rising))
