"""Repeating a few stored calls, which shows a change of the model that no fingerprint can see."""

from __future__ import annotations

import numpy as np

from rareis_torch.blackbox.dispatch import Finished

# Loose enough for a float32 model, whose rounding depends on the size of its batch.
_TOLERANCE = 1e-5


def rows_to_repeat(loss: np.ndarray, count: int) -> np.ndarray:
    """At most `count` rows of `loss` `(n,)`: half from its largest tenth, and the rest from all over."""
    worked = np.flatnonzero(~np.isnan(loss))
    falling, count = worked[np.argsort(-loss[worked], kind="stable")], min(count, len(worked))
    n_tail = (count + 1) // 2
    n_top = max(len(falling) // 10, n_tail)
    tail = np.arange(n_tail) * n_top // max(n_tail, 1)
    others = np.setdiff1d(np.arange(len(falling)), tail)
    body = others[(2 * np.arange(count - n_tail) + 1) * len(others) // max(2 * (count - n_tail), 1)]
    return falling[np.r_[tail, body]]


def first_difference(stored: np.ndarray, repeated: Finished) -> str | None:
    """In words, the first of the `repeated` calls that differs from its row of `stored` `(n, k)`."""
    finite = np.abs(stored[np.isfinite(stored)])
    before, slack = stored[repeated.rows], _TOLERANCE * (np.median(finite) if len(finite) else 0)
    differs = ~np.isclose(repeated.outputs, before, rtol=_TOLERANCE, atol=slack)
    if not differs.any():
        return None
    row, column = np.argwhere(differs)[0]
    now = "fails" if repeated.cause else f"gives {repeated.outputs[row, column]:.8g}"
    return f"call {repeated.rows[row] + 1} gave {before[row, column]:.8g}, and now {now}"
