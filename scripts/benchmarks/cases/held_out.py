"""Problems for the final measurement only. Tuning on them would spoil what they show."""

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


def _rotated_bowl() -> tuple[Model, Survival]:
    """The distance from a point, in a rotated three-dimensional subspace of 20 inputs."""
    basis, centre = directions(20, 3, seed=11), np.array([1.0, 0.0, 0.0])
    model = model_of(lambda x: np.linalg.norm(x @ basis - centre, axis=1), [_NORMAL] * 20)
    return model, lambda t: stats.ncx2.sf(t**2, 3, centre @ centre)


def _sparse_product() -> tuple[Model, Survival]:
    """A lognormal exposure times a Weibull severity, among 40 inputs."""
    marginals = [stats.lognorm(0.4)] * 20 + [stats.weibull_min(1.5)] * 20
    model = model_of(lambda x: x[:, 12] * x[:, 29], marginals)
    return model, lambda t: normal_mean(lambda z: np.exp(-((t * np.exp(-0.4 * z)) ** 1.5)))


def _staircase() -> tuple[Model, Survival]:
    """Steps along one rotated direction and a slope along another."""
    plane, steps = directions(6, 2, seed=12), np.arange(-12, 12)
    chances = normal_tail(steps) - normal_tail(steps + 1)
    model = model_of(lambda x: np.floor(x @ plane[:, 0]) + 0.6 * x @ plane[:, 1], [_NORMAL] * 6)
    return model, lambda t: chances @ normal_tail((t - steps) / 0.6)


def _two_of_five() -> tuple[Model, Survival]:
    """The second highest of five loads, which has ten failure regions."""
    load = stats.gamma(3)
    model = model_of(lambda x: np.sort(x, 1)[:, -2], [load] * 5)
    return model, lambda t: stats.binom.sf(1, 5, load.sf(t))


def _joint_overload() -> tuple[Model, Survival]:
    """The lowest of four exponential loads under a Gaussian copula."""
    rho = 0.5

    def survival(t: float) -> float:
        score = -special.ndtri_exp(-t)
        return normal_mean(lambda z: normal_tail((score - math.sqrt(rho) * z) / math.sqrt(1 - rho)) ** 4)

    marginals = [stats.expon()] * 4
    return model_of(
        lambda x: x.min(1), marginals, lambda: rt.GaussianCopula(equicorrelation(4, rho))
    ), survival


def _student_distance() -> tuple[Model, Survival]:
    """The Mahalanobis length of multivariate Student inputs, whose square is F-distributed."""
    df, corr = 7, equicorrelation(3, 0.5)
    whitening = np.linalg.cholesky(np.linalg.inv(corr))
    model = model_of(
        lambda x: np.linalg.norm(x @ whitening, axis=1), [stats.t(df)] * 3, lambda: rt.StudentCopula(corr, df)
    )
    return model, lambda t: special.fdtrc(3, df, t**2 / 3)


def _outages() -> tuple[Model, Survival]:
    """Eight units that each fail or not, and a normal demand."""
    failed = np.arange(9)
    chances = stats.binom.pmf(failed, 8, 0.05)
    model = model_of(lambda x: 2 * x[:, :8].sum(1) + x[:, 8], [stats.bernoulli(0.05)] * 8 + [_NORMAL])
    return model, lambda t: chances @ normal_tail(t - 2 * failed)


def _growing_noise() -> tuple[Model, Survival]:
    """Noise in proportion to the signal."""
    model = noisy_model(lambda x, rng: x.prod(1) * rng.lognormal(0, 0.2, len(x)), [stats.lognorm(0.3)] * 3)
    return model, lambda t: normal_tail(math.log(t) / math.sqrt(3 * 0.3**2 + 0.2**2))


def _exponential_noise() -> tuple[Model, Survival]:
    return noisy_model(lambda x, rng: rng.exponential(size=len(x)), [stats.uniform()] * 8), stats.expon.sf


def cases() -> Iterator[Case]:
    for name, (model, survival), measure in [
        ("rotated_bowl", _rotated_bowl(), rt.Exceedance(5.2)),
        ("sparse_product", _sparse_product(), rt.ValueAtRisk(level=0.999)),
        ("staircase", _staircase(), rt.Exceedance(3.8)),
        ("two_of_five", _two_of_five(), rt.Exceedance(9.5)),
        ("joint_overload", _joint_overload(), rt.ExpectedShortfall(level=0.995)),
        ("student_distance", _student_distance(), rt.ValueAtRisk(level=0.995)),
        ("outages", _outages(), rt.ExpectedShortfall(level=0.99)),
        ("growing_noise", _growing_noise(), rt.ExpectedShortfall(level=0.99)),
        ("exponential_noise", _exponential_noise(), rt.ValueAtRisk(level=0.99)),
    ]:
        yield solved_case(name, "held_out", model, measure, survival)
