"""The one-day loss of a portfolio, from a table of closing prices."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from rareis_torch.blackbox import BlackBox
from rareis_torch.errors import finite_number, positive_number
from rareis_torch.inputs import Inputs
from rareis_torch.inputs.prices import Returns, log_returns
from rareis_torch.inputs.student_fit import LEAST_DF, fit_student, fit_student_copula
from rareis_torch.inputs.tables import read_table
from rareis_torch.likelihood_ratio import WeightedLosses
from rareis_torch.measures import Measure
from rareis_torch.sample import Batch, Sample

_FEWEST_RETURNS = 30
_YEAR_OF_RETURNS = 250
# Lets 0.33, 0.33, 0.33 pass as fully invested.
_WEIGHT_ROUNDING = 0.0101
_SUSPECT_LOG_RETURN = math.log(1.8)


@dataclass(frozen=True)
class Portfolio:
    """A fitted portfolio. Its loss is a fraction of its value.

    Attributes:
        model: The loss as a function of the assets' log returns.
        weights: The share of the value that is held in each asset.
        return_bound: Log returns are clipped to ± this before they are valued.
        history: The loss `(n,)` that these weights would have made on each day of the data.
        fit: The parameters of the marginals and the copula.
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

    def historical(self, measure: Measure) -> float:
        """The measure of the days in the data, taken as equally likely."""
        n = len(self.history)
        days = Batch(
            z=torch.zeros(n, 0, device="cpu"),
            log_weight=torch.from_numpy(np.full(n, -math.log(n))),
            block=torch.from_numpy(np.arange(n) * _FEWEST_RETURNS // n),
            share=n,
            loss=torch.from_numpy(self.history),
        )
        return measure.read(WeightedLosses.of(Sample((days,)))).value

    def __str__(self) -> str:
        assets = ", ".join(f"{name} {weight:.4g}" for name, weight in self.weights.items())
        copula = "" if self.fit["copula"] is None else f", Student copula (df {self.fit['copula']['df']:.1f})"
        low, high = np.expm1([-self.return_bound, self.return_bound])
        lines = [
            "Portfolio: the loss over one day, as a fraction of its value",
            f"  assets        {assets}",
            f"  fit           {len(self.history):,} log returns, Student marginals{copula}",
            f"  bound         log returns are clipped at ±{self.return_bound:.3g} ({low:+.0%}, {high:+.0%})",
            *(f"  note: {text}" for text in self.notes),
            *(f"  warning: {text}" for text in self.warnings),
        ]
        return "\n".join(lines)


def portfolio(
    prices: str | os.PathLike[str],
    *,
    weights: Sequence[float] | Mapping[str, float] | None = None,
    return_bound: float | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> Portfolio:
    """Fit Student marginals and a Student copula to the log returns in the file `prices`.

    Args:
        weights: Shares of the portfolio's value, negative for short positions: a list with one for each
            asset, or a dict that also chooses the columns. The default is equal weights.
        return_bound: Where log returns are clipped, since a short position in exp(Student) has no finite
            expected shortfall. The default is log 2, or twice the largest move in the data if that is more.
        decimal, date_order, encoding: As in `read_table`.
    """
    table = read_table(prices, decimal=decimal, date_order=date_order, encoding=encoding)
    returns = log_returns(table, [str(name) for name in weights] if isinstance(weights, Mapping) else None)
    shares = _checked_weights(weights, returns.names)
    if not shares.all():
        # Read again, so that gaps in an asset that is not held cost no days.
        returns = log_returns(table, [name for name, w in zip(returns.names, shares, strict=True) if w])
        shares = shares[shares != 0]
    if len(returns.values) < _FEWEST_RETURNS:
        raise ValueError(
            f"{prices} gives {len(returns.values)} daily returns; a fit needs at least {_FEWEST_RETURNS}. "
            + " ".join((*returns.notes, *returns.warnings))
        )
    notes, warnings = list(returns.notes), [*returns.warnings, *_doubts_about_data(returns)]
    if shares.sum() < 1 - _WEIGHT_ROUNDING:
        warnings.append(f"The weights add up to {shares.sum():.4g}; the rest is taken as cash.")
    if stale_days := int((returns.values == 0).all(1).sum()):
        notes.append(f"Days on which no price moved are kept as zero returns: {stale_days:,}.")
    largest = float(np.abs(returns.values).max())
    bound = max(math.log(2), 2 * largest)
    if return_bound is not None:
        bound = positive_number("return_bound", return_bound)
        if bound < largest:
            warnings.append(f"return_bound={bound:g} is below the largest log return seen, {largest:.3g}.")
    inputs, fit = _fitted_inputs(returns, warnings)
    return Portfolio(
        model=BlackBox(_BoundedLoss(shares, bound), inputs),
        weights=dict(zip(returns.names, shares.tolist(), strict=True)),
        return_bound=bound,
        history=_BoundedLoss(shares, math.inf)(returns.values),
        fit=fit,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


@dataclass(frozen=True)
class _BoundedLoss:
    weights: np.ndarray
    bound: float

    def __call__(self, log_returns: np.ndarray) -> np.ndarray:
        """The loss `(n,)` for log returns `(n, d)`."""
        return -np.expm1(log_returns.clip(-self.bound, self.bound)) @ self.weights


def _checked_weights(weights: Any, names: tuple[str, ...]) -> np.ndarray:
    if weights is None:
        return np.full(len(names), 1 / len(names))
    given = list(weights.values()) if isinstance(weights, Mapping) else weights
    if np.ndim(given) != 1 or len(given) != len(names):
        raise ValueError(
            f"weights must be a list of one number for each of the {len(names)} assets ({', '.join(names)}), "
            f"or numbers by name such as {{{names[0]}:1}}, not {weights!r}."
        )
    shares = np.array([finite_number(f"The weight of {n}", w) for n, w in zip(names, given, strict=True)])
    if not shares.any():
        raise ValueError("weights are all 0.")
    if shares.sum() > 1 + _WEIGHT_ROUNDING:
        scaled = ",".join(f"{share:.4g}" for share in shares / shares.sum())
        raise ValueError(
            f"weights are shares of the portfolio's value, but add up to {shares.sum():.4g}, more than 1. "
            f"In the same proportions they would be [{scaled}]."
        )
    return shares


def _doubts_about_data(returns: Returns) -> list[str]:
    doubts = []
    if len(returns.values) < _YEAR_OF_RETURNS:
        doubts.append(f"{len(returns.values)} returns say little about the tail; the fit may be far off.")
    for name, values in zip(returns.names, returns.values.T, strict=True):
        day = np.abs(values).argmax()
        if abs(values[day]) > _SUSPECT_LOG_RETURN:
            doubts.append(
                f"{name} moves by a factor of {math.exp(values[day]):.3g} in row {returns.rows[day]}. "
                "If that is a split or a typing error, correct the file."
            )
        if 0.1 < (unmoved := (values == 0).mean()) < 1:
            doubts.append(
                f"{name} does not move on {unmoved:.0%} of days, which a Student law fits badly. "
                "Remove days without trading."
            )
    return doubts


def _fitted_inputs(returns: Returns, warnings: list[str]) -> tuple[Inputs, dict[str, Any]]:
    marginals: dict[str, Any] = {}
    parameters, moving = {}, []
    for column, (name, values) in enumerate(zip(returns.names, returns.values.T, strict=True)):
        if np.ptp(values) < 1e-12:
            marginals[name] = float(values.mean())
            warnings.append(f"{name} never varies, and is held as a riskless asset.")
            continue
        if (tied := (np.abs(values - np.median(values)) < 1e-12).mean()) >= 0.5:
            raise ValueError(
                f"{name} has the same return on {tied:.0%} of days, so no Student law fits it. "
                "Remove days without trading, or leave it out of weights."
            )
        marginals[name] = fit_student(values)
        parameters[name] = dict(zip(("df", "loc", "scale"), map(float, marginals[name].args), strict=True))
        moving.append(column)
        if parameters[name]["df"] < LEAST_DF * 1.001:
            warnings.append(f"The fit of {name} stopped at its heaviest tail, df={LEAST_DF:g}.")
    if not moving:
        raise ValueError(f"No price varies ({', '.join(returns.names)}), so there is no risk to measure.")
    if len(moving) == 1:
        return Inputs(marginals), {"marginals": parameters, "copula": None}
    copula, repair = fit_student_copula(returns.values[:, moving])
    if repair > 1e-6:
        warnings.append(f"Correlations were changed by up to {repair:.2g} to be positive semidefinite.")
    names = list(parameters)
    for i, j in np.argwhere(np.triu(copula.corr, 1) > 1 - 1e-6):
        warnings.append(f"{names[i]} and {names[j]} move as one. Is the same asset listed twice?")
    fit = {"marginals": parameters, "copula": {"df": copula.df, "corr": copula.corr.tolist()}}
    return Inputs(marginals, copula), fit
