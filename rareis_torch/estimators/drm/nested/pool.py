"""The proxy's distribution over a large pool of scenarios, and where the answer is sensitive to its error."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure
from rareis_torch.sampling.mixture import Mixture, MixturePool
from rareis_torch.sampling.mixture_fit import fit_mixture

Predict = Callable[[Tensor], Tensor]

_N_KNOTS = 400
_PILOT_POINTS = 2**13
_MOST_REFITS = 8
_N_DRAWS = 8
# The final sample lies at least this far either side of a threshold, in units of the tail's decay length.
_LEAST_WIDTH = 0.06


@dataclass(frozen=True)
class Pool:
    """Weighted scenarios, the largest predicted loss first.

    Attributes:
        points: Their normal coordinates `(m, dim)`, or their rows `(m, 1)` in a set.
        predicted, mass: Their predicted losses `(m,)` and probabilities `(m,)`, float64.
        variance: The variance `(m,)` of the probability of the points up to each. It never falls. A pool of
            screened scenarios has none, since its error is that of an ordinary weighted sample.
    """

    points: Tensor
    predicted: Tensor
    mass: Tensor
    variance: Tensor | None = None

    @classmethod
    def of(cls, points: Sequence[Tensor], masses: Sequence[Tensor], predict: Predict) -> Pool:
        """From independent draws, each with masses that add up to about 1. A single one is a whole set."""
        joined, mass = torch.cat(list(points)), torch.cat(list(masses)) / len(masses)
        draw = torch.cat([torch.full((len(own),), k, device=own.device) for k, own in enumerate(masses)])
        predicted, order = predict(joined).sort(descending=True, stable=True)
        mass, draw = mass[order], draw[order]
        sums = torch.stack([(mass * (draw == k)).cumsum(0) for k in range(len(masses))])
        variance = (sums - sums.mean(0)).square_().sum(0) * (len(masses) / max(len(masses) - 1, 1))
        return cls(joined[order], predicted, mass, variance.cummax(0).values)

    @property
    def is_screened(self) -> bool:
        return self.variance is None

    @cached_property
    def survival(self) -> Tensor:
        return self.mass.cumsum(0)

    def quantiles(self, tails: Tensor) -> Tensor:
        """The predicted losses that are passed with these probabilities."""
        return self.predicted[torch.searchsorted(self.survival, tails).clamp_(max=len(self.mass) - 1)]

    def relative_errors(self, stratum_mass: Tensor) -> Tensor:
        """The relative standard errors `(n,)` of the probabilities `(n,)` of successive strata."""
        assert self.variance is not None
        ends = torch.searchsorted(self.survival, stratum_mass.cumsum(0) * (1 - 1e-12)).clamp_(
            max=len(self.mass) - 1
        )
        return self.variance[ends].diff(prepend=self.variance.new_zeros(1)).sqrt() / stratum_mass.clamp(
            min=1e-300
        )


class Sensitivity:
    """How much the measures move with the proxy's error, as a function of the predicted loss.

    Attributes:
        decay_length: The least distance over which the probability of a measure's tail falls by a factor e.
        threshold, tail_mass: Where the widest of the tails begins, and its probability.
        is_reached: Whether the pool has enough points in every tail.
    """

    def __init__(self, pool: Pool, measures: Sequence[Measure], error: float) -> None:
        """`error` is the standard deviation of the true loss about the predicted one."""
        self._pool = pool
        # Knots that are even in the logarithm of the probability of either tail.
        total, deepest = (
            float(pool.survival[-1]),
            max(float(pool.survival[min(4, len(pool.mass) - 1)]), 1e-300),
        )
        upper = np.geomspace(min(deepest, total / 4), total / 2, _N_KNOTS * 3 // 4)
        edges = np.r_[0, upper, total - np.geomspace(total / 2, total * 1e-4, _N_KNOTS // 4)[1:], total]
        self._knots = pool.quantiles(pool.mass.new_tensor((edges[1:] + edges[:-1]) / 2)).cpu().numpy()
        # Each knot's grid of errors is shifted, or a constant proxy would give a loss with few values.
        nodes = (np.arange(-12, 12) + np.arange(len(self._knots))[:, None] * 0.618034 % 1) / 2
        mass = np.diff(edges)[:, None] * special.softmax(-(nodes**2) / 2, axis=1)
        losses = WeightedLosses.of_distribution((self._knots[:, None] + error * nodes).ravel(), mass.ravel())
        starts = [_threshold(measure, losses, deepest) for measure in measures]
        masses = [float(losses.weight[losses.loss >= start].sum()) for start in starts]
        lengths = [_decay_length(losses, mass / total) for mass in masses]
        self.decay_length, self.threshold, self.tail_mass = min(lengths), min(starts), max(masses)
        self.is_reached = all(mass > 12 * deepest for mass in masses)
        self._slopes = [
            _smoothed_slope(
                measure, losses, start, self._knots, math.hypot(1.1 * error, _LEAST_WIDTH * length)
            )
            for measure, start, length in zip(measures, starts, lengths, strict=True)
        ]

    def density(self, shoulder_share: float) -> Tensor:
        """Where the scenarios of a sample should lie in the pool `(m,)`, adding up to 1.

        The square root of the slope reaches further, as a larger error needs. The shoulder below the tail
        has as many scenarios in each decade of probability, for errors that nobody expected.
        """
        pool, total = self._pool, torch.zeros_like(self._pool.mass)
        predicted = pool.predicted.cpu().numpy()
        for slope in self._slopes:
            own = pool.mass.new_tensor(np.interp(predicted, self._knots[::-1], slope[::-1]))
            total += 0.6 * _normalised(pool.mass * own) + 0.4 * _normalised(pool.mass * own.sqrt())
        shoulder = _normalised(pool.mass / (pool.survival + self.tail_mass))
        return (1 - shoulder_share) * _normalised(total) + shoulder_share * shoulder


def importance_pool(
    predict: Predict, dim: int, measures: Sequence[Measure], error: float, n: int, random: Random
) -> Pool:
    """About `n` points from a mixture that the cross-entropy method has led to the measures' tails."""
    mixture = Mixture.about_origin(
        dim, *torch.tensor([[1.0, 1 + 1 / math.sqrt(dim)], [0.5, 0.5]], device=random.device)
    )
    n_refits = 0
    for _ in range(_MOST_REFITS):
        pilot = _drawn(mixture, _PILOT_POINTS, 1, predict, random)
        sensitivity = Sensitivity(pilot, measures, error)
        # The probability of the whole tail must be exact, and not only the mass near its threshold.
        in_tail = _normalised(pilot.mass * (pilot.predicted >= sensitivity.threshold))
        mixture = fit_mixture(pilot.points, sensitivity.density(0.2) + in_tail, 4096, random)
        if (n_refits := n_refits + sensitivity.is_reached) == 2:
            break
    return _drawn(mixture, n // _N_DRAWS, _N_DRAWS, predict, random)


def _drawn(mixture: Mixture, n: int, n_draws: int, predict: Predict, random: Random) -> Pool:
    source = MixturePool(mixture, n, random)
    draws = [source.draw(random) for _ in range(n_draws)]
    return Pool.of([own.z for own in draws], [own.weight for own in draws], predict)


def _threshold(measure: Measure, losses: WeightedLosses, deepest: float) -> float:
    """Where the measure's tail begins, or the furthest loss that the pool resolves."""
    return min(max(measure.tail_start(losses.edge), float(losses.loss[-1])), losses.edge(10 * deepest))


def _decay_length(losses: WeightedLosses, tail: float) -> float:
    side = max(min(tail, 1 - tail, 0.3), 1e-4 * tail)
    for factor in (1.6, 3.0):
        ends = [side / factor, side * factor]
        high, low = (losses.edge(end) for end in (ends if tail < 0.7 else [1 - end for end in ends[::-1]]))
        if high > low:
            return (high - low) / (2 * math.log(factor))
    return float(losses.loss[0] - losses.loss[-1]) / 10 or 1.0


def _smoothed_slope(
    measure: Measure, losses: WeightedLosses, start: float, at: np.ndarray, width: float
) -> np.ndarray:
    """The slope `(k,)` of the measure's influence function, smoothed by a normal error, `at` `(k,)`."""
    if measure.has_step_influence:
        places, rises = np.array([start]), np.ones(1)
    else:
        step = math.ceil(len(losses) / 1000)
        loss, influence = losses.loss[::step], measure.influence(losses.loss, losses.weight)[::step]
        places, rises = (loss[1:] + loss[:-1]) / 2, np.abs(np.diff(influence))
    return np.exp(-0.5 * ((at[:, None] - places) / width) ** 2) @ rises + 1e-300


def _normalised(density: Tensor) -> Tensor:
    return density / density.sum().clamp(min=1e-300)
