"""Convex problems with true answers: closed forms and quadrature, or long simulations with their errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

import rareis_torch as rt
from rareis_torch.models.convex_examples import asian_put, bridge, option_portfolio, robust_bridge, wedge
from rareis_torch.problems import ConvexProblem


@dataclass(frozen=True)
class ConvexCase:
    """`doubt` is the truth's own relative error: at least that of the nine digits that it is given to."""

    problem: Callable[[], ConvexProblem]
    log_truth: float
    doubt: float = 1e-8

    def error(self, result: rt.Estimate) -> float:
        """Relative to the truth."""
        if result.log_value is None:
            return result.value / math.exp(self.log_truth) - 1
        return math.expm1(result.log_value - self.log_truth)

    def is_held(self, result: rt.Estimate) -> bool:
        if result.log_ci is None:
            return result.ci[0] <= math.exp(self.log_truth) <= result.ci[1]
        return result.log_ci[0] - self.doubt <= self.log_truth <= result.log_ci[1] + self.doubt


def _case(problem: Callable[[], ConvexProblem], truth: float, stderr: float = 0.0) -> ConvexCase:
    return ConvexCase(problem, math.log(truth), max(stderr / truth, 1e-8))


def above(rows: object, bounds: object) -> rt.Polyhedron:
    return rt.Polyhedron(-np.asarray(rows, dtype=float), -np.asarray(bounds, dtype=float))


def standard(event: object, d: int) -> rt.Probability:
    return rt.Probability(event, rt.Inputs.normal(d))


def ball(d: int) -> rt.Probability:
    return standard(rt.Ball(6 * np.eye(d)[0], 2), d)


def orthant(d: int, bound: float) -> rt.Probability:
    return rt.Probability(above(np.eye(d), bound), rt.Inputs.normal(cov=(1 + np.eye(d)) / 2))


def half_space(r: float) -> rt.Probability:
    return standard(above([1, 0], r), 2)


def robust_half_space(r: float, radius: float, order: int) -> rt.WorstCase:
    return rt.WorstCase(above([1, 0], r), rt.Inputs.normal(2), radius=radius, order=order)


PROBABILITIES = {
    **{
        f"half_space_{r}": ConvexCase(partial(half_space, r), special.log_ndtr(-r), 0)
        for r in (0.1, 3, 10, 37, 40)
    },
    **{
        f"ball_{d}": _case(partial(ball, d), p)
        for d, p in {2: 1.74022483e-5, 10: 6.94140547e-8, 50: 1.85798595e-26}.items()
    },
    "orthant_3": _case(partial(orthant, 3, 3), 1.51341452e-5),
    "orthant_10": _case(partial(orthant, 10, 3), 1.36130037e-7),
    "pyramid": _case(
        lambda: standard(above([[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1]], 3), 3), 1.05929113e-4
    ),
    "zero_multiplier": ConvexCase(
        lambda: standard(above(np.eye(2), [4, 0]), 2), special.log_ndtr(-4) - math.log(2), 0
    ),
    "union": _case(lambda: standard(above([1, 0], 4) | above([0.9, 0.19**0.5], 4), 2), 5.27982265e-5),
    "bridge_0.3": _case(partial(bridge, deadline=0.3), 1.01951274e-3, 4.2e-11),
    "bridge_0.2": _case(partial(bridge, deadline=0.2), 1.1899781e-4, 1.5e-11),
    "bridge_0.1": _case(partial(bridge, deadline=0.1), 1.48453926e-6, 5.9e-13),
    "asian_put_70": _case(partial(asian_put, strike=70), 8.16199103e-5, 2.5e-11),
    "asian_put_65": _case(partial(asian_put, strike=65), 1.57809947e-5, 3.3e-12),
    "asian_put_60": _case(partial(asian_put, strike=60), 2.27686007e-6, 8.0e-13),
    "asian_put_55": _case(partial(asian_put, strike=55), 2.26323872e-7, 8.9e-14),
}

WORST_CASES = {
    **{
        f"wedge_{r}": _case(partial(wedge, rarity=r), p)
        for r, p in {2: 2.40384597e-3, 3: 2.40149271e-4, 4: 2.30679799e-5, 5: 3.08230652e-6}.items()
    },
    **{
        f"option_portfolio_{r}": _case(partial(option_portfolio, rarity=r), p)
        for r, p in {2: 1.05343668e-4, 3: 1.34600294e-5, 4: 4.39308723e-6}.items()
    },
    **{
        f"half_space_{r}_radius_{radius}_order_{order}": _case(
            partial(robust_half_space, r, radius, order), p
        )
        for (r, radius, order), p in {
            (3, 0.01, 1): 1.78735084e-2,
            (5, 0.01, 1): 4.77639246e-3,
            (10, 0.01, 1): 1.48288802e-3,
            (37, 0.01, 1): 3.00181314e-4,
            (3, 0.01, 2): 3.70231415e-3,
            (5, 0.01, 2): 9.1527015e-5,
            (10, 0.01, 2): 3.54892056e-6,
            (37, 0.01, 2): 1.00011411e-7,
            (3, 1, 2): 0.284044067,
            (3, 1.55, 2): 0.476931093,
            (3, 2.5, 2): 0.81110441,
            (3, 3.2, 2): 1.0,
        }.items()
    },
    "robust_bridge_0.1": _case(partial(robust_bridge, deadline=0.1), 8.43224296e-4, 1.5e-9),
    "robust_bridge_0.01": _case(partial(robust_bridge, deadline=0.01), 2.45137943e-4, 8.2e-11),
    "robust_bridge_0.001": _case(partial(robust_bridge, deadline=0.001), 1.39293651e-4, 1.9e-11),
}

CASES = PROBABILITIES | WORST_CASES
ORTHANT_1000 = _case(partial(orthant, 1000, 0), 1 / 1001)
