"""The tail curve both ways: the exceedance probability against the loss, and VaR against the level."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rareis_torch._utils.validation import finite_number
from rareis_torch.likelihood_ratio.intervals import ErrorBar
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses

_FEWEST_EFFECTIVE = 10
# The next smaller losses show what a point weighs that might as well have fallen above the threshold.
_NEIGHBOURS = 5
_N_POINTS = 80


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve with its pointwise 95% band. All the attributes are arrays `(k,)`.

    Attributes:
        at: The losses of an exceedance curve, or the levels of a VaR curve.
        value: The probabilities or the quantiles.
        low: The band's lower end.
        high: The band's upper end.
        reached: Where enough calls fell for the value and its band to be relied on.
    """

    at: np.ndarray
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    reached: np.ndarray


def checked_losses(losses: Iterable[float]) -> np.ndarray:
    return np.array([finite_number("Each loss", loss) for loss in _items(losses)])


def checked_levels(levels: Iterable[float]) -> np.ndarray:
    found = np.array([finite_number("Each level", level) for level in _items(levels)])
    if len(wrong := found[(found <= 0) | (found >= 1)]):
        raise ValueError(f"Each level must lie strictly between 0 and 1, such as 0.99, not {wrong[0]:g}.")
    return found


def _items(values: Any) -> Iterable[Any]:
    """One number stands for a list of one."""
    return values if np.iterable(values) else [values]


class TailCurve:
    """The survival function of a weighted sample. A count k stands for its k largest losses.

    Attributes:
        probability: Of each count, `(n + 1,)`.
        reached: Whether each count rests on enough points, `(n + 1,)`.
    """

    def __init__(self, losses: WeightedLosses) -> None:
        self.losses, self._weight = losses, losses.weight
        self.probability = np.append(0, np.cumsum(self._weight))
        # A scenario of a set that stands only for itself has no error.
        self._is_exact = losses.perturbation is not None and not losses.perturbation.any()
        with np.errstate(divide="ignore"):
            log_error = losses.log_weight + (
                0 if losses.perturbation is None else np.log(np.abs(losses.perturbation))
            )
        log_squares = np.logaddexp.accumulate(2 * log_error)
        with_neighbours = np.append(log_squares, [log_squares[-1]] * _NEIGHBOURS)[_NEIGHBOURS - 1 :]
        self.reached = self.probability > math.sqrt(_FEWEST_EFFECTIVE) * np.exp(with_neighbours / 2)
        self.reached |= self._is_exact

    def exceedance(self, thresholds: np.ndarray | None = None) -> Curve:
        """P(loss > threshold), by default at losses from the median to the largest finite one."""
        if thresholds is None:
            thresholds = np.unique(self.losses.loss[self._count_within(self._default_tails())])
            thresholds = thresholds[np.isfinite(thresholds)]
        counts = len(self.losses) - np.searchsorted(self.losses.loss[::-1], thresholds, side="right")
        value, (below, above) = self.probability[counts], self._errors(counts)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            # Even on the log scale, as `Exceedance` has it, until the error dwarfs the value.
            low = np.nan_to_num(value * np.exp(-below / value))
            high = np.fmin(value * np.exp(above / value), value + 2 * above)
        low[(counts > 0) & (value > 1)] = (1 - below[(counts > 0) & (value > 1)]).clip(0)
        return Curve(thresholds, value.clip(max=1), low.clip(max=1), high.clip(max=1), self.reached[counts])

    def value_at_risk(self, tails: np.ndarray | None = None) -> Curve:
        """The quantiles with these probabilities of a worse loss. The band inverts the one above."""
        tails = self._default_tails() if tails is None else tails
        loss, counts = self.losses.loss, self._count_within(tails)
        # At an atom, P(loss >= value) decides the lower end and P(loss > value) the upper.
        passed, met = (
            len(loss) - np.searchsorted(loss[::-1], loss[counts], side) for side in ("right", "left")
        )
        below, above = self._errors(met)[0], self._errors(passed)[1]
        least = tails * np.exp(-above / tails)
        low = np.where(tails + below < self.probability[-1], loss[self._count_within(tails + below)], -np.inf)
        is_open = (least < self.probability[1]) & (loss[0] != loss[1])
        high = np.where(is_open, np.inf, loss[self._count_within(least)])
        if self._is_exact:
            low = high = loss[counts]
        return Curve(1 - tails, loss[counts], low, high, self.reached[counts])

    def _count_within(self, tails: np.ndarray) -> np.ndarray:
        """The most points that weigh no more than `tails`, which is also the index of that quantile."""
        counts = np.searchsorted(self.probability[1:], tails * (1 + 1e-10), side="right")
        return counts.clip(max=len(self.losses) - 1)

    def _default_tails(self) -> np.ndarray:
        """Falling probabilities: even in their logarithm, and dense also where the calls are."""
        top = min(0.5, self.probability[-1])
        deepest = min(max(self.probability[min(3, len(self.losses))], 1e-300), top / 2)
        by_calls = self.probability[np.linspace(3, len(self.losses), _N_POINTS // 4).astype(int)]
        tails = np.append(np.geomspace(deepest, top, _N_POINTS), by_calls.clip(deepest, top))
        return np.unique(tails)[::-1]

    def _errors(self, counts: np.ndarray) -> np.ndarray:
        """How far `(2, k)` the probabilities of these counts may lie below and above their estimates."""
        if self._is_exact:
            return np.zeros((2, len(counts)))
        ends, place = np.unique(counts, return_inverse=True)
        deviations, errors = np.zeros(self.losses.n_blocks), []
        for start, end in zip([0, *ends[:-1]], ends, strict=False):
            deviations += self.losses.rows(slice(start, end)).block_deviations(self._weight[start:end])
            bar = ErrorBar.of(deviations)
            # Blocks that all missed a stretch of heavy points agree with each other, and are all too low.
            nearby = self._weight[max(end - 1, 0) : end + _NEIGHBOURS]
            grain = nearby.mean() if self.reached[end] else 2 * nearby.max()
            # Sorted strata agree with each other too, but a whole one may lie on either side.
            lower_grain = grain if self.losses.perturbation is None else 1.5 * grain
            errors.append((math.hypot(bar.below, lower_grain), math.hypot(bar.above, 1.5 * grain)))
        return np.array(errors).reshape(-1, 2)[place].T
