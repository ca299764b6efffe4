"""Daily log returns as Student marginals under a Student copula, and the fits to resamples."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special, stats

from rareis_torch.fitting.dependence import kendall_matrix, repaired
from rareis_torch.fitting.student import fit_copula_df, fit_student, student_of_scores
from rareis_torch.inputs import Inputs, StudentCopula
from rareis_torch.inputs.copies import IndependentCopies
from rareis_torch.inputs.joint import as_fitted

_SCORES = np.linspace(-9, 9, 721)


@dataclass(frozen=True)
class ReturnsDistribution:
    """Of the `d` assets that vary.

    Attributes:
        marginals: The df, location and scale `(d, 3)` of each.
        raw_corr, corr: The correlations `(d, d)` from Kendall's tau, before and after any repair.
    """

    marginals: np.ndarray
    raw_corr: np.ndarray
    corr: np.ndarray
    df: float

    @classmethod
    def of(cls, returns: np.ndarray, rng: np.random.Generator | None = None) -> ReturnsDistribution:
        """The fit to `returns` `(n, d)`. With `rng`, the correlations of many assets are sampled."""
        raw = np.sin(np.pi / 2 * kendall_matrix(returns, rng))
        np.fill_diagonal(raw, 1)
        corr, ranks = repaired(raw), stats.rankdata(returns, axis=0) / (len(returns) + 1)
        df = fit_copula_df(special.ndtri(ranks), corr) if len(corr) > 1 else math.inf
        return cls(np.array([fit_student(values) for values in returns.T]), raw, corr, df)

    def inputs(self, names: tuple[str, ...], riskless: dict[str, float], horizon: int) -> Inputs:
        """Every asset's return on the first day, then on the second, and so on."""
        moving = [name for name in names if name not in riskless]
        distributions: dict[str, Any] = riskless | {
            n: stats.t(*own) for n, own in zip(moving, self.marginals.tolist(), strict=True)
        }
        copula = StudentCopula(self.corr, self.df) if len(moving) > 1 else None
        if horizon == 1:
            return as_fitted(Inputs({name: distributions[name] for name in names}, copula))
        days = {f"{name} day {day}": distributions[name] for day in range(1, horizon + 1) for name in names}
        return as_fitted(Inputs(days, copula and IndependentCopies(copula, horizon)))

    def white_noise(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One day's normals `(n, dim)` of `inputs`, in the form that `returns_at` of any other fit takes."""
        if len(self.corr) == 1 or z.shape[1] > len(self.corr):
            return z
        # A singular copula takes fewer normals, along its eigenvectors.
        factor = StudentCopula(self.corr, self.df).factor
        used, unused = factor / np.linalg.norm(factor, axis=0), linalg.null_space(factor.T)
        white = z[:, :-1] @ used.T + rng.standard_normal((len(z), unused.shape[1])) @ unused.T
        return np.column_stack([white, z[:, -1]])

    def returns_at(self, white: np.ndarray) -> np.ndarray:
        """One day's returns `(n, d)` by interpolation, which is far quicker than `Inputs`."""
        knots = _SCORES
        if len(self.corr) > 1:
            eigenvalues, vectors = np.linalg.eigh(self.corr)
            root = (vectors * np.sqrt(eigenvalues.clip(0))) @ vectors.T
            chi_square = 2 * special.gammaincinv(self.df / 2, special.ndtr(-_SCORES[60:]))
            log_scale = np.interp(white[:, -1:], _SCORES[60:], np.log(self.df / chi_square) / 2)
            white = np.arcsinh(white[:, :-1] @ root * np.exp(log_scale))
            knots = np.arcsinh(student_of_scores(_SCORES, self.df))
        return np.column_stack(
            [
                loc + scale * np.interp(column, knots, student_of_scores(_SCORES, df))
                for column, (df, loc, scale) in zip(white.T, self.marginals, strict=True)
            ]
        )


def block_length(n: int) -> int:
    """About a month of a few years' days, so that a resample keeps calm and rough spells together."""
    return round(math.sqrt(n) / 2)


def resampled_days(n: int, rng: np.random.Generator) -> np.ndarray:
    """Rows `(n,)` in blocks that start anywhere, and run on from the last day to the first."""
    length = block_length(n)
    return (rng.integers(n, size=(math.ceil(n / length), 1)) + np.arange(length)).ravel()[:n] % n
