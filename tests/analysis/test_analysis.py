"""Further answers from a run's calls agree with closed forms over many seeds, and cost no model call."""

import json
import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import torch
from benchmarks import analysis_coverage as truths
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rareis_torch as rt
from rareis_torch import measures
from rareis_torch.analysis.calls import Calls
from rareis_torch.analysis.regions import region_labels
from rareis_torch.analysis.setup import rebuilt_measure
from rareis_torch.sample import Batch, Sample

from support.paths import DATA

ES, VAR = rt.ExpectedShortfall(level=0.99), rt.ValueAtRisk(level=0.99)
STORED = DATA / "estimate_v1.json"


def crude(fn, inputs, measure=ES, budget=20_000, seed=0, **keys):
    return rt.estimate(
        rt.Risk(rt.BlackBox(fn, inputs, **keys), measure), rt.Crude(), budget=budget, seed=seed
    )


def holds(quantity, truth, slack=1.7):
    """Whether the truth is within the interval, stretched so that one seed passes 999 times in 1000."""
    low, high = (quantity.value + slack * (end - quantity.value) for end in quantity.ci)
    return low <= truth <= high


def check_coverage(results):
    held = defaultdict(list)
    for result in results:
        for question, (low, high), truth, doubted in truths.of_linear(result):
            if not doubted:
                held[question].append(low <= truth <= high)
    assert len(held["What-if, small"]) > 5 * len(results)
    assert len(held["VaR curve"]) > 3 * len(results)
    rates = {question: np.mean(hits) for question, hits in held.items() if len(hits) >= 24}
    assert len(rates) >= 7 and min(rates.values()) >= 0.83, rates
    assert np.mean(np.concatenate(list(held.values()))) >= 0.92


@pytest.mark.slow
@pytest.mark.parametrize("measure", [pytest.param(ES, marks=pytest.mark.long), VAR], ids=["ES", "VaR"])
def test_intervals_hold_under_crude_sampling(measure):
    problem = rt.Risk(truths.LINEAR, measure)
    check_coverage([rt.estimate(problem, rt.Crude(), budget=10_000, seed=seed) for seed in range(15)])


@pytest.mark.slow
def test_intervals_hold_under_importance_sampling():
    problem, estimator = rt.Risk(truths.LINEAR, ES), rt.DRM("linear", rounds=2)
    check_coverage([rt.estimate(problem, estimator, budget=800, seed=seed) for seed in range(12)])


@pytest.fixture(scope="module")
def aimed():
    return rt.estimate(rt.Risk(truths.LINEAR, ES), rt.DRM("linear"), budget=1000, seed=0)


@pytest.mark.slow
def test_curves_are_ordered_tight_where_aimed_and_flagged_beyond(aimed):
    for curve, sign in ((aimed.exceedance_curve(), -1), (aimed.var_curve(), 1)):
        assert (np.diff(curve.at) >= 0).all() and (sign * np.diff(curve.value) >= 0).all()
        assert (curve.low <= curve.value).all() and (curve.value <= curve.high).all()
    curve = aimed.var_curve([0.995, 1 - 1e-14])
    assert curve.reached.tolist() == [True, False] and curve.high[1] == math.inf
    assert curve.high[0] - curve.low[0] < 0.02 * curve.value[0]
    assert curve.value[0] == aimed.read(rt.ValueAtRisk(level=0.995)).value
    beyond = aimed.exceedance_curve(1e3)
    assert (beyond.value[0], beyond.low[0], beyond.reached[0]) == (0, 0, False) and beyond.high[0] > 0


def test_the_curve_of_a_discrete_loss_keeps_to_its_atoms():
    result = crude(lambda x: x[:, 0], rt.Inputs([stats.poisson(2)]))
    curve = result.var_curve([0.6, 0.9, 0.97])
    assert curve.value.tolist() == curve.low.tolist() == curve.high.tolist() == [2, 4, 5]
    passed = result.exceedance_curve([3, 3.5])
    assert passed.value[0] == passed.value[1] == pytest.approx(stats.poisson(2).sf(3), abs=0.008)


