"""Checking a user's correlation matrix, and repairing one that rounding has spoilt."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rareis_torch._utils.arrays import Labelled, Labels, as_square, label_order
from rareis_torch._utils.validation import one_of
from rareis_torch.errors import warn_user

MOST_CORRELATED = 5000
# Wide enough for a singular matrix that was rounded to float32.
_TOLERANCE = 1e-7
# Rounding to one decimal changes an entry by up to this.
_LARGEST_REPAIR = 0.05
# A repaired matrix stays regular, so that the inputs keep a density.
_LEAST_EIGENVALUE = 1e-4


def symmetric_matrix(name: str, values: Any, names: Labels | None = None) -> tuple[np.ndarray, Labels | None]:
    """A checked matrix and its labels. Where those match `names`, it is put in their order."""
    if hasattr(values, "__len__") and getattr(values, "ndim", None) != 0 and len(values) > MOST_CORRELATED:
        raise ValueError(f"{name} has {len(values):,} rows; the limit is {MOST_CORRELATED:,}.")
    matrix, labels = as_square(name, values)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} has entries that are not finite.")
    deviation = np.sqrt(np.abs(np.diag(matrix)))
    uneven = np.abs(matrix - matrix.T) > 1e-6 * np.outer(deviation, deviation)
    if uneven.any():
        i, j = np.argwhere(uneven)[0]
        raise ValueError(
            f"{name} is not symmetric: [{i}, {j}] is {matrix[i, j]:g}, [{j}, {i}] is {matrix[j, i]:g}."
        )
    if (order := label_order(name, labels, names)) is not None:
        matrix = matrix[np.ix_(order, order)]
    return (matrix + matrix.T) / 2, names or labels


def not_semidefinite(name: str, matrix: np.ndarray) -> ValueError:
    return ValueError(
        f"{name} is not positive semidefinite: its least eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.4g}, "
        "and none may be below 0. Check its entries, or shrink those off the diagonal."
    )


def is_semidefinite(corr: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(corr)[0] >= -_TOLERANCE * len(corr))


def correlations(name: str, values: Any) -> Labelled:
    """A checked matrix. One number stands for the matrix of two inputs."""
    is_number = not isinstance(values, (Mapping, Labelled)) and np.ndim(values) == 0
    matrix, labels = symmetric_matrix(name, [[1, values], [values, 1]] if is_number else values)
    if not np.allclose(np.diag(matrix), 1, atol=1e-6):
        raise ValueError(f"{name} must have 1 on its diagonal. Is it a covariance matrix?")
    np.fill_diagonal(matrix, 1)
    if np.abs(matrix).max() > 1 + _TOLERANCE:
        raise not_semidefinite(f"{name} has entries outside [-1, 1], so it", matrix)
    return Labelled(name, matrix.clip(-1, 1), (labels, labels))


def from_ranks(kind: str, values: Any, convert: Callable[[np.ndarray], np.ndarray], repair: bool) -> Labelled:
    """The copula's correlation matrix, from rank correlations of this `kind`."""
    ranks = correlations(f"The {kind} matrix", values)
    name = f"The {kind} rank correlations were converted to the copula's matrix, which"
    return replace(ranks, values=semidefinite(name, convert(ranks.values), repair))


def semidefinite(name: str, corr: np.ndarray, repair: bool) -> np.ndarray:
    """The correlation matrix if it is a valid one. Otherwise, with `repair`, a valid one nearby."""
    if is_semidefinite(corr):
        return corr
    is_slight = np.linalg.eigvalsh(corr)[0] > -_LARGEST_REPAIR * len(corr) ** 0.5
    if one_of("repair", repair, (False, True)) and is_slight:
        repaired = _nearest_correlations(corr)
        if (change := np.abs(repaired - corr).max()) <= _LARGEST_REPAIR:
            warn_user(
                [f"The correlation matrix was repaired, which changed its entries by up to {change:.2g}."]
            )
            return repaired
    if repair:
        raise ValueError(
            f"{not_semidefinite(name, corr)} A repair would change an entry by over {_LARGEST_REPAIR}."
        )
    advice = " If rounding caused this, ask for a repair: repair=True, or repair: true in YAML."
    raise ValueError(f"{not_semidefinite(name, corr)}{advice * bool(is_slight)}")


def _nearest_correlations(matrix: np.ndarray) -> np.ndarray:
    """By alternating projections (Higham, "Computing the nearest correlation matrix")."""
    current, correction = matrix.copy(), np.zeros_like(matrix)
    for _ in range(100):
        values, vectors = np.linalg.eigh(shifted := current - correction)
        definite = (vectors * values.clip(_LEAST_EIGENVALUE)) @ vectors.T
        correction, current = definite - shifted, definite.copy()
        np.fill_diagonal(current, 1)
        if np.abs(np.diag(definite) - 1).max() < 1e-7:
            break
    deviation = np.sqrt(np.diag(definite))
    return definite / np.outer(deviation, deviation)
