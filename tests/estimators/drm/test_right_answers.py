"""Small problems with known answers, through `rt.estimate` with its defaults."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import rareis_torch as rt
from rareis_torch.estimators.drm.review import Outcome, allow_for_luck, overlooked_share
from rareis_torch.measures import Reading

Z = rt.Inputs.normal(1)
ESTIMATORS = [pytest.param(None, 1000, id="default"), pytest.param(rt.Crude(), 200_000, id="crude")]


def first(x):
    return x[:, 0]


def run(fn, measure, inputs=Z, estimator=None, budget=1000, **risk):
    return rt.estimate(rt.Risk(rt.BlackBox(fn, inputs), measure, **risk), estimator, budget=budget, seed=0)


def assert_right(result, truth, within):
    """Near the truth by the result's own error, which must itself be small. Truths have six digits."""
    assert abs(result.value - truth) <= 4 * result.stderr + 5e-6 * abs(truth)
    assert result.stderr <= within * abs(truth)
    assert result.warnings == []


def tail_measures(level):
    return {"var": rt.ValueAtRisk(level=level), "es": rt.ExpectedShortfall(level=level)}


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "budget"), ESTIMATORS)
def test_normal_loss(estimator, budget):
    results = run(lambda x: 1 + x[:, 0], tail_measures(0.99), Z, estimator, budget)
    within = 5e-3 if estimator else 5e-4
    assert_right(results["var"], 3.32635, within)
    assert_right(results["es"], 3.66521, within)
    assert results["var"].sample is results["es"].sample


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "budget"), ESTIMATORS)
@pytest.mark.parametrize(
    ("fn", "inputs"),
    [
        (lambda x: 100 * x[:, 0], rt.Inputs([stats.bernoulli(0.01)])),
        (lambda x: 100.0 * (x[:, 0] > stats.norm.isf(0.01)), Z),
    ],
    ids=["discrete input", "jump"],
)
def test_rare_fixed_loss(fn, inputs, estimator, budget):
    results = run(fn, tail_measures(0.95), inputs, estimator, budget)
    assert results["var"].value == 0
    assert results["var"].ci == (0, 0)
    assert_right(results["es"], 20, 0.03)


@pytest.mark.parametrize(("estimator", "budget"), ESTIMATORS)
def test_constant_loss(estimator, budget):
    measures = tail_measures(0.99) | {"above 7": rt.Exceedance(7), "above 6": rt.Exceedance(6)}
    results = run(lambda x: np.full(len(x), 7.0), measures, Z, estimator, budget)
    assert {name: result.value for name, result in results.items()} == {
        "var": 7,
        "es": 7,
        "above 7": 0,
        "above 6": 1,
    }
    assert results["es"].ci == results["var"].ci == (7, 7)


@pytest.mark.slow
def test_fixed_input():
    result = run(lambda x: x.sum(1), rt.Exceedance(6), rt.Inputs({"z": stats.norm(), "c": 2}))
    assert_right(result, 3.16712e-5, 1e-3)
    assert result.reliability_index == pytest.approx(4, abs=1e-3)


@pytest.mark.slow
def test_both_regions_are_found():
    assert_right(run(lambda x: np.abs(x[:, 0]), rt.Exceedance(4)), 6.33425e-5, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "budget"), ESTIMATORS)
@pytest.mark.parametrize(("threshold", "truth"), [(-50, 1), (-2, 0.977250), (0, 0.5)])
def test_common_events(threshold, truth, estimator, budget):
    result = run(first, rt.Exceedance(threshold), Z, estimator, budget)
    assert_right(result, truth, 5e-3)
    assert 0 <= result.ci[0] <= result.value <= result.ci[1] <= 1


@pytest.mark.slow
@pytest.mark.parametrize("score", [9, 20])
@pytest.mark.parametrize(
    "distribution",
    [stats.norm(), pytest.param(stats.expon(), marks=pytest.mark.long)],
    ids=["normal", "exponential"],
)
def test_far_tail(distribution, score, counted):
    model, truth = counted(first), stats.norm.sf(score)
    result = run(model, rt.Exceedance(distribution.isf(truth)), rt.Inputs([distribution]))
    assert_right(result, truth, 5e-3)
    assert result.log_ci[0] < result.log_value == pytest.approx(math.log(result.value))
    assert np.isfinite(model.rows).all()


