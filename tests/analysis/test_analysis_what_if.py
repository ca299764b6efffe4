"""Reweighting follows a change of the inputs, warns when it cannot, and refuses a wider range."""

import numpy as np
import pytest
import torch
from scipy import stats

import rareis_torch as rt
from rareis_torch.analysis.what_if import _unsampled_by_copula
from rareis_torch.inputs.declared_marginals import declared_marginal

ES = rt.ExpectedShortfall(level=0.99)
MARGINALS = {
    "rate": stats.norm(),
    "size": stats.gamma(2),
    "share": stats.uniform(0, 1),
    "count": stats.binom(6, 0.3),
    "fee": 2,
}


def total(inputs, measure=ES, budget=30_000, seed=0):
    problem = rt.Risk(rt.BlackBox(lambda x: x.sum(1), inputs), measure)
    return rt.estimate(problem, rt.Crude(), budget=budget, seed=seed)


@pytest.fixture(scope="module")
def result():
    return total(rt.Inputs(MARGINALS))


def test_no_change_changes_nothing(result):
    same = result.what_if(rt.Inputs(MARGINALS | {"size": torch.distributions.Gamma(2.0, 1.0)}))
    assert (same.value, same.ci, same.warnings) == (result.value, result.ci, [])
    assert same.diagnostics["changed"] == [] and "nothing changed" in str(same)


CORR = 0.3 + 0.7 * np.eye(4)
CHANGES = {
    "narrower": (None, {"share": stats.uniform(0.5, 0.5)}, None),
    "discrete": (None, {"count": stats.binom(5, 0.45)}, None),
    "under a copula": (rt.GaussianCopula(CORR), {"size": stats.gamma(2.3)}, None),
    "discrete under a copula": (rt.GaussianCopula(CORR), {"count": stats.binom(6, 0.36)}, None),
    "under a Student copula": (rt.StudentCopula(CORR, 5), {"rate": stats.norm(0.3)}, None),
    "another copula": (rt.StudentCopula(CORR, 4), {}, rt.GaussianCopula(CORR)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_reweighting_is_unbiased_beside_sampling_the_new_inputs(name):
    before, distributions, after = CHANGES[name]
    losses = rt.Inputs(MARGINALS | distributions, after or before).sample(100_000, seed=99).sum(1)
    truth = np.mean(losses > 10)
    runs = [total(rt.Inputs(MARGINALS, before), rt.Exceedance(10), 3000, seed) for seed in range(24)]
    found = [run.what_if(distributions, copula=after) for run in runs]
    values = np.array([answer.value for answer in found])
    error = np.hypot(values.std(ddof=1) / len(runs) ** 0.5, np.sqrt(truth / len(losses)))
    assert abs(values.mean() - truth) < 3.5 * error
    assert sum(answer.ci[0] <= truth <= answer.ci[1] for answer in found) >= 20
    assert not any(answer.warnings for answer in found)


@pytest.mark.parametrize(
    "distribution", [stats.norm(4), stats.norm(0, 4), stats.t(2)], ids=["moved", "wide", "heavy"]
)
def test_a_large_change_warns(result, distribution):
    with pytest.warns(rt.EstimateWarning) as caught:
        found = result.what_if({"rate": distribution})
    assert "too large for this sample" in found.warnings[0] == str(caught[0].message)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"share": stats.uniform(0, 1.01)}, r"widens the range of 'share' from \[0, 1\] to \[0, 1.01\]"),
        ({"size": stats.norm(2, 0.1)}, "widens the range"),
        ({"count": stats.poisson(1)}, "widens the range of 'count': it allows 7"),
        ({"count": stats.binom(3, 0.3, loc=0.5)}, "widens the range"),
        ({"count": stats.uniform(0, 6)}, "discrete and a continuous"),
        ({"rate": 0.5}, "cannot fix"),
        ({"fee": stats.norm(2)}, "was fixed"),
        ({"rat": stats.norm()}, "no input 'rat'"),
        ({"rate": stats.norm(0, -1)}, "invalid parameters"),
        ({"share": stats.uniform(0.5, 1e-9)}, "Almost none"),
        (rt.Inputs(MARGINALS | {"fee": 3}), "the fixed 'fee'"),
        (rt.Inputs.normal(5), "the run's names"),
        (stats.norm(), "dict by name"),
        (None, "needs new distributions"),
    ],
    ids=range(14),
)
def test_what_cannot_be_reweighted_is_refused(result, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        result.what_if(change)


def test_a_gap_in_the_old_range_is_no_part_of_it():
    gapped = stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=False)()
    with pytest.raises(ValueError, match="widens the range"):
        total(rt.Inputs([gapped]), budget=100).what_if({"x0": stats.uniform(0, 3)})


def empirical(values, probabilities):
    entry = {"distribution": "empirical", "values": values, "probabilities": probabilities}
    return declared_marginal(entry)


def test_an_atom_that_no_call_can_have_hit_is_refused(result):
    with pytest.raises(ValueError, match=r"the value 0.5 with a probability above 0"):
        result.what_if({"share": empirical([0, 0.5, 0.5, 1], [0, 0.35, 0.65, 1])})


def test_a_shared_atom_is_weighed_by_its_mass():
    old, new = empirical([0, 3, 3, 8], [0, 0.5, 0.7, 1]), empirical([0, 3, 3, 4], [0, 0.4, 0.8, 1])
    found = total(rt.Inputs({"size": old}), rt.Exceedance(2.999999)).what_if({"size": new})
    assert found.value == pytest.approx(0.6, abs=0.02)


def test_the_upper_end_allows_for_a_copula_ratio_beyond_the_calls():
    # The rows of highest ratio are not those of highest loss, which alone would add nothing.
    ratio = np.linspace(0.01, 0.99, 99) ** -0.5
    before = np.full(99, 1e-4)
    added = _unsampled_by_copula(np.log(ratio[::-1]), before, before * ratio[::-1])
    assert not added[:-5].any()
    # The ratio is Pareto with index 1/2, so its mean beyond 10 is 20, where that of all the rows is 1.9.
    assert added.sum() == pytest.approx(1e-4 * (20 - 1.9), rel=0.15)
