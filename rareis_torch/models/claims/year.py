"""One year of claims as a model: the largest ones singly, and the others as their sum."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.interpolate import RegularGridInterpolator

from rareis_torch.blackbox import BlackBox
from rareis_torch.inputs import Inputs
from rareis_torch.inputs.empirical import Empirical, Pareto
from rareis_torch.inputs.integrated import ArrayFn
from rareis_torch.inputs.joint import as_fitted
from rareis_torch.inputs.marginal import Marginal
from rareis_torch.inputs.univariate import ATOM_WIDTH, Univariate
from rareis_torch.models.claims.compound import Count, compound, on_lattice, quantiles
from rareis_torch.models.claims.order_statistics import FallingOrder, arrival_distribution, arrivals
from rareis_torch.models.claims.reinsurance import Cover
from rareis_torch.models.claims.severity import EventSeverity, Severity

LARGE_A_YEAR = 1.0
_LEFT_OUT = 1e-12
_SCORE_REACH = 6.0
_MOST_SIZES = 2**15


@dataclass(frozen=True)
class Year:
    """The loss of a year, after reinsurance.

    Attributes:
        most_large: At most this many claims of an average year are drawn singly.
        is_rough: Whether coarse tables will do, as for one of many resamples.
    """

    count: Count
    severity: Severity | EventSeverity
    per_claim: Cover
    per_year: Cover
    most_large: float
    is_rough: bool = False

    @property
    def large(self) -> Count:
        return replace(self.count, mean=min(self.most_large, self.count.mean * self.severity.tail_chance))

    @property
    def split(self) -> float:
        """The size above which claims are drawn singly."""
        return float(self.severity.size(self.large.mean / self.count.mean))

    def model(self) -> BlackBox:
        large, shape = self.large, self.count.shape
        distribution = (
            stats.nbinom(shape, shape / (shape + large.mean)) if large.is_mixed else stats.poisson(large.mean)
        )
        n_large = max(int(distribution.isf(_LEFT_OUT)), 1)
        first: dict[str, Any]
        if large.is_mixed:
            first = {"small_claims_score": stats.norm(), "frequency": stats.gamma(shape, scale=1 / shape)}
        else:
            first = {"small_claims": self._small_claims_distribution()}
        claims = {f"claim_{rank}": self._claim_distribution(rank) for rank in range(1, n_large + 1)}
        inputs = as_fitted(Inputs(first | claims, FallingOrder(large, n_large)))
        if self.per_year:
            return BlackBox(self.loss, inputs)
        return BlackBox(self.parts, inputs, parts=["small claims", "large claims"])

    def parts(self, x: np.ndarray) -> np.ndarray:
        """The small and the large claims `(n, 2)` after the layers on each claim."""
        small = self._small_given_frequency(x[:, 1::-1]).clip(0) if self.count.is_mixed else x[:, 0]
        return np.column_stack([small, self.per_claim.net(x[:, 1 + self.count.is_mixed :]).sum(1)])

    def loss(self, x: np.ndarray) -> np.ndarray:
        return self.per_year.net(self.parts(x).sum(1))

    def loss_at(self, z: np.ndarray) -> np.ndarray:
        """The loss `(n,)` at the model's normals `(n, dim)`, without the cost of building its inputs."""
        if self.count.is_mixed:
            first = [z[:, 0], self.count.factor(z[:, 1])]
        else:
            first = [np.interp(z[:, 0], self._scores, self._small_totals(1.0))]
        return self.loss(np.column_stack([*first, self._claims(arrivals(z, self.count))]))

    @cached_property
    def mean(self) -> float:
        sizes, chances = self.severity.atoms()
        mean = self.count.mean * float(chances @ self.per_claim.net(sizes))
        if not self.per_year:
            return mean
        # Past the last edge the cover is linear, and what it does before depends only on capped claims.
        top, slope = self.per_year.edges[-1], self.per_year.slope
        totals, masses = self.capped_distribution(top)
        bounded = float(masses @ (self.per_year.net(totals.clip(max=top)) - slope * totals.clip(max=top)))
        return bounded + slope * mean if slope else bounded

    def capped_distribution(self, cap: float) -> tuple[np.ndarray, np.ndarray]:
        """The total before the layers on the year, with each claim cut at `cap`. Exact below that."""
        sizes, chances = self.severity.atoms()
        return compound(
            self.per_claim.net(sizes).clip(max=cap), chances, self.count, 2**14 if self.is_rough else 2**19
        )

    def _claims(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            sizes = self.severity.size(times.clip(1e-300, self.large.mean) / self.count.mean)
        return np.where(times < self.large.mean, sizes.clip(max=1e300), 0)

    def _claim_distribution(self, rank: int) -> Univariate:
        """Of the year's claim of this rank, which is 0 where there are fewer large claims."""
        arrival, severity, split = arrival_distribution(rank, self.count), self.severity, self.split

        def time(x: np.ndarray, chance: ArrayFn = severity.exceeding) -> np.ndarray:
            return (self.count.mean * chance(x.clip(split))).clip(max=self.large.mean)

        def log_atom(x: np.ndarray) -> np.ndarray:
            mass = (arrival.cdf(time(x, severity.reaching)) - arrival.cdf(time(x))) * (x >= split)
            return np.where(x == 0, arrival.logsf(self.large.mean), np.log(mass))

        def log_density(x: np.ndarray) -> np.ndarray:
            present = arrival.logpdf(time(x)) + math.log(self.count.mean) + severity.log_density(x)
            atom = log_atom(x) - math.log(ATOM_WIDTH * split)
            return np.select([atom > -np.inf, x >= split], [atom, present], -np.inf)

        def time_after(x: np.ndarray) -> np.ndarray:
            return np.where(x < split, self.large.mean, time(x))

        return Univariate(
            lambda tail: self._claims(arrival.isf(tail)),
            lambda tail: self._claims(arrival.ppf(tail)),
            lambda x: np.where(x < 0, -np.inf, np.log(arrival.sf(time_after(x)))),
            lambda x: np.where(x < 0, 0, np.log(arrival.cdf(time_after(x)))),
            log_density,
            (0.0, severity.largest),
            exact_quantiles=True,
            log_atom=log_atom,
            label="the year's large claims, largest first, and 0 where there are no more",
        )

    @cached_property
    def _scores(self) -> np.ndarray:
        return np.linspace(-_SCORE_REACH, _SCORE_REACH, 257 if self.is_rough else 8193)

    @cached_property
    def _small_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        sizes, chances = self.severity.atoms(self.large.mean / self.count.mean)
        sizes = self.per_claim.net(sizes)
        if len(sizes) <= _MOST_SIZES or not sizes.any():
            return sizes, chances
        step = sizes.max() / (_MOST_SIZES - 2)
        return step * np.arange(_MOST_SIZES), on_lattice(sizes / step, chances, _MOST_SIZES)

    def _small_totals(self, factor: float) -> np.ndarray:
        """The small claims' total at each of `_scores`, in a year with this frequency factor."""
        n_cells = 2**11 if self.is_rough else 2**15 if self.count.is_mixed else 2**18
        return quantiles(
            *compound(*self._small_sizes, Count(self.count.mean * factor), n_cells), self._scores
        )

    def _small_claims_distribution(self) -> Univariate:
        totals, probabilities = self._small_totals(1.0), np.r_[0, special.ndtr(self._scores[1:])]
        # Beyond the table, the total rises as it did over the last unit of score.
        slope = totals[-1] - np.interp(_SCORE_REACH - 1, self._scores, totals)
        distribution = Empirical(
            totals, probabilities, upper=Pareto(0, max(slope / _SCORE_REACH, 1e-300))
        ).distribution()
        return replace(distribution, label="the total of the year's other claims")

    @cached_property
    def _small_given_frequency(self) -> RegularGridInterpolator:
        """From rows of (frequency factor, score). The mean is linear in the factor, and so is kept."""
        factors = self.count.factor(np.linspace(-_SCORE_REACH, 8, 15 if self.is_rough else 225))
        factors = np.unique(factors.clip(_LEFT_OUT / self.count.mean))
        table = np.array([self._small_totals(factor) for factor in factors])
        return RegularGridInterpolator((factors, self._scores), table, bounds_error=False, fill_value=None)


@dataclass(frozen=True)
class AnnualLoss:
    """The loss of a year as one draw, for a table with a row for each year. It has the methods of `Year`.

    `count.mean` is the share of years that have a loss.
    """

    count: Count
    severity: Severity
    per_claim: Cover
    per_year: Cover
    is_rough: bool = False

    def model(self) -> BlackBox:
        return BlackBox(self.loss, as_fitted(Inputs({"gross_loss": self._distribution()})))

    def loss(self, x: np.ndarray) -> np.ndarray:
        return self.per_year.net(x[:, 0])

    def loss_at(self, z: np.ndarray) -> np.ndarray:
        return self.loss(Marginal(self._distribution()).quantile(z))

    @cached_property
    def mean(self) -> float:
        sizes, chances = self.severity.atoms()
        return self.count.mean * float(chances @ self.per_year.net(sizes))

    def _distribution(self) -> Univariate:
        """Each loss of the data is an atom, and so is 0."""
        severity, share = self.severity, self.count.mean
        values, chances = np.r_[0, severity.sizes], np.r_[1 - share, share * severity.chances]
        probabilities = np.r_[0, np.cumsum(chances).repeat(2)].clip(max=1 - share * severity.tail_chance)
        distribution = Empirical(
            np.r_[values.repeat(2), severity.threshold], probabilities, upper=severity.tail
        ).distribution()
        return replace(distribution, label="the year's loss before reinsurance")
