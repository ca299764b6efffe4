"""What the numbers in a table of prices show that they are: prices, returns, rates, or one asset's quotes."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from rareis_torch.io.tables.grid import TableError
from rareis_torch.io.tables.table import Table

KINDS = ("prices", "returns", "log_returns", "gross_returns", "percent_returns")
# "Open" and "Low" are left out, since they are also tickers.
_CLOSING = re.compile("clos|last|schluss|cl[oô]ture|dernier|cierre|chiusura", re.I)
_QUOTE_FIELDS = frozenset(("high", "volume", "vol.", "adj close"))
_RATE_NAME = re.compile(
    r"(?<!high.)\b(yields?|rendite|zins\w*|taux|libor|euribor|sofr|spread|[0-9]{1,2} ?(y|yr))\b", re.I
)
_FEWEST_TO_JUDGE = 20
# A price that is pegged to 1 scatters less than this, and the gross returns of a risky asset more.
_PEGGED_SCATTER = 1e-3


def kind_of_values(table: Table, columns: list[int], values: np.ndarray, days_apart: float) -> str:
    """One of `KINDS`, for `values` `(n, d)` in the order of time. It raises where they are ambiguous."""
    series = [own[~np.isnan(own)] for own in values.T]
    varied = [own for own in series if len(own) >= _FEWEST_TO_JUDGE and np.ptp(own)]
    # A price stays near the last one, and a return does not.
    if not varied or any(_persistence(own) > 0.6 for own in varied):
        return "prices"
    is_pegged = max(own.std() for own in varied) < _PEGGED_SCATTER
    if not is_pegged and all(abs(np.median(own) - 1) < 0.2 and own.min() < 1 < own.max() for own in varied):
        raise TableError(
            f"{table.path}: the numbers scatter around 1, so they look like gross returns (1 + return) and "
            "not like prices. Set values=gross_returns, or values=prices if they are prices."
        )
    if not all((own < 0).mean() > 0.1 for own in varied):
        return "prices"
    has_percent_signs = all(table.has_percent_signs(j) for j in columns)
    if not has_percent_signs and max(own.std() for own in varied) > min(0.08 * days_apart**0.5, 0.5):
        raise TableError(
            f"{table.path}: the numbers look like returns, but are large for fractions. If 1.5 means 1.5%, "
            "set values=percent_returns; if it means 150%, set values=returns."
        )
    return (
        "log_returns" if all(re.search(r"\b(log|ln)", table.names[j], re.I) for j in columns) else "returns"
    )


def as_log_returns(table: Table, columns: list[int], rows: np.ndarray, kind: str) -> np.ndarray:
    """The log returns `(n, d)` in these rows of a table of returns."""
    values = np.column_stack([table.numbers(j)[rows] for j in columns])
    if kind == "log_returns":
        return values
    if kind == "percent_returns":
        values = values / [1 if table.has_percent_signs(j) else 100 for j in columns]
    simple = values - (kind == "gross_returns")
    if (simple <= -1).any():
        row, j = np.argwhere(simple <= -1)[0]
        raise table.error(rows[row], columns[j], f"is a loss of 100% or more, with values={kind}.")
    return np.log1p(simple)


def check_not_quotes(table: Table, columns: list[int], prices: np.ndarray) -> None:
    """Refuse columns that are the open, high, low, close and volume of one asset."""
    names = [table.names[j] for j in columns]
    if len(names) > 1 and (_QUOTE_FIELDS & {name.lower() for name in names} or _has_range_or_volume(prices)):
        closing = next((name for name in names if _CLOSING.search(name)), "<their column>")
        raise TableError(
            f"{table.path}: {', '.join(names[:12])} look like the quotes of one asset, not like several "
            f"assets. Name the closing prices in weights, as in weights={{{closing}:1}}."
        )


def doubts_about_rates(table: Table, columns: Sequence[int], prices: np.ndarray) -> list[str]:
    """Refuse percentages that cannot be bond prices, and warn of columns that are named like rates."""
    advice = "A bond's loss is not the relative change of its yield: give its prices or its returns."
    doubts = []
    for j, values in zip(columns, prices.T, strict=True):
        level = np.median(values[~np.isnan(values)])
        if table.has_percent_signs(j) and level < 0.3:
            raise TableError(
                f"{table.path}: {table.names[j]} holds small percentages, so it looks like a rate or a "
                f"yield, and not like a price. {advice} To take it as a price all the same, set "
                "values=prices."
            )
        if _RATE_NAME.search(table.names[j]) and level < 20:
            doubts.append(
                f"{table.names[j]} looks like a rate or a yield, and was taken as a price. {advice}"
            )
    return doubts


def _has_range_or_volume(prices: np.ndarray) -> bool:
    prices = prices[(prices > 0).all(1)]
    if len(prices) < 2 * _FEWEST_TO_JUDGE:
        return False
    logs = np.log(prices)
    moves = np.median(np.abs(np.diff(logs, axis=0)), 0)
    # A volume is a whole number that jumps from day to day, and gets nowhere.
    if any(
        moves[j] > 0.1 > moves.min() and not (prices[:, j] % 1).any() and _persistence(logs[:, j]) < 0.85
        for j in range(len(moves))
    ):
        return True
    # A day's high and low enclose its close, which falls anywhere between them.
    by_level = logs[:, np.argsort(logs.mean(0))]
    for k in range(by_level.shape[1] - 2):
        for width in (2, 3)[: by_level.shape[1] - 2 - k]:
            low, inner, high = by_level[:, k], by_level[:, k + 1], by_level[:, k + width]
            if (low <= inner).all() and (inner <= high).all() and (is_open := high > low).mean() > 0.8:
                place = (inner - low)[is_open] / (high - low)[is_open]
                # A day's range varies widely, unlike the gap between two trackers of one index.
                is_varied = (high - low).std() > 0.2 * (high - low).mean()
                if is_varied and place.std() > 0.1 and _persistence(place) < 0.4:
                    return True
    return False


def _persistence(values: np.ndarray) -> float:
    """The correlation of each value's rank with that of the one before it."""
    ranks = np.searchsorted(np.sort(values), values)
    ranks = ranks - ranks.mean()
    return float(ranks[1:] @ ranks[:-1] / (ranks @ ranks)) if ranks.any() else 1.0
