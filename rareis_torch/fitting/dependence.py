"""A copula from ranks: its correlations from Kendall's tau, and its kind and df by likelihood."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special, stats

from rareis_torch._utils.formatting import matrix_lines
from rareis_torch.fitting.marginals import FEWEST_VALUES, criterion_value
from rareis_torch.fitting.report import runners_up
from rareis_torch.fitting.student import fit_copula_df, groups_with_density
from rareis_torch.fitting.ties import Ties
from rareis_torch.inputs.copulas import Copula, GaussianCopula, StudentCopula
from rareis_torch.inputs.gumbel import LARGEST_THETA, GumbelCopula

COPULAS = ("gaussian", "student", "gumbel")
MOST_RANKED_ROWS = 50_000
# Keeps a repaired matrix off the edge, where the copula would have no density.
_LEAST_EIGENVALUE = 1e-4
_PARTNERS = 64
_UNTYING_ROUNDS = 12
# Rows, times columns, times columns with many ties.
_MOST_UNTYING_WORK = 500_000
_MOST_COLUMNS_PAIRED_EXACTLY = 6


def kendall_matrix(values: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
    """Kendall's tau `(d, d)` of `values` `(n, d)`, each from the rows in which neither value is NaN.

    With `rng` and many columns, each row meets only some others. That is quick, and adds little noise.
    """
    d = values.shape[1]
    if rng is not None and d > _MOST_COLUMNS_PAIRED_EXACTLY:
        agreement, untied = np.zeros((d, d)), np.zeros((d, d))
        for _ in range(_PARTNERS):
            signs = np.sign(values - rng.permutation(values)).astype(np.float32)
            present, signs = ~np.isnan(signs), np.nan_to_num(signs)
            agreement += signs.T @ signs
            untied += np.abs(signs).T @ present
        return agreement / np.sqrt(untied * untied.T).clip(1)
    tau = np.eye(d)
    for i, j in itertools.combinations(range(d), 2):
        pair = values[:, [i, j]]
        pair = pair[~np.isnan(pair).any(1)]
        if len(pair) > 2 and np.ptp(pair, axis=0).all():
            tau[i, j] = tau[j, i] = stats.kendalltau(*pair.T, method="asymptotic").statistic
    return tau


def repaired(raw: np.ndarray, least_eigenvalue: float = 0.0) -> np.ndarray:
    """The matrix with its eigenvalues raised to the least allowed, scaled back to a unit diagonal."""
    eigenvalues, vectors = np.linalg.eigh(raw)
    if eigenvalues[0] >= least_eigenvalue:
        return raw
    corr = (vectors * eigenvalues.clip(least_eigenvalue)) @ vectors.T
    corr = (corr + corr.T) / 2 / np.sqrt(np.outer(np.diag(corr), np.diag(corr)))
    np.fill_diagonal(corr, 1)
    return corr


def repair_warning(corr: np.ndarray, raw: np.ndarray) -> list[str]:
    change = np.abs(corr - raw).max()
    return [f"Correlations were changed by up to {change:.2g} to be positive semidefinite."] * int(
        change > 1e-6
    )


@dataclass(frozen=True)
class CopulaFit:
    """`kendall` `(d, d)` is the data's, and `scores` has the criterion of each kind tried, best first.

    Where ties are many, `untied` has the ranks `(n, d)` that were drawn within them.
    """

    name: str
    copula: Copula
    kendall: np.ndarray
    criterion: str
    scores: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    untied: np.ndarray | None = None

    def declaration(self) -> dict[str, Any]:
        if isinstance(self.copula, GumbelCopula):
            return {"name": self.name, "theta": self.copula.theta}
        df = {"df": self.copula.df} if isinstance(self.copula, StudentCopula) else {}
        return {
            "name": self.name,
            **df,
            "corr": repaired(np.sin(np.pi / 2 * self.kendall), _LEAST_EIGENVALUE).tolist(),
        }

    def lines(self, names: list[str]) -> list[str]:
        keys, raw = self.declaration(), np.sin(np.pi / 2 * self.kendall)
        title = ", ".join(
            [self.name.title(), *(f"{key} {keys[key]:.4g}" for key in ("theta", "df") if key in keys)]
        )
        lines = [f"{title}, from Kendall's tau", *runners_up(self.criterion, self.scores)]
        lines += ["the order within ties was drawn from the copula"] * (self.untied is not None)
        if "corr" in keys:
            corr = np.array(keys["corr"])
            lines += matrix_lines(names, corr, raw if repair_warning(corr, raw) else None)
        return lines

    def refitted(self, ranks: np.ndarray, rng: np.random.Generator) -> Copula:
        return _copula(self.name, kendall_matrix(ranks, rng), _complete_scores(ranks))


def fit_copula(ranks: np.ndarray, choice: str, criterion: str) -> CopulaFit:
    """The copula of `ranks` `(n, d)`, which lie between 0 and 1 and are NaN where a value is missing.

    Tied ranks would pass for values that move as one. So their order is drawn from the fit, and the fit
    made anew, until both settle: the stochastic EM algorithm.
    """
    fit, ties = _best_copula(ranks, choice, criterion), Ties(ranks)
    if not ties.columns:
        return fit
    if ranks.size * len(ties.columns) > _MOST_UNTYING_WORK:
        doubt = "Many values are tied, which can make the copula's joint extremes far too common."
        return replace(fit, warnings=(*fit.warnings, doubt))
    rng = np.random.default_rng(0)
    copula = _copula("gaussian", fit.kendall, ranks)
    for _ in range(_UNTYING_ROUNDS):
        ranks = ties.redrawn(ranks, copula, rng)
        fit = _best_copula(ranks, choice, criterion)
        copula = fit.copula
    return replace(fit, untied=ranks)


def _best_copula(ranks: np.ndarray, choice: str, criterion: str) -> CopulaFit:
    tau, scores = kendall_matrix(ranks), _complete_scores(ranks)
    present = (~np.isnan(ranks)).astype(float)
    shared = present.T @ present
    if shared.min() < FEWEST_VALUES:
        raise ValueError(
            f"Two columns share fewer than {FEWEST_VALUES} filled rows, which says nothing of their "
            'dependence. Set copula="independent", or choose columns.'
        )
    if choice == "student" and len(scores) < FEWEST_VALUES:
        raise ValueError(f"A Student copula needs at least {FEWEST_VALUES} rows without a missing value.")
    objection = _objection_to_gumbel(tau, shared)
    names = [choice]
    if choice == "auto":
        names = (
            ["gaussian"]
            if len(scores) < FEWEST_VALUES
            else [n for n in COPULAS if n != "gumbel" or not objection]
        )
    copulas = {name: _copula(name, tau, scores) for name in names}
    n_pairs = math.comb(len(tau), 2)
    sizes = {"gaussian": n_pairs, "student": n_pairs + 1, "gumbel": 1}
    raw, values = np.sin(np.pi / 2 * tau), {}
    groups = groups_with_density(repaired(raw, _LEAST_EIGENVALUE))
    for name, copula in copulas.items():
        likelihood = sum(
            float(copula.restricted(group).log_density(scores[:, group]).sum()) for group in groups
        )
        values[name] = criterion_value(criterion, likelihood, sizes[name], max(len(scores), 1))
    values = dict(sorted(values.items(), key=lambda pair: pair[1]))
    best = next(iter(values))
    warnings = objection if best == "gumbel" else repair_warning(repaired(raw, _LEAST_EIGENVALUE), raw)
    return CopulaFit(best, copulas[best], tau, criterion, values, tuple(warnings))


def _complete_scores(ranks: np.ndarray) -> np.ndarray:
    return special.ndtri(ranks[~np.isnan(ranks).any(1)])


def _copula(name: str, tau: np.ndarray, scores: np.ndarray) -> Copula:
    if name == "gumbel":
        mean = tau[np.triu_indices(len(tau), 1)].mean()
        return GumbelCopula(1 / np.clip(1 - mean, 1 / LARGEST_THETA, 1), len(tau))
    corr = repaired(np.sin(np.pi / 2 * tau), _LEAST_EIGENVALUE)
    return GaussianCopula(corr) if name == "gaussian" else StudentCopula(corr, fit_copula_df(scores, corr))


def _objection_to_gumbel(tau: np.ndarray, shared: np.ndarray) -> list[str]:
    """With one parameter it would often win the criterion, and hide a pair that differs from the rest."""
    pairs = np.triu_indices(len(tau), 1)
    each = tau[pairs]
    noise = -special.ndtri(0.005 / len(each)) * 2 / 3 / np.sqrt(shared[pairs])
    if each.mean() > 0 and (np.abs(each - each.mean()) <= noise).all():
        return []
    seen = f"is {each[0]:.3f}" if len(each) == 1 else f"runs from {each.min():.3f} to {each.max():.3f}"
    return [f"A Gumbel copula gives every pair one Kendall's tau above 0, but in the data it {seen}."]
