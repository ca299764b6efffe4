"""Failed calls are counted, explored and reported, and never dropped."""

import math
import signal
import sys

import numpy as np
import pytest
import torch
from scipy import stats

import rareis_torch as rt
from rareis_torch.estimators.drm.failed_calls import _weighted
from rareis_torch.sample import Batch

TWO = rt.Inputs.normal(2)
ES = rt.ExpectedShortfall(level=0.99)
TRUTHS = {"worst": 1.58221e-3, "best": 2.32315e-4, "probability": stats.norm.sf(3)}


def patchy(x, limit=3):
    return np.where(x[:, 1] > limit, np.nan, x[:, 0])


def run(measure, policy, estimator=None, fn=patchy, budget=600, seed=0, output="loss", rtol=None, **options):
    problem = rt.Risk(rt.BlackBox(fn, TWO, on_failure=policy, **options), measure, output=output)
    return rt.estimate(problem, estimator or rt.DRM(rounds=4), budget=budget, seed=seed, rtol=rtol)


@pytest.mark.slow
@pytest.mark.long
def test_both_readings_and_the_probability_of_failure_are_right_over_seeds():
    policies = ["worst", "best"] * 4
    results = [run(rt.Exceedance(3.5), policy, seed=seed) for seed, policy in enumerate(policies)]
    held = 0
    for name, truth in TRUTHS.items():
        found = [result.diagnostics["failures"][name] for result in results]
        errors = np.array([entry["value"] / truth - 1 for entry in found])
        # Crude Monte Carlo would be off by 100% or more.
        assert np.sqrt(np.mean(errors**2)) < 0.06
        held += sum(entry["ci"][0] <= truth <= entry["ci"][1] for entry in found)
    assert held >= 20
    for result, policy in zip(results, policies, strict=True):
        assert result.value == result.diagnostics["failures"][policy]["value"]
        assert result.n_calls == 600 and "calls failed" in result.warnings[-1]


def test_a_failure_counts_once_and_almost_wholly_in_the_batch_that_sought_it():
    z, odds = torch.zeros(3, 2), torch.tensor([0.01, 1, 100], dtype=torch.float64)
    batch = Batch(z, torch.zeros(3, dtype=torch.float64), torch.zeros(3, dtype=torch.long))
    both = _weighted(Batch(z.repeat(2, 1)), batch, batch, odds.log().repeat(2))
    for_loss, for_failures = both.log_weight_if_failed.exp().view(2, 3)
    assert (for_loss + for_failures).tolist() == pytest.approx([1, 1, 1])
    assert for_loss.tolist() == pytest.approx([1, 0.5, 0], abs=1e-3)


@pytest.mark.slow
def test_expected_shortfall_is_unbounded_under_worst_and_value_at_risk_is_not():
    found = run({"es": ES, "var": rt.ValueAtRisk(level=0.99)}, "worst")
    assert found["es"].value == found["es"].ci[1] == math.inf
    assert "this measure is unbounded" in found["es"].warnings[-1]
    share = stats.norm.cdf(3)
    assert found["var"].value == pytest.approx(stats.norm.ppf(0.99 / share), abs=4 * found["var"].stderr)
    best = stats.norm.pdf(stats.norm.isf(0.01 / share)) * share / 0.01
    assert found["es"].diagnostics["failures"]["best"]["value"] == pytest.approx(best, rel=0.02)


@pytest.mark.slow
def test_failures_that_are_very_rare_still_leave_it_unbounded_and_end_a_run_with_rtol():
    result = run(ES, "worst", fn=lambda x: patchy(x, 5), budget=10**5, rtol=0.01)
    assert result.value == math.inf and result.n_calls < 1000


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [rt.DRM(rounds=4), rt.Crude(), rt.PivotDRM("linear")], ids=repr)
def test_a_number_counts_as_that_loss_also_for_a_profit(estimator):
    failing = stats.norm.sf(2.5)
    truth = (
        10 * failing + stats.norm.pdf(stats.norm.isf((0.01 - failing) / (1 - failing))) * (1 - failing)
    ) / 0.01
    budget = 1000 if isinstance(estimator, rt.DRM) else 8000
    result = run(ES, 10, estimator, lambda x: patchy(x, 2.5), budget, output="profit")
    assert result.value == pytest.approx(truth, abs=4 * result.stderr)
    assert result.stderr < 0.15 * truth or isinstance(estimator, rt.PivotDRM)
    assert (result.sample.loss[result.sample.failed] == 10).all()


