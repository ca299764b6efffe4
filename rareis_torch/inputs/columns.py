"""What `Inputs` and `Scenarios` have in common: the named columns that a model gets."""

from __future__ import annotations

from typing import Any

import numpy as np

from rareis_torch._utils.arrays import Labelled, Labels, label_order


class Columns:
    """The `d` columns of a model's inputs. `Inputs` describes the attributes."""

    names: tuple[str, ...]
    labels: Labels
    series: dict[str, list[int]]
    random_columns: list[int]
    dim: int

    def __len__(self) -> int:
        return len(self.names)

    def rows_of(self, name: str, x: Any) -> np.ndarray:
        """A user's rows `(n, d)` of these inputs, as an array with the columns in order."""
        given = Labelled.of(name, x)
        rows = checked_rows(name, given.values, len(self))
        order = self.column_order(name, given.labels[1])
        return rows if order is None else rows[:, order]

    def column_order(self, name: str, labels: Labels | None) -> list[int] | None:
        """The position in `labels` of each input, or None if the order stays as it is."""
        return label_order(name, labels, self.names if set(labels or ()) == set(self.names) else self.labels)


def checked_rows(name: str, rows: np.ndarray, width: int) -> np.ndarray:
    if rows.ndim != 2 or rows.shape[1] != width:
        raise ValueError(f"{name} must have shape (n, {width}), not {rows.shape}.")
    return rows
