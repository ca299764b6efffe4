"""Bias and coverage over many seeds. The long runs are in the benchmark."""

import numpy as np
import pytest
from benchmarks.cases import CASES
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import rareis_torch as rt
from rareis_torch.likelihood_ratio.diagnostics import effective_sample_size
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses

EDGE = stats.norm.isf(0.01)


def assert_honest(results, truth):
    """Unbiased, and covered as often as 95% intervals are in all but 1 of 1,000 such tests."""
    values = np.array([result.value for result in results])
    assert abs(values.mean() - truth) < 3.5 * stats.sem(values) + 0.2 * values.std()
    covered = sum(result.ci[0] <= truth <= result.ci[1] for result in results)
    assert covered >= stats.binom(len(results), 0.95).ppf(0.001)
    assert np.median([result.stderr for result in results]) < 2 * values.std()


def runs(model, measure, estimator, budget, n_seeds, **settings):
    problem = rt.Risk(model, measure)
    return [rt.estimate(problem, estimator, budget=budget, seed=seed, **settings) for seed in range(n_seeds)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "budget", "n_seeds"),
    [pytest.param(rt.Crude(), 5000, 300, marks=pytest.mark.long), (rt.DRM(effort=0.25), 400, 40)],
    ids=repr,
)
def test_sum_of_squares(estimator, budget, n_seeds):
    model = rt.BlackBox(lambda x: (x**2).sum(1), rt.Inputs.normal(4))
    measures = {
        "var": rt.ValueAtRisk(level=0.99),
        "es": rt.ExpectedShortfall(level=0.99),
        "p": rt.Exceedance(13),
    }
    results = runs(model, measures, estimator, budget, n_seeds)
    for name, truth in {"var": 13.276704, "es": 15.538541, "p": stats.chi2(4).sf(13)}.items():
        assert_honest([result[name] for result in results], truth)


@pytest.mark.slow
@pytest.mark.long
def test_a_surrogate_of_the_wrong_form_costs_precision_only():
    model = rt.BlackBox(lambda x: x[:, 0] + 0.3 * np.sin(3 * x[:, 1]), rt.Inputs.normal(2))
    truth = stats.norm.expect(lambda z: stats.norm.sf(3.5 - 0.3 * np.sin(3 * z)))
    assert_honest(runs(model, rt.Exceedance(3.5), rt.DRM("linear", effort=0.25), 600, 40), truth)


@pytest.mark.slow
@pytest.mark.long
def test_runs_stopped_by_rtol():
    model = rt.BlackBox(lambda x: x[:, 0], rt.Inputs.normal(1))
    assert_honest(runs(model, rt.Exceedance(EDGE), rt.Crude(), 10**6, 200, rtol=0.15), 0.01)


@pytest.mark.slow
@pytest.mark.long
def test_a_noisy_model_is_estimated_as_the_random_loss_that_it_is():
    rng = np.random.default_rng(0)
    model = rt.BlackBox(lambda x: 0.8 * x[:, 0] + rng.normal(0, 0.6, len(x)), rt.Inputs.normal(1))
    assert_honest(
        runs(model, rt.ExpectedShortfall(level=0.99), rt.DRM("polynomial", effort=0.25), 1500, 40), 2.665214
    )


class Reversed(LinearRegression):
    def predict(self, x):
        return -super().predict(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "surrogate", [DummyRegressor(), Reversed(), "polynomial"], ids=["constant", "reversed", "noise"]
)
@pytest.mark.long
def test_never_much_worse_than_crude_monte_carlo(surrogate):
    rng = np.random.default_rng(0)
    fn = (
        (lambda x: rng.standard_normal(len(x)))
        if surrogate == "polynomial"
        else (lambda x: x.sum(1) / 5**0.5)
    )
    results = runs(rt.BlackBox(fn, rt.Inputs.normal(5)), rt.Exceedance(EDGE), rt.DRM(surrogate), 4000, 100)
    assert_honest(results, 0.01)
    assert np.var([result.value for result in results]) < 3 * 0.01 * 0.99 / 4000


def test_a_region_that_no_surrogate_foresaw_is_reported():
    def model(x):
        calls.append(len(x))
        # The second region appears only once the learning is over.
        return x[:, 0] + 20 * (len(calls) > 4) * (x[:, 1] > 1.5)

    calls = []
    result = rt.estimate(
        rt.Risk(rt.BlackBox(model, rt.Inputs.normal(3)), rt.Exceedance(3)), budget=2000, seed=0
    )
    assert any("no surrogate foresaw" in text for text in result.warnings)
    assert result.ci[0] < 1 - stats.norm.cdf(3) * stats.norm.cdf(1.5) < result.ci[1]


TRIGGER = rt.BlackBox(lambda x: x[:, 0] + 10 * (x[:, 1:5].sum(1) / 2 > 3.4), rt.Inputs.normal(12))
TRIGGERED = 1 - stats.norm.cdf(3.5) * stats.norm.cdf(3.4)


@pytest.mark.long
def test_a_jump_far_into_the_tail_is_learnt_from_the_few_calls_that_met_it():
    # The jump holds 59% of the probability.
    results = runs(TRIGGER, rt.Exceedance(3.5), rt.DRM(), 1000, 3)
    assert np.median([abs(result.value / TRIGGERED - 1) for result in results]) < 0.2
    assert sum(result.ci[0] < TRIGGERED < result.ci[1] for result in results) >= 2


@pytest.mark.slow
def test_a_jump_that_was_met_but_not_learnt_widens_the_interval_and_warns():
    measures = {"p": rt.Exceedance(3.5), "var": rt.ValueAtRisk(alpha=TRIGGERED)}
    for found in runs(TRIGGER, measures, rt.DRM("linear"), 600, 3):
        for result, truth in zip(found.values(), (TRIGGERED, 3.5), strict=True):
            assert result.ci[0] < truth < result.ci[1]
            assert any("could not learn" in text for text in result.warnings)


@pytest.mark.slow
def test_the_calls_for_a_probability_also_describe_its_tail():
    model = rt.BlackBox(lambda x: x.sum(1) / 3, rt.Inputs.normal(9))
    losses = WeightedLosses.of(runs(model, rt.Exceedance(3.2), rt.DRM(), 1000, 1)[0].sample)
    assert effective_sample_size(losses.weight[losses.loss > 3.2]) > 60


@pytest.mark.slow
def test_equivalent_crude_calls_of_a_crude_run_are_its_own():
    model = rt.BlackBox(lambda x: x[:, 0], rt.Inputs.normal(1))
    measures = {
        "var": rt.ValueAtRisk(level=0.99),
        "es": rt.ExpectedShortfall(level=0.99),
        "p": rt.Exceedance(2),
    }
    results = runs(model, measures, rt.Crude(), 20_000, 30)
    for name in measures:
        calls = [result[name].diagnostics["equivalent_crude_calls"] for result in results]
        assert np.median(calls) == pytest.approx(20_000, rel=0.2)


@pytest.mark.long
def test_intervals_allow_for_scenarios_that_a_general_surrogate_underestimates():
    """With its months shuffled, no surrogate learns that a rise before a crash is costly."""
    case = CASES["annuity_guarantee:es99+shuffled"]
    results = runs(case.model(), case.measure, rt.DRM(), 2000, 12)
    excess = [(case.truth - result.value) / (result.ci[1] - result.value) for result in results]
    assert sum(own > 1 for own in excess) <= 2 and max(excess) < 2
