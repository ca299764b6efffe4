"""Where the tail is very heavy, very far or made of atoms, the interval holds or the run says why not."""

import math

import numpy as np
import pytest
from scipy import stats

import rareis_torch as rt
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses

ES = rt.ExpectedShortfall(level=0.99)


def run(distribution, measure, seed, budget=500, fn=lambda x: x[:, 0], estimator=None, **options):
    problem = rt.Risk(rt.BlackBox(fn, rt.Inputs([distribution])), measure, **options)
    return rt.estimate(problem, estimator, budget=budget, seed=seed)


def holds(ci, truth):
    return ci[0] <= truth <= ci[1]


@pytest.mark.slow
def test_the_shortfall_of_a_tail_without_variance_is_held():
    results = [run(stats.pareto(1.2), ES, seed) for seed in range(9)]
    assert sum(holds(result.ci, 278.495) for result in results) >= 8
    assert np.median([result.ci[1] - result.ci[0] for result in results]) < 0.1 * 278.495


@pytest.mark.slow
def test_an_infinite_shortfall_is_not_below_its_quantile():
    for seed in range(3):
        result = run(stats.pareto(0.5), ES, seed)
        assert result.ci[0] >= 1e4 and result.ci[1] == math.inf


@pytest.mark.slow
@pytest.mark.parametrize(("count", "threshold"), [(stats.poisson(5), 40), (stats.binom(200, 0.02), 50)])
def test_a_count_is_followed_far_into_its_tail(count, threshold):
    result = run(count, rt.Exceedance(threshold), seed=1, budget=2000)
    assert abs(result.value - count.sf(threshold)) < 4 * result.stderr < 0.1 * result.value


def test_a_lone_light_point_gives_no_upper_bound():
    log_weight = np.log(np.r_[1e-60, np.full(40, 1e-20), np.full(39, 1 / 39)])
    losses = WeightedLosses(np.linspace(80, 1, 80), log_weight, np.arange(80) % 16, 16)
    reading = rt.Exceedance(79.5).read(losses)
    assert reading.value == pytest.approx(1e-60) and 1e-20 < reading.ci[1] < 1e-17


@pytest.mark.slow
def test_failures_among_the_largest_losses_leave_a_useful_interval():
    def fn(x):
        total = x.sum(1) / math.sqrt(40)
        return np.where(total > 4.25, np.nan, total)

    problem = rt.Risk(rt.BlackBox(fn, rt.Inputs.normal(40), on_failure="worst"), rt.Exceedance(3.2))
    results = [rt.estimate(problem, budget=1000, seed=seed) for seed in range(20)]
    assert all(result.ci[1] < 1.1 * 6.87138e-4 for result in results)
    assert sum(holds(result.ci, 6.87138e-4) for result in results) >= 18
    # A run need not meet a failure so far beyond its threshold.
    failures = [result.diagnostics["failures"] for result in results if result.sample.failed.any()]
    n_held = sum(holds(own["probability"]["ci"], 1.06885e-5) for own in failures)
    assert len(failures) >= 12 and n_held >= 0.8 * len(failures)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [None, rt.PivotDRM()], ids=repr)
def test_calls_on_the_threshold_are_warned_of_or_counted(estimator, tmp_path):
    options = {"fn": lambda x: 8 - x[:, 0], "output": "limit_state", "estimator": estimator}
    strict, inclusive = (
        run(stats.poisson(2), rt.Exceedance(0, inclusive=i), 0, **options) for i in (False, True)
    )
    assert abs(strict.value - 2.37447e-4) < 4 * strict.stderr and "inclusive=True" in strict.warnings[0]
    assert abs(inclusive.value - 1.09672e-3) < 4 * inclusive.stderr and not inclusive.warnings
    inclusive.save(tmp_path / "run.json")
    loaded = rt.load(tmp_path / "run.json")
    assert loaded.setup.measure.inclusive and "0 or less" in loaded.report(tmp_path / "r.html").read_text(
        "utf-8"
    )


@pytest.mark.slow
def test_a_level_on_a_step_is_warned_of_and_one_beside_it_is_not():
    for seed in range(4):
        result = run(stats.bernoulli(0.01), rt.ValueAtRisk(level=0.99), seed, fn=lambda x: 100 * x[:, 0])
        assert result.ci == (0, 100) and "lies on a step" in result.warnings[0]
    result = run(stats.bernoulli(0.01), rt.ValueAtRisk(level=0.995), 0, fn=lambda x: 100 * x[:, 0])
    assert result.ci == (100, 100) and not result.warnings


def test_the_gain_over_crude_is_a_capped_ratio_of_standard_errors():
    assert "over 100 times smaller than crude" in str(run(stats.norm(), ES, 0))
    assert "crude Monte" not in str(run(stats.norm(), ES, 0, estimator=rt.Crude()))


def test_an_atom_that_rounding_puts_beside_the_threshold_is_warned_of():
    result = run(stats.poisson(0.3), rt.Exceedance(0.3), 0, fn=lambda x: 0.1 * x[:, 0])
    assert "only by rounding" in result.warnings[0]


def test_one_heavy_point_that_fills_much_of_the_tail_widens_the_interval():
    # An even sample of the normal's top 5%, and one call that stands for far more than it should.
    loss = np.append(stats.norm.isf(np.linspace(0.05, 0, 800, endpoint=False) - 0.05 / 1600), 3.1)
    weight, order = np.append(np.full(800, 0.05 / 800), 0.005), np.argsort(-loss)
    reading = rt.ExpectedShortfall(level=0.99).read(
        WeightedLosses(loss[order], np.log(weight[order]), order % 16, 16)
    )
    assert reading.value > 2.9 and holds(reading.ci, 2.665214)
