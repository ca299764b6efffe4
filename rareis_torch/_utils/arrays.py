"""The one way in for a user's array-like. It honours labels and masks, which `np.asarray` drops silently.

Labels that match the expected names decide the order, and so does a permuted index 0 to n - 1. Labels that
match no name are ignored, and labels that match in part are refused. A masked or missing entry becomes NaN.
"""

from __future__ import annotations

import numbers
import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Labels = tuple[Hashable, ...]
_MOST_LABELS_SHOWN = 8


class LabelError(ValueError):
    """An array's labels do not settle its order."""


@dataclass(frozen=True)
class Labelled:
    """Float64 `values`, with the labels of each axis, or None for an axis without any.

    Attributes:
        name: What messages call the array.
    """

    name: str
    values: np.ndarray
    labels: tuple[Labels | None, ...]

    @classmethod
    def of(cls, name: str, given: Any) -> Labelled:
        """Read a list, array, masked or structured array, tensor, series, data frame or dict of columns."""
        try:
            values, labels = _unpacked(name, given)
        except LabelError:
            raise
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} must hold real numbers, not {given!r:.100}.") from None
        return cls(name, values, labels or (None,) * values.ndim)

    def ordered(self, *names: Sequence[Hashable] | None) -> np.ndarray:
        """The values, with each leading axis in the order of the `names` given for it."""
        values = self.values
        for axis, (labels, wanted) in enumerate(zip(self.labels, [*names, None, None], strict=False)):
            if (order := label_order(self.name, labels, wanted)) is not None:
                values = values.take(order, axis)
        return values

    def with_columns_in_order(self) -> np.ndarray:
        """The values with their rows as they stand, and a permuted index of the last axis undone."""
        order = label_order(self.name, self.labels[-1], None) if self.values.ndim else None
        return self.values if order is None else self.values[..., order]

    def row_for_row(self, other: Labelled) -> np.ndarray:
        """The values with their rows in the order of those of `other`, if both have an index to go by."""
        own, theirs = (array.labels[0] if array.values.ndim else None for array in (self, other))
        if own is None or theirs is None or len(own) != len(theirs) or set(own) != set(theirs):
            # Rows are not named, so indexes that differ are only those of two unrelated tables.
            return self.values
        order = label_order(self.name, tuple(map(str, own)), list(map(str, theirs)))
        return self.values if order is None else self.values[order]

    def names(self, axis: int) -> Labels | None:
        """The labels of one axis, unless there are none or they only number the positions."""
        labels = self.labels[axis] if self.values.ndim else None
        return None if labels is None or are_positions(labels) else labels


def as_array(name: str, given: Any, *names: Sequence[Hashable] | None) -> np.ndarray:
    """`given` as a float64 array, with each leading axis in the order of the `names` given for it."""
    return Labelled.of(name, given).ordered(*names)


def as_square(name: str, given: Any) -> tuple[np.ndarray, Labels | None]:
    """A matrix whose columns are in the order of its rows, and the labels that the two share."""
    matrix = Labelled.of(name, given)
    if matrix.values.ndim != 2:
        return matrix.values, None
    labels = matrix.names(1) or matrix.names(0)
    return matrix.ordered(labels, labels), labels


def label_order(name: str, labels: Labels | None, names: Sequence[Hashable] | None) -> list[int] | None:
    """The position in `labels` of each of `names`, or None if the order stays as it is."""
    if labels is None or (names is not None and list(labels) == list(names)):
        return None
    if are_positions(labels):
        is_named = names is not None and set(map(str, labels)) == set(map(str, names))
        if not is_named or list(labels) == list(range(len(labels))):
            return np.argsort(np.array(labels)).tolist()
    if names is None:
        return None
    if all(isinstance(label, tuple) for label in labels) and not any(isinstance(own, tuple) for own in names):
        # Of the levels of a MultiIndex, such as a field and a ticker, one may hold the names.
        known = set(map(_folded, names))
        labels = next(
            (level for level in zip(*labels, strict=False) if known & set(map(_folded, level))), labels
        )  # type: ignore[call-overload]
    for key in (str, _folded):
        place, wanted = {key(label): k for k, label in enumerate(labels)}, list(map(key, names))
        if len(place) == len(labels) == len(wanted) and place.keys() == set(wanted):
            return [place[own] for own in wanted]
    if place.keys().isdisjoint(wanted):
        return None
    raise LabelError(
        f"{name} has the labels {_shown(labels)}, which match the names {_shown(names)} only in part. "
        "Give each name once, or pass a plain array in that order."
    )


