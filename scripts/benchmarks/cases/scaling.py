"""One curved loss in 10, 100 and 1,000 inputs, for measuring time and memory."""

from __future__ import annotations

from collections.abc import Iterator

from scipy import stats

import rareis_torch as rt
from benchmarks.cases.building import directions, normal_mean, normal_tail, solved_case
from benchmarks.cases.case import Case, Model, model_of


def _parabola(dim: int) -> Model:
    along, across = directions(dim, 2, seed=dim).T
    return model_of(lambda x: x @ along + 0.1 * (x @ across) ** 2, [stats.norm()] * dim)


def _survival(t: float) -> float:
    return normal_mean(lambda z: normal_tail(t - 0.1 * z**2))


def cases() -> Iterator[Case]:
    measure = rt.ExpectedShortfall(level=0.99)
    for dim in (10, 100, 1000):
        yield solved_case(f"parabola{dim}", "scaling", _parabola(dim), measure, _survival)
