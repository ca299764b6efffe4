"""What every layout of a scenario set is read into."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ScenarioTable:
    """A fixed set of N scenarios.

    Attributes:
        values: Finite float64 `(N, d)` in C order. Paths lie step by step, so that
            `values.reshape(N, steps, k)` is the path. It may share memory with the user's array.
        names: A unique name for each column. Those of a path are "<series>_<step>", with steps from 1.
        series: Each series' columns in time order. It is empty if all columns are static.
        ids: `(N,)`, int64 if all are whole numbers and text otherwise, in the order of first appearance.
        weight: `(N,)` as given and not normalised, or None.
        notes: What was assumed or skipped.
    """

    values: np.ndarray
    names: tuple[str, ...]
    series: dict[str, list[int]]
    ids: np.ndarray
    weight: np.ndarray | None
    notes: tuple[str, ...]