def are_positions(labels: Labels) -> bool:
    """Whether the labels are 0 to n - 1, in any order."""
    are_whole = all(issubclass(kind, numbers.Integral) for kind in set(map(type, labels)))
    return are_whole and set(labels) == set(range(len(labels)))


def _unpacked(name: str, given: Any) -> tuple[np.ndarray, tuple[Labels | None, ...]]:
    if isinstance(given, Labelled):
        return given.values, given.labels
    torch, pandas = sys.modules.get("torch"), sys.modules.get("pandas")
    if pandas is not None and isinstance(given, (pandas.Series, pandas.DataFrame)):
        plain = given.to_numpy()
        plain = np.where(pandas.isna(plain), np.nan, plain) if plain.dtype == object else plain
        return _floats(plain), tuple(tuple(axis.tolist()) for axis in given.axes)
    if torch is not None and isinstance(given, torch.Tensor):
        given = given.to_tensor(np.nan) if hasattr(given, "get_mask") else given
        given = given.detach().cpu()
        return _floats((given if given.is_complex() else given.double()).numpy()), ()
    if hasattr(given, "coords") and hasattr(given, "dims"):
        axes = (tuple(given[dim].values.tolist()) if dim in given.coords else None for dim in given.dims)
        return _floats(given.values), tuple(axes)
    if isinstance(given, Mapping):
        return _stacked(name, list(given.values()), tuple(given), -1)
    fields = getattr(given, "_fields", None) or getattr(getattr(given, "dtype", None), "names", None)
    if fields := fields or getattr(given, "column_names", None) or getattr(given, "columns", None):
        columns = list(given) if isinstance(given, tuple) else [given[field] for field in fields]
        return _stacked(name, columns, tuple(fields), -1)
    if isinstance(given, (list, tuple)) and any(map(_may_hide_something, set(map(type, given)))):
        return _stacked(name, given, None, 0)
    return _floats(given), ()


def _stacked(
    name: str, pieces: Sequence[Any], labels: Labels | None, axis: int
) -> tuple[np.ndarray, tuple[Labels | None, ...]]:
    """Rows (`axis` 0) or columns (`axis` -1) as one array. Each is lined up with the first by its labels."""
    found = [Labelled.of(name, np.nan if piece is None else piece) for piece in pieces]
    shared = [found[0].names(k) for k in range(found[0].values.ndim)] if found else []
    values = np.stack([own.ordered(*shared) for own in found], axis)
    return values, (labels, *shared) if axis == 0 else (*shared, labels)


def _may_hide_something(kind: type) -> bool:
    return kind is not np.ndarray and not issubclass(kind, (numbers.Number, np.generic, str, type(None)))


def _floats(given: Any) -> np.ndarray:
    if type(given).__name__ == "NAType":
        return np.array(np.nan)
    if given is None or np.iscomplexobj(given):
        raise TypeError
    if np.ma.isMaskedArray(given):
        return np.array(np.ma.filled(given.astype(float), np.nan))
    return np.array(given, dtype=float)


def _folded(label: Hashable) -> str:
    """Without the differences that another spelling of the same name may have."""
    label = int(label) if isinstance(label, float) and label.is_integer() else label
    return " ".join(str(label).replace("_", " ").split()).casefold()


def _shown(labels: Sequence[Hashable]) -> str:
    return ", ".join(map(str, labels[:_MOST_LABELS_SHOWN])) + ", ..." * (len(labels) > _MOST_LABELS_SHOWN)
