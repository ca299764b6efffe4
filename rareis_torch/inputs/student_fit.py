"""Student marginals and a Student copula, fitted to data."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from rareis_torch.inputs.copulas import StudentCopula

# The floor keeps tied values from drawing the likelihood into a spike. The ceiling is as good as normal.
LEAST_DF, _MOST_DF = 2.0, 200.0
_LEAST_SAFE_EIGENVALUE = 1e-3


def fit_student(values: np.ndarray) -> Any:
    """The frozen Student law of highest likelihood for `values` `(n,)`, of which under half are tied."""
    centre = np.median(values)
    spread = np.abs(values - centre).mean()
    standard = (values - centre) / spread

    def cost(parameters: np.ndarray) -> float:
        log_df, location, log_scale = parameters
        squares = ((standard - location) / math.exp(log_scale)) ** 2
        return float(log_scale - _log_student(squares, math.exp(log_df), 1).mean())

    bounds = [(math.log(LEAST_DF), math.log(_MOST_DF)), (-10, 10), (-20, 5)]
    best = optimize.minimize(cost, [math.log(5), 0, 0], bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-8})
    log_df, location, log_scale = best.x
    return stats.t(math.exp(log_df), centre + spread * location, spread * math.exp(log_scale))


def fit_student_copula(values: np.ndarray) -> tuple[StudentCopula, float]:
    """The copula of `values` `(n, d)`: correlations from Kendall's tau, then df by likelihood on the ranks.

    Returns:
        The copula, and the largest change to a correlation that made the matrix positive semidefinite.
    """
    n, d = values.shape
    tau = np.eye(d)
    for i, j in itertools.combinations(range(d), 2):
        tau[i, j] = tau[j, i] = stats.kendalltau(values[:, i], values[:, j], method="asymptotic").statistic
    raw = np.sin(np.pi / 2 * tau)
    eigenvalues, vectors = np.linalg.eigh(raw)
    corr = (vectors * eigenvalues.clip(0)) @ vectors.T
    corr /= np.sqrt(np.outer(np.diag(corr), np.diag(corr)))
    groups = [list(range(d))]
    if eigenvalues[0] < _LEAST_SAFE_EIGENVALUE:
        # A singular copula has no density, but its pairs do, and they share its df.
        groups = [[j, j + 1] for j in range(d - 1) if 1 - abs(corr[j, j + 1]) > _LEAST_SAFE_EIGENVALUE]
    # Columns share their ranks, so the slow quantile function is needed for few points.
    levels, index = np.unique(stats.rankdata(values, axis=0) / (n + 1), return_inverse=True)

    def cost(log_df: float) -> float:
        df = math.exp(log_df)
        t = special.stdtrit(df, levels)[index.reshape(n, d)]
        return -sum(_copula_log_likelihood(t[:, group], corr[np.ix_(group, group)], df) for group in groups)

    df = _MOST_DF
    if groups:
        df = math.exp(optimize.minimize_scalar(cost, bounds=(math.log(LEAST_DF), math.log(_MOST_DF))).x)
    return StudentCopula(corr, df), float(np.abs(corr - raw).max())


def _copula_log_likelihood(t: np.ndarray, corr: np.ndarray, df: float) -> float:
    """At Student scores `(n, k)`, less the determinant of `corr`, which does not depend on `df`."""
    squares = (t * np.linalg.solve(corr, t.T).T).sum(1)
    return float(_log_student(squares, df, len(corr)).sum() - _log_student(t**2, df, 1).sum())


def _log_student(squares: np.ndarray, df: float, dim: int) -> np.ndarray:
    """The standard Student log density in `dim` dimensions, at these squared distances from its centre."""
    constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)
    return constant - (df + dim) / 2 * np.log1p(squares / df)
