"""The transport plans are those of a general solver of linear programmes."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import rareis_torch as rt
from rareis_torch.sample import Batch, Sample
from rareis_torch.transport.calls import CalledPoints
from rareis_torch.transport.plans import EventPlan, ShortfallPlan
from rareis_torch.transport.worst import worst_on_calls

from support.helpers import SEEDED

SEEDS, BUDGETS = st.integers(0, 10**6), st.floats(1e-4, 1.0)


def by_solver(gain, cost, weight, budget, total=None):
    """The most that the masses `(n, k)` can gain, if each point has its `weight` to give."""
    n, k = gain.shape
    equal = {} if total is None else {"A_eq": np.ones((1, n * k)), "b_eq": [total]}
    rows = np.vstack([np.kron(np.eye(n), np.ones(k)), cost.ravel()])
    return -optimize.linprog(-gain.ravel(), rows, np.append(weight, budget), **equal).fun


@SEEDED
@given(SEEDS, BUDGETS)
def test_an_event_plan_is_optimal(seed, budget):
    rng = np.random.default_rng(seed)
    cost, weight = rng.normal(1, 1, 30).clip(0), rng.dirichlet(np.ones(30))
    plan = EventPlan.within_budget(cost, weight, budget)
    assert plan.mass.sum() == pytest.approx(by_solver(np.ones((30, 1)), cost, weight, budget))
    assert plan.spent(cost) <= budget * (1 + 1e-12)
    inverse = EventPlan.of_probability(cost, weight, plan.mass.sum())
    assert inverse.spent(cost) == pytest.approx(plan.spent(cost), rel=1e-5)


@SEEDED
@given(SEEDS, BUDGETS, st.sampled_from([1e-100, 1, 1e100]))
def test_a_shortfall_plan_is_optimal_in_any_units(seed, budget, unit):
    rng = np.random.default_rng(seed)
    cost, weight = rng.random((30, 5)) * np.arange(5), rng.dirichlet(np.ones(30))
    loss = rng.standard_normal((30, 1)) + cost**0.5 * rng.normal(1, 1, cost.shape)
    plan = ShortfallPlan.within_budget(unit * loss, cost, weight, 0.2, budget)
    assert plan.value / unit == pytest.approx(by_solver(loss, cost, weight, budget, 0.2) / 0.2, rel=1e-5)
    assert (plan.mass * cost).sum() <= budget * (1 + 1e-9)
    assert (plan.mass.sum(1) <= weight * (1 + 1e-9)).all()


def four_points_and_a_target():
    """Equal weights at 0, 1, 2 and 3, and a call without a weight at 5. The loss is the point itself."""
    z = torch.tensor([[5.0], [0], [1], [2], [3]])
    weighted = Batch(z[1:], torch.full((4,), 0.25).log().double(), torch.arange(4), 1, loss=z[1:, 0].double())
    return CalledPoints(Sample((Batch(z[:1], loss=z[0].double()), weighted)))


@pytest.mark.parametrize(
    ("measure", "radius", "cap", "value"),
    [
        (rt.Exceedance(4), 0.25, np.inf, 0.125),
        (rt.Exceedance(4), 9, 2.5, 0.25),
        (rt.Exceedance(3), 0.25, np.inf, 0.125),
        (rt.Exceedance(3, inclusive=True), 0.25, np.inf, 0.5),
        (rt.ValueAtRisk(alpha=0.2), 0.39, np.inf, 3),
        (rt.ValueAtRisk(alpha=0.2), 0.41, np.inf, 5),
        (rt.ExpectedShortfall(alpha=0.25), 0.25, 3, 4),
        (rt.ExpectedShortfall(alpha=0.25), 0.25, 1.5, 3),
    ],
)
def test_small_cases_by_hand(measure, radius, cap, value):
    (worst,) = worst_on_calls(four_points_and_a_target(), measure, [radius], 1, cap)
    assert worst.value == pytest.approx(value)
    assert worst.plan.distance(1) <= radius * (1 + 1e-6)
