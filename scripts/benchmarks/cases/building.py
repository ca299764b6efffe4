"""Parts for problems whose loss has a known survival function, from which the truth follows."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import integrate, optimize, special

import rareis_torch as rt
from benchmarks.cases.case import Case, Model, name_of
from rareis_torch.measures import Measure

Survival = Callable[[float], float]

_QUADRATURE_RELATIVE_ERROR = 1e-7
_GRID, _STEP = np.linspace(-10, 10, 2001, retstep=True)
_GRID_WEIGHTS = _STEP * np.exp(-(_GRID**2) / 2) / math.sqrt(2 * math.pi)


def solved_case(name: str, group: str, model: Model, measure: Measure, survival: Survival) -> Case:
    """The case whose loss has P(loss > t) = survival(t). For VaR and ES it must be continuous in the tail."""
    if isinstance(measure, rt.Exceedance):
        truth = survival(measure.threshold)
    else:
        truth = optimize.brentq(lambda t: survival(t) - measure.alpha, 1e-9, 1e3, xtol=1e-13)
        if isinstance(measure, rt.ExpectedShortfall):
            truth += integrate.quad(survival, truth, np.inf, epsabs=0, epsrel=1e-9)[0] / measure.alpha
    truth = float(truth)
    return Case(name_of(name, measure), group, model, measure, truth, _QUADRATURE_RELATIVE_ERROR * truth)


def normal_tail(z: Any) -> Any:
    return special.ndtr(-z)


def normal_mean(function: Callable[[np.ndarray], np.ndarray]) -> float:
    """E function(Z) by the trapezoid rule, which converges geometrically for a smooth function."""
    return float(function(_GRID) @ _GRID_WEIGHTS)


def directions(dim: int, count: int, seed: int) -> np.ndarray:
    """Orthonormal columns `(dim, count)` that lie along no axis."""
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((dim, count)))[0]


def equicorrelation(size: int, correlation: float) -> np.ndarray:
    return correlation + (1 - correlation) * np.eye(size)


def noisy_model(
    loss: Callable[[np.ndarray, np.random.Generator], np.ndarray], marginals: Sequence[Any]
) -> Model:
    """A model with randomness of its own: two calls on one input differ."""

    def build() -> rt.BlackBox:
        generator = None

        def call(x: np.ndarray) -> np.ndarray:
            nonlocal generator
            # Seeded by the first inputs, so that each run's seed fixes noise of its own.
            generator = generator or np.random.default_rng(zlib.crc32(x.tobytes()))
            return loss(x, generator)

        return rt.BlackBox(call, rt.Inputs(marginals))

    return build
