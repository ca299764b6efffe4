"""One column of data: sorted, perhaps censored or recorded only above a threshold, and weighted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rareis_torch._utils.validation import finite_number
from rareis_torch.io.tables.table import Table

_EXACT_AT_EACH_END = 1000
_POOLED_CELLS = 2000


@dataclass(frozen=True)
class Observations:
    """Arrays are `(n,)`, by rising value, with a censored value after an exact one that equals it.

    Attributes:
        censored: Where the true value is only known to be at least the one recorded.
        rows: The table's row of each value, counted from 0.
        weights: How often each value counts: once, but for a resample.
        above: The threshold below which nothing was recorded.
    """

    values: np.ndarray
    censored: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    above: float | None = None

    @classmethod
    def of(
        cls, values: np.ndarray, censored: np.ndarray | None = None, above: float | None = None
    ) -> Observations:
        """Those of `values` `(n,)` that are not NaN."""
        censored = np.zeros(len(values), bool) if censored is None else censored
        rows = np.lexsort((censored, values))[: np.count_nonzero(~np.isnan(values))]
        return cls(values[rows], censored[rows], rows, np.ones(len(rows)), above)

    def __len__(self) -> int:
        return len(self.values)

    def resampled(self, counts: np.ndarray) -> Observations:
        """With each row of the table taken `counts` times."""
        return replace(self, weights=counts[self.rows].astype(float))

    @cached_property
    def exact(self) -> np.ndarray:
        return self.values[~self.censored]

    @cached_property
    def _survival(self) -> np.ndarray:
        """Kaplan and Meier's estimate `(n + 1,)` before the first value and after each."""
        at_risk = np.cumsum(self.weights[::-1])[::-1]
        if not self.censored.any():
            return np.r_[at_risk / at_risk[0], 0]
        return np.cumprod(np.r_[1, 1 - self.weights * ~self.censored / at_risk.clip(1e-300)])

    def reaching(self, x: np.ndarray | float) -> np.ndarray:
        """The estimate of P(X >= x)."""
        return self._survival[np.searchsorted(self.values, x, "left")]

    def exceeding(self, x: np.ndarray | float) -> np.ndarray:
        """The estimate of P(X > x)."""
        return self._survival[np.searchsorted(self.values, x, "right")]

    def masses(self) -> np.ndarray:
        """The probability `(n,)` of each value. A censored one has passed its own on to those above."""
        return -np.diff(self._survival)

    def ranks(self) -> np.ndarray:
        """P(X <= x) `(n,)`, in the middle of a tie, or of what lies above a censored value. Never 0 or 1."""
        above = self.exceeding(self.values)
        middle = np.where(self.censored, above, above + self.reaching(self.values)) / 2
        return ((1 - middle) * len(self) + 0.5) / (len(self) + 1)

    def pooled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, censoring and weights `(k,)` with nearly the same likelihood, for k of a few thousand."""
        cell = np.r_[0, np.cumsum(np.diff(self.values) > 0)]
        inner = cell[-1] - 2 * _EXACT_AT_EACH_END
        if inner > _POOLED_CELLS:
            passed = (cell - _EXACT_AT_EACH_END).clip(0, inner)
            cell += passed * _POOLED_CELLS // inner - passed
        cell = 2 * cell + self.censored
        weights = np.bincount(cell, self.weights)
        used = np.flatnonzero(weights)
        # Measured from a member, so that a cell of equal values keeps that very value.
        member = np.zeros(len(weights))
        member[cell] = self.values
        shift = np.bincount(cell, self.weights * (self.values - member[cell]))[used] / weights[used]
        return member[used] + shift, used % 2 == 1, weights[used]


def censoring(table: Table, values: np.ndarray, by: str | float) -> np.ndarray:
    """Where `values` `(n,)` are censored, by one limit, a column of limits, or a column of 1 and 0."""
    if not isinstance(by, str):
        return values >= finite_number("The limit in censored", by)
    column = table.find(by)
    if table.kind(column) == "text" or not (table.numbers(column) > 1).any():
        return table.flags(column) & ~np.isnan(values)
    limits = table.numbers(column)
    # An empty cell, 0 or -99 stands for no limit.
    return (limits > 0) & (values >= limits)