def test_a_condensed_sample_keeps_its_tail_whole_and_its_body_fair():
    sample = crude(lambda x: x[:, 0], rt.Inputs.normal(1), budget=600_000).sample
    whole, few = Calls.of(sample), Calls.condensed(sample, 0.02)
    assert len(few.losses) < 100_000 and 0.02 < few.whole_down_to < 0.05
    assert ES.read(few.losses).ci == pytest.approx(ES.read(whole.losses).ci, rel=1e-12)
    assert np.array_equal(few.column("x")[:, 0], few.losses.loss)
    body = few.curve.exceedance(np.array([0.0, 1.0]))
    assert (np.abs(body.value - stats.norm.sf(body.at)) < body.high - body.low).all()


def test_another_measure_warns_only_out_of_reach(aimed):
    near = aimed.read(rt.Exceedance(10))
    assert not near.warnings and holds(near, stats.norm.sf(10 / truths.DEVIATION))
    assert (near.measure, near.n_calls) == ("Exceedance(10)", 1000) and near.log_ci[0] < near.log_value
    assert aimed.read(ES).ci == aimed.ci
    for far in (rt.ValueAtRisk(alpha=1e-12), rt.ExpectedShortfall(alpha=1e-12), rt.Exceedance(40)):
        with pytest.warns(rt.EstimateWarning) as caught:
            found = aimed.read(far)
        assert "does not reach where" in found.warnings[-1] and caught[0].filename == __file__
    assert not found.read(rt.Exceedance(10)).warnings


def test_doubts_about_the_run_stay_with_its_further_answers():
    result = crude(lambda x: x[:, 0], rt.Inputs([stats.pareto(0.7)]))
    again = result.read(rt.ValueAtRisk(level=0.9)).read(rt.ValueAtRisk(level=0.8))
    assert again.warnings == [f"From the run for {result.measure}: {text}" for text in result.warnings] != []


def test_no_question_calls_the_model(counted, tmp_path):
    fn = counted(lambda x: x)
    result = crude(fn, rt.Inputs.normal(2), parts=["a", "b"])
    result.read(VAR).contributions(), result.drivers(), result.scenarios(), result.var_curve()
    result.what_if({"x0": stats.norm(0.1)}), result.report(tmp_path / "r.html")
    assert fn.calls == result.n_calls


@pytest.mark.slow
def test_drivers_see_both_ends_and_skip_fixed_and_idle_inputs():
    inputs = rt.Inputs(
        {"fixed": 1, "swing": stats.norm(5), **{f"idle{j}": stats.expon() for j in range(100)}}
    )
    found = crude(lambda x: np.abs(x[:, 1] - 5), inputs, budget=40_000).drivers()
    assert next(iter(found)) == "swing" and "fixed" not in found
    assert found["swing"].two_sided and found["swing"].share.value > 0.97 and found["swing"].median == 5
    assert found["idle0"].median == pytest.approx(math.log(2))
    assert not any(driver.two_sided for name, driver in found.items() if name != "swing")


def test_drivers_under_a_copula_are_in_the_inputs_own_terms():
    inputs = rt.Inputs([stats.lognorm(1), stats.uniform()], rt.GaussianCopula(-0.6))
    found, depth = crude(lambda x: x[:, 0], inputs, budget=100_000).drivers(), 2.665214
    assert holds(found["x0"].shift, depth) and holds(found["x1"].shift, -0.6 * depth)
    assert holds(found["x0"].tail_mean, math.exp(0.5) * stats.norm.sf(2.326348 - 1) / 0.01)


