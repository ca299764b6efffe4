"""What is refused or doubted in a portfolio's weights, its returns and their fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rareis_torch._utils.arrays import as_array
from rareis_torch._utils.validation import finite_number
from rareis_torch.fitting.dependence import repair_warning
from rareis_torch.fitting.student import LEAST_DF
from rareis_torch.models.portfolio.prices import Returns
from rareis_torch.models.portfolio.returns_distribution import ReturnsDistribution

_YEAR_OF_RETURNS = 250
# Lets 0.33, 0.33, 0.33 pass as fully invested.
WEIGHT_ROUNDING = 0.0101
_SUSPECT_LOG_RETURN = math.log(1.8)


def checked_weights(weights: Any, names: tuple[str, ...], in_money: bool) -> np.ndarray:
    noun = "position" if in_money else "weight"
    if weights is None:
        return np.full(len(names), 1 / len(names))
    given = list(weights.values()) if isinstance(weights, Mapping) else weights
    given = as_array("weights", given, names) if hasattr(given, "ndim") else given
    if np.ndim(given) != 1 or len(given) != len(names):
        raise ValueError(
            f"weights must be a list of one number for each of the {len(names)} assets ({', '.join(names)}), "
            f"or numbers by name such as {{{names[0]}:1}}, not {weights!r}."
        )
    shares = np.array([finite_number(f"The {noun} of {n}", w) for n, w in zip(names, given, strict=True)])
    if not shares.any():
        raise ValueError(f"{noun}s are all 0.")
    if not in_money and shares.sum() > 1 + WEIGHT_ROUNDING:
        scaled = [f"{share:.4g}" for share in shares / shares.sum()]
        pairs = ",".join(f"{name}:{share}" for name, share in zip(names, scaled, strict=True))
        shown = f"{{{pairs}}}" if isinstance(weights, Mapping) else f"[{','.join(scaled)}]"
        raise ValueError(
            f"weights are shares of the portfolio's value, but add up to {shares.sum():.4g}, more than 1. "
            f"In the same proportions they would be {shown}. For money, set positions={{<name>:<amount>}}."
        )
    return shares


def doubts_about_data(returns: Returns) -> list[str]:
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
                f"{name} does not move on {unmoved:.0%} of days, which a Student distribution fits badly. "
                "Remove days without trading."
            )
    return doubts


def riskless_returns(returns: Returns, warnings: list[str]) -> dict[str, float]:
    """The daily return of each asset that never varies."""
    riskless = {}
    for name, values in zip(returns.names, returns.values.T, strict=True):
        if np.ptp(values) < 1e-12:
            riskless[name] = float(values.mean())
            warnings.append(f"{name} never varies, and is held as a riskless asset.")
        elif (tied := (np.abs(values - np.median(values)) < 1e-12).mean()) >= 0.5:
            raise ValueError(
                f"{name} has the same return on {tied:.0%} of days, so no Student distribution fits it. "
                "Remove days without trading, or leave it out of weights."
            )
    if len(riskless) == len(returns.names):
        raise ValueError(f"No price varies ({', '.join(returns.names)}), so there is no risk to measure.")
    return riskless


def doubts_about_fit(distribution: ReturnsDistribution, names: list[str]) -> list[str]:
    heaviest = [
        name for name, df in zip(names, distribution.marginals[:, 0], strict=True) if df < LEAST_DF * 1.001
    ]
    twins = np.argwhere(np.triu(distribution.corr, 1) > 1 - 1e-6)
    return [
        *(f"The fit of {name} stopped at its heaviest tail, df={LEAST_DF:g}." for name in heaviest),
        *repair_warning(distribution.corr, distribution.raw_corr),
        *(f"{names[i]} and {names[j]} move as one. Is the same asset listed twice?" for i, j in twins),
    ]
