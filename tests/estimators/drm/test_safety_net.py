"""Rare tails that no surrogate can locate."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rareis_torch as rt
from rareis_torch.likelihood_ratio.chain_weights import lineage_weights, with_batch
from rareis_torch.likelihood_ratio.weighted_losses import pooled_log_weight
from rareis_torch.sample import Batch, Sample

from support.helpers import Blind

INPUTS = rt.Inputs.normal(20)


def linear(x):
    return x.sum(1) / 20**0.5


def run(measure, seed=0, budget=1500, loss=linear, rounds=None, **settings):
    problem = rt.Risk(rt.BlackBox(loss, INPUTS, **settings), measure)
    return rt.estimate(problem, rt.DRM(Blind(), rounds=rounds), budget=budget, seed=seed)


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def first_batch(losses):
    n = len(losses)
    return Batch(
        torch.zeros(n, 1), doubles([1 / n] * n).log(), torch.arange(n) % 2, share=1.0, loss=doubles(losses)
    )


def step(parents, level, losses):
    z, levels = torch.zeros(len(losses), 1), doubles([level] * len(losses))
    return Batch(z, parent=torch.tensor(parents), level=levels, share=3.0, loss=doubles(losses))


def test_a_step_shares_the_weight_above_its_level_with_the_calls_before_it():
    sample = with_batch(Sample((first_batch([0, 1, 2, 3]),)), step([2, 3], 1.5, [5, 0]))
    # The first chain moves. The second is rejected, so its parent counts again.
    assert lineage_weights(sample).tolist() == pytest.approx([2 / 8, 2 / 8, 1 / 8, 2 / 8, 1 / 8, 0])
    assert sample.batches[1].block.tolist() == [0, 1]


@given(st.lists(st.lists(st.floats(-3, 9), min_size=2, max_size=2), min_size=1, max_size=5))
def test_steps_keep_the_probability_on_each_side_of_their_level(steps):
    sample = Sample((first_batch([0, 1, 2, 3, 4]),))
    for losses in steps:
        sample = with_batch(sample, step([3, 4], 2.5, losses))
    weighted = sample.weighted()
    weight = np.exp(pooled_log_weight(weighted))
    assert (weight.sum(), weight[weighted.loss > 2.5].sum()) == pytest.approx((1, 0.4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "truth", "most_error"),
    [
        (rt.Exceedance(3.7), stats.norm.sf(3.7), 0.8),
        pytest.param(rt.ValueAtRisk(alpha=1e-5), stats.norm.isf(1e-5), 0.06, marks=pytest.mark.long),
        pytest.param(
            rt.ExpectedShortfall(alpha=1e-4),
            stats.norm.pdf(stats.norm.isf(1e-4)) / 1e-4,
            0.06,
            marks=pytest.mark.long,
        ),
    ],
    ids=["probability", "var", "es"],
)
def test_subset_simulation_is_about_unbiased_and_its_intervals_hold(measure, truth, most_error):
    results = [run(measure, seed) for seed in range(24)]
    ratios = np.array([result.value / truth for result in results])
    assert abs(ratios.mean() - 1) < 3.5 * stats.sem(ratios)
    assert ratios.std() < most_error
    assert sum(result.ci[0] <= truth <= result.ci[1] for result in results) >= 20
    assert all(result.n_calls == 1500 and result.diagnostics["subset_levels"] > 1 for result in results)


@pytest.mark.slow
def test_every_interval_allows_for_a_tail_that_descends_from_one_ancestor():
    alpha, held = stats.norm.sf(5.5), []
    for seed in range(12):
        result = run(rt.ExpectedShortfall(alpha=alpha), seed)
        assert result.what_if({}).stderr >= 0.99 * result.stderr
        assert any("rests on subset simulation" in text for text in result.warnings)
        pairs = (result.ci, stats.norm.pdf(5.5) / alpha), (result.read(rt.Exceedance(5.5)).ci, alpha)
        held.append([low <= truth <= high for (low, high), truth in pairs])
        assert result.ci[1] - result.ci[0] < 2
    assert np.sum(held, 0).min() >= 11


def test_given_rounds_are_kept_and_the_interval_widens_instead():
    result = run(rt.Exceedance(5), rounds=5)
    assert len(result.sample.batches) <= 5
    assert result.ci[0] <= stats.norm.sf(5) <= result.ci[1]
    assert any("Leave rounds unset" in text for text in result.warnings)


def test_a_common_tail_needs_no_chains():
    assert "subset_levels" not in run(rt.ExpectedShortfall(level=0.95)).diagnostics


def test_a_run_that_stops_among_the_chains_resumes_to_the_same_answer(tmp_path):
    made = []

    def loss(x):
        if sum(made) > 800 and not (tmp_path / "mended").exists():
            raise KeyboardInterrupt
        made.append(len(x))
        return linear(x)

    settings = {"loss": loss, "store": tmp_path / "calls.sqlite", "version": "1"}
    with pytest.raises(KeyboardInterrupt):
        run(rt.Exceedance(3.7), **settings)
    (tmp_path / "mended").touch()
    resumed, unbroken = run(rt.Exceedance(3.7), **settings), run(rt.Exceedance(3.7))
    assert (resumed.value, resumed.ci, sum(made)) == (unbroken.value, unbroken.ci, 1500)
    resumed.save(tmp_path / "estimate.json")
    assert rt.load(tmp_path / "estimate.json").ci == unbroken.ci


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "has_chains"), [(2, True), pytest.param(3, False, marks=pytest.mark.long)])
def test_the_interval_holds_where_calls_first_fail_among_the_chains_or_before(seed, has_chains):
    def loss(x):
        return np.where(linear(x) > 4.3, np.nan, linear(x))

    result = run(rt.Exceedance(4.2), seed, loss=loss, on_failure="worst")
    assert result.sample.failed.any()
    assert ("subset_levels" in result.diagnostics) == has_chains
    assert result.ci[0] <= stats.norm.sf(4.2) <= result.ci[1]


def test_a_further_budget_adds_to_the_chains(tmp_path):
    pipeline = rt.Pipeline(rt.Risk(rt.BlackBox(linear, INPUTS), rt.Exceedance(3.7)), rt.DRM(Blind()), seed=0)
    pipeline.estimate(budget=1000)
    result = pipeline.estimate(budget=1000)
    assert result.n_calls == 2000
    assert result.ci[0] < stats.norm.sf(3.7) < result.ci[1] < 20 * result.value
    result.report(tmp_path / "report.html")


def test_asked_calls_stay_in_few_rounds():
    pipeline = rt.Pipeline(rt.Risk(rt.BlackBox(linear, INPUTS), rt.Exceedance(3.7)), rt.DRM(Blind()), seed=0)
    while (x := pipeline.ask(budget=1000)) is not None:
        pipeline.tell(linear(x))
    assert len(pipeline.sample.batches) <= 5


def test_a_warm_start_without_skill_goes_on():
    x = INPUTS.sample(100, seed=0)
    pipeline = rt.Pipeline(rt.Risk(rt.BlackBox(linear, INPUTS), rt.Exceedance(3.7)), rt.DRM(Blind()), seed=0)
    low, high = pipeline.fit(data=(x, linear(x))).estimate(budget=1000).ci
    assert low < stats.norm.sf(3.7) < high


def test_losses_of_minus_infinity_give_finite_levels():
    result = run(rt.Exceedance(3.7), 1, 800, lambda x: np.where(linear(x) < 2, -np.inf, linear(x)))
    assert result.diagnostics["subset_levels"] and result.ci[0] < stats.norm.sf(3.7) < result.ci[1]


@pytest.mark.parametrize(("threshold", "rounds"), [(3.8, None), (3.7, 5)])
def test_a_run_that_stopped_among_the_chains_goes_on_with_other_settings(tmp_path, threshold, rounds):
    batches = []

    def loss(x):
        batches.append(len(x))
        if sum(batches) > 800 and not (tmp_path / "mended").exists():
            raise KeyboardInterrupt
        return linear(x)

    settings = {"loss": loss, "store": tmp_path / "calls.sqlite", "version": "1"}
    with pytest.raises(KeyboardInterrupt):
        run(rt.Exceedance(3.7), **settings)
    (tmp_path / "mended").touch()
    result = run(rt.Exceedance(threshold), rounds=rounds, **settings)
    assert result.ci[0] < stats.norm.sf(threshold) < result.ci[1]
    assert (len(result.sample.batches) < 15) == (rounds is not None)
