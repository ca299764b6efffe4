"""Derivatives by finite differences, for functions that autograd cannot follow."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from rareis_torch._utils.chunks import in_chunks, rows_per_chunk


def central_differences(
    function: Callable[[Tensor], Tensor], z: Tensor, columns: Sequence[int], step: float
) -> Tensor:
    """The slopes `(n, k)` of a function from `(m, dim)` to `(m,)` at `z` `(n, dim)`, along `k` columns."""
    dim = z.shape[1]
    axes = torch.arange(dim, device=z.device) == z.new_tensor(list(columns), dtype=torch.long)[:, None]
    steps = step * torch.cat([axes.to(z), -axes.to(z)])

    def slopes(chunk: Tensor) -> Tensor:
        above, below = function((chunk[:, None] + steps).view(-1, dim)).view(len(chunk), 2, -1).unbind(1)
        return (above - below) / (2 * step)

    return in_chunks(slopes, rows_per_chunk(len(steps) * max(dim, 32), least_rows=1), z)
