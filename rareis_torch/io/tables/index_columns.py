"""Columns that number a table's rows, and hold no data."""

from __future__ import annotations

import re

import numpy as np

COUNTER_NAME = re.compile(r"#|n[or]\.?|id|obs|index|row.?(names?|number)?|unnamed: 0|column 1", re.I)
_INDEX_NAME = re.compile(
    r"(trial|scenario|szenario|sim(ulation)?|path|pfad|run|(time.?)?step|time|t|period|month|quarter)"
    r"[ _.]?(id|no|nr|number)?",
    re.I,
)
_ID_ENDING = re.compile(r"[a-z]I[Dd]$|(?i:[ _.](id|no|nr|number)\.?$)")
# Among this many values, each equally often, data would not be so even.
_MANY_VALUES = 10


def is_index(name: str, values: np.ndarray) -> bool:
    """Whether `values` `(n,)` count rows, or are one axis of a grid, such as a scenario or a time step."""
    levels, counts = np.unique(values, return_counts=True)
    if np.isnan(levels).any() or len(levels) < 2:
        return False
    steps = np.diff(levels)
    is_even = bool(np.ptp(steps) <= 1e-3 * steps[0])
    if counts.max() == 1:
        return not (values % 1).any() and bool(
            COUNTER_NAME.fullmatch(name) or _ID_ENDING.search(name) or (is_even and steps[0] == 1)
        )
    # The last scenario of a file may be cut short.
    if np.ptp(counts[:-1]) > (len(levels) > 2) or abs(counts[-1] - counts[0]) > max(counts[0] - 1, 1):
        return False
    n_changes = np.count_nonzero(np.diff(values))
    run = int(np.flatnonzero(np.diff(values))[0]) + 1
    period = run * len(levels)
    is_cyclic = 2 * period <= len(values) and np.array_equal(values[period:], values[:-period])
    is_balanced = np.ptp(counts) == 0
    is_sorted = n_changes == len(levels) - 1 and len(levels) > 2
    return bool(
        is_cyclic
        or (is_even and is_sorted and levels[0] in (0, 1))
        or (is_balanced and (_INDEX_NAME.fullmatch(name) or (is_even and len(levels) >= _MANY_VALUES)))
    )


def is_time_step(values: np.ndarray) -> bool:
    """Whether an index column starts over, as the steps of each scenario do."""
    return bool(
        (np.diff(values) < 0).any() and (np.diff(values) > 0).any() and len(np.unique(values)) < len(values)
    )
