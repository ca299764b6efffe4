"""The Gumbel copula, as a one-to-one map from as many normals as it has inputs.

With x = -log u, the shares of x^theta in their sum are those of independent exponentials, and the
theta-norm W of x is independent of them and a mixture of Gamma(1), ..., Gamma(d) distributions (McNeil and
Nešlehová, "Multivariate Archimedean copulas, d-monotone functions and l1-norm symmetric distributions").
The exponentials' own sum is Gamma(d) and independent of the shares too, so its rank can set that of W.
Joint extremes then lie in one region, where all the normals are large.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from scipy.interpolate import CubicSpline
from torch import Tensor

from rareis_torch._utils.normal import exponential_of, score_of_exponential
from rareis_torch._utils.validation import finite_number, whole_number
from rareis_torch.inputs.copulas import Copula
from rareis_torch.inputs.correlation_matrices import correlations
from rareis_torch.inputs.curves import Curves, TensorFn, straight_beyond

MOST_JOINED = 1000
LARGEST_THETA = 100.0
_N_KNOTS = 6000
_LEAST_TAIL = 1e-300


class GumbelCopula(Copula):
    """Large values come together, and small ones do not. Every pair has Kendall's tau 1 - 1 / `theta`.

    Args:
        theta: From 1, which is independence, to 100.
        size: The number of inputs. By default it joins all the random ones.
    """

    def __init__(self, theta: float, size: int | None = None) -> None:
        self.theta = finite_number("theta", theta)
        if not 1 <= self.theta <= LARGEST_THETA:
            raise ValueError(f"theta must lie from 1 (independence) to {LARGEST_THETA:g}, not {theta!r}.")
        self.joins_any_number = size is None
        self.size = self.dim = 2 if size is None else whole_number("size", size, 1)
        if self.size > MOST_JOINED:
            raise ValueError(f"A Gumbel copula joins at most {MOST_JOINED:,} inputs, not {self.size:,}.")

    @classmethod
    def from_kendall(cls, tau: Any) -> Self:
        """Make the copula from Kendall's rank correlation.

        Args:
            tau: The rank correlation of every pair, or a matrix `(d, d)` whose mean over the pairs is taken.

        Returns:
            The copula that has it.
        """
        matrix = correlations("The Kendall matrix", tau).values
        mean = float(matrix[np.triu_indices(len(matrix), 1)].mean()) if len(matrix) > 1 else 0.0
        if not 0 <= mean <= 1 - 1 / LARGEST_THETA:
            raise ValueError(f"A Gumbel copula needs a Kendall correlation from 0 to 0.99, not {mean:.4g}.")
        return cls(min(1 / (1 - mean), LARGEST_THETA), len(matrix) if np.ndim(tau) else None)

    def __repr__(self) -> str:
        inputs = "" if self.joins_any_number else f"{self.size} inputs, "
        return f"GumbelCopula({inputs}theta={self.theta:g})"

    def restricted(self, columns: list[int]) -> GumbelCopula:
        return GumbelCopula(self.theta, len(columns))

    def scores(self, z: np.ndarray) -> np.ndarray:
        log_each = np.log(exponential_of(z))
        log_sum = special.logsumexp(log_each, 1, keepdims=True)
        return score_of_exponential(np.exp(self._log_norm(log_sum) + (log_each - log_sum) / self.theta))

    def to_normal(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        log_powers = self.theta * np.log(exponential_of(scores))
        log_total = special.logsumexp(log_powers, 1, keepdims=True)
        log_sum = straight_beyond(self._splines[1], log_total / self.theta)
        return score_of_exponential(np.exp(log_sum + log_powers - log_total))

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        x, theta, d = exponential_of(scores), self.theta, self.size
        log_total = special.logsumexp(theta * np.log(x), 1)
        k = np.arange(1, d + 1)
        terms = k * log_total[:, None] / theta - special.gammaln(k) + self._log_mixture
        radial = special.logsumexp(terms, 1) - np.exp(log_total / theta) - d * log_total
        return radial + math.lgamma(d) + (d - 1) * math.log(theta) + ((theta - 1) * np.log(x) + x).sum(1)

    def on_device(self, device: torch.device) -> TensorFn:
        # The sum is near d, within 1 / sqrt(d) of it on the log scale.
        centre, zoom = math.log(self.size), math.sqrt(self.size)
        log_norm = Curves.of(
            lambda t: self._log_norm(centre + np.sinh(t) / zoom), math.asinh(95 * zoom), device
        )
        to_score = Curves.of(lambda t: score_of_exponential(np.exp(np.sinh(t))), 7.0, device)

        def scores(z: Tensor) -> Tensor:
            log_each = torch.special.log_ndtr(z).neg().clamp(min=1e-37).log()
            log_sum = log_each.logsumexp(1, keepdim=True)
            log_x = log_norm(((log_sum - centre) * zoom).asinh()) + (log_each - log_sum) / self.theta
            return to_score(log_x.asinh().clamp(-7, 7))

        return scores

    def _log_norm(self, log_sum: np.ndarray) -> np.ndarray:
        return straight_beyond(self._splines[0], log_sum)

    @cached_property
    def _log_mixture(self) -> np.ndarray:
        """The log weights `(d,)` of Gamma(1), ..., Gamma(d) in W, from the generator's derivatives."""
        log_weights = np.zeros(1)
        with np.errstate(divide="ignore"):
            for n in range(1, self.size):
                rises = np.arange(1, n + 1) / (self.theta * n)
                stay, rise = log_weights + np.log1p(-rises), log_weights + np.log(rises)
                log_weights = np.logaddexp(np.r_[stay, -np.inf], np.r_[-np.inf, rise])
        return log_weights

    @cached_property
    def _splines(self) -> tuple[CubicSpline, CubicSpline]:
        """From the log of the exponentials' sum to the log W of equal rank, and back."""
        d, zoom = self.size, math.sqrt(self.size)
        ends = np.arcsinh((np.log([_LEAST_TAIL, 700 + 3 * d]) - math.log(d)) * zoom)
        log_norm = math.log(d) + np.sinh(np.linspace(ends[0], ends[1], _N_KNOTS)) / zoom
        lower, upper = np.zeros(_N_KNOTS), np.zeros(_N_KNOTS)
        for k, weight in enumerate(np.exp(self._log_mixture), 1):
            lower += weight * special.gammainc(k, np.exp(log_norm))
            upper += weight * special.gammaincc(k, np.exp(log_norm))
        kept = np.minimum(lower, upper) > _LEAST_TAIL
        lower, upper, log_norm = lower[kept], upper[kept], log_norm[kept]
        log_sum = np.log(
            np.where(lower < upper, special.gammaincinv(d, lower), special.gammainccinv(d, upper))
        )
        return CubicSpline(log_sum, log_norm), CubicSpline(log_norm, log_sum)
