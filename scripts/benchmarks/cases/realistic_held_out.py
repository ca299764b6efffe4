"""Realistic models for the final measurement only. Tuning on them would spoil what they show.

Each truth comes from 10 million calls of plain Monte Carlo, and its error is one standard error.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

import rareis_torch as rt
from benchmarks.cases.case import Case, model_of, name_of

_NORMAL = stats.norm()


def pension_fund(x):
    """The deficit of a pension fund after 30 years, plus what its sponsor had to pay in on the way.

    Pensions follow inflation only as far as the funding ratio allows, and stocks are sold as it falls.
    """
    n = len(x)
    assets, pensions, rate, inflation = (np.full(n, start) for start in (115.0, 100.0, 0.025, 0.02))
    paid_in, discount = np.zeros(n), np.ones(n)
    for stock, interest, prices in x.reshape(n, 30, 3).transpose(1, 2, 0):
        funding = assets / pensions
        change = 0.15 * (0.025 - rate) + 0.006 * interest
        inflation = 0.02 + 0.7 * (inflation - 0.02) + 0.004 * interest + 0.008 * prices
        in_stocks = np.clip(funding - 0.7, 0.2, 0.5)
        assets = assets * (
            in_stocks * np.exp(rate + 0.025 + 0.16 * stock) + (1 - in_stocks) * (1 + rate - 9 * change)
        )
        indexation = np.clip((funding - 1.05) / 0.25, 0, 1) * np.maximum(inflation, 0)
        pensions = pensions * (1 + rate - 16 * change) * (1 + indexation)
        assets, pensions = assets - 0.045 * pensions, 0.955 * pensions
        recovery = np.maximum(pensions - assets, 0) / 3
        discount, rate = discount / (1 + rate), rate + change
        assets, paid_in = assets + recovery, paid_in + discount * recovery
    return paid_in + discount * (pensions - assets)


def reservoir(x):
    """The highest level of a reservoir over 104 weeks of seasonal rain, which wet ground passes on faster."""
    level, soil, highest = np.full(len(x), 50.0), np.full(len(x), 0.4), np.zeros(len(x))
    for week, rain in enumerate(x.T):
        rain = rain * (1 + 0.6 * np.sin(2 * np.pi * week / 52))
        runoff = rain * (1 + 5 * soil**2)
        soil = np.clip(0.85 * soil + 0.07 * rain, 0, 1)
        release = np.where(level > 60, 5.0, 2.0) + 0.2 * np.maximum(level - 85, 0)
        level = np.maximum(level + runoff - release, 20)
        highest = np.maximum(highest, level)
    return highest


def two_storeys(x):
    """The peak drift of a softening two-storey frame of uncertain stiffness and damping, in an earthquake."""
    stiffness, damping = 120 * x[:, 0], 1.2 * x[:, 1]
    drift, speed, peak = np.zeros((2, len(x))), np.zeros((2, len(x))), np.zeros(len(x))
    for step, shock in enumerate(x[:, 2:].T):
        ground = 9 * shock * np.sqrt(min(step / 20, 1) * np.exp(-max(step - 80, 0) / 25))
        for _ in range(2):
            lower, upper = stiffness * drift / np.sqrt(1 + (drift / 0.8) ** 2) + damping * speed
            speed = speed + 0.02 * np.stack([upper - lower - ground, lower - 2 * upper])
            drift = drift + 0.02 * speed
        peak = np.maximum(peak, np.abs(drift).max(0))
    return peak


_SIZE = np.random.default_rng(5).lognormal(0, 0.5, 60)


def reinsurance(x):
    """What is kept of 60 risks with common inflation, after a layer on each and a stop loss on all."""
    gross = _SIZE * x[:, 2:] * x[:, :1] * (1 + 0.5 * (x[:, 1:2] > 1.8) * (np.arange(60) < 25))
    kept = (gross - np.clip(gross - 3, 0, 12)).sum(1)
    return kept - 0.7 * np.clip(kept - 110, 0, 25)


_MODELS = [
    (pension_fund, [rt.TimeSeries([_NORMAL] * 3, steps=30)], rt.ValueAtRisk(level=0.995), 19.7813, 0.018),
    (
        reservoir,
        [rt.TimeSeries([stats.gamma(1.5, scale=0.7)], steps=104)],
        rt.Exceedance(165),
        2.961e-4,
        5.6e-6,
    ),
    (
        two_storeys,
        [stats.lognorm(0.1), stats.lognorm(0.25), rt.TimeSeries([_NORMAL], steps=120)],
        rt.Exceedance(0.8),
        7.762e-4,
        8.2e-6,
    ),
    (
        reinsurance,
        [stats.lognorm(0.12), _NORMAL, *[stats.lognorm(0.9)] * 60],
        rt.ExpectedShortfall(level=0.99),
        113.1475,
        0.043,
    ),
]


def cases() -> list[Case]:
    return [
        Case(
            name_of(loss.__name__, measure), "realistic_held_out", model_of(loss, marginals), measure, *truth
        )
        for loss, marginals, measure, *truth in _MODELS
    ]
