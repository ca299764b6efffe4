"""The distribution of a nested model's loss, from that of a proxy and the residuals of fresh scenarios.

A scenario's mean of inner paths is m + b(m) + e + noise, where m is the proxy, b its bias at that level and e
the rest of its error. The spread of the scenario's calls gives the variance of the noise, and the residuals'
variance less that is the variance v of e. Residuals that are shrunk to the variance v keep the shape of e and
lose the noise (Louis, "Estimating a population of parameter values using Bayes and empirical Bayes methods").
The loss's distribution is that of m + b(m) plus the shrunk residuals of nearby strata.

Without noise this is an ordinary weighted sample, and with a perfect proxy it is the proxy's distribution.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from rareis_torch.analysis.local_regression import LocalRegression
from rareis_torch.likelihood_ratio.inner_means import InnerMeans
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.sample import Batch

# A local variance rests on at least this many scenarios.
_LEAST_SIZE = 16
# The standard deviation of a skewness of the error that the noise hides.
_HIDDEN_SKEWNESS = 0.7
_MOST_POINTS = 16_000


@dataclass(frozen=True)
class Errors:
    """At each scenario `(n,)`: the proxy's `bias`, the `variance` v, and the variance of the `noise`.

    Attributes:
        residual: The scenario's mean less the proxy and its bias.
    """

    bias: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    residual: np.ndarray

    @property
    def signal_share(self) -> np.ndarray:
        return np.where(self.noise > 0, self.variance / (self.variance + self.noise).clip(1e-300), 1.0)

    @property
    def shrunk(self) -> np.ndarray:
        return np.sqrt(self.signal_share) * self.residual


class Deconvolution:
    """One weighted batch. A stratum in which a call failed keeps the loss that the failure counts as.

    Attributes:
        weight, predicted: The probability `(n,)` of each stratum that worked, and its scenario's proxy value.
    """

    def __init__(self, batch: Batch) -> None:
        self.means = means = InnerMeans.of(batch)
        columns = {name: own.numpy() for name, own in means.scenarios.tensors().items()}
        worked, weight, zeros = means.worked, columns["stratum_mass"], np.zeros(len(means.worked))
        self.weight, self._failed_weight = weight[worked], weight[~worked]
        self.predicted, self._mass, self._pool_error = (
            columns.get(name, zeros)[worked] for name in ("predicted", "mass", "pool_error")
        )
        self.is_of_set, n = "mass" in columns, len(self.weight)
        if n < 8:
            raise ValueError(f"Only {n} scenarios of the final sample gave finite losses in all their calls.")
        quantiles = columns.get("stratum_quantiles", columns.get("predicted", zeros)[:, None])[worked]
        step = min(math.ceil(quantiles.size / _MOST_POINTS), quantiles.shape[1])
        self._quantiles = quantiles[:, step // 2 :: step]
        width = self._quantiles.shape[1]
        self._neighbours = _reflected(np.arange(n)[:, None] + np.arange(width) - width // 2, n)
        # Local fits run over the normal score of the predicted loss, on which a tail decays at a steady pace.
        running = np.cumsum(weight)
        score = -special.ndtri(((running - weight / 2) / running[-1]).clip(1e-300, 1 - 1e-16))[worked]
        self._local = LocalRegression(score if "predicted" in columns else np.zeros(n))

    @cached_property
    def errors(self) -> Errors:
        """The estimates. A variance that hardly stands out from the noise is shrunk (Breiman's garrote)."""
        errors, doubt = self._fitted(np.ones(len(self.weight)))
        kept = (1 - 2 * doubt**2 / (errors.variance**2).clip(1e-300)).clip(0)
        return replace(errors, variance=errors.variance * np.where(errors.noise > 0, kept, 1))

    def denoised(self) -> np.ndarray:
        """The loss of every scenario `(m,)`, failed ones included, without the spread of its noise."""
        loss = self.means.failed_loss()
        loss[self.means.worked] = self.predicted + self.errors.bias + self.errors.shrunk
        return loss

    def estimate(self, rng: np.random.Generator) -> WeightedLosses:
        """The loss's distribution. That of a set is random, as it holds single scenarios of unknown loss."""
        return self._distribution(
            self.errors, self.errors.shrunk, self.weight, np.ones(len(self.weight)), rng
        )

    def with_more_noise(self, replicates: tuple[int, ...], rng: np.random.Generator) -> WeightedLosses:
        """The same with the error's shape taken from only these of each scenario's calls."""
        calls = self.means.replicates[self.means.worked]
        errors = replace(
            self.errors,
            residual=calls[:, replicates].mean(1) - self.predicted - self.errors.bias,
            noise=self.errors.noise * calls.shape[1] / len(replicates),
        )
        return self._distribution(errors, errors.shrunk, self.weight, np.ones(len(self.weight)), rng)

    def bootstrap(self, rng: np.random.Generator) -> WeightedLosses:
        """A Bayesian bootstrap draw, with the pool's error and a skewness that the noise may hide."""
        multiplier = rng.exponential(size=len(self.weight))
        errors, _ = self._fitted(multiplier)
        skewness = _HIDDEN_SKEWNESS * rng.standard_normal() * (1 - errors.signal_share**1.5)
        curvature = np.minimum(errors.shrunk**2, 16 * errors.variance) - errors.variance
        shrunk = errors.shrunk + skewness / 6 * curvature / np.sqrt(errors.variance).clip(1e-300)
        variance = self._pool_error.clip(1e-9) ** 2
        weight = self.weight * rng.gamma(1 / variance, variance)
        return self._distribution(errors, shrunk, weight, multiplier, rng)

    def _fitted(self, multiplier: np.ndarray) -> tuple[Errors, np.ndarray]:
        """The local estimates with these weights `(n,)` on the scenarios, and the standard error of v."""
        means, local = self.means, self._local
        paths, residual = means.paths[means.worked], means.mean - self.predicted
        noise = local.mean(means.noise * paths, np.ones(len(paths)), _LEAST_SIZE)[0] / paths
        # Every path counts alike while the noise dominates, and every scenario once it does not.
        precision = 1 / (1 + noise / max(np.var(residual) - noise.mean(), 1e-6 * noise.mean(), 1e-300))
        precision = precision / precision.max()
        bias, leverage = local.line(residual, precision)
        squares = (residual - bias) ** 2 / (1 - leverage)
        variance, size = local.mean(squares - means.noise, multiplier * precision**2, _LEAST_SIZE)
        # A few precise scenarios may agree by chance, so a draw also uses their expected spread.
        typical = np.sign(residual - bias) * np.sqrt((squares + variance.clip(0) + noise) / 2)
        bias = bias + local.line((multiplier - 1) * typical, precision)[0]
        n_calls = means.replicates.shape[1]
        return Errors(bias, variance.clip(0), noise, residual - bias), noise * np.sqrt(
            2 * n_calls / (n_calls - 1) / size
        )

    def _distribution(
        self,
        errors: Errors,
        shrunk: np.ndarray,
        weight: np.ndarray,
        multiplier: np.ndarray,
        rng: np.random.Generator,
    ) -> WeightedLosses:
        """Each stratum's quantiles, each with the shrunk residual of another neighbour."""
        deviation = np.sqrt(errors.variance)
        # A wide stratum's neighbours may lie far off, where the proxy's error is much larger than here.
        theirs = deviation[self._neighbours]
        scale = np.divide(
            2 * deviation[:, None], theirs, out=np.ones_like(theirs), where=theirs > 2 * deviation[:, None]
        )
        loss = self._quantiles + errors.bias[:, None] + scale * shrunk[self._neighbours]
        portion = multiplier[self._neighbours]
        has_neighbours = portion.shape[1] > 1
        portion = portion / (portion.sum(1, keepdims=True) if has_neighbours else portion.mean())
        losses, masses = [self.means.failed_loss()[~self.means.worked], loss.ravel()], [self._failed_weight]
        if not self.is_of_set:
            return WeightedLosses.of_distribution(
                np.concatenate(losses), np.r_[masses[0], (portion * weight[:, None]).ravel()]
            )
        # In a set, the scenario that was run has its own posterior, and the others of its stratum are few.
        unrun, share = (self.weight - self._mass).clip(0), errors.signal_share
        if has_neighbours:
            count = np.ceil(unrun / self._mass - 1e-6).clip(0, 1e6).astype(int)
            portion = rng.multinomial(count, portion) / count.clip(1)[:, None]
        own = share * errors.residual + np.sqrt(share * errors.noise) * rng.standard_normal(len(share))
        losses.append(self.predicted + errors.bias + own)
        masses += [(portion * (unrun * weight / self.weight)[:, None]).ravel(), self._mass]
        return WeightedLosses.of_distribution(np.concatenate(losses), np.concatenate(masses))


def _reflected(index: np.ndarray, n: int) -> np.ndarray:
    index = index % (2 * n)
    return np.where(index < n, index, 2 * n - 1 - index)
