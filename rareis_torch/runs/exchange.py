"""Scenarios out and outputs back, for a model that runs elsewhere.

An id is the user's own for a scenario set, and otherwise the call's place in the run. A nested model runs a
scenario of a set several times, and those calls are told apart by their seeds.
"""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch._utils.arrays import Labelled, are_positions
from rareis_torch.blackbox import BlackBox, NestedModel
from rareis_torch.errors import ModelError
from rareis_torch.inputs import Scenarios
from rareis_torch.io.files import is_changed
from rareis_torch.io.scenarios import ids_of
from rareis_torch.io.spreadsheet import as_text, write_csv
from rareis_torch.io.tables.table import Table, read_table
from rareis_torch.problems import Risk
from rareis_torch.runs.pending import PendingBatch, stacked
from rareis_torch.sample import Sample, decoded_ids

_MOST_IDS_NAMED = 10
_OUTPUT_NAMES = {"loss": ("loss", "losses"), "profit": ("profit", "profits"), "limit_state": ("limit_state",)}
_SCENARIO_NAME = re.compile(r"(scenario|scen|trial|sim|simulation)[ _.]?(id|no|nr|number)?", re.I)
_NO_OUTPUT = "No output was returned."


@dataclass(frozen=True)
class Returned:
    """The `ids` `(m,)` and `outputs` `(m, k)` from `source`, and any input columns that came along."""

    ids: np.ndarray
    outputs: np.ndarray
    source: str
    inputs: dict[int, np.ndarray]


def open_ids(sample: Sample, pending: PendingBatch) -> np.ndarray:
    if pending.batch.ids is not None:
        return decoded_ids(pending.batch.ids.numpy())[~pending.done]
    return len(sample) + 1 + np.flatnonzero(~pending.done)


def _exchanged_columns(model: BlackBox) -> dict[int, str]:
    """The columns of a call that a file of scenarios has, by place. The user has a set's own already."""
    first = len(model.inputs) if isinstance(model.inputs, Scenarios) else 0
    return dict(list(enumerate(model.columns))[first:])


def id_column(model: BlackBox) -> str:
    taken, name = {name.strip().casefold() for name in _exchanged_columns(model).values()}, "id"
    while name in taken:
        name = f"scenario_{name}"
    return name


def _repeats_scenarios(model: BlackBox) -> bool:
    return isinstance(model, NestedModel) and isinstance(model.inputs, Scenarios)


def write_scenarios(path: str | os.PathLike[str], sample: Sample, pending: PendingBatch) -> None:
    model = pending.problem.model
    if is_changed(Path(path).expanduser()) and _has_scenarios(path, sample, pending):
        return
    columns, ids = _exchanged_columns(model), open_ids(sample, pending).tolist()
    x = pending.x[:, list(columns)][~pending.done]
    inputs, whole = np.split(x, [x.shape[1] + len(model.inputs) - len(model.columns)], axis=1)
    rows = zip(ids, inputs, whole.astype(np.int64), strict=True)
    write_csv(
        path, [id_column(model), *columns.values()], ([own, *a.tolist(), *b.tolist()] for own, a, b in rows)
    )


def _has_scenarios(path: str | os.PathLike[str], sample: Sample, pending: PendingBatch) -> bool:
    """Whether a table has every open scenario, under its id."""
    model = pending.problem.model
    with suppress(ValueError):
        table = read_table(path)
        _, ids, echoed = _ids_and_inputs(table, model)
        inputs = {j: table.numbers(column) for j, column in echoed.items()}
        x, wanted = pending.x[~pending.done], open_ids(sample, pending)
        places = _places(Returned(ids, np.empty(0), str(path), inputs), wanted, x, model)
        is_open = places >= 0
        inputs = {j: values[is_open] for j, values in inputs.items()}
        _check_scenarios(Returned(ids[is_open], np.empty(0), str(path), inputs), x[places[is_open]], model)
        return (
            len(np.unique(places[is_open])) == len(wanted)
            and echoed.keys() >= _exchanged_columns(model).keys()
        )
    return False


def has_outputs(path: Path, problem: Risk, **reading: Any) -> bool:
    """Whether a file of scenarios has gained a column with anything in it."""
    table, model = read_table(path, **reading), problem.model
    own = {_column(table, name) for name in (id_column(model), *_exchanged_columns(model).values())}
    return any(table.kind(j) == "number" for j in range(len(table.names)) if j not in own)


