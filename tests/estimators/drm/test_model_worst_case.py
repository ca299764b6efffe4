"""The worst case of a black box, against closed forms and DRIS, and checked move by move."""

import math
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from benchmarks.cases.worst_cases import WORST_CASES
from scipy import stats

import rareis_torch as rt
from rareis_torch.estimators.drm.worst_case.surface import Surface
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses, pooled_log_weight
from rareis_torch.surrogates.base import LossScaler

from support.helpers import Blind
from support.paths import DATA

ES, VAR = rt.ExpectedShortfall(level=0.99), rt.ValueAtRisk(level=0.99)
MEASURES = {"es": ES, "var": VAR, "p": rt.Exceedance(3)}
QUICK = rt.DRM("linear", effort=0.3)


def diagonal(x):
    return x.sum(1) / math.sqrt(2)


def worst(measure=ES, fn=diagonal, inputs=None, radius=0.05, order=2, max_move=None, **settings):
    model = rt.BlackBox(fn, inputs or rt.Inputs({"a": stats.norm(), "b": stats.norm()}), **settings)
    return rt.WorstCase(rt.Risk(model, measure), radius=radius, order=order, max_move=max_move)


@cache
def linear(name):
    return rt.estimate(worst(MEASURES[name]), QUICK, budget=1200, seed=0)


@pytest.mark.parametrize(
    ("name", "nominal", "truth"),
    [("es", 2.66521, 3.16521), ("var", 2.32635, 3.07561), ("p", 1.3499e-3, 1.1270e-2)],
)
def test_a_linear_loss_has_its_closed_form(name, nominal, truth):
    result = linear(name)
    assert result.value == pytest.approx(truth, rel=0.01 if name == "p" else 0.003)
    assert result.nominal.value == pytest.approx(nominal, rel=0.01)
    assert result.ci[0] < truth < result.ci[1]
    assert result.diagnostics["tightness"] > 0.98 and not result.warnings
    assert result.n_calls == len(result.sample) == 1200


@pytest.mark.parametrize("name", MEASURES)
def test_the_plan_lies_in_the_ball_and_has_the_value(name):
    result = linear(name)
    plan, sample = result.transport_plan(), result.sample
    is_weighted = np.concatenate([np.full(len(b), b.log_weight is not None) for b in sample.batches])
    weight = np.zeros(len(sample))
    weight[is_weighted] = np.exp(pooled_log_weight(sample.weighted()))
    np.subtract.at(weight, plan.source, plan.probability)
    assert weight.min() > -1e-15
    np.add.at(weight, plan.target, plan.probability)

    x = sample.x.numpy()
    cost = plan.probability @ ((x[plan.target] - x[plan.source]) ** 2).sum(1)
    assert 0.99 * 0.05**2 < cost <= 0.05**2 * (1 + 1e-6)
    moved = WeightedLosses.of_distribution(diagonal(x), weight)
    assert MEASURES[name].evaluate(moved) == pytest.approx(result.value, rel=1e-6)


@pytest.mark.parametrize("name", MEASURES)
def test_the_curve_rises_from_the_nominal_value_through_the_answer(name):
    result = linear(name)
    curve = result.diagnostics["curve"]
    assert (curve["radius"][0], curve["value"][0]) == (0, result.nominal.value)
    assert curve["value"][curve["radius"].index(0.05)] == result.value
    assert (np.diff(curve["value"]) > 0).all()
    if name == "es":
        assert curve["value"] == pytest.approx(2.66521 + 10 * np.array(curve["radius"]), rel=0.003)


def test_radius_0_is_the_nominal_run():
    problem = worst(radius=0)
    result, plain = (rt.estimate(own, QUICK, budget=200, seed=0) for own in (problem, problem.event))
    assert (result.value, result.ci) == (plain.value, plain.ci)
    assert result.transport_plan().distance(2) == 0 and "radius=0" in str(result)


def test_the_adverse_change_is_in_the_inputs_own_units():
    inputs = rt.Inputs(
        {"fixed": 1, "rate": stats.norm(0.03, 0.01), "path": rt.TimeSeries(stats.norm(), steps=4)}
    )
    problem = worst(fn=lambda x: -300 * x[:, 1] + 2 * x[:, 2:].sum(1), inputs=inputs)
    result = rt.estimate(problem, QUICK, budget=800, seed=0)
    change = result.diagnostics["adverse_change"]
    assert list(change) == ["path", "rate"]
    # Each outcome moves by 0.5, along the gradient (-3, 2, 2, 2, 2) / 5.
    assert change["rate"]["share"] == pytest.approx(0.36, abs=0.02)
    assert change["rate"]["after"] - change["rate"]["before"] == pytest.approx(-0.003, rel=0.05)
    assert change["path"]["after"] - change["path"]["before"] == pytest.approx(0.2, rel=0.05)
    assert [change[name]["equal_shift"] for name in change] == pytest.approx([0.025, 0.0005], rel=0.01)
    assert "volatility by 5%" in str(result) and "lower bound" in str(result)


