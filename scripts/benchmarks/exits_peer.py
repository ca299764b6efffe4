"""A plain vectorised NumPy loop over the same walks and rules, written without the package."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

Draw = Callable[[np.random.Generator, np.ndarray], np.ndarray]
Stops = Callable[[np.ndarray], np.ndarray]


def equicorrelated(correlation: float) -> Draw:
    """Unit variances, by one common factor. The parameters are the means."""

    def draw(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        common = math.sqrt(correlation) * rng.standard_normal((len(mean), 1))
        return math.sqrt(1 - correlation) * rng.standard_normal(mean.shape) + common + mean

    return draw


def exponential(rng: np.random.Generator, scale: np.ndarray) -> np.ndarray:
    return rng.standard_exponential(scale.shape) * scale - math.log(2)


def siegmund(threshold: float) -> Stops:
    return lambda x: (np.abs(x) > threshold).all(1)


def gap(signals: int, threshold: float) -> Stops:
    def stops(x: np.ndarray) -> np.ndarray:
        ranked = np.sort(x, 1)
        return ranked[:, -signals] - ranked[:, -signals - 1] > threshold

    return stops


def sum_intersection(errors: int, threshold: float) -> Stops:
    return lambda x: np.partition(np.abs(x), errors - 1, 1)[:, :errors].sum(1) > threshold


def increments(draw: Draw, stops: Stops, parameters: np.ndarray, n_paths: int, seed: int) -> int:
    """Run paths to their exits, each with these `parameters` `(d,)`, and count the increments."""
    rng, count = np.random.default_rng(seed), 0
    parameters = np.tile(parameters, (n_paths, 1))
    position = np.zeros_like(parameters)
    while len(position):
        position += draw(rng, parameters)
        count += position.size
        if (stopped := stops(position)).any():
            position, parameters = position[~stopped], parameters[~stopped]
    return count
