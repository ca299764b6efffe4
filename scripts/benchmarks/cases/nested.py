"""Nested models whose conditional mean is known. Their outer scenarios are standard normal.

The first three and their truths are the project's reference set. The others have losses whose distribution is
known by quadrature.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

Inner = Callable[[np.ndarray, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class NestedCase:
    """`inner(x, rng)` gives one inner path for each row of x, and `loss(x)` is its mean.

    Attributes:
        truths: VaR 99.5% and ES 99% of the loss.
    """

    dim: int
    inner: Inner
    loss: Callable[[np.ndarray], np.ndarray]
    truths: tuple[float, float]

    def mean_of_paths(self, x: np.ndarray, paths: int, seeds: np.ndarray) -> np.ndarray:
        return self.inner(x.repeat(paths, 0), np.random.default_rng(seeds)).reshape(len(x), paths).mean(1)


def _put(spot, strike, volatility, years, rate):
    spread = volatility * years**0.5
    d = (np.log(spot / strike) + rate * years) / spread + spread / 2
    return strike * np.exp(-rate * years) * special.ndtr(spread - d) - spot * special.ndtr(-d)


def _grown(spot, drift, volatility, years, shock):
    return spot * np.exp((drift - volatility**2 / 2) * years + volatility * years**0.5 * shock)


def _long_put() -> NestedCase:
    """The put of Broadie, Du and Moallemi, held for a week."""
    left, today = 0.25 - 1 / 52, _put(100, 95, 0.2, 0.25, 0.03)

    def spot(x):
        return _grown(100, 0.08, 0.2, 1 / 52, x[:, 0])

    def inner(x, rng):
        end = _grown(spot(x), 0.03, 0.2, left, rng.standard_normal(len(x)))
        return today - np.exp(-0.03 * left) * np.maximum(95 - end, 0)

    return NestedCase(1, inner, lambda x: today - _put(spot(x), 95, 0.2, left, 0.03), (1.28342, 1.29879))


def _savings_contract() -> NestedCase:
    """After Boumezoued and others: a reserve in one stock, credited 85% of its positive log returns."""
    rate, volatility, share, leaving = 0.05, 0.15, 0.85, 0.02
    drift = rate - volatility**2 / 2
    ratio = drift / volatility
    growth = np.exp(-rate) * (1 + share * (drift * special.ndtr(ratio) + volatility * stats.norm.pdf(ratio)))

    def owed(years):
        return sum(
            growth**t * (1 - leaving) ** (t - 1) * (leaving if t < years else 1) for t in range(1, years + 1)
        )

    def first_year(x):
        move = 0.08 - volatility**2 / 2 + volatility * x[:, 0]
        reserve = 1000 * (1 + share * np.maximum(move, 0))
        return 1000 * np.exp(move) - leaving * reserve, (1 - leaving) * reserve

    def inner(x, rng):
        assets, reserve = first_year(x)
        for year in range(2, 11):
            move = drift + volatility * rng.standard_normal(len(x))
            reserve = reserve * (1 + share * np.maximum(move, 0))
            paid = reserve * (leaving if year < 10 else 1)
            assets, reserve = assets * np.exp(move) - paid, reserve - paid
        return 1000 * (1 - owed(10)) - np.exp(-9 * rate) * assets

    def loss(x):
        assets, reserve = first_year(x)
        return 1000 * (1 - owed(10)) - (assets - reserve * owed(9))

    return NestedCase(1, inner, loss, (252.7587, 261.689))


def _guarantee_book() -> NestedCase:
    """Sold five-year puts on eight funds, under a moving rate and volatility, partly hedged."""
    draw = np.random.default_rng(5).uniform
    strike, size, volatility, hedge = draw(80, 115, 8), draw(0.5, 2, 8), draw(0.12, 0.25, 8), draw(0, 0.2, 8)
    today = _put(100, strike, volatility, 5, 0.02) @ size

    def market(x):
        spot = _grown(100, 0.05, volatility, 1, 0.6 * x[:, :1] + 0.8 * x[:, 3:])
        return spot, volatility * np.exp(0.2 * (0.8 * x[:, 1:2] - 0.6 * x[:, :1])), 0.02 + 0.008 * x[:, 2:3]

    def inner(x, rng):
        spot, volatilities, rate = market(x)
        shock = 0.6 * rng.standard_normal((len(x), 1)) + 0.8 * rng.standard_normal(spot.shape)
        payoff = np.exp(-4 * rate) * np.maximum(strike - _grown(spot, rate, volatilities, 4, shock), 0)
        return (payoff + hedge * (spot - 100)) @ size - today

    def loss(x):
        spot, volatilities, rate = market(x)
        return (_put(spot, strike, volatilities, 4, rate) + hedge * (spot - 100)) @ size - today

    return NestedCase(11, inner, loss, (150.89, 157.55))


def _straddle() -> NestedCase:
    """A sold straddle on a basket, which loses at both ends."""

    def basket(x):
        return x[:, 0] + 0.3 * x[:, 1]

    def loss(x):
        moneyness = basket(x) / 0.7
        return 2.1 * (moneyness * (2 * special.ndtr(moneyness) - 1) + 2 * stats.norm.pdf(moneyness))

    return NestedCase(
        2, lambda x, rng: 3 * np.abs(basket(x) + 0.7 * rng.standard_normal(len(x))), loss, (8.79185, 9.05786)
    )


def _scrambled(x: np.ndarray) -> np.ndarray:
    """A uniform number `(n,)` that the scenario fixes, and that no regression can learn."""
    return (np.sin(x @ np.arange(1, x.shape[1] + 1) * 917.3) * 43758.5 % 1).clip(1e-12, 1 - 1e-12)


def _with_noise(
    dim: int, loss: Callable[[np.ndarray], np.ndarray], deviation: float, truths: tuple[float, float]
) -> NestedCase:
    return NestedCase(dim, lambda x, rng: loss(x) + deviation * rng.standard_normal(len(x)), loss, truths)


NESTED = {
    "long_put": _long_put(),
    "savings_contract": _savings_contract(),
    "guarantee_book": _guarantee_book(),
    "two_tails": _straddle(),
    "varying_noise": NestedCase(
        5,
        lambda x, rng: x[:, 0] + 2 * np.exp(0.8 * x[:, 1]) * (rng.exponential(size=len(x)) - 1),
        lambda x: x[:, 0],
        (2.575829, 2.665214),
    ),
    "unlearnable": _with_noise(4, lambda x: special.ndtri(_scrambled(x)), 2, (2.575829, 2.665214)),
    "half_learnable": _with_noise(4, lambda x: x[:, 0] - 0.6 * np.log(_scrambled(x)), 3, (4.01022, 4.19396)),
    "rare_jump": _with_noise(6, lambda x: x[:, 0] + 3 * (_scrambled(x) < 0.01), 3, (3.1823, 3.37119)),
}
