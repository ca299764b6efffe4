"""VaR and ES of three standard insurance and credit models."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import stats

import rareis_torch as rt
from benchmarks.cases.case import UNSTATED_RELATIVE_ERROR, Case, model_of, name_of

_MOST_CLAIMS = 45
_ASSET_CORRELATION = 0.2
_DEFAULT_POINT = stats.norm.isf(0.01)

# Level: (VaR, ES).
_TRUTHS = {
    "lognormal_sum": {0.99: (39.4152, 47.82566), 0.995: (44.5838, 53.98982), 0.9999: (88.1756, 106.9533)},
    "large_claims": {0.99: (707.444, 1144.86), 0.995: (887.396, 1507.671), 0.9999: (4669.656, 9094.999)},
    "credit": {0.99: (9.0, 11.79765), 0.995: (11.0, 14.09386), 0.9999: (25.0, 29.08361)},
}


def _large_claims(x: np.ndarray) -> np.ndarray:
    """The sum of as many claims as the first input counts."""
    return np.where(np.arange(_MOST_CLAIMS) < x[:, :1], x[:, 1:], 0).sum(1)


def _credit(x: np.ndarray) -> np.ndarray:
    """The number of defaults in the one-factor Gaussian model, whose factor is the first input."""
    distress = math.sqrt(_ASSET_CORRELATION) * x[:, :1] + math.sqrt(1 - _ASSET_CORRELATION) * x[:, 1:]
    return (distress > _DEFAULT_POINT).sum(1).astype(float)


def cases() -> Iterator[Case]:
    claims = [stats.genpareto(0.5, loc=10, scale=7)] * _MOST_CLAIMS
    models = {
        "lognormal_sum": model_of(lambda x: x.sum(1), [stats.lognorm(1)] * 10),
        "large_claims": model_of(_large_claims, [stats.poisson(10), *claims]),
        "credit": model_of(_credit, [stats.norm()] * 101),
    }
    for name, model in models.items():
        for level, (var, es) in _TRUTHS[name].items():
            for measure, truth in (rt.ValueAtRisk(level=level), var), (rt.ExpectedShortfall(level=level), es):
                error = UNSTATED_RELATIVE_ERROR * truth
                yield Case(name_of(name, measure), "finance", model, measure, truth, error)
