"""Rows that are totals of other rows. They are known by their sum, whatever their label says."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rareis_torch.io.tables.grid import spread, text_of

# A sum of this many amounts of one sign is no coincidence, even in a row that looks like any other.
_MANY_TERMS = 10
# Rounding may be at most this share of a total, or any value could pass for one.
_COARSEST_IF_ODD, _COARSEST_IF_PLAIN = 0.02, 1e-3
_EXACT = 2e-5
_MOST_GROUPS, _MOST_BREAKDOWNS, _LONGEST_FOOTER = 500, 4, 6
_MOST_MATCHES = 20_000
# Small signed numbers add up by chance all the time, and each such match costs a pass over the column.
_MOST_CHANCE_MATCHES = 50
_TOTAL = re.compile(
    r"([0-9]+ )?(grand |sub-?|zwischen|gesamt)?(totale?s?|summe|sum|gesamt|ergebnis)[ :0-9]*", re.I
)
_LETTERS, _DIGITS = re.compile(r"[^\W\d_]+"), re.compile(r"[0-9][0-9.,]*")


@dataclass(frozen=True)
class _Match:
    """A row whose value is the sum of the rows from `start` up to it."""

    row: int
    start: int
    n_terms: int
    has_one_sign: bool
    coarseness: float


def total_rows(numbers: dict[int, np.ndarray], cells: Sequence[np.ndarray]) -> np.ndarray:
    """Which rows `(n,)` are totals or subtotals, below or above the rows that they add up.

    Args:
        numbers: The values `(n,)` of each column of numbers, by its place.
        cells: The cells `(n,)` of every column.
    """
    is_total = _first_totals(numbers, cells)
    if is_total.any():
        # Below a block of totals by year there may be totals by month.
        rest = {j: values[~is_total] for j, values in numbers.items()}
        is_total[~is_total] = _first_totals(rest, [column[~is_total] for column in cells])
    return is_total


def _first_totals(numbers: dict[int, np.ndarray], cells: Sequence[np.ndarray]) -> np.ndarray:
    n, usual_shapes = len(cells[0]), [_usual_shape(column) for column in cells]
    for values in map(np.nan_to_num, reversed(numbers.values())):
        for places in (np.arange(n), np.arange(n)[::-1], np.argsort(values, kind="stable")):
            if n_totals := _closing_block(values[places]):
                return _with_footer(np.isin(np.arange(n), places[-n_totals:]), cells, usual_shapes)
    for places in (np.arange(n), np.arange(n)[::-1]):
        ordered = {j: values[places] for j, values in numbers.items()}
        for column, values in reversed(ordered.items()):

            def is_odd(row: int, column: int = column, places: np.ndarray = places) -> bool:
                others = (
                    (own, shape)
                    for j, (own, shape) in enumerate(zip(cells, usual_shapes, strict=True))
                    if j != column
                )
                return any(_differs(text_of(own[places[row]]), shape) for own, shape in others)

            if rows := _totals_of(values, is_odd, [own for j, own in ordered.items() if j != column]):
                return _with_footer(np.isin(np.arange(n), places[rows]), cells, usual_shapes)
    return np.zeros(n, bool)


def _closing_block(values: np.ndarray) -> int:
    """How many rows at the end add up to all the others, once or a few times over, as totals by group do."""
    if len(values) < 2 * _MANY_TERMS or values.min() < 0:
        return 0
    counts = np.arange(2, min(len(values) // 4, _MOST_GROUPS) + 1)
    blocks = np.cumsum(values[::-1])[counts - 1]
    rest = values.sum() - blocks
    times = np.round(blocks / rest.clip(1e-300)).clip(1, _MOST_BREAKDOWNS)
    slack = times * _slack(rest, len(values), _unit_of_rounding(values))
    is_block = (np.abs(blocks - times * rest) <= slack) & (slack < _EXACT * blocks / counts)
    n_totals = int(counts[is_block][-1]) if is_block.any() else 0
    # Copies of one amount, such as a fixed fee, add up to the other copies without being totals.
    return n_totals if n_totals and np.count_nonzero(np.unique(values[:-n_totals])) >= _MANY_TERMS else 0


def _with_footer(
    is_total: np.ndarray, cells: Sequence[np.ndarray], usual_shapes: list[str | None]
) -> np.ndarray:
    """Add the few odd rows below the last total, such as an average, a count or the largest amount."""
    below = range(int(np.flatnonzero(is_total)[-1]) + 1, len(is_total))
    shapes = list(zip(cells, usual_shapes, strict=True))
    if len(below) <= _LONGEST_FOOTER and all(
        any(_differs(text_of(c[row]), s) for c, s in shapes) for row in below
    ):
        is_total[below.start :] = True
    return is_total


def labelled_totals(numbers: dict[int, np.ndarray], labels: Sequence[np.ndarray]) -> np.ndarray:
    """Which rows `(n,)` are called totals, and exceed every row of their group, though they do not add up.

    That happens where rows were edited or filtered out after the totals were pasted.
    """
    for cells in labels:
        words = [text for text in set(cells.tolist()) if isinstance(text, str) and _TOTAL.fullmatch(text)]
        rows = np.flatnonzero(np.isin(cells.astype(object), words)) if words else np.zeros(0, int)
        groups = list(zip(np.r_[0, rows[:-1] + 1], rows, strict=False))
        for values in map(np.nan_to_num, numbers.values() if len(rows) else ()):
            if all(
                stop > start + 1 and values[stop] > 1.2 * values[start:stop].max() > 0
                for start, stop in groups
            ):
                return np.isin(np.arange(len(cells)), rows)
    return np.zeros(len(labels[0]) if labels else 0, bool)


def near_total(amounts: np.ndarray) -> int | None:
    """The first of the positive `amounts` `(n,)` that is about the sum of the many before it, if any."""
    is_near = np.abs(amounts[1:] / np.cumsum(amounts)[:-1] - 1) < 0.1
    is_near[: 3 * _MANY_TERMS] = False
    return int(is_near.argmax()) + 1 if is_near.any() else None


def _totals_of(values: np.ndarray, is_odd: Callable[[int], bool], others: list[np.ndarray]) -> list[int]:
    """The totals in one column, each below its rows. `is_odd` says whether a row's labels stand out."""
    values, unit = np.nan_to_num(values), _unit_of_rounding(values)
    found, odd, position = list[_Match](), set[int](), 0
    for n_tried in range(_MOST_MATCHES):
        if n_tried > _MOST_CHANCE_MATCHES + 2 * len(found):
            break
        start = found[-1].row + 1 if found else 0
        match = _total_of_totals(values, found, unit) if position == start else None
        if (match := match or _next_match(values, start, max(position, start + 1), unit)) is None:
            break
        position = match.row + 1
        if match.coarseness < _COARSEST_IF_ODD and is_odd(match.row):
            found.append(match)
            odd.add(match.row)
        elif match.n_terms > 1 and _is_exact(match) and all(_fits(own, match, found) for own in others):
            found.append(match)
    # Round amounts can add up by chance. So the totals must reach the end of the table, or one of them must
    # match to many digits.
    reaches_end = bool(found) and not values[found[-1].row + 1 :].any()
    if any(m.n_terms > 1 and (reaches_end or m.coarseness < _EXACT) for m in found if m.row in odd):
        return [match.row for match in found if match.row in odd or match.n_terms >= _MANY_TERMS]
    is_evident = any(m.n_terms >= _MANY_TERMS and m.has_one_sign and m.coarseness < _EXACT for m in found)
    return [m.row for m in found] if is_evident or (reaches_end and found[-1].row >= _MANY_TERMS) else []