@pytest.mark.slow
def test_a_heavy_tail_is_capped_and_warned_of():
    inputs = rt.Inputs([stats.lognorm(1)])
    usual, shorter = (
        rt.estimate(worst(fn=lambda x: x[:, 0], inputs=inputs, max_move=cap), QUICK, budget=800, seed=0)
        for cap in (None, 1)
    )
    assert usual.value == pytest.approx(38.51, rel=0.02) and "the cap is 3" in str(usual)
    assert "still growing at the cap of 3" in usual.warnings[0]
    assert shorter.value < 0.8 * usual.value and shorter.transport_plan().length.max() <= 1


def test_order_1_of_a_linear_loss_does_not_grow_at_the_cap():
    result = rt.estimate(worst(radius=0.02, order=1), QUICK, budget=600, seed=0)
    assert result.value == pytest.approx(2.66521 + 0.02 / 0.01, rel=0.005) and not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", ["linear", Blind()], ids=["poor", "blind"])
def test_poor_surrogates_give_a_valid_bound_and_say_that_it_is_loose(surrogate):
    problem = WORST_CASES["sum_of_squares:es99"].problem()
    result = rt.estimate(problem, rt.DRM(surrogate, rounds=5, effort=0.1), budget=1500, seed=0)
    assert result.ci[0] < 19.73 < result.ci[1]
    assert not result.diagnostics["tightness"] > 0.8 and "lower bound" in result.warnings[0]


class Wedge:
    """An exact ensemble of x1 - 5 |x2|."""

    cost = gradient_cost = 1
    feature_map = type("Map", (), {"inputs": rt.Inputs.normal(2)})

    def mean_and_gradient(self, z):
        return z[:, 0] - 5 * z[:, 1].abs(), torch.stack([1 + 0 * z[:, 0], -5 * z[:, 1].sign()], 1)


def test_a_projection_finds_a_face_or_the_corner_of_a_wedge():
    state = type("State", (), {"ensemble": Wedge(), "scaler": LossScaler(0.0, 1.0)})
    z = torch.tensor([[2.0, 0.1], [-3, -0.5], [9, 2], [6, 0.1]])
    found = Surface(state, 1e3, 16, 1e-4).project(z, torch.full((4,), 3.0).double())
    expected = [math.hypot(1, 0.1), math.hypot(6, 0.5), 4 / math.sqrt(26), -2.5 / math.sqrt(26)]
    assert found.distance.tolist() == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_a_store_and_ask_and_tell_give_the_same_answer(tmp_path):
    estimator = rt.DRM("linear", rounds=4, effort=0.1)
    whole = rt.estimate(worst(store=tmp_path / "whole.sqlite"), estimator, budget=300, seed=0)
    n_rounds = 0
    while True:
        pipeline = rt.Pipeline(worst(fn=None, store=tmp_path / "told.sqlite"), estimator, seed=0)
        if (x := pipeline.ask(budget=300)) is None:
            break
        pipeline.tell(diagonal(x))
        n_rounds += 1
    assert (pipeline.result().value, pipeline.result().ci, n_rounds) == (whole.value, whole.ci, 4)


def stored_problem(store):
    return worst(store=store, fingerprint=False), rt.DRM("linear", rounds=3, effort=0.1)


def test_a_stored_worst_case_opens_with_its_nominal_value_and_plan(tmp_path):
    saved = rt.load(DATA / "worst_case_estimate_v1.json")
    assert saved.value - saved.nominal.value == pytest.approx(0.5, abs=0.03)
    assert saved.transport_plan().distance(2) == pytest.approx(0.05)
    assert "The adverse change" in saved.report(tmp_path / "report.html").read_text(encoding="utf-8")
    problem, estimator = stored_problem(shutil.copy(DATA / "worst_case_store_v1.sqlite", tmp_path))
    assert rt.Pipeline(problem, estimator).result().value == pytest.approx(saved.value)
    nominal = rt.load(DATA / "worst_case_estimate_v1.json", problem).nominal
    assert nominal.sensitivities()["a"].location.value == pytest.approx(0.5**0.5, rel=0.03)


