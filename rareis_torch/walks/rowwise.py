"""Extremes of short rows, which torch finds slowly on the CPU.

Floats of one sign are in the order of their bits, and whole numbers are compared four times as fast.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def least_size(sizes: Tensor) -> Tensor:
    """`amin(-1)` of absolute values."""
    return sizes.view(torch.int32).amin(-1).view(sizes.dtype) if _has_quick_bits(sizes) else sizes.amin(-1)


def largest(x: Tensor) -> Tensor:
    """`amax(-1)`."""
    if not _has_quick_bits(x):
        return x.amax(-1)
    bits = x.view(torch.int32)
    top = bits.amax(-1)
    # In a row of negative numbers, the largest has the least bits.
    return top.where(top >= 0, bits.amin(-1)).view(x.dtype)


def ranked(x: Tensor) -> Tensor:
    """`sort(-1)`, which NumPy does ten times as fast."""
    return torch.from_numpy(np.sort(x.numpy())) if x.device.type == "cpu" else x.sort().values


def _has_quick_bits(x: Tensor) -> bool:
    return x.device.type == "cpu" and x.dtype == torch.float32
