"""The best use of a transport budget, when each of `n` weighted points can choose among given moves.

Each is a linear programme, solved through its dual (Blanchet and Murthy, "Quantifying distributional model
risk via optimal transport"). A move of some probability costs that probability times length ** order, and
the budget is radius ** order. At the budget's price, each point takes the move that is worth the most.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class EventPlan:
    """The points nearest to an event move into it.

    Attributes:
        mass: The probability `(n,)` of each point that ends in the event.
        marginal_cost: The cost, for each unit of probability, of the last point that moves.
    """

    mass: np.ndarray
    marginal_cost: float

    @classmethod
    def within_budget(cls, cost: np.ndarray, weight: np.ndarray, budget: float) -> EventPlan:
        """`cost` `(n,)` is infinite for a point that cannot move, and 0 for one in the event."""
        order = np.argsort(cost)[: np.isfinite(cost).sum()]
        return cls._filled(cost, weight, order, (weight * np.nan_to_num(cost, posinf=0))[order], budget)

    @classmethod
    def of_probability(cls, cost: np.ndarray, weight: np.ndarray, probability: float) -> EventPlan:
        """The cheapest plan that gives the event just more than this probability, if any does."""
        order = np.argsort(cost)[: np.isfinite(cost).sum()]
        return cls._filled(cost, weight, order, weight[order], probability * (1 + 1e-9))

    @classmethod
    def _filled(
        cls, cost: np.ndarray, weight: np.ndarray, order: np.ndarray, sizes: np.ndarray, total: float
    ) -> EventPlan:
        running, mass = np.cumsum(sizes), np.zeros(len(weight))
        last = int(np.searchsorted(running, total, side="right"))
        mass[order[:last]] = weight[order[:last]]
        if last == len(order):
            return cls(mass, math.inf)
        mass[order[last]] = weight[order[last]] * (total - (running[last - 1] if last else 0)) / sizes[last]
        return cls(mass, float(cost[order[last]]))

    def spent(self, cost: np.ndarray) -> float:
        return float(self.mass[self.mass > 0] @ cost[self.mass > 0])

    def surplus(self, cost: np.ndarray) -> np.ndarray:
        """What a move at this `cost` `(n,)` is worth beyond its price: 1 if free, and 0 at the margin."""
        if not 0 < self.marginal_cost < math.inf:
            return np.where(np.isfinite(cost) if self.marginal_cost else cost == 0, 1.0, -np.inf)
        return 1 - cost / self.marginal_cost


@dataclass(frozen=True)
class ShortfallPlan:
    """The plan with the largest expected shortfall.

    Attributes:
        mass: The probability `(n, k)` that takes each move and ends in the tail.
        price: The loss that one unit of cost must buy.
        net_loss: Each point's largest loss `(n,)`, less the price of the move to it.
        threshold: The net loss at which the tail begins.
    """

    value: float
    mass: np.ndarray
    price: float
    net_loss: np.ndarray
    threshold: float

    @classmethod
    def within_budget(
        cls, loss: np.ndarray, cost: np.ndarray, weight: np.ndarray, alpha: float, budget: float
    ) -> ShortfallPlan:
        """`loss` and `cost` `(n, k)` describe the moves, of which the first is to stay."""
        rows = np.arange(len(loss))

        def at_price(price: float) -> tuple[ShortfallPlan, float]:
            net = loss - price * cost
            move = net.argmax(1)
            net_loss, mass = net[rows, move], np.zeros_like(loss)
            order = np.argsort(-net_loss)
            in_tail = np.diff(np.cumsum(weight[order]).clip(max=alpha), prepend=0)
            order, in_tail = order[in_tail > 0], in_tail[in_tail > 0]
            mass[order, move[order]] = in_tail
            value = float(in_tail @ loss[order, move[order]] / in_tail.sum())
            plan = cls(value, mass, price, net_loss, float(net_loss[order[-1]]))
            return plan, float(in_tail @ cost[order, move[order]])

        finite = loss[np.isfinite(loss)]
        unit = math.log(float(np.subtract(*np.quantile(finite, [0.9, 0.1])) or np.ptp(finite) or 1.0))
        ends = [unit - 30, unit + 90]
        (cheap, cheap_cost), (dear, dear_cost) = (at_price(math.exp(end)) for end in ends)
        if cheap_cost <= budget:
            return cheap
        while ends[1] - ends[0] > 1e-6:
            middle = sum(ends) / 2
            plan, spent = at_price(math.exp(middle))
            if spent > budget:
                ends[0], cheap, cheap_cost = middle, plan, spent
            else:
                ends[1], dear, dear_cost = middle, plan, spent
        # The plans on both sides of the price are mixed, so that the budget is spent exactly.
        share = max(budget - dear_cost, 0) / (cheap_cost - dear_cost)
        value, mass = (
            dear.value + share * (cheap.value - dear.value),
            dear.mass + share * (cheap.mass - dear.mass),
        )
        return cls(value, mass, dear.price, dear.net_loss, dear.threshold)
