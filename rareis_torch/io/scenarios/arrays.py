"""Scenarios that come as an array, a tensor, a nested list or a .npy file."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch._utils.arrays import Labelled
from rareis_torch._utils.formatting import listed
from rareis_torch.io.tables.grid import TableError

NPY_SIGNATURE = b"\x93NUMPY"
_AXES = {1: ("row",), 2: ("row", "column"), 3: ("row", "step", "series")}


def load_npy(path: Path, most_cells: int) -> np.ndarray:
    try:
        # Mapping reads only the header, so a file too large is refused before it takes any memory.
        size = np.load(path, mmap_mode="r", allow_pickle=False).size
        if size <= most_cells:
            return np.load(path, allow_pickle=False)
    except (ValueError, EOFError, SyntaxError):
        raise TableError(
            f"{path} is damaged, or holds Python objects, which are never loaded. Save an array of numbers."
        ) from None
    raise TableError(f"{path} has more than {most_cells:,} cells, which is the limit.")


def as_floats(name: str, given: Any) -> np.ndarray:
    """Float64 in C order with one to three axes, which shares the memory of `given` where it can."""
    torch = sys.modules.get("torch")
    if torch is not None and type(given) is torch.Tensor and given.dtype == torch.float64:
        given = given.detach().cpu().numpy()
    if isinstance(given, np.ndarray) and given.dtype.kind in "mM":
        raise TypeError(f"{name} must hold real numbers, not times.")
    if isinstance(given, np.ndarray) and given.dtype.kind in "biuf" and not np.ma.isMaskedArray(given):
        values = np.asarray(given, float, order="C")
    else:
        try:
            values = np.asarray(Labelled.of(name, given).values, order="C")
        except TypeError:
            _refuse_faulty_entry(name, given, ())
            raise
    if values.ndim == 0:
        raise TypeError(f"{name} must be an array, a table or a file, not {given!r:.60}.")
    if values.ndim not in _AXES or not all(values.shape[1:]):
        raise ValueError(f"{name} has the shape {values.shape}. Give (N,), (N, d) or (N, steps, k).")
    return values


def check_finite(name: str, values: np.ndarray) -> None:
    # The extremes show a NaN or an infinity without a mask as large as the set.
    if values.size and not np.isfinite([values.min(), values.max()]).all():
        place = np.unravel_index(np.isfinite(values).argmin(), values.shape)
        where = listed([f"{axis} {k + 1}" for axis, k in zip(_AXES[values.ndim], place, strict=True)])
        raise TableError(
            f"{name}, {where} (counted from 1): {values[place]} is missing or not finite. Every scenario "
            "needs a number there."
        )


def _refuse_faulty_entry(name: str, given: Any, place: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of nested lists, unless they are ragged or hold something that is no number."""
    where = name + "".join(f"[{k}]" for k in place)
    if isinstance(given, (list, tuple)) or (isinstance(given, np.ndarray) and given.ndim):
        shapes = [_refuse_faulty_entry(name, own, (*place, k)) for k, own in enumerate(given)]
        if (k := next((k for k, own in enumerate(shapes) if own != shapes[0]), None)) is not None:
            raise ValueError(
                f"{where}[{k}] has the shape {shapes[k]}, and {where}[0] has {shapes[0]}. All scenarios "
                "need the same steps and columns."
            ) from None
        return (len(shapes), *(shapes[0] if shapes else ()))
    try:
        return Labelled.of(where, np.nan if given is None and place else given).values.shape
    except TypeError as error:
        raise error from None