@pytest.mark.slow
def test_an_estimator_that_does_not_look_for_failures_widens_its_interval_for_them():
    failing = stats.norm.sf(2.7)
    truth = (
        5 * failing + stats.norm.pdf(stats.norm.isf((0.01 - failing) / (1 - failing))) * (1 - failing)
    ) / 0.01
    results = [run(ES, 5, rt.PivotDRM("linear"), lambda x: patchy(x, 2.7), seed=seed) for seed in range(8)]
    seen = [result for result in results if "failures" in result.diagnostics]
    assert len(seen) > 3 and all(result.ci[0] < truth < result.ci[1] for result in seen)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3])
def test_a_model_that_nearly_always_fails_still_gives_an_answer(seed):
    found = run(
        {"p": rt.Exceedance(2.5), "es": ES}, "worst", fn=lambda x: patchy(x, -2), budget=200, seed=seed
    )
    assert found["p"].value == pytest.approx(stats.norm.cdf(2), abs=0.05)
    assert found["p"].ci[0] < stats.norm.cdf(2) < found["p"].ci[1]


def test_a_models_own_exit_is_a_failed_call_but_a_signal_handlers_is_not():
    result = run(ES, 9, rt.Crude(), lambda row: sys.exit(0) if row[1] > 2 else row[0], vectorized=False)
    assert torch.equal(result.sample.failed, result.sample.x[:, 1] > 2)
    before = signal.signal(signal.SIGUSR1, lambda *_: sys.exit(4))
    try:
        with pytest.raises(SystemExit):
            run(ES, 9, rt.Crude(), lambda row: signal.raise_signal(signal.SIGUSR1), vectorized=False)
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_raising_and_nan_are_one_failure_and_the_repeats_are_counted(counted):
    def raising(x):
        if (x[:, 1] > 2).any():
            raise ArithmeticError("no convergence")
        return x[:, 0]

    model = counted(raising)
    raised = run(rt.Exceedance(1), "worst", rt.Crude(), model)
    assert raised.ci == run(rt.Exceedance(1), "worst", rt.Crude(), lambda x: patchy(x, 2)).ci
    assert model.calls == raised.n_calls + raised.diagnostics["repeated_calls"]
    assert "no convergence" in raised.warnings[-1]


def test_under_raise_the_other_rows_of_a_batch_are_kept():
    def raising(x):
        assert (x[:, 1] < 2.5).all()
        return x[:, 0]

    x = run(ES, "best", rt.Crude()).sample.x.numpy()
    with pytest.raises(rt.ModelError) as caught:
        run(ES, "raise", rt.Crude(), raising)
    assert np.array_equal(caught.value.x, x[x[:, 1] < 2.5]) and len(caught.value.x) < len(x)


def test_retries_mend_a_passing_fault():
    tried = set()

    def flaky(row):
        is_first = row[0] not in tried
        tried.add(row[0])
        return np.nan if is_first and row[0] > 1 else row[0]

    result = run(ES, "raise", rt.Crude(), flaky, vectorized=False, retries=1)
    assert result.ci == run(ES, "raise", rt.Crude(), lambda x: x[:, 0]).ci
    assert result.diagnostics["repeated_calls"] == (result.sample.loss > 1).sum()


@pytest.mark.slow
def test_a_policy_changes_nothing_while_no_call_fails():
    usual, ready = (run(ES, policy, fn=lambda x: x[:, 0], budget=200) for policy in ("raise", "worst"))
    assert (ready.ci, ready.warnings) == (usual.ci, [])


def test_a_model_that_always_fails_is_an_error_under_any_policy(counted):
    model = counted(lambda row: 1 / 0)
    with pytest.raises(rt.ModelError, match=r"Each of the first \d+ calls failed.*ZeroDivision"):
        run(ES, "best", fn=model, vectorized=False)
    assert len(model.batches) < 100


@pytest.mark.slow
def test_failures_are_saved_with_the_result_and_placed_on_the_runs_device(tmp_path):
    def parts(x):
        return np.column_stack([patchy(x, 2), x[:, 1]])

    with torch.device("meta"):
        result = run(ES, 9, fn=parts, budget=200, parts=["a", "b"])
    result.save(tmp_path / "result.json")
    loaded = rt.load(tmp_path / "result.json")
    assert torch.equal(loaded.sample.failed, loaded.sample.x[:, 1] > 2)
    assert torch.equal(loaded.sample.parts.sum(1), loaded.sample.loss)
    assert loaded.diagnostics["failures"] == result.diagnostics["failures"]