def from_values(
    outputs: Any, ids: Any, sample: Sample, pending: PendingBatch | None, model: BlackBox
) -> Returned:
    """Without `ids`, the outputs are those of all open scenarios, in order."""
    if ids is None and pending is None:
        raise ValueError("No scenarios are waiting for their losses; call ask first.")
    told, k = Labelled.of("losses", outputs), model.n_outputs
    if told.values.ndim and told.labels[0] and all(str(label).isdecimal() for label in told.labels[0]):
        told = replace(told, labels=(tuple(int(str(label)) for label in told.labels[0]), *told.labels[1:]))
    if ids is None:
        assert pending is not None
        ids = open_ids(sample, pending)
        outputs = _in_order_asked(told, ids)
    elif isinstance(model.inputs, Scenarios) and model.inputs.ids.dtype.kind == "U":
        ids = np.asarray(ids).astype(str)
        outputs = (
            _in_order_asked(told, ids) if set(told.labels[0] or ()) == set(ids.tolist()) else told.values
        )
    else:
        given = Labelled.of("ids", ids)
        if given.values.ndim != 1 or not (given.values % 1 == 0).all():
            raise ValueError("ids must be a list of whole numbers.")
        # A float cannot hold every digit of a long id.
        exact = np.asarray(ids) if np.asarray(ids).dtype.kind == "i" else given.values
        ids, outputs = exact.astype(np.int64), _in_order_of_ids(told, given)
    if outputs.ndim == 2:
        outputs = Labelled("losses", outputs, (None, told.labels[1])).ordered(None, model.returned.labels)
    if outputs.shape != (len(ids), k) and not (k == 1 and outputs.shape == ids.shape):
        wanted = (len(ids),) if k == 1 else (len(ids), k)
        raise ValueError(f"losses must have shape {wanted}, a row for each scenario, not {outputs.shape}.")
    seeds = _seeds_in_order(ids, sample, pending) if _repeats_scenarios(model) else {}
    return Returned(ids, outputs.reshape(-1, k), "losses", seeds)


def _seeds_in_order(ids: np.ndarray, sample: Sample, pending: PendingBatch | None) -> dict[int, np.ndarray]:
    """The column of seeds, if each of the `ids` means the first open call of that scenario which is left."""
    if pending is None:
        raise ValueError(
            "No scenarios are waiting for their losses. To replace any, tell a file with their seeds."
        )
    waiting = open_ids(sample, pending)
    order, own = np.argsort(waiting, kind="stable"), np.argsort(ids, kind="stable")
    earlier = np.arange(len(ids)) - np.searchsorted(ids[own], ids[own])
    rows = np.empty(len(ids), int)
    rows[own] = order[(np.searchsorted(waiting[order], ids[own]) + earlier).clip(max=len(order) - 1)]
    return {pending.x.shape[1] - 1: pending.x[~pending.done, -1][rows]}


def _in_order_asked(told: Labelled, ids: np.ndarray) -> np.ndarray:
    """The outputs by their index, which may hold the rows' positions or their `ids`."""
    index = told.labels[0] if told.values.ndim else None
    if index is None or len(index) != len(ids):
        return told.values
    if set(index) == set(ids.tolist()):
        rank = np.argsort(np.argsort(ids, kind="stable"))
        # A set's own ids may be 0 to n - 1 too, but an index in that order is more likely a default one.
        is_default = list(index) == list(range(len(index)))
        return told.values if is_default else told.values[np.argsort(np.array(index), kind="stable")[rank]]
    if are_positions(index):
        return told.values[np.argsort(np.array(index))]
    if (
        np.array(index).dtype.kind in "iu"
        and (np.diff(np.array(index)) < 0).any()
        and len(set(index)) == len(index)
    ):
        raise ValueError(
            "The index of losses is out of order, and holds neither the positions from 0 nor the ids of the "
            "scenarios. Pass a plain array in the order asked, or give ids."
        )
    return told.values