def _is_exact(match: _Match) -> bool:
    return match.coarseness < (
        _COARSEST_IF_ODD if match.has_one_sign and match.n_terms >= _MANY_TERMS else _COARSEST_IF_PLAIN
    )


def _next_match(values: np.ndarray, start: int, first: int, unit: float) -> _Match | None:
    """The first row from `first` on that equals the sum of those from `start` up to it."""
    length = 4 * (first - start) + 256
    while first < len(values):
        window = values[start : start + length]
        sums, n_terms = np.cumsum(window)[:-1], np.cumsum(window != 0)[:-1]
        is_sum = (np.abs(window[1:] - sums) <= _slack(sums, n_terms, unit)) & (window[1:] != 0)
        if (later := is_sum[first - start - 1 :]).any():
            row = first + int(later.argmax())
            return _match(values[start:row], values[row], row, start, unit)
        first, length = start + len(window), 4 * length
    return None


def _total_of_totals(values: np.ndarray, found: list[_Match], unit: float) -> _Match | None:
    """The row right after a total, if it adds up that total's rows and those of earlier ones."""
    if not found or (row := found[-1].row + 1) == len(values) or not values[row]:
        return None
    total, start = 0.0, row
    for match in reversed(found):
        if match.row < start:
            total, start = total + values[match.row], match.start
            if abs(values[row] - total) <= _slack(total, row - start, unit) and match is not found[-1]:
                return _match(_without_totals(values, start, row, found), values[row], row, start, unit)
    return None


def _match(terms: np.ndarray, value: float, row: int, start: int, unit: float) -> _Match:
    n_terms = int(np.count_nonzero(terms))
    coarseness = _slack(value, n_terms, unit) / max(abs(value), float(np.median(np.abs(terms))))
    return _Match(row, start, n_terms, bool(terms.min() >= 0 or terms.max() <= 0), float(coarseness))


def _fits(values: np.ndarray, match: _Match, found: list[_Match]) -> bool:
    """Whether another column of numbers is empty in this row, adds up too, or repeats the group's key."""
    terms, value = np.nan_to_num(_without_totals(values, match.start, match.row, found)), values[match.row]
    is_sum = abs(terms.sum() - value) <= _slack(value, len(terms), _unit_of_rounding(terms))
    return bool(np.isnan(value) or is_sum or value == terms[-1])


def _without_totals(values: np.ndarray, start: int, stop: int, found: list[_Match]) -> np.ndarray:
    inner = [] if not found or found[-1].row < start else [m.row - start for m in found if m.row >= start]
    return np.delete(values[start:stop], inner)


def _slack(total: np.ndarray | float, n_terms: np.ndarray | int, unit: float) -> np.ndarray:
    """How far rounded amounts may add up from their rounded total: three standard deviations."""
    return unit * np.minimum(np.sqrt(n_terms + 1.0), n_terms / 2) + 1e-11 * np.abs(total)


def _unit_of_rounding(values: np.ndarray) -> float:
    some = values[spread(len(values))]
    some = some[np.isfinite(some) & (some != 0)]
    return next((10.0**-digits for digits in range(-9, 10) if np.array_equal(some.round(digits), some)), 0.0)


def _usual_shape(cells: np.ndarray) -> str | None:
    """The shape that most cells have, such as "a0" for C0001, or "a" for any text."""
    counts = Counter(_shape(text_of(cell)) for cell in cells[spread(len(cells))])
    shape, count = counts.most_common(1)[0]
    return shape if count >= math.ceil(0.55 * counts.total()) else None


def _differs(cell: str, usual_shape: str | None) -> bool:
    return usual_shape is not None and _shape(cell) != usual_shape


def _shape(cell: str) -> str:
    shape = _DIGITS.sub("0", _LETTERS.sub("a", cell.lstrip("-+(").rstrip(")") if cell != "nan" else ""))
    return "a" if "0" not in shape and shape else shape
