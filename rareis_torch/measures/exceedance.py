"""The probability that the loss passes a threshold."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from rareis_torch.errors import finite_number
from rareis_torch.likelihood_ratio import ErrorBar, WeightedLosses
from rareis_torch.measures.base import Measure, QuantileMeasure, Reading, matching_crude_calls
from rareis_torch.normal import reliability_index

# Above this probability the event's complement is the rare one, and is what gets counted.
COMMON = 0.75


class Exceedance(Measure):
    """P(loss > threshold), with a strict inequality."""

    def __init__(self, threshold: float) -> None:
        self.threshold = finite_number("threshold", threshold)

    def __repr__(self) -> str:
        return f"Exceedance({self.threshold:.12g})"

    def read(self, losses: WeightedLosses) -> Reading:
        above = losses.loss > self.threshold
        weight = losses.weight
        complement = bool(above.all() or weight[above].sum() > COMMON * max(weight.sum(), 1))
        counted = above != complement
        reading = _probability(losses, counted) if counted.any() else _never_seen(losses, complement)
        if complement:
            reading.value, reading.ci = 1 - reading.value, (1 - reading.ci[1], 1 - reading.ci[0])
            with np.errstate(divide="ignore"):
                reading.log_value, low, high = np.log([reading.value, *reading.ci]).tolist()
            reading.log_ci = (low, high)
        assert reading.log_value is not None
        reading.diagnostics["reliability_index"] = reliability_index(reading.log_value)
        return reading


def tail_edge(measure: Measure, losses: WeightedLosses) -> float:
    """The loss at which the tail that `measure` looks at begins."""
    if isinstance(measure, Exceedance):
        return measure.threshold
    assert isinstance(measure, QuantileMeasure)
    return losses.edge(measure.alpha)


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


def _never_seen(losses: WeightedLosses, complement: bool) -> Reading:
    bound = losses.unseen_mass()
    reading = Reading(0.0, 0.0, (0.0, bound), -math.inf, (-math.inf, math.log(bound) if bound else -math.inf))
    reading.judge_terms(np.zeros(0), len(losses), math.nan)
    if not complement:
        reading.warnings.append(
            f"No exceedance was seen in the final sample, whose largest loss was {losses.loss[0]:.6g}. "
            "The probability may be 0, or too small for this run: check the threshold and the sign of the "
            "loss, or raise the budget."
        )
    return reading
