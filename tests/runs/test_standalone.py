"""Standalone capital against closed forms, from the calls already made and from runs of the parts."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import rareis_torch as rt

VAR, ES = rt.ValueAtRisk(level=0.99), rt.ExpectedShortfall(level=0.975)
OF_NORMAL = {"var": stats.norm.ppf(0.99), "es": stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025}
MEASURES = {"var": VAR, "es": ES}
LINEAR = rt.DRM("linear", rounds=2)
SET = np.random.default_rng(0).standard_normal((1000, 2))


def loadings(correlation):
    return np.array([[3, 0], [correlation, math.sqrt(1 - correlation**2)]])


def parts(x):
    return x @ loadings(0).T


def pipeline(fn=parts, inputs=None, measure=ES, estimator=LINEAR, seed=0, output="loss", **settings):
    model = rt.BlackBox(fn, inputs or rt.Inputs.normal(2), **{"parts": ["a", "b"]} | settings)
    return rt.Pipeline(rt.Risk(model, measure, output=output), estimator, seed=seed)


def figures(found):
    return [*found.parts.values(), found.sum, found.benefit]


def held(correlation, estimator, budget, further, seeds):
    """Whether each figure `(seeds, measures, 4)` held its closed form, or NaN where it was not reached."""
    own = loadings(correlation)
    truths = np.array([3, 1, 4, 4 - np.linalg.norm(own.sum(0))])
    outcomes = []
    for seed in range(seeds):
        run = pipeline(lambda x: x @ own.T, measure=MEASURES, estimator=estimator, seed=seed)
        run.estimate(budget=budget)
        for key, found in run.standalone(budget=further).items():
            pairs = zip(figures(found), OF_NORMAL[key] * truths, strict=True)
            outcomes.append([f.ci[0] <= truth <= f.ci[1] if f.reached else np.nan for f, truth in pairs])
    return np.array(outcomes, float).reshape(seeds, 2, 4)


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "further"), [(0, None), (0.7, None), (0.7, 4000)])
def test_the_intervals_of_crude_runs_hold(correlation, further):
    assert held(correlation, rt.Crude(), 4000, further, 30).mean((0, 1)).min() >= 0.88


@pytest.mark.long
@pytest.mark.parametrize(
    ("correlation", "budget", "further"), [(0, 1000, 500), (0.7, 1000, 500), (0.9, 10_000, None)]
)
def test_the_intervals_of_guided_runs_hold(correlation, budget, further):
    assert np.nanmean(held(correlation, rt.DRM("linear"), budget, further, 40), (0, 1)).min() >= 0.88


def test_a_tail_that_the_calls_miss_gives_no_number_until_calls_are_spent():
    run = pipeline(measure=VAR)
    total = run.estimate(budget=300)
    found = total.standalone()
    assert "b" in found.unreached and not found.warnings and "not reached" in repr(found)
    assert math.isnan(found.benefit.value) and found.benefit.ci == (-math.inf, math.inf)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["sum"]["value"] is None
    spent = run.standalone(budget=300)
    assert spent.calls == {"a": 300, "b": 300} and run.result().n_calls == 300
    assert spent.benefit.value == pytest.approx(OF_NORMAL["var"] * (4 - 10**0.5), abs=0.15)
    assert run.standalone(budget=300) == spent


def test_a_full_run_is_exact_and_spends_nothing():
    run = pipeline(inputs=rt.Scenarios(SET), output="profit")
    run.estimate(budget=1000)
    found, truths = run.standalone(budget=100), np.sort(-parts(SET), 0)[-25:].mean(0)
    assert [part.value for part in found.parts.values()] == pytest.approx(truths)
    assert found.n_calls == 0 and all(own.ci == (own.value, own.value) for own in figures(found))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [rt.Crude(), rt.DRM(["linear", parts(SET).sum(1)], rounds=2)], ids=repr)
def test_no_scenario_runs_twice(estimator):
    seen = []

    def counted(x):
        seen.extend(x[:, 0].tolist())
        return np.where(x[:, :1] == SET[:, 0].max(), np.nan, parts(x))

    run = pipeline(counted, rt.Scenarios(SET), estimator=estimator, on_failure=9)
    run.estimate(budget=200)
    assert run.standalone(budget=200).n_calls == len(seen) - 200 < 400
    run.estimate(budget=100)
    exact = run.standalone(budget=800)
    assert len(seen) == len(set(seen)) == 1000
    assert exact.sum.ci == (exact.sum.value, exact.sum.value) and "counts in full" in exact.warnings[0]


def test_each_part_goes_on_from_a_store_of_its_own(tmp_path):
    made, limit = [], [330]

    def fragile(x):
        if len(made) >= limit[0]:
            raise KeyboardInterrupt
        made.append(x[0])
        return parts(x)

    def started(store):
        run = pipeline(fragile, estimator=rt.Crude(), vectorized=False, store=store, fingerprint=False)
        run.estimate(budget=128)
        return run

    with pytest.raises(KeyboardInterrupt):
        started(tmp_path / "calls.sqlite").standalone(budget=128)
    limit[0] = math.inf
    found = started(tmp_path / "calls.sqlite").standalone(budget=128)
    assert len(made) == len(set(made)) == 3 * 128
    assert (tmp_path / "calls.part2.sqlite").exists()
    assert figures(found) == figures(started(None).standalone(budget=128))


def test_a_part_may_be_named_like_a_rule():
    run = pipeline(estimator=rt.Crude(), parts=["max", "sum"])
    run.estimate(budget=2000)
    assert run.standalone(budget=4000).parts["sum"].value == pytest.approx(OF_NORMAL["es"], rel=0.1)


@pytest.mark.slow
def test_a_nested_model_spends_inner_paths():
    def inner(x, paths, seeds):
        return parts(x) + (seeds[:, None] % 1001 - 500) / 500 / math.sqrt(paths)

    model = rt.NestedModel(inner, rt.Inputs.normal(2), parts=["a", "b"])
    run = rt.Pipeline(rt.Risk(model, VAR), rt.DRM(rounds=2), seed=0)
    with pytest.raises(ValueError, match="cannot read its parts from the same calls"):
        run.estimate(budget=4000).standalone()
    found = run.standalone(budget=4000)
    assert found.unit == "inner paths" and 7000 < found.n_calls <= 8000
    assert found.sum.value == pytest.approx(4 * OF_NORMAL["var"], rel=0.1)


@pytest.mark.parametrize(
    ("settings", "budget", "words"),
    [
        ({"fn": None}, 100, "runs elsewhere"),
        ({"parts": None}, 100, "needs a model with parts"),
        ({"measure": rt.Exceedance(3)}, 100, "needs VaR or a distortion"),
        ({}, 1, "at least"),
        ({}, 10**12, "at most"),
        ({}, 100, "no result yet"),
    ],
)
def test_what_cannot_be_run_is_refused(settings, budget, words):
    with pytest.raises(ValueError, match=words):
        pipeline(**settings).standalone(budget=budget)
