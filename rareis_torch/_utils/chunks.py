"""Holding a few points at a time against all of a set's constraints, so that memory stays bounded."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

_MOST_VALUES = 2**19


def in_chunks(function: Callable[..., Any], n_constraints: int, *tensors: Tensor) -> Any:
    """`function(*tensors)`, where each row of the `tensors` gives one row of each result."""
    n, size = len(tensors[0]), max(_MOST_VALUES // max(n_constraints, 1), 16)
    if n <= size:
        return function(*tensors)
    # Small results kept between the large scratch tensors would stop the allocator from reusing those.
    wholes: list[Tensor] = []
    for start in range(0, n, size):
        found = function(*(tensor[start : start + size] for tensor in tensors))
        parts = [found] if isinstance(found, Tensor) else found
        wholes = wholes or [part.new_empty(n, *part.shape[1:]) for part in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[start : start + size] = part
    return wholes[0] if isinstance(found, Tensor) else tuple(wholes)
