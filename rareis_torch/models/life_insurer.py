"""A life insurer with guarantees and profit sharing, whose solvency capital needs a nested simulation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from rareis_torch._utils.validation import finite_number, number_within, positive_number, whole_number
from rareis_torch.blackbox import NestedModel
from rareis_torch.inputs import Inputs
from rareis_torch.inputs.copulas import GaussianCopula
from rareis_torch.result.background import Background

_LONGEST_TERM = 60
_HIGHEST_LAPSE_RATE = 0.5
_VALUATION_PATHS = 2**17
# Arrays of this size stay in the processor's cache.
_PATHS_PER_BLOCK = 2**14

# A number, or an array with one for each scenario or path.
_Values = Any


def life_insurer(
    *,
    reserve: float = 1000.0,
    equity: float = 100.0,
    unrealised_gains: float = 40.0,
    horizon: int = 15,
    guaranteed_rate: float = 0.02,
    profit_share: float = 0.9,
    realisation_rate: float = 0.25,
    lapse_rate: float = 0.05,
    lapse_sensitivity: float = 2.0,
    stock_share: float = 0.15,
    bond_maturity: int = 7,
    short_rate: float = 0.025,
    long_run_rate: float = 0.035,
    mean_reversion: float = 0.1,
    rate_volatility: float = 0.01,
    stock_volatility: float = 0.18,
    stock_rate_correlation: float = 0.2,
    stock_premium: float = 0.04,
    volatility_risk: float = 0.2,
    stock_volatility_correlation: float = -0.5,
    lapse_risk: float = 0.2,
) -> NestedModel:
    """A life insurer's loss of own funds over one year. Its VaR 99.5% is the solvency capital.

    The insurer runs off savings policies with a guaranteed rate, profit sharing and dynamic lapses. Own funds
    are the risk-neutral value of the payments to shareholders, which equals the assets less the best estimate
    of those to policyholders. The loss is today's own funds less the discounted own funds after one year,
    before that year's dividend. `model.fn` has today's `assets`, `best_estimate` and `own_funds`.

    The inputs describe the first year in the real world: `stock` is the stock's log return, `rate` is the
    short rate at its end, and `volatility` and `lapse` are the stock's volatility and the base lapse rate
    from then on. Inner paths are risk-neutral, in yearly steps to the horizon.

    At the defaults, own funds are 98.64, VaR 99.5% is 49.46 and ES 99% is 52.36, so the solvency ratio is
    199%. The two measures have standard errors of about 0.03. They are those of a polynomial of degree 6,
    fitted to 8,000 first years in the tail that were valued with 2,048 Sobol paths each.

    Args:
        reserve: The policyholders' accounts today.
        equity: The shareholders' capital at book value. It stays invested until the horizon.
        unrealised_gains: The assets' market value less their book value, which is `reserve + equity`.
        horizon: The years until the policies mature.
        guaranteed_rate: The least that the accounts are credited in a year.
        profit_share: The policyholders' share of the book return, and of the gains left at the horizon.
        realisation_rate: The share of the unrealised gains or losses that enters each year's book return.
        lapse_rate: The base share of the policies that is surrendered in a year.
        lapse_sensitivity: The extra lapses for each unit by which the bonds' yield exceeds the credited rate.
        stock_share: The share of the assets in the stock, restored every year. The rest is in bonds.
        bond_maturity: The years to maturity of the zero-coupon bonds, restored every year.
        short_rate: Today's short rate, which follows Vasicek's model.
        long_run_rate: The level to which it reverts.
        mean_reversion: The yearly speed at which it does so.
        rate_volatility: Its volatility.
        stock_volatility: Today's volatility of the lognormal stock.
        stock_rate_correlation: The correlation of the yearly shocks to the stock and to the short rate.
        stock_premium: The stock's expected log growth above the one-year bond's, in the real first year.
        volatility_risk: The standard deviation of the logarithm of `volatility`.
        stock_volatility_correlation: The correlation of that logarithm with `stock`.
        lapse_risk: The standard deviation of the logarithm of `lapse`.

    Returns:
        The model of the loss, for an `rt.Risk`.
    """
    market = _Market(
        short_rate=number_within("short_rate", short_rate, -0.05, 0.25),
        long_run_rate=number_within("long_run_rate", long_run_rate, -0.05, 0.25),
        mean_reversion=number_within("mean_reversion", mean_reversion, 0.001, 10),
        rate_volatility=number_within("rate_volatility", rate_volatility, 0, 0.05),
        stock_volatility=number_within("stock_volatility", stock_volatility, 0, 1),
        correlation=_correlation("stock_rate_correlation", stock_rate_correlation),
    )
    company = _Company(
        market=market,
        reserve=positive_number("reserve", reserve),
        equity=number_within("equity", equity, 0),
        unrealised_gains=finite_number("unrealised_gains", unrealised_gains),
        horizon=_years("horizon", horizon, 2),
        guaranteed_rate=number_within("guaranteed_rate", guaranteed_rate, -0.05, 0.25),
        profit_share=number_within("profit_share", profit_share, 0, 1),
        realisation_rate=number_within("realisation_rate", realisation_rate, 0, 1),
        lapse_rate=number_within("lapse_rate", lapse_rate, 0, _HIGHEST_LAPSE_RATE),
        lapse_sensitivity=number_within("lapse_sensitivity", lapse_sensitivity, 0),
        stock_share=number_within("stock_share", stock_share, 0, 1),
        bond_maturity=_years("bond_maturity", bond_maturity, 1),
    )
    if company.assets <= 0:
        raise ValueError(
            f"unrealised_gains must be above {-company.reserve - company.equity:g}, "
            f"not {unrealised_gains!r}, or the assets are worth nothing."
        )
    inputs = _first_year(
        company,
        stock_premium=number_within("stock_premium", stock_premium, -0.25, 0.25),
        volatility_risk=number_within("volatility_risk", volatility_risk, 0, 1),
        with_volatility=_correlation("stock_volatility_correlation", stock_volatility_correlation),
        lapse_risk=number_within("lapse_risk", lapse_risk, 0, 1),
    )
    loss = OwnFundsLoss(company, _own_funds(company))
    model = NestedModel(loss, inputs)
    words = "today's own funds less the discounted own funds after one year, before that year's dividend"
    Background(words, own_funds=loss.own_funds).attach_to(model)
    return model


@dataclass(frozen=True)
class OwnFundsLoss:
    """The `fn` of a `life_insurer`, with today's balance sheet at market value."""

    # A store's fingerprint sees the parameters, and not the own funds, whose last digits differ by machine.
    company: _Company
    _own_funds: float

    @property
    def own_funds(self) -> float:
        return self._own_funds

    @property
    def assets(self) -> float:
        return self.company.assets

    @property
    def best_estimate(self) -> float:
        return self.assets - self.own_funds

    def __call__(self, x: np.ndarray, paths: int, seeds: np.ndarray) -> np.ndarray:
        """The mean loss `(n,)` over `paths` inner paths, for first years `(n, 4)` and seeds `(n,)`."""
        loss, size = np.empty(len(x)), max(_PATHS_PER_BLOCK // paths, 1)
        for start in range(0, len(x), size):
            rows = slice(start, start + size)
            shocks = _seeded_shocks(seeds[rows], paths, self.company.horizon - 1)
            loss[rows] = self.of_paths(x[rows], shocks).mean(1)
        return loss

    def of_paths(self, x: np.ndarray, shocks: Iterable[np.ndarray]) -> np.ndarray:
        """The loss `(n, paths)` of each path, for standard normals `(2, n, paths)` for each later year."""
        company = self.company
        stock, rate, volatility, lapse = x.T[:, :, None]
        first = company.year(company.today(), np.exp(stock), rate, lapse)
        # The assets less the policyholders' payments have the same mean, but are far noisier.
        _, to_shareholders = company.present_values(first.state, volatility, lapse, shocks)
        own_funds = first.dividend + to_shareholders
        return self.own_funds - company.market.bond_price(company.market.short_rate, 1) * own_funds


@dataclass(frozen=True)
class _Market:
    """Vasicek's short rate and a lognormal stock.

    Cash rolls over in one-year bonds. With that numeraire, yearly steps have no discretisation error.
    """

    short_rate: float
    long_run_rate: float
    mean_reversion: float
    rate_volatility: float
    stock_volatility: float
    correlation: float

    def duration(self, maturity: int) -> float:
        """The fall in a zero-coupon bond's log price for each unit of the short rate."""
        return -math.expm1(-self.mean_reversion * maturity) / self.mean_reversion

    def bond_yield(self, rate: _Values, maturity: int) -> _Values:
        """The continuously compounded yield of a zero-coupon bond."""
        speed, variance, duration = self.mean_reversion, self.rate_volatility**2, self.duration(maturity)
        longest_yield = self.long_run_rate - variance / (2 * speed**2)
        constant = longest_yield * (maturity - duration) + variance * duration**2 / (4 * speed)
        return (constant + duration * rate) / maturity

    def bond_price(self, rate: _Values, maturity: int) -> _Values:
        return np.exp(-maturity * self.bond_yield(rate, maturity)) if maturity else 1.0

    def forward_rate(self, rate: _Values) -> _Values:
        """The mean of next year's short rate under which every bond earns the one-year rate."""
        reverted = self.long_run_rate + (rate - self.long_run_rate) * math.exp(-self.mean_reversion)
        return reverted - (self.rate_volatility * self.duration(1)) ** 2 / 2

    @property
    def rate_deviation(self) -> float:
        """The standard deviation of next year's short rate."""
        return self.rate_volatility * math.sqrt(self.duration(2) / 2)

    def year(self, rate: _Values, volatility: _Values, shocks: np.ndarray) -> tuple[_Values, _Values]:
        """The stock's growth factor and the next short rate of a risk-neutral year, for two normals."""
        stock_shock = self.correlation * shocks[0] + math.sqrt(1 - self.correlation**2) * shocks[1]
        growth = np.exp(self.bond_yield(rate, 1) - volatility**2 / 2 + volatility * stock_shock)
        return growth, self.forward_rate(rate) + self.rate_deviation * shocks[0]


class _State(NamedTuple):
    """The company at the end of a year, after its payments. The assets are at market value."""

    assets: _Values
    reserve: _Values
    rate: _Values


class _Year(NamedTuple):
    """A year's outcome. A negative dividend is capital that the shareholders pay in."""

    state: _State
    surrenders: _Values
    dividend: _Values


@dataclass(frozen=True)
class _Company:
    market: _Market
    reserve: float
    equity: float
    unrealised_gains: float
    horizon: int
    guaranteed_rate: float
    profit_share: float
    realisation_rate: float
    lapse_rate: float
    lapse_sensitivity: float
    stock_share: float
    bond_maturity: int

    @property
    def assets(self) -> float:
        return self.reserve + self.equity + self.unrealised_gains

    def today(self) -> _State:
        return _State(self.assets, self.reserve, self.market.short_rate)

    def year(self, start: _State, stock_growth: _Values, rate: _Values, base_lapse: _Values) -> _Year:
        """One year in which the stock grows by this factor and the short rate moves to `rate`."""
        market, maturity = self.market, self.bond_maturity
        bond_growth = market.bond_price(rate, maturity - 1) / market.bond_price(start.rate, maturity)
        assets = start.assets * (self.stock_share * stock_growth + (1 - self.stock_share) * bond_growth)

        # The books show the one-year interest at once, and all other gains and losses only gradually.
        book_value = start.reserve + self.equity
        interest = book_value * np.expm1(market.bond_yield(start.rate, 1))
        income = interest + self.realisation_rate * (assets - book_value - interest)
        credited = np.maximum(self.guaranteed_rate, self.profit_share * income / book_value)
        dividend = income - credited * start.reserve
        reserve = start.reserve * (1 + credited)

        shortfall = np.expm1(market.bond_yield(rate, maturity)) - credited
        lapse = np.maximum(base_lapse + self.lapse_sensitivity * shortfall, base_lapse / 2)
        surrenders = reserve * np.minimum(lapse, _HIGHEST_LAPSE_RATE)
        return _Year(_State(assets - surrenders - dividend, reserve - surrenders, rate), surrenders, dividend)

    def present_values(
        self, state: _State, volatility: _Values, base_lapse: _Values, shocks: Iterable[np.ndarray]
    ) -> tuple[_Values, _Values]:
        """Each path's discounted payments to policyholders and to shareholders, to the last shock's year."""
        discount, to_policyholders, to_shareholders = 1.0, 0.0, 0.0
        for shock in shocks:
            discount = discount * self.market.bond_price(state.rate, 1)
            stock_growth, rate = self.market.year(state.rate, volatility, shock)
            state, surrenders, dividend = self.year(state, stock_growth, rate, base_lapse)
            to_policyholders = to_policyholders + discount * surrenders
            to_shareholders = to_shareholders + discount * dividend
        gains_per_unit = np.maximum(state.assets / (state.reserve + self.equity) - 1, 0)
        at_maturity = state.reserve * (1 + self.profit_share * gains_per_unit)
        return (
            to_policyholders + discount * at_maturity,
            to_shareholders + discount * (state.assets - at_maturity),
        )


def _first_year(
    company: _Company, stock_premium: float, volatility_risk: float, with_volatility: float, lapse_risk: float
) -> Inputs:
    """The real-world risk factors. Only the stock earns a risk premium."""
    market = company.market
    growth = market.bond_yield(market.short_rate, 1) + stock_premium
    marginals = {
        "stock": _normal(growth - market.stock_volatility**2 / 2, market.stock_volatility),
        "rate": _normal(market.forward_rate(market.short_rate), market.rate_deviation),
        "volatility": _lognormal(market.stock_volatility, volatility_risk),
        "lapse": _lognormal(company.lapse_rate, lapse_risk),
    }
    if all(isinstance(marginal, float) for marginal in marginals.values()):
        raise ValueError(
            "Nothing is random. Raise stock_volatility or rate_volatility, or lapse_rate and lapse_risk."
        )
    # The rate and the volatility depend on each other only through the stock, so any two correlations fit.
    loadings = np.array([1, market.correlation, with_volatility, 0])
    correlation = np.outer(loadings, loadings)
    np.fill_diagonal(correlation, 1)
    return Inputs(marginals, GaussianCopula(correlation))


def _normal(mean: float, deviation: float) -> Any:
    return stats.norm(mean, deviation) if deviation else mean


def _lognormal(mean: float, spread: float) -> Any:
    return stats.lognorm(spread, scale=mean * math.exp(-(spread**2) / 2)) if mean and spread else mean


def _own_funds(company: _Company, seed: int = 0) -> float:
    """Today's value of the payments to shareholders. Its error shifts every loss, hence the Sobol points."""
    sobol, total = stats.qmc.Sobol(2 * company.horizon, rng=seed), 0.0
    for _ in range(_VALUATION_PATHS // _PATHS_PER_BLOCK):
        # Half a cell keeps the points off 0.
        normals = special.ndtri(sobol.random(_PATHS_PER_BLOCK).T + 0.5 ** (sobol.bits + 1), order="C")
        _, to_shareholders = company.present_values(
            company.today(),
            company.market.stock_volatility,
            company.lapse_rate,
            normals.reshape(company.horizon, 2, -1),
        )
        total += to_shareholders.sum()
    return float(total / _VALUATION_PATHS)


def _seeded_shocks(seeds: np.ndarray, paths: int, years: int) -> Iterator[np.ndarray]:
    """Standard normals `(2, n, paths)` for each year, of which a row's depend on its own seed alone.

    A NumPy generator for each row would cost more than a row of few paths. SplitMix64 gives any place of a
    stream directly, so all rows are drawn at once.
    """
    starts = _mixed(np.asarray(seeds).astype(np.uint64))[:, None]
    places = np.arange(1, 2 * paths + 1, dtype=np.uint64).reshape(2, 1, paths)
    for year in range(years):
        bits = _mixed(starts + (places + 2 * paths * year) * 0x9E3779B97F4A7C15)
        yield special.ndtri(((bits >> 12) + 0.5) / 2**52)


def _mixed(bits: np.ndarray) -> np.ndarray:
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return bits ^ (bits >> 31)


def _years(name: str, value: int, least: int) -> int:
    number_within(name, value, least, _LONGEST_TERM)
    return whole_number(name, value, least)


def _correlation(name: str, value: float) -> float:
    return number_within(name, value, -0.99, 0.99)
