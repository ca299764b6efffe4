"""Choosing a few of many regressors from their Gram matrix: forward selection, then backward pruning."""

from __future__ import annotations

import numpy as np

# Float32 features leave about this share of the target's square unexplained by an exact formula.
EXACT = 1e-11


def select_terms(
    gram: np.ndarray, penalty: np.ndarray, n_points: float, most: int, n_kept: int
) -> np.ndarray:
    """The indices of the best subset, by an information criterion.

    Args:
        gram: The products `(c + 1, c + 1)` of `c` candidates and, last, the target, each of length 1.
        penalty: What each candidate `(c,)` must gain in deviance.
        n_kept: The leading candidates that start in the model, though they may be pruned.
    """
    order, residuals = _forward_path(gram, penalty, n_points, most, n_kept)
    sizes = np.arange(1, len(order) + 1)
    criterion = n_points * np.log(residuals / (1 - sizes / (n_points + 1)) ** 1.5) + np.cumsum(penalty[order])
    best = int(np.argmin(criterion))
    return _pruned(gram, order[: best + 1], residuals[best], penalty, n_points)


def _forward_path(
    gram: np.ndarray, penalty: np.ndarray, n_points: float, most: int, n_kept: int
) -> tuple[np.ndarray, np.ndarray]:
    """A pivoted Cholesky factorisation that always takes the candidate with the largest net gain."""
    factor = np.empty((min(most, len(penalty)), len(gram)))
    length, overlap, residual = np.diag(gram)[:-1].copy(), gram[-1, :-1].copy(), 1.0
    order, residuals = [], []
    for k in range(len(factor)):
        usable = length > 1e-9
        gain = np.where(
            usable, overlap**2 / np.maximum(length, 1e-9) - penalty * (residual / n_points), -np.inf
        )
        j = k if k < n_kept and usable[k] else int(np.argmax(gain))
        if not usable[j]:
            break
        row = factor[k] = (gram[j] - factor[:k, j] @ factor[:k]) / np.sqrt(length[j])
        length -= row[:-1] ** 2
        overlap -= row[:-1] * row[-1]
        residual = max(residual - row[-1] ** 2, EXACT)
        order.append(j)
        residuals.append(residual)
        if residual <= EXACT:
            break
    return np.array(order), np.array(residuals)


def _pruned(
    gram: np.ndarray, chosen: np.ndarray, residual: float, penalty: np.ndarray, n_points: float
) -> np.ndarray:
    inverse = np.linalg.inv(gram[np.ix_(chosen, chosen)] + 1e-14 * np.eye(len(chosen)))
    coefficient = inverse @ gram[chosen, -1]
    kept = np.ones(len(chosen), bool)
    while kept.sum() > 1:
        loss = coefficient**2 / np.diag(inverse).clip(1e-300)
        # A term that was dropped has no variance left, and its ratio is not used.
        ratio = np.where(kept, loss, 0) / residual
        worth = np.where(kept, (n_points - kept.sum()) * np.log1p(ratio) - penalty[chosen] - 1.5, np.inf)
        j = int(np.argmin(worth))
        if worth[j] >= 0:
            break
        column = inverse[j] / inverse[j, j]
        coefficient = coefficient - column * coefficient[j]
        inverse -= np.outer(column, inverse[j])
        residual, kept[j] = residual + loss[j], False
    return chosen[kept]
