"""Eighteen failure probabilities, P(loss > 0).

The RP problems are those of the TNO black-box reliability challenge, with the formulas of otbenchmark 0.2.1.
The true values were recomputed by closed form or quadrature, and some differ from the published ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import rareis_torch as rt
from benchmarks.cases.case import Case, model_of

_NORMAL = stats.norm()
_ROOT_2 = math.sqrt(2)
_SMOOTH = {"RP8", "RP14", "RP22", "RP31", "RP53", "RP75"}


def _lognormal(mean: float, deviation: float) -> Any:
    log_variance = math.log1p((deviation / mean) ** 2)
    return stats.lognorm(math.sqrt(log_variance), scale=mean * math.exp(-log_variance / 2))


def _gumbel(mean: float, deviation: float) -> Any:
    scale = deviation * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _rp8(x: np.ndarray) -> np.ndarray:
    return 5 * (x[:, 4] + x[:, 5]) - x[:, 0] - 2 * (x[:, 1] + x[:, 2]) - x[:, 3]


def _rp14(x: np.ndarray) -> np.ndarray:
    strength, diameter, force, span, torque = x.T
    moment = np.sqrt((force * span / 4) ** 2 + torque**2)
    return 32 * moment / (math.pi * diameter**3) - strength


def _rp22(x: np.ndarray) -> np.ndarray:
    return x.sum(1) / _ROOT_2 - 0.1 * (x[:, 0] - x[:, 1]) ** 2 - 2.5


def _rp25(x: np.ndarray) -> np.ndarray:
    return -np.maximum(x[:, 0] ** 2 - 8 * x[:, 1] + 16, x[:, 1] - 16 * x[:, 0] + 32)


def _rp31(x: np.ndarray) -> np.ndarray:
    return x[:, 1] - (4 * x[:, 0]) ** 4 - 2


def _rp33(x: np.ndarray) -> np.ndarray:
    return np.maximum(x.sum(1) - 3 * math.sqrt(3), x[:, 2] - 3)


def _rp53(x: np.ndarray) -> np.ndarray:
    return (x[:, 0] ** 2 + 4) * (x[:, 1] - 1) / 20 - np.sin(2.5 * x[:, 0]) - 2


def _rp55(x: np.ndarray) -> np.ndarray:
    gap = np.abs(x[:, 0] - x[:, 1])
    return np.maximum(gap / _ROOT_2 - 0.6 * gap**4 - 0.2, gap + 2.2 - 5 / _ROOT_2)


def _rp60(x: np.ndarray) -> np.ndarray:
    load, weaker = x[:, 4], x[:, 1:3].min(1)
    frame = np.minimum(load / 2 - x[:, 1:4].min(1), load - np.maximum(weaker, x[:, 3]))
    return np.maximum(load - x[:, 0], frame)


def _rp63(x: np.ndarray) -> np.ndarray:
    return 4.5 + x[:, 0] - 0.1 * np.square(x[:, 1:]).sum(1)


def _rp75(x: np.ndarray) -> np.ndarray:
    return x.prod(1) - 3


def _rp77(x: np.ndarray) -> np.ndarray:
    return x[:, 1] + np.where(x[:, 2] <= 5, x[:, 2] - x[:, 0], -x[:, 2])


def _rp91(x: np.ndarray) -> np.ndarray:
    x1, x2, x3, x4, x5 = x.T
    linear = 0.847 + 0.96 * x2 + 0.986 * x3 - 0.216 * x4
    squares = 0.077 * x2**2 + 0.11 * x3**2 + 7 / 378 * x4**2
    products = x2 * x3 + 0.106 * x2 * x4 + 0.11 * x3 * x4
    stress = np.maximum(np.sqrt(x3**2 + x4**2 - x3 * x4 + 3 * x5**2), np.abs(x4))
    return np.maximum(products - linear - squares, 1 - 84_000 * x1 / stress)


def _rp107(x: np.ndarray) -> np.ndarray:
    return x.sum(1) - 5 * math.sqrt(10)


def _rp111(x: np.ndarray) -> np.ndarray:
    return np.abs(x.prod(1)) - 12.5


def _four_branch(x: np.ndarray) -> np.ndarray:
    along, across = np.abs(x.sum(1)), np.abs(x[:, 0] - x[:, 1])
    return np.maximum(along / _ROOT_2 - 0.1 * across**2 - 3, across - 7 / _ROOT_2)


def _linear100(x: np.ndarray) -> np.ndarray:
    return x.sum(1) / 10 - 5


def _quadratic100(x: np.ndarray) -> np.ndarray:
    return x.sum(1) / 10 - 1.25 * (x[:, 0] - x[:, 1]) ** 2 - 4


def cases() -> Iterator[Case]:
    norm = stats.norm
    rp8 = [_lognormal(120, 12)] * 4 + [_lognormal(50, 10), _lognormal(40, 8)]
    rp14 = [stats.uniform(70, 10), norm(39, 0.1), _gumbel(1500, 350), norm(400, 0.1), norm(250_000, 35_000)]
    rp60 = [*(_lognormal(mean, mean / 10) for mean in (2200, 2100, 2300, 2000)), _lognormal(1200, 480)]
    rp91 = [norm(0.07433, 0.005), norm(0.1, 0.01), norm(13, 60), norm(4751, 48), norm(-684, 11)]
    for name, loss, marginals, truth, relative_error in [
        ("RP8", _rp8, rp8, 7.897937e-4, 1e-5),
        ("RP14", _rp14, rp14, 7.7285e-4, 2e-5),
        ("RP22", _rp22, [_NORMAL] * 2, 4.207306e-3, 1e-5),
        ("RP25", _rp25, [_NORMAL] * 2, 4.148566e-5, 4e-5),
        ("RP31", _rp31, [_NORMAL] * 2, 3.226681e-3, 2e-5),
        ("RP33", _rp33, [_NORMAL] * 3, 2.575598e-3, 1e-8),
        ("RP53", _rp53, [norm(1.5, 1), norm(2.5, 1)], 3.132028e-2, 2e-5),
        ("RP55", _rp55, [stats.uniform(-1, 2)] * 2, 0.5600144, 1e-8),
        ("RP60", _rp60, rp60, 4.48397e-2, 1e-8),
        ("RP63", _rp63, [_NORMAL] * 100, 3.769436e-4, 1e-8),
        ("RP75", _rp75, [_NORMAL] * 2, 9.819299e-3, 2e-6),
        ("RP77", _rp77, [norm(10, 0.5), _NORMAL, norm(4, 1)], 2.690844e-7, 1e-8),
        ("RP91", _rp91, rp91, 7.002535e-4, 1e-6),
        ("RP107", _rp107, [_NORMAL] * 10, 2.866516e-7, 1e-8),
        ("RP111", _rp111, [_NORMAL] * 2, 8.035072e-7, 2e-6),
        ("four_branch", _four_branch, [_NORMAL] * 2, 2.222795e-3, 4e-6),
        ("linear100", _linear100, [_NORMAL] * 100, 2.866516e-7, 1e-8),
        ("quadratic100", _quadratic100, [_NORMAL] * 100, 6.620614e-6, 1e-8),
    ]:
        # The values are rounded to seven digits, which can exceed the quadrature's error.
        rounding = 0.5 * 10 ** (math.floor(math.log10(truth)) - 6)
        error = max(truth * relative_error, rounding)
        model = model_of(loss, marginals)
        yield Case(name, "reliability", model, rt.Exceedance(0), truth, error, smooth=name in _SMOOTH)
