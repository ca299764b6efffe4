"""Choosing points to learn from: important ones, away from those already known and from each other."""

from __future__ import annotations

import torch
from torch import Tensor

from rareis_torch._utils.random import Random

_WAVES = 12
_CANDIDATES_PER_POINT = 12
_MOST_KNOWN_POINTS = 2000


def spaced_choice(candidates: Tensor, importance: Tensor, known: Tensor, n: int, random: Random) -> Tensor:
    """`n` of the `candidates` `(m, dim)`, drawn in waves by `importance` `(m,)` and distance from `known`."""
    if n == 0:
        return candidates[:0]
    shortlist = random.distinct(
        importance.clamp(min=1e-300).log(), min(len(candidates), _CANDIDATES_PER_POINT * n)
    )
    candidates = candidates[shortlist]
    gap = torch.cdist(candidates, known[-_MOST_KNOWN_POINTS:]).amin(1).clamp_(min=1e-6)
    chosen = []
    for wave in range(_WAVES):
        rows = random.distinct(4 * gap.log(), (n + wave) // _WAVES)
        if len(rows):
            chosen.append(candidates[rows])
            gap = gap.minimum(torch.cdist(candidates, chosen[-1]).amin(1).clamp_(min=1e-6))
            gap[rows] = 0
    return torch.cat(chosen)