@pytest.mark.parametrize("question", ["drivers", "sensitivities", "backward", "var_curve", "standalone"])
def test_further_questions_point_to_the_nominal_estimate(question):
    with pytest.raises(ValueError, match=r"result\.nominal"):
        getattr(linear("es"), question)()


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: worst(radius=-1), "at least 0"),
        (lambda: worst(order=3), "1 or 2"),
        (lambda: worst(max_move=0), "max_move"),
        (lambda: worst(rt.PowerTail(level=0.9, gamma=2)), "not PowerTail"),
        (lambda: worst(inputs=rt.Scenarios(np.eye(2))), "scenario set"),
        (lambda: rt.WorstCase(worst().event), "needs radius"),
        (lambda: rt.WorstCase(worst().event, 0.05), "radius="),
        (lambda: rt.WorstCase(worst(), radius=1), "already"),
        (
            lambda: rt.WorstCase(rt.Risk(rt.NestedModel(None, rt.Inputs.normal(1)), ES), radius=1),
            "inner noise",
        ),
        (lambda: rt.estimate(worst(), rt.DRIS()), r"Use rt\.DRM"),
        (lambda: rt.estimate(worst(), rt.DRM(rounds=2)), "3 rounds"),
        (lambda: rt.estimate(worst(), budget=100), "at least 256"),
        (lambda: rt.estimate(worst(), budget=10**6), "at most 50,000"),
        (lambda: linear("es").upper_bound(), "lower bound"),
        (lambda: rt.WorstCase(diagonal, rt.Inputs.normal(2), radius=1), r"WorstCase\(risk"),
        (lambda: rt.WorstCase(rt.Ball([3], 1), rt.Inputs([stats.expon()]), radius=1), r"WorstCase\(risk"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        attempt()


def test_it_is_a_worst_case_and_a_risk():
    assert isinstance(worst(), rt.WorstCase) and isinstance(worst(), rt.Risk)


@pytest.mark.slow
def test_the_command_takes_a_radius_with_workers_and_a_store(rareis):
    Path("own.py").write_text(
        "import rareis_torch as rt\nmodel = rt.BlackBox(sum, rt.Inputs.normal(1), vectorized=False)"
    )
    keys = (
        "problem=file problem.model=own.py surrogate=linear estimator.effort=0.1 budget=600 workers=2 seed=0"
    )
    outcome = rareis(*keys.split(), "worst_case.radius=0.05", "hydra.run.dir=run")
    assert outcome.estimates["expected_shortfall"]["value"] == pytest.approx(3.165, rel=0.02)
    assert Path("run/calls.sqlite").exists() and "lower bound" in outcome.out
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Worst case: value at risk", "Nominal value", "tornado chart"))
    for slip, advice in (
        ("worst_case.order=1", "needs worst_case.radius"),
        ("worst_case=0.05", "Write worst_case.radius=0.05"),
    ):
        assert advice in rareis(slip).err


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, case in WORST_CASES.items() if case.is_exact])
def test_the_benchmark_cases_over_seeds(name):
    truth = WORST_CASES[name].truth()[1]
    results = [rt.estimate(WORST_CASES[name].problem(), budget=4000, seed=seed) for seed in range(4)]
    assert [own.value for own in results] == pytest.approx(
        [truth] * 4, rel=0.005 if "linear" in name else 0.03
    )
    assert sum(own.ci[0] <= truth <= own.ci[1] for own in results) >= 3


@pytest.mark.slow
def test_a_huge_worst_shortfall_leaves_calls_for_the_nominal_tail_and_the_quantile():
    problem = worst(
        {"var": VAR, "es": ES}, fn=lambda x: x.sum(1), inputs=rt.Inputs([stats.pareto(1.7), stats.norm()])
    )
    found = rt.estimate(problem, QUICK, budget=1200, seed=0)
    # The normal adds about 0.1 to the Pareto's own quantile.
    assert found["var"].nominal.value == pytest.approx(0.01 ** (-1 / 1.7) + 0.1, rel=0.03)
    assert found["var"].value == pytest.approx(stats.norm.sf(3.07561) ** (-1 / 1.7), rel=0.08)


@pytest.mark.slow
def test_sources_on_a_floor_do_not_look_near():
    result = rt.estimate(worst(rt.Exceedance(0.1), fn=lambda x: (x[:, 0] - 3.9).clip(0)), budget=600, seed=0)
    assert result.ci[0] < 0.00271 < result.ci[1] < 0.0035 and not result.warnings


@pytest.mark.slow
def test_a_nominal_store_goes_on_to_a_worst_case(tmp_path):
    problem = worst(store=tmp_path / "calls.sqlite")
    rt.estimate(problem.event, QUICK, budget=200, seed=0)
    without_moves = rt.estimate(problem, QUICK, budget=256)
    assert without_moves.n_calls == 200 and without_moves.value < 3.165 < without_moves.ci[1]
    assert rt.estimate(problem, QUICK, budget=1000).value == pytest.approx(3.165, rel=0.02)
