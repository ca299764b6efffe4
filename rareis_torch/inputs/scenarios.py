"""`Scenarios`: a fixed set of scenarios, in place of a distribution."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any, Literal

import numpy as np

from rareis_torch.inputs.columns import Columns
from rareis_torch.inputs.shocks import Shocks
from rareis_torch.io.scenarios import read_scenarios


class Scenarios(Columns):
    """A fixed set of scenarios, in place of `Inputs`. A run estimates what running them all would give.

    The model gets rows `(n, d)` of the set as they stand, with paths step by step, so that
    `x.reshape(n, steps, k)` is the path. As for `Inputs`, `len` gives the number of columns. A column that is
    plainly an id, a time or a weight is taken as one, unless that argument is False.

    Args:
        table: An array `(N, d)` or `(N, steps, k)`, a data frame, a file, or a dict with a file for each
            series. A file is text, a workbook, Parquet or `.npy`.
        id: The column with the scenarios' ids. By default a scenario's id is its row, from 1.
        time: The column with the step, for a table with a row for each scenario and step.
        weight: The column with the scenarios' weights, or an array `(N,)` of them. They are scaled to add up
            to 1. By default they are equal.
        decimal: `"point"` or `"comma"`, for a file whose numbers can be read either way.
        encoding: The encoding of a text file, where it cannot be recognised.
        sheet: The sheet of a workbook that has several.

    Attributes:
        n_scenarios: The number `N` of scenarios.
        values: The scenarios `(N, d)`, float64.
        ids: Their ids `(N,)`, as whole numbers or as texts.
        weight: Their probabilities `(N,)`.
        names: The name of each of the `d` columns.
        series: The columns of each time series by name, in the order of its steps.
        notes: What was assumed or skipped in reading.
    """

    def __init__(
        self,
        table: Any,
        *,
        id: str | Literal[False] | None = None,
        time: str | Literal[False] | None = None,
        weight: Any = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> None:
        read = read_scenarios(
            table, id=id, time=time, weight=weight, decimal=decimal, encoding=encoding, sheet=sheet
        )
        self.values, self.ids, self.series, self.notes = read.values, read.ids, read.series, read.notes
        self.names = self.labels = read.names
        self.n_scenarios = len(self.values)
        given = np.ones(self.n_scenarios) if read.weight is None else read.weight / read.weight.max()
        self.weight = given / given.sum()
        self.random_columns = np.flatnonzero(np.ptp(self.values, axis=0)).tolist()
        self.dim = len(self.random_columns)
        if not self.dim:
            raise ValueError(f"All {self.n_scenarios:,} scenarios are the same.")

    def __repr__(self) -> str:
        in_series = {column for own in self.series.values() for column in own}
        entries = [f"{name} ({len(own)} steps)" for name, own in self.series.items()]
        entries += [name for column, name in enumerate(self.names) if column not in in_series]
        shown = ", ".join(entries[:6]) + (f", ... {len(entries)} in all" if len(entries) > 6 else "")
        return f"Scenarios({self.n_scenarios:,}{' weighted' * self.is_weighted} of {shown})"

    @property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.weight))

    @cached_property
    def shocks(self) -> Shocks:
        """The map from scenarios to the standardised shocks of their random columns."""
        return Shocks.fitted(self.typical(), self.random_columns, self.series)

    @cached_property
    def digest(self) -> str:
        """A checksum of the scenarios, their ids and their weights, by which a store knows the set."""
        found = hashlib.sha256(self.values.data)
        found.update(self.weight.data)
        found.update("\n".join(map(str, self.ids.tolist())).encode(errors="replace"))
        return found.hexdigest()[:16]

    def typical(self) -> np.ndarray:
        """Equally likely scenarios `(n, d)` that show the set's distribution, and are few enough to sort."""
        n = min(self.n_scenarios, max(2**22 // len(self), 2000))
        return self.values[np.searchsorted(np.cumsum(self.weight), (np.arange(n) + 0.5) / n)]

    def counts(self) -> frozenset[str]:
        """The names of the columns that hold only whole numbers."""
        whole = np.flatnonzero(~(self.values[:64] % 1).any(0))
        return frozenset(self.names[column] for column in whole if not (self.values[:, column] % 1).any())