@pytest.mark.slow
def test_impossible_event(counted):
    model = counted(lambda x: np.tanh(x[:, 0]))
    result = run(model, rt.Exceedance(2))
    assert result.value == 0 == result.ci[0] < result.ci[1]
    assert result.log_value == -math.inf
    assert model.calls == result.n_calls <= 1000
    assert ["No exceedance was seen" in text for text in result.warnings] == [True]


def test_low_level_runs_and_warns():
    with pytest.warns(rt.EstimateWarning, match="level=0.99"):
        result = run(first, rt.ValueAtRisk(level=0.01))
    assert result.value == pytest.approx(-2.32635, abs=0.01)
    assert "level=0.99" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("output", ["profit", "limit_state"])
def test_output_whose_low_values_are_bad(output):
    measures = {"fails": rt.Exceedance(0), "var": rt.ValueAtRisk(level=0.99)}
    results = run(lambda x: 3 - x[:, 0], measures, output=output)
    assert_right(results["fails"], 1.349898e-3, 2e-3)
    assert_right(results["var"], -0.673652, 2e-3)


@pytest.mark.slow
def test_power_tail_and_own_distortion():
    measures = {
        "power": rt.PowerTail(alpha=0.01, gamma=2),
        "one number at a time": rt.Distortion(lambda u: min(u / 0.01, 1)),
        "jump": rt.Distortion(lambda u: u > 0.01),
    }
    results = run(first, measures, budget=2000)
    for name, truth in zip(measures, [2.50372, 2.665214, 2.326348], strict=True):
        assert_right(results[name], truth, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_units_and_offset_do_not_matter(factor):
    result = run(lambda x: factor * (1e4 + x[:, 0]), rt.ExpectedShortfall(level=0.99))
    assert result.value / factor - 1e4 == pytest.approx(2.665214, abs=1e-3)


@pytest.mark.slow
def test_loss_with_a_floor():
    result = run(
        lambda x: np.maximum(x.sum(1) / 2 - 4, 0), rt.Exceedance(0), rt.Inputs.normal(4), budget=2000
    )
    assert_right(result, 3.16712e-5, 0.03)


@pytest.mark.slow
def test_model_that_only_says_whether_it_failed():
    result = run(lambda x: x.sum(1) / math.sqrt(2) > 3, rt.Exceedance(0), rt.Inputs.normal(2), budget=2000)
    assert_right(result, 1.349898e-3, 0.03)


@pytest.mark.slow
def test_infinite_losses_are_ordered_like_any_others():
    def model(x):
        return np.where(x[:, 0] > 3, np.inf, np.where(x[:, 0] < -3, -np.inf, x[:, 0]))

    results = run(model, tail_measures(0.99))
    assert_right(results["var"], 2.326348, 2e-3)
    assert results["es"].value == math.inf
    assert "infinite" in results["es"].warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "budget"), ESTIMATORS)
def test_expected_shortfall_of_a_cauchy_loss_is_flagged(estimator, budget):
    results = run(first, tail_measures(0.99), rt.Inputs([stats.cauchy()]), estimator, budget)
    assert any("too heavy" in text for text in results["es"].warnings)
    assert_right(results["var"], 31.82052, 0.04)


def test_heavy_tail_with_a_finite_mean_is_not_flagged():
    result = run(first, rt.ExpectedShortfall(level=0.99), rt.Inputs([stats.pareto(2)]))
    assert_right(result, 20, 5e-3)
    assert result.diagnostics["loss_tail_index"] == pytest.approx(0.5, abs=0.1)


def pareto_shortfalls(index, seeds):
    """The true ES 99% of a Pareto loss, and runs whose learning calls pass the clip of tabulated inputs."""
    loss = stats.pareto(index)
    model = rt.BlackBox(first, rt.Inputs([loss, loss, stats.norm()]))
    problem = rt.Risk(model, rt.ExpectedShortfall(level=0.99))
    results = [rt.estimate(problem, budget=2000, seed=seed) for seed in seeds]
    assert max(result.sample.loss.max() for result in results) > 1e9
    return loss.isf(0.01) * index / (index - 1), results


