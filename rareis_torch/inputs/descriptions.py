"""The distributions of the inputs in words, for a reader who does not have the code."""

from __future__ import annotations

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from rareis_torch._utils.formatting import listed, matrix_lines
from rareis_torch.inputs.copulas import GaussianCopula, StudentCopula
from rareis_torch.inputs.marginal import Marginal
from rareis_torch.inputs.moments import Moments

if TYPE_CHECKING:
    from rareis_torch.inputs.joint import Inputs

_MOST_LAWS, _LONGEST_NAME, _LONGEST_LAW, _LARGEST_MATRIX = 50, 80, 300, 500
# A row then fits on a printed line.
_LONGEST_IN_TABLE = 50


def distributions_in_words(inputs: Inputs) -> str:
    """A line for each distribution and its inputs, and then the copula. The length is bounded."""
    labels = {column: f"fixed at {value:.10g}" for column, value in inputs.fixed.items()}
    for marginal, members in inputs.groups:
        labels.update((inputs.random_columns[j], marginal.distribution.label) for j in members)
    names = [name[:_LONGEST_NAME] for name in inputs.names]
    by_distribution: dict[str, list[str]] = {}
    for column, name in enumerate(names):
        by_distribution.setdefault(labels[column], []).append(name)
    distributions = list(by_distribution.items())
    lines = [
        f"{listed(own)}: {' '.join(label.split())[:_LONGEST_LAW]}"
        for label, own in distributions[:_MOST_LAWS]
    ]
    lines += [f"and {len(distributions) - _MOST_LAWS:,} more distributions"] * (
        len(distributions) > _MOST_LAWS
    )
    copula = inputs.copula
    lines += [f"Dependence: {copula or 'independent'}"] * (len(inputs.random_columns) > 1)
    if isinstance(copula, GaussianCopula | StudentCopula) and 1 < copula.size <= _LARGEST_MATRIX:
        lines += ["The copula's own correlations, which differ a little from rank or linear ones:"]
        lines += matrix_lines([names[column] for column in inputs.random_columns], copula.corr)
    return "\n".join(lines)


def summary(inputs: Inputs) -> str:
    return "\n".join([moments_table(inputs), *_dependence(inputs)])


def moments_table(inputs: Inputs) -> str:
    """A row for each input or time series, up to a limit."""
    in_series = {column: name for name, columns in inputs.series.items() for column in columns}
    marginals, figures = inputs._marginals(), cache(_figures)
    firsts = {in_series.get(k, name): k for k, name in reversed(list(enumerate(inputs.names)))}
    rows = [["input", "mean", "std", "1%", "99%"]]
    for name, column in sorted(firsts.items(), key=lambda pair: pair[1])[:_MOST_LAWS]:
        if column in inputs.fixed:
            rows.append([name[:_LONGEST_IN_TABLE], f"{inputs.fixed[column]:.10g}", "fixed", "", ""])
        else:
            rows.append([name[:_LONGEST_IN_TABLE], *figures(marginals[inputs.names[column]])])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]
    lines += [f"and {len(firsts) - _MOST_LAWS:,} more"] * (len(firsts) > _MOST_LAWS)
    return "\n".join(lines)


def _figures(marginal: Marginal) -> list[str]:
    moments, quantiles = Moments(marginal), marginal.quantile(special.ndtri(np.array([0.01, 0.99])))
    # The quadrature leaves a trace of rounding in a mean of 0.
    mean = 0 if abs(moments.mean) < 1e-9 * np.ptp(quantiles) else moments.mean
    # A tight tolerance needs more digits.
    tightness = abs(quantiles).max() / np.ptp(quantiles) if np.ptp(quantiles) else 1
    digits = int(np.clip(4 + np.log10(tightness), 5, 12))
    return [
        _figure(mean, digits),
        _figure(moments.deviation, 5),
        *(_figure(own, digits) for own in quantiles),
    ]


def _dependence(inputs: Inputs) -> list[str]:
    if (copula := inputs.copula) is None:
        return ["The inputs are independent."] * (len(inputs.random_columns) > 1)
    if not isinstance(copula, GaussianCopula | StudentCopula):
        return [f"Joined by {copula!r:.100}"]
    names, corr = [inputs.names[column] for column in inputs.random_columns], np.triu(copula.corr, 1)
    pairs = np.argwhere(np.abs(corr) > 1e-9)
    shown = [f"{names[i]} and {names[j]} {corr[i, j]:.3g}" for i, j in pairs[:8]]
    more = f", and {len(pairs) - 8:,} more pairs" * (len(pairs) > 8)
    return [f"The copula's own correlations: {', '.join(shown) or 'none'}{more}"]


def _figure(value: float, digits: int) -> str:
    if not math.isfinite(value):
        return "none" if math.isnan(value) else "infinite"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e13 else f"{value:z.{digits}g}"
