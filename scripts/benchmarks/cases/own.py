"""Problems with features that the published sets lack. Their truths owe nothing to any estimator."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special, stats

import rareis_torch as rt
from benchmarks.cases.building import (
    Survival,
    directions,
    equicorrelation,
    noisy_model,
    normal_mean,
    normal_tail,
    solved_case,
)
from benchmarks.cases.case import Case, Model, model_of

_NORMAL = stats.norm()


def _rotated_ridge() -> tuple[Model, Survival]:
    """A wavy parabola in a plane that involves all 30 inputs."""
    plane = directions(30, 2, seed=1)

    def bend(across: np.ndarray) -> np.ndarray:
        return 0.5 * np.sin(2 * across) - 0.2 * across**2

    model = model_of(lambda x: x @ plane[:, 0] + bend(x @ plane[:, 1]), [_NORMAL] * 30)
    return model, lambda t: normal_mean(lambda z: normal_tail(t - bend(z)))


def _idle_inputs() -> tuple[Model, Survival]:
    """Two tasks in parallel and then a third, among 50 exponential inputs."""
    model = model_of(lambda x: np.maximum(x[:, 7], x[:, 23]) + x[:, 41], [stats.expon()] * 50)
    return model, lambda t: 2 * t * math.exp(-t) + math.exp(-2 * t)


def _cliff() -> tuple[Model, Survival]:
    """A loss that jumps by 3 across a plane, with no slope to announce it."""
    model = model_of(lambda x: x[:, 0] + 3 * (x[:, 1:].sum(1) / 2 > 2.5), [_NORMAL] * 5)
    jump = normal_tail(2.5)
    return model, lambda t: jump * normal_tail(t - 3) + (1 - jump) * normal_tail(t)


def _trigger() -> tuple[Model, Survival]:
    """A rarer jump among more inputs, from the body to far beyond the threshold."""
    model = model_of(lambda x: x[:, 0] + 10 * (x[:, 1:5].sum(1) / 2 > 3.4), [_NORMAL] * 12)
    jump = normal_tail(3.4)
    return model, lambda t: jump * normal_tail(t - 10) + (1 - jump) * normal_tail(t)


def _three_regions() -> tuple[Model, Survival]:
    """Three rotated half-spaces. The steepest is hidden behind the others near the origin."""
    normals, distances, slopes = directions(8, 3, seed=2), np.array([3.9, 4.0, 4.1]), np.array([1, 0.5, 3])
    model = model_of(lambda x: (slopes * (x @ normals - distances)).max(1), [_NORMAL] * 8)
    return model, lambda t: -math.expm1(special.log_ndtr(distances + t / slopes).sum())


def _gaussian_copula() -> tuple[Model, Survival]:
    """The highest of six dependent Gumbel loads."""
    rho, load = 0.6, stats.gumbel_r(10, 2)

    def survival(t: float) -> float:
        score = -special.ndtri(load.sf(t))
        return normal_mean(
            lambda z: -np.expm1(6 * special.log_ndtr((score - math.sqrt(rho) * z) / math.sqrt(1 - rho)))
        )

    return model_of(
        lambda x: x.max(1), [load] * 6, lambda: rt.GaussianCopula(equicorrelation(6, rho))
    ), survival


def _student_copula() -> tuple[Model, Survival]:
    """A long-short portfolio of multivariate Student returns, which is itself Student."""
    df, weights, corr = 5, np.array([0.5, 0.4, 0.3, 0.2, -0.4]), equicorrelation(5, 0.4)
    scale = math.sqrt(weights @ corr @ weights)
    model = model_of(lambda x: x @ weights, [stats.t(df)] * 5, lambda: rt.StudentCopula(corr, df))
    return model, lambda t: special.stdtr(df, -t / scale)


def _discrete_inputs() -> tuple[Model, Survival]:
    """Whole-number costs of three counts."""
    laws, costs = [stats.poisson(4), stats.binom(12, 0.1), stats.geom(0.5)], np.array([2, 5, 1])

    def survival(t: float) -> float:
        first, second = np.ogrid[:80, :13]
        rest = t - costs[0] * first - costs[1] * second
        return (laws[0].pmf(first) * laws[1].pmf(second) * laws[2].sf(rest)).sum()

    return model_of(lambda x: x @ costs, laws), survival


def _noisy() -> tuple[Model, Survival]:
    """A linear loss read through an inner simulation's error."""
    model = noisy_model(lambda x, rng: x.sum(1) / 2 + rng.normal(0, 0.5, len(x)), [_NORMAL] * 4)
    return model, lambda t: normal_tail(t / math.hypot(1, 0.5))


def _pure_noise() -> tuple[Model, Survival]:
    """Nothing can be learnt, so crude Monte Carlo is the best there is."""
    return noisy_model(lambda x, rng: rng.standard_normal(len(x)), [_NORMAL] * 3), normal_tail


def cases() -> Iterator[Case]:
    for name, (model, survival), measure in [
        ("rotated_ridge", _rotated_ridge(), rt.Exceedance(4)),
        ("idle_inputs", _idle_inputs(), rt.ExpectedShortfall(level=0.995)),
        ("cliff", _cliff(), rt.ExpectedShortfall(level=0.99)),
        ("trigger", _trigger(), rt.Exceedance(3.5)),
        ("three_regions", _three_regions(), rt.Exceedance(0)),
        ("gaussian_copula", _gaussian_copula(), rt.ValueAtRisk(level=0.999)),
        ("student_copula", _student_copula(), rt.ExpectedShortfall(level=0.975)),
        ("discrete_inputs", _discrete_inputs(), rt.Exceedance(48)),
        ("noisy", _noisy(), rt.ValueAtRisk(level=0.99)),
        ("pure_noise", _pure_noise(), rt.Exceedance(stats.norm.isf(0.01))),
        ("pure_noise", _pure_noise(), rt.ExpectedShortfall(level=0.99)),
    ]:
        yield solved_case(name, "own", model, measure, survival)
