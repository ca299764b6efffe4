"""The examples of Ahn and Zheng, and of Ahn, Chen and Zheng, written as a user would write them."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import special
from torch import Tensor

from rareis_torch._utils.validation import finite_number, positive_number, whole_number
from rareis_torch.events import Ball, Polyhedron, Sublevel
from rareis_torch.inputs import Inputs
from rareis_torch.problems import ConvexProblem, Expectation, Probability, WorstCase

_BRIDGE_PATHS = ([0, 4], [1, 3], [0, 2, 3], [1, 2, 4])


def asian_put(
    *,
    strike: float = 60,
    spot: float = 200,
    volatility: float = 0.5,
    rate: float = 0.06,
    maturity: float = 1,
    steps: int = 250,
) -> Expectation:
    """The price of a put on the mean of `steps` Black-Scholes prices."""
    strike, spot = positive_number("strike", strike), positive_number("spot", spot)
    volatility, rate = positive_number("volatility", volatility), finite_number("rate", rate)
    maturity, steps = positive_number("maturity", maturity), whole_number("steps", steps, 1)
    drift, shock = (rate - volatility**2 / 2) * maturity / steps, volatility * math.sqrt(maturity / steps)

    def log_mean_over_strike(x: Tensor) -> Tensor:
        return (drift + shock * x).cumsum(1).logsumexp(1) + math.log(spot / (steps * strike))

    def payoff(x: Tensor) -> Tensor:
        return math.exp(-rate * maturity) * (strike - spot * (drift + shock * x).cumsum(1).exp().mean(1))

    return Expectation(payoff, Sublevel(log_mean_over_strike), Inputs.normal(steps))


def bridge(*, deadline: float = 0.1) -> Probability:
    """That some path through a bridge of five lognormal edges takes less than `deadline`."""
    log_deadline = math.log(positive_number("deadline", deadline))

    def on_time(edges: list[int]) -> Sublevel:
        return Sublevel(lambda log_times: log_times[:, edges].logsumexp(1) - log_deadline)

    return Probability(
        reduce(operator.or_, map(on_time, _BRIDGE_PATHS)), Inputs.normal(mean=np.arange(1, 6) / 10)
    )


def robust_bridge(*, deadline: float = 0.1, radius: float = 0.001, order: int = 1) -> WorstCase:
    nominal = bridge(deadline=deadline)
    return WorstCase(nominal.event, nominal.inputs, radius=radius, order=order)


def wedge(*, rarity: float = 4, radius: float = 0.001, order: int = 2) -> WorstCase:
    """x1 − 5 |x2| ≥ `rarity`."""
    event = Polyhedron([[-1, 5], [-1, -5]], -finite_number("rarity", rarity))
    return WorstCase(event, Inputs.normal(2), radius=radius, order=order)


def option_portfolio(
    *, rarity: float = 3, threshold: float = 120, radius: float = 0.01, order: int = 2
) -> WorstCase:
    """That the delta-gamma loss over ten days passes `threshold`, with price moves divided by `rarity`.

    On each of five independent assets the portfolio holds ten calls and five puts, all at the money. The loss
    is concave in the moves, so the event is a ball.
    """
    n_assets, calls, puts = 5, 10, 5
    spot, volatility, rate, maturity, horizon = 100, 0.3, 0.05, 0.5, 0.04
    deviation = volatility * math.sqrt(maturity)
    d1 = rate * maturity / deviation + deviation / 2
    delta = (calls + puts) * special.ndtr(d1) - puts
    gamma = (calls + puts) * math.exp(-(d1**2) / 2) / (math.sqrt(2 * math.pi) * spot * deviation)
    interest = (
        rate * spot * math.exp(-rate * maturity) * ((calls + puts) * special.ndtr(d1 - deviation) - puts)
    )
    theta = -gamma * (spot * volatility) ** 2 / 2 - interest
    largest_loss = n_assets * (delta**2 / (2 * gamma) - theta * horizon)
    if finite_number("threshold", threshold) >= largest_loss:
        raise ValueError(f"threshold must be below the largest possible loss, {largest_loss:.4f}.")
    move = spot * volatility * math.sqrt(horizon) / positive_number("rarity", rarity)
    event = Ball(np.full(n_assets, -delta / gamma), math.sqrt(2 * (largest_loss - threshold) / gamma))
    return WorstCase(
        event, Inputs.normal(n_assets, cov=move**2 * np.eye(n_assets)), radius=radius, order=order
    )


_EXAMPLES: tuple[Callable[..., ConvexProblem], ...] = (
    asian_put,
    bridge,
    robust_bridge,
    wedge,
    option_portfolio,
)
CONVEX_EXAMPLES = {example.__name__: example for example in _EXAMPLES}
