"""Euler contributions: each part's mean over the outcomes that make up the measure."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rareis_torch.analysis.calls import Calls, Quantity, Tail
from rareis_torch.measures import Measure, ValueAtRisk
from rareis_torch.measures.base import QuantileMeasure, survival

FAILED_CALLS = "(failed calls)"
# VaR's contributions are fitted to the calls whose tail probabilities are within this factor of its own.
_WINDOW = 1.6
_FEWEST_EACH_SIDE = 20


@dataclass(frozen=True)
class Contribution:
    """One part's contribution to a measure.

    Attributes:
        amount: The contribution in the units of the loss.
        share: Its share of all the amounts.
    """

    amount: Quantity
    share: Quantity


def contributions(
    tail: Tail, measure: Measure, names: tuple[str, ...], value: float
) -> dict[str, Contribution]:
    """The amounts add up to the `value` of a distortion measure or VaR, or else to the tail's mean loss."""
    if isinstance(measure, ValueAtRisk):
        counted, weights = at_quantile(tail.calls, measure)
        parts, names = _parts(tail.calls, counted, names)
        amounts = weights @ parts[counted]
    else:
        # Calls below the tail may have a loss of minus infinity.
        counted = np.isfinite(tail.losses.loss) | (tail.mass > 0)
        parts, names = _parts(tail.calls, counted, names)
        amounts = tail.replicated(lambda mass: mass @ parts)
    if tail.calls.sample.is_nested and isinstance(measure, QuantileMeasure) and amounts[0].any():
        # The answer also draws on the pool, so the scenarios alone add up to a slightly different figure.
        amounts = amounts + (value - amounts[0].sum()) * np.abs(amounts[0]) / np.abs(amounts[0]).sum()
    totals = amounts.sum(1)
    has_shares = bool((totals > 0).all() or (totals < 0).all())
    unknown = Quantity(math.nan, (-math.inf, math.inf))
    return {
        name: Contribution(Quantity.of(amount), Quantity.of(amount / totals) if has_shares else unknown)
        for name, amount in zip(names, amounts.T, strict=True)
    }


def _parts(calls: Calls, counted: np.ndarray, names: tuple[str, ...]) -> tuple[np.ndarray, tuple[str, ...]]:
    """The parts `(m, k)` of the largest losses, and 0 for those that are not `counted` `(m,)`."""
    n = len(counted)
    parts, failed = calls.column("parts", n), (calls.column("failed", n) == 1) & counted
    if failed.any():
        parts = np.column_stack([parts, np.where(failed, calls.losses.loss[:n], 0)])
        parts[failed, :-1], names = 0, (*names, FAILED_CALLS)
    parts[~counted] = 0
    if not np.isfinite(parts).all():
        raise ValueError("A loss is infinite where this measure looks, so it cannot be split into parts.")
    return parts, names


def at_quantile(calls: Calls, measure: ValueAtRisk, window: float = _WINDOW) -> tuple[np.ndarray, np.ndarray]:
    """Which of the largest losses `(m,)` lie near VaR, and their weights `(1 + n_blocks, near)`.

    A weighted sum is E[f | loss = VaR], from a straight line through f at those calls. Parts add up to the
    loss, so their lines add up to the diagonal, and their amounts to VaR.
    """
    losses, side = calls.losses, min(measure.alpha, measure.level)
    running = survival(losses.weight, measure.alpha)

    def place(tails: np.ndarray, share: float) -> int:
        return min(int(np.searchsorted(tails, share * (1 + 1e-10), side="right")), len(tails) - 1)

    at = place(running, measure.alpha)
    start = max(min(place(running, measure.alpha - side * (1 - 1 / window)), at - _FEWEST_EACH_SIDE), 0)
    stop = max(place(running, measure.alpha + side * (window - 1)), at + _FEWEST_EACH_SIDE)
    losses = losses.head(max(stop + 1, len(calls.down_to(measure.alpha))))
    loss, counted = losses.loss, losses.loss == losses.loss[at]
    if counted.sum() < _FEWEST_EACH_SIDE:
        counted[start : stop + 1] |= np.isfinite(loss[start : stop + 1])
    nearby = loss[counted]

    def fitted(weight: np.ndarray) -> np.ndarray:
        quantile = loss[place(survival(weight, measure.alpha), measure.alpha)].clip(nearby[-1], nearby[0])
        weight = weight[counted] / weight[counted].sum()
        centred = nearby - weight @ nearby
        slope = weight * centred / (weight @ centred**2) if nearby[0] > nearby[-1] else 0
        return weight + slope * (quantile - weight @ nearby)

    return counted, np.array([fitted(losses.weight), *map(fitted, losses.replicate_weights())])
