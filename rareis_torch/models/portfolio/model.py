"""The loss of a portfolio over one or several days, from a table of closing prices."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats

from rareis_torch._utils.formatting import matrix_lines
from rareis_torch._utils.validation import positive_number, whole_number
from rareis_torch.blackbox import BlackBox
from rareis_torch.fitting.dependence import repair_warning
from rareis_torch.fitting.fit_error import (
    FitError,
    Points,
    affordable_resamples,
    checked_resamples,
    measure_of,
)
from rareis_torch.fitting.observations import Observations
from rareis_torch.fitting.report import labelled, number, tail_plot
from rareis_torch.inputs import Inputs
from rareis_torch.inputs.adapters import as_univariate
from rareis_torch.io.tables.table import read_table
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure
from rareis_torch.models.portfolio.checks import (
    WEIGHT_ROUNDING,
    checked_weights,
    doubts_about_data,
    doubts_about_fit,
    riskless_returns,
)
from rareis_torch.models.portfolio.price_layouts import by_day_and_asset
from rareis_torch.models.portfolio.prices import log_returns
from rareis_torch.models.portfolio.returns_distribution import ReturnsDistribution, resampled_days
from rareis_torch.result import Estimate
from rareis_torch.result.background import Background
from rareis_torch.sample import Batch, Sample

LONGEST_HORIZON = 260
_MOST_PLOTS = 6
_FEWEST_RETURNS = 30


@dataclass(frozen=True)
class Portfolio:
    """A fitted portfolio. Its loss is a fraction of its value, or money if it was given by positions.

    Attributes:
        model: The loss as a function of the assets' daily log returns, with a part for each asset.
        weights: The share of the value, or the money, that is held in each asset.
        return_bound: Log returns over the horizon are clipped to ± this before they are valued.
        history: The loss `(n,)` that these weights would have made over the horizon, from each day.
        fit: The parameters of the marginals and the copula.
        period: What the horizon counts: the time between two rows, such as "day" or "month".
        notes: How the file was read and the model fitted.
        warnings: Reasons not to take the model at face value.
    """

    model: BlackBox
    weights: dict[str, float]
    return_bound: float
    history: np.ndarray
    fit: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    horizon: int
    in_money: bool
    period: str
    _returns: np.ndarray
    _distribution: ReturnsDistribution

    def __post_init__(self) -> None:
        words = f"the fall in the portfolio's value over {self._span_and_unit()}"
        Background(words, self, self.in_money).attach_to(self.model)

    def _span_and_unit(self) -> str:
        days = f"one {self.period}" if self.horizon == 1 else f"{self.horizon} independent {self.period}s"
        return f"{days}, {'in money' if self.in_money else 'as a fraction of its value'}"

    def historical(self, measure: Measure) -> float:
        """The measure of the periods in the data, taken as equally likely."""
        n = len(self.history)
        days = Batch(
            z=torch.zeros(n, 0, device="cpu"),
            log_weight=torch.from_numpy(np.full(n, -math.log(n))),
            block=torch.from_numpy(np.arange(n) * _FEWEST_RETURNS // n),
            share=n,
            loss=torch.from_numpy(self.history),
        )
        return measure.read(WeightedLosses.of(Sample((days,)))).value

    @property
    def usual_resamples(self) -> int:
        return affordable_resamples(
            len(self.weights) * max(self.horizon / 100, len(self._returns) / 20_000, 0.05)
        )

    def fit_error(self, result: Estimate, *, resamples: int | None = None, seed: int = 0) -> FitError:
        """How `result`, an estimate on `model`, varies over fits to resampled blocks of days."""
        return self.fit_errors({"": result}, resamples or self.usual_resamples, seed)[""]

    def fit_errors(self, results: dict[str, Estimate], resamples: int, seed: int) -> dict[str, FitError]:
        """For estimates from one run. Each refit is valued at the run's own normals and weights."""
        resamples, rng = checked_resamples(resamples), np.random.default_rng(seed)
        assert isinstance(self.model.inputs, Inputs)
        points = Points.of(next(iter(results.values())), self.model.inputs, rng)
        measures, n = list(map(measure_of, results.values())), len(points.z)
        white = self._distribution.white_noise(points.z.reshape(n * self.horizon, -1), rng)
        x, values = points.x.copy(), np.empty((resamples, len(results)))
        loss = _BoundedLoss(np.array(list(self.weights.values())), self.return_bound)
        for row in values:
            distribution = ReturnsDistribution.of(self._returns[resampled_days(len(self._returns), rng)], rng)
            x[:, self.model.inputs.random_columns] = distribution.returns_at(white).reshape(n, -1)
            losses = points.with_losses(loss(x).sum(1))
            row[:] = [measure.read(losses).value for measure in measures]
        return {name: FitError.of(column) for name, column in zip(results, values.T, strict=True)}

    def tail_plots(self) -> list[dict[str, Any]]:
        """For the largest holdings, the side of the daily log return that loses."""
        plots = []
        for j, name in sorted(enumerate(self.fit["marginals"]), key=lambda own: -abs(self.weights[own[1]])):
            (df, loc, scale), sign = self._distribution.marginals[j], -np.sign(self.weights[name])
            label = f"{name}, log {'fall' if sign < 0 else 'rise'}"
            plots.append((label, Observations.of(sign * self._returns[:, j]), (df, sign * loc, scale)))
        return [
            tail_plot(label, data, as_univariate(stats.t(*own))) for label, data, own in plots[:_MOST_PLOTS]
        ]

    def description(self) -> dict[str, Any]:
        held = {
            "positions" if self.in_money else "weights": self.weights,
            "horizon": self.horizon,
            "period": self.period,
        }
        return {**held, "n_returns": len(self._returns), "return_bound": self.return_bound, **self.fit}

    def __str__(self) -> str:
        assets = ", ".join(f"{name} {number(weight)}" for name, weight in self.weights.items())
        copula = "" if self.fit["copula"] is None else f", Student copula (df {self.fit['copula']['df']:.1f})"
        low, high = np.expm1([-self.return_bound, self.return_bound])
        corr, raw = self._distribution.corr, self._distribution.raw_corr
        repairs = matrix_lines(list(self.fit["marginals"]), corr, raw) if repair_warning(corr, raw) else []
        lines = [
            f"Portfolio: the loss over {self._span_and_unit()}",
            f"  assets        {assets}",
            f"  fit           {len(self._returns):,} log returns, Student marginals{copula}",
            *labelled("correlations", repairs),
            f"  bound         log returns are clipped at ±{self.return_bound:.3g} ({low:+.0%}, {high:+.0%})",
            *(f"  note: {text}" for text in self.notes),
            *(f"  warning: {text}" for text in self.warnings),
        ]
        return "\n".join(lines)


