"""Value at risk, with an interval that inverts the one of the distribution function."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rareis_torch.likelihood_ratio.intervals import ErrorBar, student_quantile
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures.base import LevelMeasure, Reading, matching_crude_calls, survival

# A smaller jump, as a share of the quantile, is no more than the rounding of a count.
_LEAST_STEP = 0.15


class ValueAtRisk(LevelMeasure):
    """The lower quantile of the loss: the least v with P(loss ≤ v) ≥ level.

    Args:
        level: The confidence level, such as 0.99. Give either `level` or `alpha`.
        alpha: The probability of the tail, 1 − `level`. It keeps its digits where the level is very close to
            1.
    """

    has_step_influence = True
    usual_level = 0.995

    def evaluate(self, losses: WeightedLosses) -> float:
        return float(losses.loss[self._place(survival(losses.weight, self.alpha))])

    def _place(self, running: np.ndarray) -> int:
        # The slack keeps rounding in the running sum from passing a quantile that is met exactly.
        return min(int(np.searchsorted(running, self.alpha * (1 + 1e-10), side="right")), len(running) - 1)

    def read(self, losses: WeightedLosses) -> Reading:
        weight = losses.weight
        running = survival(weight, self.alpha)
        at = self._place(running)
        value = float(losses.loss[at])

        # Counted on the thinner side. At an atom, P(loss >= value) decides the lower end of the interval
        # and P(loss > value) the upper, and their errors differ.
        reached, passed = losses.loss >= value, losses.loss > value
        is_atom = reached.sum() - passed.sum() > 1
        lower_error = self._error_of_share(losses, reached)
        upper_error = self._error_of_share(losses, passed) if is_atom else lower_error
        # Between two points the quantile cannot be placed, whatever the blocks say. A heavy point there would
        # also hold both ends of the interval, as an atom does.
        grain = 0.0 if is_atom else float(np.diff(running, prepend=0)[max(at - 1, 0) : at + 2].max())
        below, above = math.hypot(lower_error.below, grain), math.hypot(upper_error.above, grain)
        side = min(self.alpha, self.level)
        low = min(_quantile(losses.loss, running, self.alpha + below, math.ceil), value)
        high = max(
            _quantile(losses.loss, running, self.alpha + side * math.expm1(-above / side), math.floor), value
        )
        t = student_quantile(losses.n_blocks)
        reach = max(high - value, value - low) if is_atom else (high - low) / 2
        reading = Reading(value, 0.0 if low == high else reach / t, (low, high))
        terms = weight * (reached if self.alpha <= 0.5 else ~passed)
        reading.judge_terms(
            terms, len(losses), matching_crude_calls(self.alpha * self.level, lower_error.stderr)
        )
        if losses.loss[0] == losses.loss[-1] and losses.unsampled_mass_bound() > self.alpha:
            reading.warn_of_constant_loss(losses)
        if step := _step_within(losses.loss, low, high):
            reading.warnings.append(
                "The level lies on a step of the distribution function, as far as this sample can tell. The "
                f"quantile jumps from {step[0]:.6g} to {step[1]:.6g} there, so the value could be either. "
                "Report both, or use ExpectedShortfall, which does not jump."
            )
        if math.isinf(high - low) and math.isfinite(value):
            reading.warnings.append(
                "The sample does not reach far enough to bound this quantile. Raise the budget."
            )
        return reading

    def _error_of_share(self, losses: WeightedLosses, chosen: np.ndarray) -> ErrorBar:
        weight = losses.weight
        if self.alpha <= 0.5:
            return ErrorBar.of(losses.block_deviations(weight * chosen))
        weight = weight / weight.sum()
        return ErrorBar.of(losses.block_deviations(weight * (chosen - weight[chosen].sum())))


def _step_within(loss: np.ndarray, low: float, high: float) -> tuple[float, float] | None:
    """The two ends of a notable gap in the falling losses that takes up most of the interval, if any."""
    if not _LEAST_STEP * max(abs(low), abs(high)) < high - low < math.inf:
        return None
    inside = loss[(low <= loss) & (loss <= high)]
    if len(inside) < 2:
        return None
    at = int(np.argmin(np.diff(inside)))
    above, below = inside[at : at + 2].tolist()
    # Among a few points, one gap is often much the widest by chance.
    is_evident = len(inside) >= 12 or np.count_nonzero(inside == below) > 1
    return (below, above) if is_evident and above - below > 0.7 * (high - low) else None


def _quantile(loss: np.ndarray, running: np.ndarray, share: float, outwards: Callable[[float], int]) -> float:
    """The loss with this upper tail, each point standing at the middle of its own weight.

    Next to an atom it is rounded `outwards` to a point, since the loss may take no value in between.
    """
    middles = running - np.diff(running, prepend=0) / 2
    if share < middles[0] and loss[0] != loss[1]:
        return math.inf
    if share > middles[-1] and loss[-1] != loss[-2]:
        return -math.inf
    place = float(np.interp(share, middles, np.arange(len(loss))))
    around = loss[max(int(place) - 1, 0) : int(place) + 3]
    if (around[1:] == around[:-1]).any() or not np.isfinite(around).all():
        return float(loss[outwards(place)])
    return float(np.interp(share, middles, loss))
