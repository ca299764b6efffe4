"""The distributions of the size and the count of claims, and reasons to doubt them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special, stats

from rareis_torch._utils.validation import positive_number
from rareis_torch.fitting.marginals import FEWEST_FOR_EMPIRICAL, cap_warning
from rareis_torch.fitting.observations import Observations
from rareis_torch.fitting.report import number
from rareis_torch.fitting.tails import FEWEST_IN_TAIL, has_tail, upper_tail, usual_threshold
from rareis_torch.models.claims.compound import Count, quantiles
from rareis_torch.models.claims.severity import Severity
from rareis_torch.models.claims.year import Year

FEWEST_YEARS = 3
_FEW_IN_TAIL = 25


def tail_threshold(data: Observations, given: float | None) -> float:
    if given is not None:
        if not has_tail(data.exact, positive_number("threshold", given)):
            above = np.count_nonzero(data.exact > given)
            raise ValueError(
                f"threshold={given:g} leaves {above} claims; the tail needs {FEWEST_IN_TAIL} that differ."
            )
        return float(given)
    if len(data.exact) < FEWEST_FOR_EMPIRICAL:
        raise ValueError(
            f"{len(data.exact)} claims are too few to find the tail; that takes {FEWEST_FOR_EMPIRICAL}. "
            "If all are large, set threshold=<the size above which they were recorded>."
        )
    threshold = usual_threshold(data.exact)
    if threshold is None:
        raise ValueError(
            f"Too few of the largest claims differ to fit a tail. If they were cut at {data.exact[-1]:g}, "
            f"set censored={data.exact[-1]:g}; otherwise set threshold=<a lower size>."
        )
    return threshold


def fit_severity(data: Observations, threshold: float) -> Severity | None:
    tail, body = upper_tail(data, threshold), slice(np.searchsorted(data.values, threshold, "right"))
    if tail is None:
        return None
    return Severity(data.values[body], data.masses()[body], threshold, float(data.exceeding(threshold)), tail)


def count_shape(counts: np.ndarray) -> float:
    """Of the negative binomial with the yearly counts' mean and variance; infinite for Poisson."""
    extra = counts.var(ddof=1) - counts.mean() if len(counts) >= FEWEST_YEARS else 0
    return float(counts.mean() ** 2 / extra) if extra > 0 else math.inf


def judge_poisson(year: Year, counts: np.ndarray, warnings: list[str]) -> None:
    """Counts that fail the test of dispersion get a warning, which says how much that matters."""
    if math.isinf(count_shape(counts)):
        return
    ratio = counts.var(ddof=1) / counts.mean()
    if stats.chi2.sf(ratio * (len(counts) - 1), len(counts) - 1) > 0.01:
        return
    capitals = []
    for own in (year, replace(year, count=Count(year.count.mean, count_shape(counts)))):
        cap = float(
            year.per_claim.net(year.severity.size(min(1e-3 / year.count.mean, year.severity.tail_chance)))
        )
        totals, masses = replace(own, is_rough=False).capped_distribution(cap)
        capitals.append(quantiles(totals, masses, special.ndtri([0.995]))[0] - totals @ masses)
    text = f"The yearly counts have {ratio:.2g} times the variance of a Poisson count. "
    text += "count=negative_binomial allows for that"
    if capitals[1] > 1.1 * capitals[0] > 0:
        warnings.append(
            f"{text}, and raises the capital at 99.5% by about {capitals[1] / capitals[0] - 1:.0%}."
        )
    elif not capitals[0] > 0:
        warnings.append(f"{text}.")
    else:
        warnings.append(f"{text}, and raises the capital at 99.5% by less than 10%.")


def doubts_about_tail(severity: Severity, mean: float, data: Observations) -> list[str]:
    doubts = [f"{text[0].upper()}{text[1:]}" for text in cap_warning(data)]
    if (n_large := np.count_nonzero(data.exact > severity.threshold)) < _FEW_IN_TAIL:
        doubts.append(f"{n_large} large claims say little about the tail; the fit may be far off.")
    if math.isinf(mean):
        doubts.append(
            "With a Pareto shape of 1 or more, the mean year and ES are infinite, and there is "
            "no capital. Check the largest claims, or cut them with per_claim={retention:<limit>}."
        )
    if severity.tail.shape < 0:
        doubts.append(
            f"The fitted tail ends: no claim exceeds {number(severity.threshold + severity.tail.end)}."
        )
    return doubts