REGIONS = {
    "half-space": (lambda z: z.sum(1), 30, 1),
    "shell": (lambda z: (z**2).sum(1), 3, 1),
    "two sides": (lambda z: np.abs(z.sum(1)), 30, 2),
    "uneven pair": (lambda z: np.maximum(z[:, 0], z[:, 1] - 0.7), 10, 2),
    "six": (lambda z: z[:, :6].max(1), 12, 6),
    "skewed sum": (lambda z: 4 * z[:, 0] + stats.expon.isf(stats.norm.sf(z[:, 1:])).sum(1), 8, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REGIONS)
def test_regions_are_counted(name):
    loss, dim, n_regions = REGIONS[name]
    counts = []
    for seed in range(8):
        z = np.random.default_rng(seed).standard_normal((50_000, dim))
        counts.append(region_labels(z[np.argsort(-loss(z))[:500]], np.full(500, 1 / 500)).max() + 1)
    assert counts.count(n_regions) >= 7, counts


@pytest.mark.slow
def test_scenarios_are_true_calls_with_their_regions_shares():
    hits = []
    for seed in range(20):
        result = rt.estimate(rt.Risk(truths.TWO_REGIONS, ES), rt.Crude(), budget=30_000, seed=seed)
        hits += [low <= truth <= high for _, (low, high), truth, _ in truths.of_two_regions(result)]
    first, second = result.scenarios()
    assert np.mean(hits) >= 0.9 and first.share.value + second.share.value == pytest.approx(1)
    assert first.loss == first.inputs["x0"] > result.read(VAR).value and abs(first.inputs["x1"]) < 1
    assert second.loss == second.inputs["x1"] - truths.GAP and next(iter(second.shifts)) == "x1"


MEASURES = [ES, VAR, rt.ValueAtRisk(level=0.3), rt.PowerTail(level=0.9, gamma=0.6), measures.Wang(shift=0.5)]


@pytest.mark.slow
@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.sampled_from(MEASURES), st.integers(0, 99), st.integers(32, 3000), st.booleans(), st.booleans())
def test_contributions_add_up(measure, seed, budget, is_discrete, is_profit):
    inputs = rt.Inputs([stats.poisson(2), stats.bernoulli(0.1) if is_discrete else stats.lognorm(1)])
    model = rt.BlackBox(lambda x: x * [1, -3], inputs, parts=["a", "b"])
    problem = rt.Risk(model, measure, output="profit" if is_profit else "loss")
    result = rt.estimate(problem, rt.Crude(), budget=budget, seed=seed)
    parts = result.contributions().values()
    assert sum(part.amount.value for part in parts) == pytest.approx(result.value, abs=1e-9)
    shares = sum(part.share.value for part in parts)
    assert math.isnan(shares) or shares == pytest.approx(1)


@pytest.mark.parametrize("measure", [ES, VAR, rt.Exceedance(7)], ids=repr)
def test_gamma_parts_share_by_their_shapes(measure):
    found = crude(
        lambda x: x, rt.Inputs([stats.gamma(2), stats.gamma(1)]), measure, 100_000, parts=["a", "b"]
    )
    share = found.contributions()["a"].share
    assert holds(share, 2 / 3) and share.ci[1] - share.ci[0] < 0.05


def test_tied_losses_share_alike_whatever_their_order():
    x = torch.tensor([[1.0, 0.0]] * 32 + [[0.0, 1.0]] * 32, dtype=torch.float64)
    weights = torch.full((64,), -math.log(64), dtype=torch.float64)
    batch = Batch(x.float(), weights, torch.arange(64) // 8, 1.0, x=x, loss=x.sum(1), parts=x)
    result = rt.Estimate(1, 0, (1, 1), 64, 0, 0, "", "", part_names=("a", "b"), sample=Sample((batch,)))
    assert result.read(ES).contributions()["a"].amount.value == pytest.approx(0.5)


def test_infinite_losses_are_refused_only_where_they_count():
    def parts(x):
        return np.where(x > 3, np.inf, np.where(x < 0, -np.inf, x))

    result = crude(parts, rt.Inputs.normal(1), VAR, parts=["a"])
    assert result.contributions()["a"].amount.value == pytest.approx(result.value)
    assert result.drivers()["x0"].share.value == 1 and np.isfinite(result.exceedance_curve().at).all()
    with pytest.raises(ValueError, match="infinite"):
        result.read(ES).contributions()


@pytest.mark.parametrize("copula", [None, rt.StudentCopula(0.4, 5)], ids=repr)
def test_a_loaded_run_answers_alike(tmp_path, copula):
    inputs = rt.Inputs({"a": stats.expon(), "fixed": 3, "b": stats.poisson(2)}, copula)
    result = crude(lambda x: x, inputs, parts=["p", "q", "r"])
    result.save(tmp_path / "run.json")
    rt.load(tmp_path / "run.json").save(tmp_path / "again.json")
    loaded = rt.load(tmp_path / "again.json")
    for question in ("drivers", "scenarios", "contributions"):
        assert repr(getattr(loaded, question)()) == repr(getattr(result, question)())
    assert np.array_equal(loaded.var_curve().high, result.var_curve().high)
    change = {"a": stats.expon(scale=1.1)}
    with pytest.raises(ValueError, match=r"rt\.load\(path, problem\)"):
        loaded.what_if(change)
    assert rt.load(tmp_path / "run.json", result.problem).what_if(change).ci == result.what_if(change).ci
    other = rt.Inputs({"a": stats.expon(scale=1.01), "fixed": 3, "b": stats.poisson(2)}, copula)
    with pytest.raises(ValueError, match="other distributions"):
        rt.load(tmp_path / "run.json", rt.Risk(rt.BlackBox(abs, other), ES))


def test_files_without_a_setup_answer_unless_their_inputs_were_dependent(tmp_path):
    assert set(rt.load(STORED).drivers()) == {"a", "b"} and len(rt.load(STORED).contributions()) == 2
    crude(lambda x: x[:, 0], rt.Inputs.normal(cov=[[1, 0.5], [0.5, 1]])).save(tmp_path / "run.json")
    document = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "old.json").write_text(json.dumps({key: document[key] for key in document if key != "setup"}))
    with pytest.raises(ValueError, match="too old"):
        rt.load(tmp_path / "old.json").drivers()
    document["setup"]["random_columns"] = [0, 7]
    (tmp_path / "run.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged"):
        rt.load(tmp_path / "run.json")


