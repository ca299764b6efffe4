"""Dependence: maps from independent normals to the inputs' normal scores, and back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from rareis_torch._utils import normal
from rareis_torch._utils.arrays import Labelled, Labels, as_square, label_order
from rareis_torch._utils.validation import positive_number
from rareis_torch.inputs.adapters import as_univariate
from rareis_torch.inputs.curves import SCORE_RANGE, Curves, TensorFn, through_few_knots
from rareis_torch.inputs.marginal import Marginal

MOST_CORRELATED = 5000
# In asinh(t). A Cauchy variable gets this far at the end of the range of scores.
_STUDENT_RANGE = 45.0
# Wide enough for a singular matrix that was rounded to float32.
_TOLERANCE = 1e-7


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


def _from_ranks(kind: str, values: Any, convert: Callable[[np.ndarray], np.ndarray]) -> Labelled:
    """The copula's correlation matrix, from rank correlations of this `kind`."""
    ranks = correlations(f"The {kind} matrix", values)
    corr = convert(ranks.values)
    if not is_semidefinite(corr):
        raise not_semidefinite(
            f"The {kind} rank correlations were converted to the copula's matrix, which", corr
        )
    return replace(ranks, values=corr)


class Copula(ABC):
    """Joins `size` inputs, and takes `dim` independent normals to do so. `labels` may name the inputs."""

    size: int
    dim: int
    joins_any_number = False
    labels: Labels | None = None

    def restricted(self, columns: list[int]) -> Copula:
        """The copula of some of the inputs."""
        raise ValueError(f"{self} cannot join other inputs than its own.")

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

    def __init__(self, corr: Any) -> None:
        matrix = correlations("The correlation matrix", corr)
        self.corr, self.labels = matrix.values, matrix.labels[0]
        if not is_semidefinite(self.corr):
            raise not_semidefinite("The correlation matrix", self.corr)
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
    """

    @classmethod
    def from_spearman(cls, rho: Any) -> Self:
        """Make the copula from Spearman's rank correlations.

        Args:
            rho: The rank correlations `(d, d)`.

        Returns:
            The copula that has them.
        """
        return cls(_from_ranks("Spearman", rho, lambda ranks: 2 * np.sin(np.pi / 6 * ranks)))

    @classmethod
    def from_kendall(cls, tau: Any) -> Self:
        """Make the copula from Kendall's rank correlations.

        Args:
            tau: The rank correlations `(d, d)`.

        Returns:
            The copula that has them.
        """
        return cls(_from_kendall(tau))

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


class StudentCopula(Elliptical):
    """The dependence of a multivariate Student t distribution, under which extremes come together.

    It takes one standard normal more than it has inputs. The last one sets the scale that they share.

    Args:
        corr: The correlation matrix `(d, d)`, which may be singular.
        df: The degrees of freedom. With fewer, joint extremes are more common.
    """

    def __init__(self, corr: Any, df: float) -> None:
        super().__init__(corr)
        self.dim += 1
        self.df = positive_number("df", df)
        self.student = Marginal(as_univariate(stats.t(self.df)))
        self._chi_square = Marginal(as_univariate(stats.chi2(self.df)))

    @classmethod
    def from_spearman(cls, rho: Any, df: float) -> Self:
        """Make the copula from Spearman's rank correlations.

        Args:
            rho: The rank correlations `(d, d)`.
            df: The degrees of freedom.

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
            _from_ranks("Spearman", rho, lambda ranks: np.interp(ranks, spearman / spearman[-1], grid)), df
        )

    @classmethod
    def from_kendall(cls, tau: Any, df: float) -> Self:
        """Make the copula from Kendall's rank correlations.

        Args:
            tau: The rank correlations `(d, d)`.
            df: The degrees of freedom.

        Returns:
            The copula that has them.
        """
        return cls(_from_kendall(tau), df)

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


def _from_kendall(tau: Any) -> Labelled:
    return _from_ranks("Kendall", tau, lambda ranks: np.sin(np.pi / 2 * ranks))
