"""Dependence: maps from independent normals to the inputs' normal scores, and back."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import Any, Self

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from rareis_torch._utils import normal
from rareis_torch._utils.arrays import Labelled, Labels
from rareis_torch._utils.validation import positive_number
from rareis_torch.inputs.adapters import as_univariate
from rareis_torch.inputs.correlation_matrices import correlations, from_ranks, semidefinite
from rareis_torch.inputs.curves import SCORE_RANGE, Curves, TensorFn, through_few_knots
from rareis_torch.inputs.marginal import Marginal
from rareis_torch.inputs.moments import Moments, normal_correlation

# In asinh(t). A Cauchy variable gets this far at the end of the range of scores.
_STUDENT_RANGE = 45.0


class Copula(ABC):
    """Joins `size` inputs, and takes `dim` independent normals to do so. `labels` may name the inputs."""

    size: int
    dim: int
    joins_any_number = False
    labels: Labels | None = None

    def restricted(self, columns: list[int]) -> Copula:
        """The copula of some of the inputs."""
        raise ValueError(f"{self} cannot join other inputs than its own.")

    def for_marginals(self, marginals: dict[str, Marginal]) -> Copula:
        """The copula of these inputs, for one that was stated in terms of them."""
        return self

    @abstractmethod
    def scores(self, z: np.ndarray) -> np.ndarray:
        """Independent normals `(n, dim)` to normal scores `(n, size)`."""

    @abstractmethod
    def on_device(self, device: torch.device) -> TensorFn:
        """A quick float32 copy of `scores`, for surrogates."""

    @abstractmethod
    def to_normal(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Normal scores `(n, size)` to independent normals `(n, dim)`."""

    @abstractmethod
    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """The log copula density `(n,)` at normal scores `(n, size)`."""

    def log_density_gradient(self, scores: np.ndarray) -> np.ndarray:
        """Its gradient `(n, size)` in the scores."""
        steps = 1e-4 * np.eye(scores.shape[1])
        rises = [self.log_density(scores + step) - self.log_density(scores - step) for step in steps]
        return np.column_stack(rises) / 2e-4


class Elliptical(Copula):
    """What the Gaussian and Student copulas share. `factor` is `(size, rank)`, with factor factor' = corr."""

    def __init__(self, corr: Any, *, repair: bool = False) -> None:
        matrix = correlations("The correlation matrix", corr)
        self.corr, self.labels = (
            semidefinite("The correlation matrix", matrix.values, repair),
            matrix.labels[0],
        )
        values, vectors = np.linalg.eigh(self.corr)
        kept = values > 1e-12 * len(values)
        # The symmetric root keeps each normal closest to its own input, whatever their order.
        self.factor = vectors[:, kept] * np.sqrt(values[kept])
        if kept.all():
            self.factor = self.factor @ vectors.T
        self.size, self.dim = self.factor.shape

    def on_device(self, device: torch.device) -> TensorFn:
        factor = torch.tensor(self.factor.T, dtype=torch.float32, device=device)
        return lambda z: z @ factor

    def _whitened(self, values: np.ndarray) -> np.ndarray:
        return values @ np.linalg.pinv(self.factor).T

    def _require_density(self) -> None:
        if self.factor.shape[1] < self.size:
            raise ValueError("Inputs with a singular correlation matrix have no density.")