def _in_order_of_ids(told: Labelled, ids: Labelled) -> np.ndarray:
    """The outputs in the order of `ids`: by an index that the two share, or that holds the ids."""
    index = told.labels[0] if told.values.ndim else None
    if index is None or ids.values.shape != (len(index),):
        return told.values
    if ids.labels[0] is not None and set(ids.labels[0]) == set(index):
        return told.row_for_row(ids)
    if set(index) == set(ids.values.tolist()):
        return told.row_for_row(Labelled("ids", ids.values, (tuple(map(int, ids.values)),)))
    if are_positions(index) and (np.diff(np.array(index)) < 0).any() and (np.diff(ids.values) > 0).all():
        raise ValueError(
            "The index of losses is out of order while ids are in order, so it is unclear which loss has "
            "which id. Pass both as columns of one data frame, or both as plain arrays."
        )
    return told.values


def _ids_and_inputs(table: Table, model: BlackBox) -> tuple[int, np.ndarray, dict[int, int]]:
    """The column of ids, the ids `(m,)`, and the table's column for each of a call's that it has."""
    echoed = {
        j: column for j, name in enumerate(model.columns) if (column := _column(table, name)) is not None
    }
    if isinstance(model.inputs, Scenarios):
        at = _scenario_column(table)
        if _repeats_scenarios(model) and len(model.columns) - 1 not in echoed:
            raise ValueError(
                f"{table.path} needs the column seed, which tells the calls of one scenario apart."
            )
        # Text ids such as 007 must not be read as numbers.
        ids = np.array(table.text(at)) if model.inputs.ids.dtype.kind == "U" else ids_of(table, at)
        return at, ids, {j: column for j, column in echoed.items() if column != at}
    at = table.find(id_column(model))
    ids = table.numbers(at)
    if (is_bad := ~(np.abs(ids) < 2**53) | (ids % 1 != 0)).any():
        raise table.error(int(is_bad.argmax()), at, "is not the id of a scenario.")
    return at, ids.astype(np.int64), echoed


def _scenario_column(table: Table) -> int:
    """The column named id, or else the only one with a name that scenario generators give their ids."""
    like = [j for j, name in enumerate(table.names) if _SCENARIO_NAME.fullmatch(name)]
    return like[0] if len(like) == 1 and _column(table, "id") is None else table.find("id")


def from_file(path: str | os.PathLike[str], problem: Risk, **reading: Any) -> Returned:
    model, table = problem.model, read_table(path, **reading)
    if table.like_sheets:
        raise ValueError(table.doubts_about_sheets()[0])
    at, ids, echoed = _ids_and_inputs(table, model)
    if not model.returned.names:
        columns = [_output_column(table, {at, *echoed.values()}, problem.output)]
    else:
        columns = [
            table.find(name) if (found := _column(table, name)) is None else found
            for name in model.returned.names
        ]
    outputs = np.column_stack([_outputs(table, column) for column in columns])
    inputs = {j: table.numbers(column) for j, column in echoed.items() if column not in columns}
    return Returned(ids, outputs, str(path), inputs)


def accept(returned: Returned, asked: list[PendingBatch], problem: Risk, n_replaceable: float) -> np.ndarray:
    """Keep the new outputs, and those that replace a failure. If an id is wrong, none is kept.

    In the first `n_replaceable` calls of the run, an output may also replace an earlier one.

    Returns:
        The places `(m,)` in the run of the calls that were returned, from 0.
    """
    model, (x, before) = problem.model, stacked(asked, problem)
    is_open = ~np.concatenate([np.zeros(0, bool), *(batch.done for batch in asked)])
    ids = np.asarray(Sample(tuple(pending.batch for pending in asked)).ids)
    places = _places(returned, ids, x, model)
    counts = np.bincount(places[places >= 0], minlength=len(ids))
    faults = {"repeated": ids[counts > 1], "unknown": returned.ids[places < 0]}
    if any(map(len, faults.values())):
        faults["missing"] = ids[is_open & (counts == 0)]
        listed = "; ".join(f"{kind} {named(own)}" for kind, own in faults.items() if len(own))
        has_unasked = isinstance(model.inputs, Scenarios) and len(faults["unknown"]) > 0
        advice = " Return only the scenarios that were asked for." * has_unasked
        raise ValueError(f"{returned.source} has wrong ids: {listed}. None of it was taken.{advice}")

    with np.errstate(invalid="ignore"):
        has_output, had_output = ~np.isnan(returned.outputs.sum(1)), ~np.isnan(before[places]).any(1)
    _check_scenarios(returned, x[places], model)
    differs = (
        has_output & had_output & ~np.isclose(returned.outputs, before[places], rtol=1e-6, atol=0).all(1)
    )
    if (is_refused := differs & (places >= n_replaceable)).any():
        raise ValueError(
            f"{returned.source} has other outputs for {named(returned.ids[is_refused])} than were returned "
            "before. Is the file of this round? If the earlier outputs were wrong, set replace=True."
        )
    failed, start = ~has_output & is_open[places], 0
    for batch in asked:
        is_inside = (start <= places) & (places < start + len(batch.done))
        if (new := is_inside & has_output & (differs | ~had_output)).any():
            batch.keep(places[new] - start, returned.outputs[new], None)
        if (new := is_inside & failed).any() and model.on_failure != "raise":
            batch.keep(places[new] - start, np.full_like(returned.outputs[new], np.nan), _NO_OUTPUT)
        start += len(batch.done)
    if failed.any() and model.on_failure == "raise":
        row = x[places[failed][0]]
        raise ModelError(
            f"{returned.source} has no output for {named(returned.ids[failed])}. Run them again, or say "
            f"with on_failure what a failed call counts as.\nInput: {model.shown(row)}",
            row,
        )
    return places


