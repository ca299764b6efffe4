"""The probability that the loss passes a threshold."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from rareis_torch._utils.normal import reliability_index
from rareis_torch._utils.validation import finite_number, one_of
from rareis_torch.likelihood_ratio.intervals import ErrorBar
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures.base import Measure, Reading, matching_crude_calls

# Above this probability the event's complement is the rare one, and is what gets counted.
COMMON = 0.75
# With a smaller effective sample size, the blocks' spread gives no upper bound.
_FEWEST_TO_BOUND = 3


class Exceedance(Measure):
    """The probability that the loss exceeds a threshold.

    Args:
        threshold: The loss to exceed.
        inclusive: Whether a loss equal to the threshold counts too.

    Attributes:
        edge: The event is loss > edge. With `inclusive`, this is the float just below the threshold.
    """

    has_step_influence = True

    def __init__(self, threshold: float, *, inclusive: bool = False) -> None:
        self.threshold = finite_number("threshold", threshold)
        self.inclusive = one_of("inclusive", inclusive, (False, True))
        self.edge = math.nextafter(self.threshold, -math.inf) if inclusive else self.threshold

    def __repr__(self) -> str:
        return f"Exceedance({self.threshold:.12g}{', inclusive=True' * self.inclusive})"

    @property
    def fixed_threshold(self) -> float:  # type: ignore[override]
        return self.edge

    @property
    def least_loss(self) -> float:
        """The least float that counts as an exceedance."""
        return math.nextafter(self.edge, math.inf)

    def between_atoms(self, loss: np.ndarray) -> Measure:
        below, above = loss[loss <= self.edge], loss[loss > self.edge]
        if not len(below) or not len(above):
            return self
        low, high = float(below.max()), float(above.min())
        is_atom = (below == low).sum() > 1 and (self.threshold in (low, high) or (above == high).sum() > 1)
        return Exceedance((low + high) / 2) if is_atom and math.isfinite(high - low) else self

    def evaluate(self, losses: WeightedLosses) -> float:
        weight = losses.weight
        above = float(weight[losses.loss > self.edge].sum())
        return (
            1 - float(weight[losses.loss <= self.edge].sum())
            if above > COMMON * max(weight.sum(), 1)
            else above
        )

    def read(self, losses: WeightedLosses) -> Reading:
        above = losses.loss > self.edge
        reading = probability_of(losses, above)
        if above.any() and not above.all():
            _allow_for_a_lone_point(reading, losses, int(above.sum()))
        # Rounding may put an atom such as 3 × 0.1 a hair to the wrong side of the threshold.
        beside = np.isclose(losses.loss, self.threshold, rtol=1e-13, atol=0) & (losses.loss != self.threshold)
        if losses.weight[beside & (above != self.inclusive)].sum() > reading.stderr and beside.sum() > 1:
            reading.warnings.append(
                f"The loss differed from {self.threshold:.12g} only by rounding in {beside.sum():,} of the "
                "final calls, so rounding decides whether they count. Put the threshold between two values "
                "of the loss."
            )
        # Where no loss lies below the threshold, nobody can have meant to count those on it.
        on_threshold = (losses.loss == self.threshold) & (losses.loss[-1] < self.threshold)
        if not self.inclusive and (mass := float(losses.weight[on_threshold].sum())) > reading.stderr:
            reading.warnings.append(
                f"The loss was exactly {self.threshold:.12g} in {on_threshold.sum():,} of the final calls, "
                "which do not count as exceedances. With inclusive=True they count, and the probability is "
                f"about {min(reading.value + mass, 1):.3g}. To keep them out, raise the threshold a little."
            )
        return reading


def probability_of(losses: WeightedLosses, event: np.ndarray) -> Reading:
    """The probability of the event that holds where `event` `(n,)` is true."""
    weight = losses.weight
    complement = bool(event.all() or weight[event].sum() > COMMON * max(weight.sum(), 1))
    counted = event != complement
    reading = _probability(losses, counted) if counted.any() else _never_seen(losses, complement)
    if complement:
        reading.value, reading.ci = 1 - reading.value, (1 - reading.ci[1], 1 - reading.ci[0])
        with np.errstate(divide="ignore"):
            reading.log_value, low, high = np.log([reading.value, *reading.ci]).tolist()
        reading.log_ci = (low, high)
    assert reading.log_value is not None
    reading.diagnostics["reliability_index"] = reliability_index(reading.log_value)
    return reading


def _probability(losses: WeightedLosses, counted: np.ndarray) -> Reading:
    log_total = float(special.logsumexp(losses.log_weight[counted]))
    shares = np.exp(np.where(counted, losses.log_weight - log_total, -np.inf))
    relative = ErrorBar.of(losses.block_deviations(shares))
    log_value = min(log_total, 0.0)
    value = math.exp(log_value)
    # On the log scale, since an error that is large beside the value makes it look too small more often.
    log_ci = (log_value - relative.below, min(log_value + relative.above, 0.0))
    reading = Reading(
        value, value * relative.stderr, (math.exp(log_ci[0]), math.exp(log_ci[1])), log_value, log_ci
    )
    reading.judge_terms(
        shares, len(losses), matching_crude_calls((1 - value) / max(value, 1e-300), relative.stderr)
    )
    return reading


def _allow_for_a_lone_point(reading: Reading, losses: WeightedLosses, n_above: int) -> None:
    """One or two light points say nothing of the weight that their event could hold elsewhere.

    The probability is at most that of a lower threshold, so the upper end is taken at the highest one that
    has points enough.
    """
    is_light = losses.log_weight.max() > math.log(30) + (reading.log_value or 0)
    if not is_light or reading.diagnostics["effective_sample_size"] >= _FEWEST_TO_BOUND:
        return
    log_totals = np.logaddexp.accumulate(losses.log_weight)
    sizes = np.exp(2 * log_totals - np.logaddexp.accumulate(2 * losses.log_weight))
    has_enough = (sizes >= _FEWEST_TO_BOUND) & (np.arange(len(losses)) >= n_above)
    n = int(has_enough.argmax()) + 1 if has_enough.any() else len(losses)
    bound = _probability(losses, np.arange(len(losses)) < n).log_ci
    assert reading.log_ci is not None and bound is not None
    reading.set_log_ci(reading.log_ci[0], max(reading.log_ci[1], bound[1]))


def _never_seen(losses: WeightedLosses, complement: bool) -> Reading:
    bound = losses.unsampled_mass_bound()
    reading = Reading(0.0, 0.0, (0.0, bound), -math.inf, (-math.inf, math.log(bound) if bound else -math.inf))
    reading.judge_terms(np.zeros(0), len(losses), math.nan)
    if not complement:
        reading.warnings.append(
            f"No exceedance was seen in the final sample, whose largest loss was {losses.loss[0]:.6g}. "
            "The probability may be 0, or too small for this run: check the threshold and the sign of the "
            "loss, or raise the budget."
        )
    return reading
