"""The worst distribution that a sample's own calls can make up, for each kind of measure."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from rareis_torch.measures import Exceedance, ExpectedShortfall, Measure, ValueAtRisk
from rareis_torch.transport.calls import CalledPoints, Moves
from rareis_torch.transport.plans import EventPlan, ShortfallPlan


@dataclass(frozen=True)
class TransportPlan:
    """The moves that turn a run's weighted calls into its worst distribution.

    Rows count from 0 among the calls of `Estimate.sample`. All other probability stays where it is.

    Attributes:
        source: The row `(k,)` of the call that probability is taken from.
        target: The row `(k,)` of the call that it is given to.
        probability: How much `(k,)` is moved.
        length: The distance `(k,)` between the two calls in standard normal coordinates.
    """

    source: np.ndarray
    target: np.ndarray
    probability: np.ndarray
    length: np.ndarray

    @classmethod
    def none(cls) -> TransportPlan:
        """The plan that moves nothing."""
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0))

    def distance(self, order: int) -> float:
        """Bound the Wasserstein distance between the weighted calls before and after the moves.

        Args:
            order: The order of the distance.

        Returns:
            The plan's cost, to the power of 1 / `order`.
        """
        return float(self.probability @ self.length**order) ** (1 / order)


@dataclass(frozen=True)
class Worst:
    """A measure's worst value at one radius.

    Attributes:
        terms: For each source `(n,)`, its term in the dual problem, whose sampling error is the value's.
    """

    value: float
    plan: TransportPlan
    terms: np.ndarray = field(repr=False)


def worst_on_calls(
    points: CalledPoints, measure: Measure, radii: list[float], order: int, cap: float
) -> list[Worst]:
    """The measure's largest value at each of the radii, if probability may move only to calls."""
    weight = source_weights(points, measure)
    budgets = [radius**order for radius in radii]
    if isinstance(measure, Exceedance):
        moves = points.to_level(measure.least_loss, cap)
        return [_probability(points, moves, weight, order, budget) for budget in budgets]
    if isinstance(measure, ValueAtRisk):
        return _quantiles(points, weight, measure.alpha, order, cap, budgets)
    assert isinstance(measure, ExpectedShortfall)
    moves = points.above(points.sources.edge(measure.alpha), cap)
    plans = [
        ShortfallPlan.within_budget(moves.loss, moves.length**order, weight, measure.alpha, budget)
        for budget in budgets
    ]
    return [Worst(plan.value, _transport(points, moves, plan.mass), plan.net_loss) for plan in plans]


def source_weights(points: CalledPoints, measure: Measure) -> np.ndarray:
    """The weights `(n,)`, which add up to 1 for a measure that reaches past the median."""
    weight = points.sources.weight
    is_broad = measure.fixed_threshold is None and measure.tail_probability > 0.5
    return weight / weight.sum() if is_broad else weight


def _probability(points: CalledPoints, moves: Moves, weight: np.ndarray, order: int, budget: float) -> Worst:
    cost = moves.length[:, 0] ** order
    plan = EventPlan.within_budget(cost, weight, budget)
    inside, outside = float(plan.mass.sum()), float((weight - plan.mass).sum())
    # Near 1 the rest is what gets counted, since the weights do not add up to 1 exactly.
    is_common = inside > 3 * outside
    value, terms = 1 - outside if is_common else min(inside, 1), plan.surplus(cost).clip(0) - is_common
    return Worst(value, _transport(points, moves, plan.mass[:, None]), terms)


def _quantiles(
    points: CalledPoints, weight: np.ndarray, alpha: float, order: int, cap: float, budgets: list[float]
) -> list[Worst]:
    """The highest loss of any call, up to which the budget can lift more than the probability `alpha`."""
    start = points.sources.loss[min(int(np.searchsorted(np.cumsum(weight), 2 * alpha)), len(weight) - 1)]
    levels = np.unique(points.loss[points.loss >= start])

    @cache
    def lifted_to(level: float) -> tuple[float, Moves, EventPlan]:
        moves = points.to_level(level, cap)
        plan = EventPlan.of_probability(moves.length[:, 0] ** order, weight, alpha)
        return (
            plan.spent(moves.length[:, 0] ** order) if plan.marginal_cost < math.inf else math.inf,
            moves,
            plan,
        )

    found = []
    for budget in budgets:
        level = levels[max(bisect.bisect_right(levels, budget, key=lambda own: lifted_to(own)[0]) - 1, 0)]
        _, moves, plan = lifted_to(level)
        cost = moves.length[:, 0] ** order
        terms = (plan.marginal_cost - cost).clip(0) if plan.marginal_cost < math.inf else np.zeros(len(cost))
        found.append(Worst(float(level), _transport(points, moves, plan.mass[:, None]), terms))
    return found


def _transport(points: CalledPoints, moves: Moves, mass: np.ndarray) -> TransportPlan:
    is_used = (mass > 0) & (moves.length > 0)
    source = points.source_rows[np.nonzero(is_used)[0]]
    return TransportPlan(source, moves.target[is_used], mass[is_used], moves.length[is_used])