class GaussianCopula(Elliptical):
    """The dependence of correlated normal variables.

    Args:
        corr: Their correlation matrix `(d, d)`, which may be singular.
        repair: Whether to replace a matrix that rounding has made slightly indefinite by the nearest valid
            one, with a warning.
    """

    @classmethod
    def from_spearman(cls, rho: Any, *, repair: bool = False) -> Self:
        """Make the copula from Spearman's rank correlations.

        Args:
            rho: The rank correlations `(d, d)`.
            repair: As for the class itself.

        Returns:
            The copula that has them.
        """
        return cls(from_ranks("Spearman", rho, lambda ranks: 2 * np.sin(np.pi / 6 * ranks), repair))

    @classmethod
    def from_kendall(cls, tau: Any, *, repair: bool = False) -> Self:
        """Make the copula from Kendall's rank correlations.

        Args:
            tau: The rank correlations `(d, d)`.
            repair: As for the class itself.

        Returns:
            The copula that has them.
        """
        return cls(_from_kendall(tau, repair))

    @staticmethod
    def from_pearson(corr: Any, *, repair: bool = False) -> GaussianCopula:
        """Make the copula from the inputs' linear correlations, by the Nataf transformation.

        The copula's own matrix depends on the marginals, so `Inputs` works it out, as `inputs.copula`.

        Args:
            corr: The linear (Pearson) correlations `(d, d)`.
            repair: As for the class itself.

        Returns:
            A copula to give to `Inputs`.
        """
        return _ByPearson(corr, repair=repair)

    def __repr__(self) -> str:
        return f"GaussianCopula({self.size} inputs)"

    def restricted(self, columns: list[int]) -> GaussianCopula:
        return GaussianCopula(self.corr[np.ix_(columns, columns)])

    def scores(self, z: np.ndarray) -> np.ndarray:
        return z @ self.factor.T

    def to_normal(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._whitened(scores)

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        self._require_density()
        return 0.5 * ((scores**2 - self._whitened(scores) ** 2).sum(1) - np.linalg.slogdet(self.corr)[1])

    def log_density_gradient(self, scores: np.ndarray) -> np.ndarray:
        self._require_density()
        return scores - np.linalg.solve(self.corr, scores.T).T


class _ByPearson(GaussianCopula):
    """Until the marginals are known, `corr` holds the linear correlations."""

    def __init__(self, corr: Any, *, repair: bool = False) -> None:
        super().__init__(corr, repair=repair)
        self._repair = repair

    def restricted(self, columns: list[int]) -> GaussianCopula:
        return _ByPearson(self.corr[np.ix_(columns, columns)], repair=self._repair)

    def for_marginals(self, marginals: dict[str, Marginal]) -> GaussianCopula:
        names, corr = list(marginals), self.corr.copy()
        moments_of, solved = cache(Moments), cache(normal_correlation)
        for i, j in np.argwhere(np.triu(self.corr, 1)):
            pair = [marginals[names[k]] for k in (i, j)]
            if all(own.distribution.normal for own in pair):
                continue
            try:
                if not all(math.isfinite(moments_of(own).deviation) for own in pair):
                    raise ValueError("one of them has no finite variance")
                corr[i, j] = corr[j, i] = solved(*map(moments_of, pair), self.corr[i, j])
            except ValueError as reason:
                raise ValueError(
                    f"{names[i]!r} and {names[j]!r} cannot have the linear correlation {self.corr[i, j]:g}: "
                    f"{reason}. Rank correlations have no such limit."
                ) from None
        name = "The linear correlations were converted to the copula's matrix, which"
        return GaussianCopula(semidefinite(name, corr, self._repair))


class StudentCopula(Elliptical):
    """The dependence of a multivariate Student t distribution, under which extremes come together.

    It takes one standard normal more than it has inputs. The last one sets the scale that they share.

    Args:
        corr: The correlation matrix `(d, d)`, which may be singular.
        df: The degrees of freedom. With fewer, joint extremes are more common.
        repair: Whether to replace a matrix that rounding has made slightly indefinite by the nearest valid
            one, with a warning.
    """

    def __init__(self, corr: Any, df: float, *, repair: bool = False) -> None:
        super().__init__(corr, repair=repair)
        self.dim += 1
        self.df = positive_number("df", df)
        self.student = Marginal(as_univariate(stats.t(self.df)))
        self._chi_square = Marginal(as_univariate(stats.chi2(self.df)))

    @classmethod
    def from_spearman(cls, rho: Any, df: float, *, repair: bool = False) -> Self:
        """Make the copula from Spearman's rank correlations.

        Args:
            rho: The rank correlations `(d, d)`.
            df: The degrees of freedom.
            repair: As for the class itself.

        Returns:
            The copula that has them.
        """
        # Spearman's rho of a normal variance mixture is 6/pi E[arcsin(corr V)]: McNeil, Frey and
        # Embrechts, "Quantitative Risk Management". There is no closed inverse, so tabulate it.
        cube = stats.qmc.Sobol(3, rng=0).random(2**14)
        w = 1 / stats.chi2(positive_number("df", df)).ppf(cube).clip(1e-100)
        mixing = w[:, 0] / np.sqrt((w[:, 0] + w[:, 1]) * (w[:, 0] + w[:, 2]))
        grid = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 401))
        spearman = np.array([np.arcsin(corr * mixing).mean() for corr in grid])
        return cls(
            from_ranks(
                "Spearman", rho, lambda ranks: np.interp(ranks, spearman / spearman[-1], grid), repair
            ),
            df,
        )

    @classmethod
    def from_kendall(cls, tau: Any, df: float, *, repair: bool = False) -> Self:
        """Make the copula from Kendall's rank correlations.

        Args:
            tau: The rank correlations `(d, d)`.
            df: The degrees of freedom.
            repair: As for the class itself.

        Returns:
            The copula that has them.
        """
        return cls(_from_kendall(tau, repair), df)

    def __repr__(self) -> str:
        return f"StudentCopula({self.size} inputs, df={self.df:g})"

    def restricted(self, columns: list[int]) -> StudentCopula:
        return StudentCopula(self.corr[np.ix_(columns, columns)], self.df)

    def shared_scale(self, score: np.ndarray) -> np.ndarray:
        """The factor on all the correlated normals. It rises with the last normal, `score`."""
        return np.sqrt(self.df / self._chi_square.quantile(-score).clip(1e-300))

    def student_scores(self, t: np.ndarray) -> np.ndarray:
        return np.sign(t) * -special.ndtri(special.stdtr(self.df, -np.abs(t))).clip(-normal.LARGEST_SCORE)

    def scores(self, z: np.ndarray) -> np.ndarray:
        return self.student_scores(z[:, :-1] @ self.factor.T * self.shared_scale(z[:, -1:]))

    def on_device(self, device: torch.device) -> TensorFn:
        correlated = super().on_device(device)
        log_scales = through_few_knots(lambda score: np.log(self.shared_scale(score)))
        log_scale = Curves(log_scales[None], SCORE_RANGE, [0], device)
        to_score = Curves.of(lambda t: self.student_scores(np.sinh(t)), _STUDENT_RANGE, device)

        def scores(z: Tensor) -> Tensor:
            return to_score((correlated(z[:, :-1]) * log_scale(z[:, -1:]).clamp_(max=40).exp()).asinh())

        return scores

    def to_normal(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        white = self._whitened(self.student.quantile(scores))
        # The shared scale is not determined by the inputs, so draw it from its distribution given them.
        shrink = np.sqrt(rng.chisquare(self.df + white.shape[1], len(white))) / self._radius(white)
        last = -self._chi_square.score(self.df * shrink**2, rng)
        return np.column_stack([white * shrink[:, None], last])

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        self._require_density()
        t, df, d = self.student.quantile(scores), self.df, self.size
        constant = special.gammaln(d / 2) - special.betaln(df / 2, d / 2) - d / 2 * np.log(df * np.pi)
        joint = constant - (df + d) * np.log(self._radius(self._whitened(t)) / np.sqrt(df))
        return joint - np.linalg.slogdet(self.corr)[1] / 2 - self.student.log_density(t).sum(1)

    def log_density_gradient(self, scores: np.ndarray) -> np.ndarray:
        self._require_density()
        t, df = self.student.quantile(scores), self.df
        radius, own_radius = self._radius(self._whitened(t))[:, None], np.hypot(np.sqrt(df), t)
        joint = (df + self.size) * np.linalg.solve(self.corr, t.T).T / radius / radius
        stretch = np.exp(stats.norm.logpdf(scores) - self.student.log_density(t))
        return ((df + 1) * t / own_radius / own_radius - joint) * stretch

    def _radius(self, white: np.ndarray) -> np.ndarray:
        """sqrt(df + |white|²) `(n,)`, without the overflow of squares."""
        return np.hypot.reduce(white, axis=1, initial=np.sqrt(self.df))


def _from_kendall(tau: Any, repair: bool) -> Labelled:
    return from_ranks("Kendall", tau, lambda ranks: np.sin(np.pi / 2 * ranks), repair)
