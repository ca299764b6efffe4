"""The loss of one year, from a dated list of claims."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from rareis_torch.blackbox import BlackBox
from rareis_torch.errors import one_of
from rareis_torch.inputs.fitting.fit_error import (
    FitError,
    Points,
    affordable_resamples,
    checked_resamples,
    measure_of,
    resample_counts,
)
from rareis_torch.inputs.fitting.report import labelled, number, tail_plot
from rareis_torch.inputs.fitting.tails import (
    EmpiricalFit,
)
from rareis_torch.inputs.tables import read_table
from rareis_torch.measures import ExpectedShortfall, Measure
from rareis_torch.measures.base import QuantileMeasure
from rareis_torch.models.claims_compound import Count
from rareis_torch.models.claims_fit import (
    FEWEST_YEARS,
    count_shape,
    doubts_about_tail,
    fit_severity,
    judge_poisson,
    tail_threshold,
)
from rareis_torch.models.claims_layers import Cover
from rareis_torch.models.claims_list import ClaimsList, claims_list
from rareis_torch.models.claims_year import LARGE_A_YEAR, Year
from rareis_torch.result import Estimate

MOST_CLAIMS_A_YEAR = 10**7
# A resample without extra spread keeps its frequency factor, which is then all but 1.
_POISSON_SHAPE = 1e7


@dataclass(frozen=True)
class Claims:
    """A fitted year of claims. Printing it shows the fit.

    Attributes:
        model: The year's loss after reinsurance.
        notes: How the file was read and the model fitted.
        warnings: Reasons not to take the model at face value.
    """

    model: BlackBox
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _listed: ClaimsList
    _year: Year

    @property
    def mean(self) -> float:
        """The mean loss of a year, which has no sampling error."""
        return self._year.mean

    @property
    def fit(self) -> dict[str, Any]:
        """The parameters, as plain data."""
        count, severity, data = self._year.count, self._year.severity, self._listed.amounts
        tail = {"threshold": severity.threshold, "n_claims": int((data.values > severity.threshold).sum())}
        return {
            "n_claims": len(data),
            "years": self._listed.years,
            "count": {"mean": count.mean, "variance": count.variance},
            "tail": {**tail, "probability": severity.tail_chance, **asdict(severity.tail)},
        }

    def tail_plots(self) -> list[dict[str, Any]]:
        data = self._listed.amounts
        return [
            tail_plot(
                self._listed.column, data, EmpiricalFit.of(data, self._year.severity.threshold).law.law()
            )
        ]

    def description(self) -> dict[str, Any]:
        return self.fit

    @property
    def usual_resamples(self) -> int:
        return affordable_resamples(len(self._listed.amounts) / 200_000)

    def fit_error(self, result: Estimate, *, resamples: int | None = None, seed: int = 0) -> FitError:
        """How `result`, an estimate on `model`, varies over fits to resampled claims."""
        return self.fit_errors({"": result}, resamples or self.usual_resamples, seed)[""][0]

    def fit_errors(
        self, results: dict[str, Estimate], resamples: int, seed: int
    ) -> dict[str, list[FitError]]:
        """For estimates from one run, the errors of each measure and of that less the mean."""
        resamples, rng = checked_resamples(resamples), np.random.default_rng(seed)
        points = Points.of(next(iter(results.values())), self.model.inputs, rng)
        measures: list[Measure] = list(map(measure_of, results.values()))
        values, means = np.empty((resamples, len(measures))), np.empty(resamples)
        for i in range(resamples):
            year = self._resampled(rng)
            losses, means[i] = points.with_losses(year.loss_at(points.z)), year.mean
            values[i] = [measure.read(losses).value for measure in measures]
        # No sample shows that a mean is infinite.
        is_shortfall = np.array([isinstance(measure, ExpectedShortfall) for measure in measures])
        values[np.isinf(means)[:, None] & is_shortfall] = math.inf
        capitals = np.where(np.isinf(means)[:, None], math.inf, values - np.nan_to_num(means)[:, None])
        return {
            name: [FitError.of(values[:, j]), FitError.of(capitals[:, j])] for j, name in enumerate(results)
        }

    def has_capital(self, measure: Measure) -> bool:
        return isinstance(measure, QuantileMeasure) and math.isfinite(self.mean)

    def __str__(self) -> str:
        year, listed, fit = self._year, self._listed, self.fit
        tail, censored = fit["tail"], listed.amounts.censored.sum()
        claims = f"{fit['n_claims']:,} in {listed.years:.4g} years" + f", {listed.period}" * bool(
            listed.period
        )
        count = f"Poisson, mean {number(year.count.mean)}"
        if year.count.is_mixed:
            count = (
                f"negative binomial, mean {number(year.count.mean)}, variance {number(year.count.variance)}"
            )
        sizes = [
            f"{fit['n_claims'] - tail['n_claims']:,} up to {number(tail['threshold'])}, as in the data",
            f"{tail['n_claims']:,} above it: Pareto shape {tail['shape']:.3f}, "
            f"scale {number(tail['scale'], 3)}",
        ]
        covers = [
            f"{cover} {per}"
            for cover, per in ((year.per_claim, "per claim"), (year.per_year, "per year"))
            if cover
        ]
        lines = [
            f"Claims: the sum of {listed.column} over one year" + ", after reinsurance" * bool(covers),
            *labelled("claims", [claims + f"; {censored:,} censored" * bool(censored)]),
            *labelled("count", [count]),
            *labelled("sizes", sizes),
            *labelled("reinsurance", covers),
            *labelled(
                "inputs",
                [f"claims above {number(year.split, 3)}, largest first, and the total of the smaller ones"],
            ),
            *labelled("mean year", [number(self.mean)]),
            *(f"  note: {text}" for text in self.notes),
            *(f"  warning: {text}" for text in self.warnings),
        ]
        return "\n".join(lines)

    def _resampled(self, rng: np.random.Generator) -> Year:
        """The sizes are drawn from the claims, and the counts from their fitted law."""
        year, data = self._year, self._listed.amounts
        severity = None
        while severity is None:
            severity = fit_severity(data.resampled(resample_counts(len(data), rng)), year.severity.threshold)
        count = Count(rng.poisson(len(data)) / self._listed.years)
        if year.count.is_mixed:
            factors = rng.gamma(year.count.shape, 1 / year.count.shape, len(self._listed.counts))
            counts = rng.poisson(year.count.mean * factors)
            count = Count(max(counts.sum(), 1) / len(counts), min(count_shape(counts), _POISSON_SHAPE))
        return replace(year, count=count, severity=severity, is_rough=True)


def claims(
    claims: Any,
    column: str | None = None,
    *,
    date_column: str | None = None,
    years: float | None = None,
    threshold: float | None = None,
    count: str = "poisson",
    censored: str | float | None = None,
    per_claim: Any = None,
    per_year: Any = None,
    **reading: Any,
) -> Claims:
    """Fit a count and a law of sizes to the table `claims`, a file or a data frame with a row for each claim.

    Args:
        column, date_column: The amounts and their dates. Needed only where there is a choice.
        years: The time that the list covers. By default it is read from the dates.
        threshold: Claims above it follow a generalised Pareto law. By default about the largest 5% do.
        count: "poisson" or "negative_binomial".
        censored: The limit at which amounts were cut, or a column of limits or of 1 and 0.
        per_claim, per_year: Layers on each claim, and then on the year's total: "200 xs 50",
            `{"retention": 50, "limit": 200, "share": 1}`, or a list of these.
        reading: `decimal`, `date_order`, `encoding` and `sheet`, as in `read_table`.
    """
    one_of("count", count, ("poisson", "negative_binomial"))
    covers = Cover("per_claim", per_claim), Cover("per_year", per_year)
    listed = claims_list(read_table(claims, **reading), column, date_column, years, censored)
    data, notes, warnings = listed.amounts, list(listed.notes), list(listed.warnings)
    severity = fit_severity(data, tail_threshold(data, threshold))
    assert severity is not None
    rate, shape = len(data) / listed.years, count_shape(listed.counts)
    if rate > MOST_CLAIMS_A_YEAR:
        raise ValueError(f"That is {rate:,.0f} claims a year; the limit is {MOST_CLAIMS_A_YEAR:,}.")
    year = Year(Count(rate), severity, *covers, LARGE_A_YEAR)
    if count == "poisson":
        judge_poisson(year, listed.counts, notes, warnings)
    elif len(listed.counts) < FEWEST_YEARS:
        raise ValueError(
            f"count=negative_binomial needs dates that cover at least {FEWEST_YEARS} whole years."
        )
    elif math.isinf(shape):
        notes.append("The yearly counts vary no more than a Poisson count does, so that is used.")
    else:
        # With a wild count, fewer are drawn singly, so that few inputs hold the busiest year.
        year = replace(year, count=Count(rate, shape), most_large=min(LARGE_A_YEAR, shape / 2))
    if data.censored.any():
        notes.append(
            "The model's claims are not cut at a limit. To cut them, set per_claim={retention:<limit>}."
        )
    return Claims(year.model(), tuple(notes), (*warnings, *doubts_about_tail(year, data)), listed, year)
