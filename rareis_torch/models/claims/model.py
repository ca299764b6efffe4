"""The loss of one year, from a list of claims, a year loss table or an event loss table."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from rareis_torch._utils.validation import one_of
from rareis_torch.blackbox import BlackBox
from rareis_torch.fitting.fit_error import (
    FitError,
    Points,
    affordable_resamples,
    checked_resamples,
    measure_of,
    resample_counts,
)
from rareis_torch.fitting.report import labelled, number, tail_plot
from rareis_torch.fitting.tails import EmpiricalFit
from rareis_torch.inputs import Inputs
from rareis_torch.io.tables.table import read_table
from rareis_torch.measures import ExpectedShortfall, Measure
from rareis_torch.measures.base import QuantileMeasure
from rareis_torch.models.claims.claims_list import ClaimsList, claims_list
from rareis_torch.models.claims.compound import Count
from rareis_torch.models.claims.fit import (
    FEWEST_YEARS,
    count_shape,
    doubts_about_tail,
    fit_severity,
    judge_poisson,
    tail_threshold,
)
from rareis_torch.models.claims.layouts import claim_columns
from rareis_torch.models.claims.reinsurance import Cover
from rareis_torch.models.claims.severity import EventSeverity, Severity
from rareis_torch.models.claims.year import LARGE_A_YEAR, AnnualLoss, Year
from rareis_torch.result import Estimate
from rareis_torch.result.background import Background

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
    _year: Year | AnnualLoss

    def __post_init__(self) -> None:
        net = ", after reinsurance" * bool(self._year.per_claim or self._year.per_year)
        words = f"the sum of the claims (the column {self._listed.column}) over one year{net}"
        Background(words, self).attach_to(self.model)

    @property
    def mean(self) -> float:
        """The mean loss of a year, which has no sampling error."""
        return self._year.mean

    @property
    def fit(self) -> dict[str, Any]:
        """The parameters, as plain data."""
        count, severity, data = self._year.count, self._year.severity, self._listed.amounts
        found = {
            "n_claims": len(data),
            "years": self._listed.years,
            "count": {"mean": count.mean, "variance": count.variance},
        }
        if not isinstance(severity, Severity):
            return found
        tail = {"threshold": severity.threshold, "n_claims": int((data.values > severity.threshold).sum())}
        return found | {"tail": {**tail, "probability": severity.tail_chance, **asdict(severity.tail)}}

    @property
    def is_fitted(self) -> bool:
        """False for an event loss table, which is taken as it is and so has no error of a fit."""
        return isinstance(self._year.severity, Severity)

    def tail_plots(self) -> list[dict[str, Any]]:
        data, severity = self._listed.amounts, self._year.severity
        if not isinstance(severity, Severity):
            return []
        return [
            tail_plot(
                self._listed.column,
                data,
                EmpiricalFit.of(data, severity.threshold).distribution.distribution(),
            )
        ]

    def description(self) -> dict[str, Any]:
        return self.fit

    @property
    def usual_resamples(self) -> int:
        return affordable_resamples(len(self._listed.amounts) / 200_000) if self.is_fitted else 0

    def fit_error(self, result: Estimate, *, resamples: int | None = None, seed: int = 0) -> FitError:
        """How `result`, an estimate on `model`, varies over fits to resampled claims."""
        return self.fit_errors({"": result}, resamples or self.usual_resamples, seed)[""][0]

    def fit_errors(
        self, results: dict[str, Estimate], resamples: int, seed: int
    ) -> dict[str, list[FitError]]:
        """For estimates from one run, the errors of each measure and of that less the mean."""
        if not self.is_fitted:
            raise ValueError("Nothing is fitted to an event loss table, so there is no error of a fit.")
        resamples, rng = checked_resamples(resamples), np.random.default_rng(seed)
        assert isinstance(self.model.inputs, Inputs)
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
        censored, n = listed.amounts.censored.sum(), fit["n_claims"]
        claims = f"{n:,} in {number(listed.years, 4)} years" + f", {listed.period}" * bool(listed.period)
        count = f"Poisson, mean {number(year.count.mean)}"
        if year.count.is_mixed:
            count = (
                f"negative binomial, mean {number(year.count.mean)}, variance {number(year.count.variance)}"
            )
        if tail := fit.get("tail"):
            sizes = [
                f"{n - tail['n_claims']:,} up to {number(tail['threshold'])}, as in the data",
                f"{tail['n_claims']:,} above it: Pareto shape {tail['shape']:.3f}, "
                f"scale {number(tail['scale'], 3)}",
            ]
        else:
            claims, sizes = f"{n:,} events with their annual rates", ["as in the table"]
        if isinstance(year, AnnualLoss):
            count = f"one row for each year; {year.count.mean:.1%} of years have a loss"
            inputs = "the year's loss"
        else:
            inputs = f"claims above {number(year.split, 3)}, largest first, and the total of the smaller ones"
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
            *labelled("inputs", [inputs]),
            *labelled("mean year", [number(self.mean)]),
            *(f"  note: {text}" for text in self.notes),
            *(f"  warning: {text}" for text in self.warnings),
        ]
        return "\n".join(lines)

    def _resampled(self, rng: np.random.Generator) -> Year | AnnualLoss:
        """The sizes are drawn from the claims, and the counts from their fitted distribution."""
        year, data = self._year, self._listed.amounts
        assert isinstance(year.severity, Severity)
        severity = None
        while severity is None:
            severity = fit_severity(data.resampled(resample_counts(len(data), rng)), year.severity.threshold)
        count = Count(rng.poisson(len(data)) / self._listed.years)
        if isinstance(year, AnnualLoss):
            count = Count(
                max(rng.binomial(len(self._listed.counts), year.count.mean), 1) / len(self._listed.counts)
            )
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
    rate_column: str | None = None,
    claim_column: str | None = None,
    **reading: Any,
) -> Claims:
    """Fit a count and a distribution of sizes to a table of claims.

    The table has a row for each claim or payment, or is a year loss table or an event loss table.

    Args:
        claims: The path of a file, or a data frame.
        column: The column of amounts. It is needed only where there is a choice.
        date_column: The column of dates. It is needed only where there is a choice.
        years: The time that the list covers. By default it is read from the dates.
        threshold: Claims above it follow a generalised Pareto distribution. By default about the largest 5%
            do.
        count: "poisson" or "negative_binomial".
        censored: The limit at which amounts were cut, or a column of limits or of 1 and 0.
        per_claim: Reinsurance layers on each claim: "200 xs 50", a dict with the keys `retention`, `limit`
            and `share`, or a list of these.
        per_year: Layers on the year's total, which apply after those.
        rate_column: The annual rates of an event loss table, or "none". Needed only where that is unclear.
        claim_column: The claim numbers by which payments are netted, or "none".
        **reading: The `decimal`, `date_order`, `encoding` and `sheet` of a file that needs them.

    Returns:
        The fit. Its `model` is the year's loss, for an `rt.Risk`.
    """
    one_of("count", count, ("poisson", "negative_binomial"))
    covers = Cover("per_claim", per_claim), Cover("per_year", per_year)
    table = read_table(claims, **reading)
    columns = claim_columns(table, column, date_column, rate_column, claim_column, censored, years)
    listed = claims_list(table, columns, years, censored)
    data, notes, warnings = listed.amounts, list(listed.notes), list(listed.warnings)
    rate = len(data) / listed.years if listed.rates is None else float(listed.rates.sum())
    if rate > MOST_CLAIMS_A_YEAR:
        raise ValueError(f"That is {rate:,.0f} claims a year; the limit is {MOST_CLAIMS_A_YEAR:,}.")
    if listed.rates is not None:
        if threshold is not None or count != "poisson":
            raise ValueError("An event loss table is taken as it is. Leave out threshold= and count=.")
        events = Year(Count(rate), EventSeverity.of(data.values, listed.rates), *covers, LARGE_A_YEAR)
        return Claims(events.model(), listed.notes, listed.warnings, listed, events)
    severity, shape = fit_severity(data, tail_threshold(data, threshold)), count_shape(listed.counts)
    assert severity is not None
    if listed.are_annual:
        if covers[0] or count != "poisson":
            raise ValueError(
                "The table has one row for each year, and no single claims. Leave out per_claim= and count=."
            )
        annual = AnnualLoss(Count(len(data) / max(len(listed.counts), listed.years)), severity, *covers)
        warnings += doubts_about_tail(severity, annual.mean, data)
        return Claims(annual.model(), listed.notes, tuple(warnings), listed, annual)
    year = Year(Count(rate), severity, *covers, LARGE_A_YEAR)
    if count == "poisson":
        judge_poisson(year, listed.counts, warnings)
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
    return Claims(
        year.model(), tuple(notes), (*warnings, *doubts_about_tail(severity, year.mean, data)), listed, year
    )
