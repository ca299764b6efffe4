"""The names of a set's columns, and the series that they form."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

Naming = tuple[tuple[str, ...], dict[str, list[int]]]
# Fewer numbered columns are more often several assets than the steps of one.
_FEWEST_STEPS = 8
_NUMBERED = re.compile(r"(.*[^_ .])[_ .]([0-9]+)")


def unnamed_columns(count: int) -> Naming:
    return tuple(f"x{j}" for j in range(count)), {}


def unnamed_series(count: int) -> list[str]:
    return ["x"] if count == 1 else [f"x_{j + 1}" for j in range(count)]


def of_paths(series: Sequence[str], steps: int) -> Naming:
    k = len(series)
    names = tuple(f"{name}_{step + 1}" for step in range(steps) for name in series)
    return names, {name: list(range(j, steps * k, k)) for j, name in enumerate(series)}


def of_columns(names: Sequence[str], notes: list[str]) -> Naming:
    """Columns keep their names. Those numbered as equity_1, equity_2 and so on form a series."""
    numbered = defaultdict(list)
    for j, name in enumerate(names):
        if found := _NUMBERED.fullmatch(name):
            numbered[found[1]].append((int(found[2]), j))
    series = {}
    for name, members in numbered.items():
        steps, columns = zip(*sorted(members), strict=True)
        if len(steps) < _FEWEST_STEPS:
            continue
        if steps == tuple(range(steps[0], steps[0] + len(steps))):
            series[name] = list(columns)
        else:
            # Such as the maturities of a yield curve.
            notes.append(f"The columns of {name!r} are not numbered consecutively, so they form no series.")
    return tuple(names), series
