"""`TimeSeries`: inputs that repeat over the steps of a path."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from rareis_torch._utils.validation import whole_number


class TimeSeries:
    """The shocks of one or more series over a number of steps, as an entry of `Inputs`.

    It gives `steps` × k columns, step by step, so that `x.reshape(n, steps, k)` is the path. The columns are
    named by series and step, from 1, as in `stock_1`. They are independent unless the `Inputs` have a
    copula, and the model correlates and accumulates them as it likes. Declaring a series lets `DRM` use a
    surrogate that shares its weights over time.

    Args:
        distributions: The distribution of one step's shock, or a list or a dict by name of k of them. Without
            names, the series take the name of their entry in `Inputs`, numbered if there are several.
        steps: The number of steps.
    """

    def __init__(self, distributions: Any, *, steps: int) -> None:
        self.steps = whole_number("steps", steps, 1)
        is_declared = isinstance(distributions, Mapping) and isinstance(
            distributions.get("distribution"), str
        )
        if is_declared or not isinstance(distributions, (Mapping, list, tuple)):
            distributions = [distributions]
        self.distributions = (
            dict(distributions) if isinstance(distributions, Mapping) else list(distributions)
        )
        if not self.distributions:
            raise ValueError("A TimeSeries needs at least one distribution.")
        if any(isinstance(given, TimeSeries) for given in self.named("").values()):
            raise TypeError("A TimeSeries cannot hold another. List both in the Inputs.")

    def __repr__(self) -> str:
        return f"TimeSeries({len(self.distributions)} series, steps={self.steps})"

    def named(self, entry: str) -> dict[str, Any]:
        """Each series' distribution by name, where the whole is the entry of this name."""
        if isinstance(self.distributions, dict):
            return {str(name): given for name, given in self.distributions.items()}
        if len(self.distributions) == 1:
            return {entry: self.distributions[0]}
        return {f"{entry}_{k}": given for k, given in enumerate(self.distributions, 1)}


def columns_of(entries: Any, prepared: Callable[[str, Any], Any]) -> Iterator[tuple[str, Any, str | None]]:
    """Each column's name, distribution and series, from a list or a dict of entries of `Inputs`.

    `prepared` is applied to each entry, with its name.
    """
    named = entries.items() if isinstance(entries, Mapping) else zip(itertools.repeat(None), entries)
    n_columns = 0
    for key, given in named:
        name = str(key) if isinstance(entries, Mapping) else f"x{n_columns}"
        if not isinstance(given := prepared(name, given), TimeSeries):
            n_columns += 1
            yield name, given, None
            continue
        each = given.named(name)
        n_columns += given.steps * len(each)
        for step in range(1, given.steps + 1):
            yield from ((f"{series}_{step}", shock, series) for series, shock in each.items())
