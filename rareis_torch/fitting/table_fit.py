"""`Inputs.fit`: from a table and the user's choices to a fit of each column, and of their dependence."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch._utils.validation import finite_number, one_of
from rareis_torch.errors import warn_user
from rareis_torch.fitting.dependence import COPULAS, fit_copula
from rareis_torch.fitting.fitted import FittedInputs, ranks_by_row
from rareis_torch.fitting.marginals import FEWEST_VALUES, MarginalFit, fit_marginal
from rareis_torch.fitting.observations import Observations, censoring
from rareis_torch.io.tables.grid import TableError
from rareis_torch.io.tables.index_columns import is_index, is_time_step
from rareis_torch.io.tables.table import Table

MOST_FITTED_COLUMNS = 500
_FEW_VALUES = 50
_DATE_NAME = re.compile(r"date|datum|fecha|year|jahr", re.I)
_CENSORING_NAME = re.compile(r"censor.*|(policy.?)?limit|capped", re.I)


def fit_table(
    table: Table,
    columns: Sequence[str] | None,
    marginals: Any,
    copula: str | None,
    criterion: str,
    threshold: Any,
    censored: Any,
    recorded_above: Any,
) -> FittedInputs:
    one_of("criterion", criterion, ("bic", "aic"))
    one_of("copula", copula, ("auto", *COPULAS, "independent", None))
    notes, doubts = list(table.notes), table.doubts_about_sheets()
    limits = censored.values() if isinstance(censored, Mapping) else [censored]
    helpers = {table.find(name) for name in limits if isinstance(name, str)}
    chosen = _chosen_columns(table, columns, helpers, notes)
    doubts += [text for j in chosen for text in table.doubts_about_gaps(j)] + _doubts_about_paths(
        table, chosen
    )
    if censored is None and (suspects := [name for name in table.names if _CENSORING_NAME.fullmatch(name)]):
        doubts.append(
            f'No value was taken as censored. If some are, set censored={{"<column>": "{suspects[-1]}"}}.'
        )
    choices = _by_column(table, chosen, "marginals", marginals, for_all=True)
    thresholds = _by_column(table, chosen, "threshold", threshold)
    censors = _by_column(table, chosen, "censored", censored)
    floors = _by_column(table, chosen, "recorded_above", recorded_above)
    data = {j: _observations(table, j, censors.get(j), floors.get(j)) for j in chosen}
    fits: dict[str, MarginalFit | float] = {}
    for j, own in data.items():
        name = table.names[j]
        if n_missing := len(table.rows) - len(own):
            notes.append(f"Missing values of {name} were left out: {n_missing:,}.")
        if len(own) >= FEWEST_VALUES and own.values[0] == own.values[-1] and not own.censored.any():
            fits[name] = float(own.values[0])
            continue
        try:
            edge = finite_number("threshold", thresholds[j]) if j in thresholds else None
            fits[name] = fit = fit_marginal(own, choices.get(j, "auto"), criterion, edge)
        except ValueError as error:
            raise ValueError(f"{table.path}, column {name!r}: {error}") from None
        doubts += [f"{name}: {text}" for text in fit.warnings]
        if len(own) < _FEW_VALUES:
            doubts.append(f"{name}: {len(own)} values say little about the tail; the fit may be far off.")
    random = [fit.data for fit in fits.values() if isinstance(fit, MarginalFit)]
    dependence, n_rows = None, len(table.rows)
    if len(random) > 1 and copula is not None and copula != "independent":
        dependence = fit_copula(ranks_by_row(random, n_rows, np.arange(n_rows)), copula, criterion)
        doubts += dependence.warnings
    fitted = FittedInputs(
        f"{n_rows:,} rows of {Path(table.path).name}", n_rows, fits, dependence, notes, doubts
    )
    warn_user(doubts)
    return fitted


def _chosen_columns(
    table: Table, names: Sequence[str] | None, helpers: set[int], notes: list[str]
) -> list[int]:
    if names is None:
        chosen = [j for j in range(len(table.names)) if j not in helpers and _holds_an_input(table, j)]
        if others := [name for j, name in enumerate(table.names) if j not in (*chosen, *helpers)]:
            notes.append(f"Not inputs: {', '.join(others)}.")
    else:
        chosen = [table.find(str(name)) for name in ([names] if isinstance(names, str) else names)]
    own = [table.names[j] for j in chosen]
    if not own:
        raise ValueError(f"{table.path} has no column to fit. Its columns are {', '.join(table.names)}.")
    if len(set(own)) < len(own):
        raise ValueError(f"{table.path}: each input needs a name of its own, but they are {', '.join(own)}.")
    if len(own) > MOST_FITTED_COLUMNS:
        raise ValueError(f"{table.path} has {len(own):,} columns to fit; the limit is {MOST_FITTED_COLUMNS}.")
    return chosen


def _holds_an_input(table: Table, column: int) -> bool:
    name = table.names[column]
    if table.kind(column) != "number" or _DATE_NAME.fullmatch(name):
        return False
    return not is_index(name, table.numbers(column))


def _doubts_about_paths(table: Table, chosen: list[int]) -> list[str]:
    indexes = {}
    for j, name in enumerate(table.names):
        with suppress(TableError):
            if j not in chosen and table.kind(j) == "number" and is_index(name, values := table.numbers(j)):
                indexes[name] = is_time_step(values)
    if len(indexes) < 2 or not any(indexes.values()):
        return []
    return [
        f"The index columns {' and '.join(indexes)} show that the rows are steps of paths, and all steps "
        "were pooled as if they were independent. Keep the rows of one time step."
    ]


def _by_column(
    table: Table, chosen: list[int], argument: str, given: Any, for_all: bool = False
) -> dict[int, Any]:
    """A setting by column. Unless `for_all`, one without a name is only for a single column."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(chosen) > 1 and not for_all:
            raise ValueError(f"Name the column, as in {argument}={{{table.names[chosen[0]]!r}: {given!r}}}.")
        return dict.fromkeys(chosen, given)
    settings = {table.find(str(name)): value for name, value in given.items()}
    if unused := [table.names[j] for j in settings if j not in chosen]:
        raise ValueError(f"{argument} names {', '.join(unused)}, which is not among the columns to fit.")
    return settings


def _observations(table: Table, column: int, censored: Any, above: Any) -> Observations:
    values = table.numbers(column)
    if above is not None:
        above = finite_number("recorded_above", above)
        if (values < above).any():
            raise table.error(int((values < above).argmax()), column, f"is below recorded_above={above:g}.")
    return Observations.of(values, None if censored is None else censoring(table, values, censored), above)