@pytest.mark.slow
def test_calls_far_out_in_a_heavy_tail_do_not_spoil_an_exact_polynomial():
    truth, results = pareto_shortfalls(1.6, range(3))
    for result in results:
        assert result.diagnostics["polynomial_tail_error"] < 2e-5
        assert result.value == pytest.approx(truth, rel=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The tail is too heavy")
def test_intervals_hold_where_much_of_the_shortfall_lies_beyond_the_clip():
    truth, results = pareto_shortfalls(1.25, range(10))
    assert sum(result.ci[0] <= truth <= result.ci[1] for result in results) >= 9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_expected_shortfall_of_a_count(seed):
    distribution, counts = stats.poisson(3), np.arange(60)
    truth = 8 + distribution.pmf(counts) @ np.maximum(counts - 8, 0) / 0.01
    problem = rt.Risk(rt.BlackBox(first, rt.Inputs([distribution])), rt.ExpectedShortfall(level=0.99))
    assert_right(rt.estimate(problem, budget=200, seed=seed), truth, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, pytest.param(20, marks=pytest.mark.long)])
def test_a_very_rare_switch_with_a_huge_loss(dim):
    inputs = rt.Inputs([*[stats.norm()] * (dim - 1), stats.bernoulli(1e-6)])
    result = run(lambda x: x[:, 0] + 1e4 * x[:, -1], rt.ExpectedShortfall(level=0.99), inputs)
    assert_right(result, 3.66495, 0.05)


@pytest.mark.slow
def test_a_reinsurance_layer_is_found_and_not_called_heavy_tailed():
    distribution = stats.lognorm(1)
    truth = integrate.quad(distribution.sf, 30, 80)[0] / 0.01
    result = run(
        lambda x: (x[:, 0] - 30).clip(0, 50),
        rt.ExpectedShortfall(level=0.99),
        rt.Inputs([distribution]),
        budget=400,
    )
    assert_right(result, truth, 0.05)


def test_a_sample_that_never_varies_says_so_and_does_not_satisfy_rtol():
    problem = rt.Risk(rt.BlackBox(lambda x: 1e6 * (x[:, 0] > 6), Z), rt.ExpectedShortfall(level=0.99))
    result = rt.estimate(problem, rt.Crude(), budget=5000, rtol=0.01, seed=0)
    assert result.n_calls == 5000
    assert "Every call of the final sample returned 0" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("factor", "alpha"), [(1e300, 0.01), (1, 1e-30)])
def test_extreme_scales_raise_no_stray_warnings(factor, alpha):
    truth = factor * stats.norm.pdf(stats.norm.isf(alpha)) / alpha
    assert_right(run(lambda x: factor * x[:, 0], rt.ExpectedShortfall(alpha=alpha)), truth, 1e-3)


def test_blocks_that_agree_by_luck_at_a_jump_do_not_give_a_tight_interval():
    """Ten calls a block, of weight 1, with the jump after the fifth in all blocks but one."""
    loss = np.tile(100.0 * (np.arange(10) >= 5), 16)
    loss[4] = 100
    outcome = Outcome(loss, loss, np.ones(160), np.arange(160) // 10, threshold=0.0)
    reading = Reading(81.0, 1.0, (79.0, 83.0))
    allow_for_luck(outcome, rt.ExpectedShortfall(level=0.95), reading)
    assert reading.stderr == pytest.approx((16 / 6) ** 0.5)


@pytest.mark.parametrize(
    ("n_misranked", "n_below", "share"), [(0, 10, 0), (1, 10, 0.02), (40, 20, 0.3), (40, 60, 0.1)]
)
def test_the_overlooked_share_shrinks_with_better_ranks_and_with_more_calls(n_misranked, n_below, share):
    """In the order of their forecasts: 201 light calls, of which 100 are in the tail, and then the body."""
    weight = np.r_[np.full(201, 1e-4), np.full(n_below, 0.06 / n_below), 0.9199]
    loss = np.where(np.arange(len(weight)) < 100 - n_misranked, 1.0, -1.0)
    loss[150 : 150 + n_misranked] = 1
    outcome = Outcome(loss, -np.arange(len(loss), dtype=float), weight, np.zeros(len(loss)), threshold=0.0)
    assert overlooked_share(outcome) == pytest.approx(share, rel=0.05)


@pytest.mark.parametrize("seed", [1, 3])
def test_a_rare_switch_with_a_huge_loss_counts_in_the_shortfall(seed):
    inputs = rt.Inputs([stats.bernoulli(1e-6), *[stats.norm()] * 19])
    model = rt.BlackBox(lambda x: 1e4 * x[:, 0] + x[:, 1:].sum(1) / 19**0.5, inputs)
    result = rt.estimate(rt.Risk(model, rt.ExpectedShortfall(level=0.99)), budget=1000, seed=seed)
    assert result.value == pytest.approx(3.665, abs=0.1)