def test_a_users_own_distortion_is_asked_for(tmp_path):
    own = rt.Distortion(lambda u: u**0.8)
    result = crude(lambda x: x, rt.Inputs.normal(2), own, budget=2000, parts=["a", "b"])
    result.save(tmp_path / "run.json")
    with pytest.raises(ValueError, match=r"result\.read\(measure\)"):
        rt.load(tmp_path / "run.json").contributions()
    assert rt.load(tmp_path / "run.json").read(own).contributions() == result.contributions()
    assert result.read(rt.Distortion(lambda u: u**0.9)).value < result.value


def test_measures_are_rebuilt_from_their_names_and_nothing_else_is():
    more = [rt.Exceedance(-1e-7), rt.ValueAtRisk(alpha=1e-9), measures.PartitionSum(ES, partition="inverse")]
    for measure in MEASURES + more:
        assert repr(rebuilt_measure(repr(measure))) == repr(measure)
    for label in ("Distortion(<lambda>)", "Distortion(g)", "print(1)", "Measure()", "1", "", "(" * 500):
        assert rebuilt_measure(label) is None


def test_questions_without_an_answer_say_why(aimed):
    convex = rt.estimate(rt.Probability(rt.Ball([4, 0], 1), rt.Inputs.normal(2)), budget=200, seed=0)
    plain = crude(lambda x: x[:, 0], rt.Inputs.normal(1), rt.Exceedance(9), 100)
    for question, message in [
        (convex.drivers, "no model calls"),
        (plain.contributions, "no parts"),
        (plain.scenarios, "No call passed 9"),
        (lambda: aimed.var_curve([99]), "between 0 and 1"),
        (lambda: aimed.exceedance_curve([math.nan]), "finite"),
        (lambda: aimed.read(0.99), "measure must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            question()
    with pytest.warns(rt.EstimateWarning, match="effective calls describe"):
        plain.read(rt.Exceedance(1.5)).drivers()


def test_what_if_takes_the_name_of_a_time_series():
    inputs = rt.Inputs({"claim": rt.TimeSeries(stats.norm(), steps=3), "other": stats.norm()})
    result = rt.estimate(
        rt.Risk(rt.BlackBox(lambda x: x.sum(1), inputs), rt.Exceedance(2)), rt.Crude(), seed=0
    )
    new = stats.norm(0.1)
    assert (
        result.what_if({"claim": new}).ci
        == result.what_if({f"claim_{k}": new for k in (1, 2, 3)}).ci
        != result.ci
    )


def test_further_answers_allow_for_the_losses_that_the_surrogates_kept_underestimating():
    box = rt.BlackBox(lambda x: x[:, 0] + 0.5 * np.sin(50 * x[:, 1:].sum(1)), rt.Inputs.normal(32))
    result = rt.estimate(rt.Risk(box, ES), rt.DRM("linear"), budget=600, seed=0)
    unaware = replace(result, diagnostics=dict(result.diagnostics))
    assert unaware.diagnostics.pop("overlooked_share") > 0.02
    questions = [
        lambda run: run.read(rt.ExpectedShortfall(level=0.995)),
        lambda run: run.read(VAR).read(rt.ExpectedShortfall(level=0.995)),
        lambda run: run.what_if({"x0": stats.norm(0.05)}),
    ]
    for ask in questions:
        wide, narrow = ask(result), ask(unaware)
        assert (wide.value, wide.ci[0]) == (narrow.value, narrow.ci[0])
        assert wide.ci[1] > narrow.ci[1] and wide.stderr > narrow.stderr