def _places(returned: Returned, ids: np.ndarray, x: np.ndarray, model: BlackBox) -> np.ndarray:
    """The row `(m,)` of each returned call among those with these `ids` `(n,)` and `x` `(n, c)`, or -1."""
    if not len(ids):
        return np.full(len(returned.ids), -1)
    own = returned.ids
    if own.dtype.kind != ids.dtype.kind:
        own, ids = own.astype(str), ids.astype(str)
    keys, wanted = (x[:, -1], returned.inputs[x.shape[1] - 1]) if _repeats_scenarios(model) else (ids, own)
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where((keys[places] == wanted) & (ids[places] == own), places, -1)


def named(ids: np.ndarray) -> str:
    ids = np.unique(ids)
    more = f" and {len(ids) - _MOST_IDS_NAMED:,} more" if len(ids) > _MOST_IDS_NAMED else ""
    return f"id{'s' * (len(ids) > 1)} {', '.join(map(str, ids[:_MOST_IDS_NAMED]))}{more}"


def _check_scenarios(returned: Returned, x: np.ndarray, model: BlackBox) -> None:
    """Inputs that come back, perhaps rounded, show a file of another run, or one sorted in part."""
    for column, values in returned.inputs.items():
        asked = x[:, column]
        slack = np.maximum(0.01 * np.abs(asked), 0.51 * _unit_of_rounding(values))
        if (differs := np.abs(values - asked) > slack).any():
            row = int(differs.argmax())
            raise ValueError(
                f"{returned.source} has {model.columns[column]!r} = {values[row]:g} for id "
                f"{returned.ids[row]}, but that scenario has {asked[row]:g}. Is the file of another run, or "
                "was only a part of it sorted?"
            )


def _unit_of_rounding(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return next((10.0**-digits for digits in range(16) if np.array_equal(values.round(digits), values)), 0.0)


def _column(table: Table, name: str) -> int | None:
    """A spreadsheet may have kept or dropped the apostrophe that made the name text."""
    for spelling in (name, as_text(name)):
        try:
            return table.find(spelling)
        except ValueError:
            continue
    return None


def _output_column(table: Table, others: set[int], output: str) -> int:
    """The column named for what the model returns, or the only one left, unless its name says otherwise."""
    left = [column for column in range(len(table.names)) if column not in others]
    for name in (*_OUTPUT_NAMES[output], "output"):
        if (column := _column(table, name)) in left:
            return column
    of_other_kinds = {_column(table, name) for names in _OUTPUT_NAMES.values() for name in names}
    if len(left) == 1 and left[0] not in of_other_kinds:
        return left[0]
    raise ValueError(
        f"{table.path} needs a column named {output}, since output={output}. Its columns are "
        f"{', '.join(table.names)}.{' No name may occur twice.' * (len(set(table.names)) < len(table.names))}"
    )


def _outputs(table: Table, column: int) -> np.ndarray:
    values = table.numbers(column)
    if np.isnan(values).any():
        for row, cell in enumerate(table.text(column)):
            if cell and not cell.strip("-\u2013\u2014"):
                raise table.error(row, column, "may be 0 or a failed call. Write 0, or leave the cell empty.")
    return values
