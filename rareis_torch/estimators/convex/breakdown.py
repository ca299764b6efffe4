"""Diagnostics of bounded size for a report: how an integral settles, and each member's share of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rareis_torch.estimators.convex.blocks import BlockSums, Pooled
from rareis_torch.likelihood_ratio.intervals import ErrorBar, growing_block_counts

_MOST_SHARES = 12


def convergence(batches: Sequence[BlockSums], n_points: int) -> dict[str, Any]:
    """The answer from the first few blocks of every batch, as a ratio to the final one."""
    pooled, rows = Pooled(batches), []
    final, n_blocks = float(pooled.sums[0, 0]), min(len(batch.sums) for batch in batches)
    for count in growing_block_counts(n_blocks) if final else []:
        heads = [replace(batch, sums=batch.sums[: len(batch.sums) * count // n_blocks]) for batch in batches]
        used = sum(a.points * len(b.sums) // len(a.sums) for a, b in zip(batches, heads, strict=True))
        first = Pooled(heads)
        mean, error = float(first.sums[0, 0]), first.error([1, 0])
        low, high = sorted([(mean - error.below) / final, (mean + error.above) / final])
        rows.append((n_points - pooled.points + used, mean / final, low, high))
    return {
        "convergence": {
            name: [row[k] for row in rows] for k, name in enumerate(("points", "ratio", "low", "high"))
        }
    }


def member_shares(batch: BlockSums, labels: Sequence[str]) -> dict[str, Any]:
    """The largest members of a union. What two of them share counts for the larger."""
    assert batch.by_part is not None
    totals = batch.by_part.sum(1)
    if not totals.mean():
        return {}
    shares, rows = batch.by_part.mean(0) / totals.mean(), []
    for k in np.argsort(-np.abs(shares), kind="stable")[:_MOST_SHARES]:
        residuals = (batch.by_part[:, k] - shares[k] * totals) / totals.mean()
        error, share = ErrorBar.of(residuals / math.sqrt(len(totals) - 1)), float(shares[k])
        rows.append(
            {"label": labels[k], "value": share, "low": share - error.below, "high": share + error.above}
        )
    return {"member_shares": rows}