def portfolio(
    prices: Any,
    *,
    weights: Sequence[float] | Mapping[str, float] | None = None,
    positions: Mapping[str, float] | None = None,
    horizon: int = 1,
    return_bound: float | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    values: str | None = None,
    price_column: str | None = None,
) -> Portfolio:
    """Fit Student marginals and a Student copula to the log returns of `prices`, a file or a data frame.

    Args:
        weights: Shares of the portfolio's value, negative for short positions: a list with one for each
            asset, or a dict that also chooses the columns. The default is equal weights.
        positions: In place of `weights`, the money held in each asset, by name.
        horizon: The rows, which are usually days, for which the portfolio is held, without trading.
        return_bound: Where log returns are clipped, since a short position in exp(Student) has no finite
            expected shortfall. The default is log 2, or twice the largest move in the data if that is more.
        decimal, date_order, encoding, sheet: As in `read_table`.
        values: What the numbers are, where they do not show it: "prices", "returns", "log_returns",
            "gross_returns" or "percent_returns".
        price_column: The field that holds the prices, where each asset has several.
    """
    horizon, in_money = whole_number("horizon", horizon, 1), positions is not None
    if horizon > LONGEST_HORIZON:
        raise ValueError(f"horizon={horizon} is too long; the limit is {LONGEST_HORIZON} days.")
    if hasattr(positions, "loc"):
        positions = dict(positions)  # type: ignore[arg-type]
    if in_money and (weights is not None or not isinstance(positions, Mapping)):
        raise ValueError(
            "Give either weights, or the money in each asset by name, as in positions={<name>:2e6}."
        )
    held: Any = positions if in_money else weights
    table = read_table(prices, decimal=decimal, date_order=date_order, encoding=encoding, sheet=sheet)
    if hasattr(held, "loc") and not set(map(str, held.keys())).isdisjoint(
        by_day_and_asset(table, price_column, None).names
    ):
        # A series whose index names assets chooses them, as a dict does.
        held = dict(held)
    returns = log_returns(
        table, [str(name) for name in held] if isinstance(held, Mapping) else None, values, price_column
    )
    shares = checked_weights(held, returns.names, in_money)
    if not shares.all():
        # Read again, so that gaps in an asset that is not held cost no days.
        returns = log_returns(
            table, [name for name, w in zip(returns.names, shares, strict=True) if w], values, price_column
        )
        shares = shares[shares != 0]
    if len(returns.values) < (fewest := _FEWEST_RETURNS + horizon - 1):
        raise ValueError(
            f"{table.path} gives {len(returns.values)} daily returns; a fit needs at least {fewest}. "
            + " ".join((*returns.notes, *returns.warnings))
        )
    notes, warnings = list(returns.notes), [*returns.warnings, *doubts_about_data(returns)]
    if not in_money and shares.sum() < 1 - WEIGHT_ROUNDING:
        warnings.append(f"The weights add up to {shares.sum():.4g}; the rest is taken as cash.")
    if stale_days := int((returns.values == 0).all(1).sum()):
        notes.append(f"Days on which no price moved are kept as zero returns: {stale_days:,}.")
    periods = np.lib.stride_tricks.sliding_window_view(returns.values, horizon, 0).sum(2)
    largest = float(np.abs(periods).max())
    bound = max(math.log(2), 2 * largest)
    if return_bound is not None:
        bound = positive_number("return_bound", return_bound)
        if bound < largest:
            warnings.append(f"return_bound={bound:g} is below the largest log return seen, {largest:.3g}.")
    riskless = riskless_returns(returns, warnings)
    moving = [name for name in returns.names if name not in riskless]
    varied = returns.values[:, [name not in riskless for name in returns.names]]
    distribution = ReturnsDistribution.of(varied)
    inputs = distribution.inputs(returns.names, riskless, horizon)
    return Portfolio(
        model=BlackBox(_BoundedLoss(shares, bound), inputs, parts=returns.names if len(shares) > 1 else None),
        weights=dict(zip(returns.names, shares.tolist(), strict=True)),
        return_bound=bound,
        history=_BoundedLoss(shares, math.inf)(periods).sum(1),
        fit=_parameters(distribution, moving),
        notes=tuple(notes),
        warnings=(*warnings, *doubts_about_fit(distribution, moving)),
        horizon=horizon,
        in_money=in_money,
        period=returns.period,
        _returns=varied,
        _distribution=distribution,
    )


@dataclass(frozen=True)
class _BoundedLoss:
    weights: np.ndarray
    bound: float

    def __call__(self, log_returns: np.ndarray) -> np.ndarray:
        """Each asset's loss `(n, d)`, for log returns `(n, days × d)`."""
        total = log_returns.reshape(len(log_returns), -1, len(self.weights)).sum(1)
        return -np.expm1(total.clip(-self.bound, self.bound)) * self.weights


def _parameters(distribution: ReturnsDistribution, names: list[str]) -> dict[str, Any]:
    marginals = [
        dict(zip(("df", "loc", "scale"), own, strict=True)) for own in distribution.marginals.tolist()
    ]
    copula = {"df": distribution.df, "corr": distribution.corr.tolist()} if len(names) > 1 else None
    return {"marginals": dict(zip(names, marginals, strict=True)), "copula": copula}
