"""Derivatives in the inputs' locations and scales, against closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from benchmarks.sensitivities import QUESTIONS, truths
from scipy import stats

import rareis_torch as rt
from rareis_torch._utils.differences import central_differences
from rareis_torch.inputs.copulas import Copula
from rareis_torch.measures import Wang
from rareis_torch.sample import Sample
from rareis_torch.surrogates.ensemble import Ensemble

from support.helpers import features_at, stream, training_set

ES, VAR = rt.ExpectedShortfall(level=0.99), rt.ValueAtRisk(level=0.99)
QUICK = rt.DRM("polynomial", rounds=3, effort=0.3)


def run(fn, inputs, measure=ES, estimator=QUICK, budget=2000, seed=0, **settings):
    return rt.estimate(
        rt.Risk(rt.BlackBox(fn, inputs), measure, **settings), estimator, budget=budget, seed=seed
    )


def linear(x):
    return 3 * x[:, 0] + 4 * x[:, 1]


def figures(result, names):
    found = result.sensitivities()
    return [getattr(found[name], kind) for kind in ("location", "scale") for name in names]


def assert_near(found, expected, rel):
    assert [own.value for own in found] == pytest.approx(expected, rel=rel)
    # Twice the interval, since there are many of them.
    assert all(
        abs(own.value - true) <= own.ci[1] - own.ci[0] for own, true in zip(found, expected, strict=True)
    )


@pytest.mark.parametrize(
    ("measure", "factor", "index", "rel"),
    [
        (ES, 1, 2.66521, 0.04),
        (VAR, 1, 2.32635, 0.04),
        (rt.Exceedance(12), stats.norm.pdf(2.4) / 5, 2.4, 0.1),
        (rt.ValueAtRisk(level=0.05), 1, -1.64485, 0.1),
        (Wang(shift=1), 1, 1, 0.12),
    ],
    ids=repr,
)
def test_a_linear_loss_has_its_closed_form(measure, factor, index, rel):
    expected = factor * np.array([3, 4, 1.8 * index, 3.2 * index])
    assert_near(figures(run(linear, rt.Inputs.normal(2), measure), ["x0", "x1"]), expected, rel)


def test_under_a_copula_an_idle_input_has_no_effect():
    inputs = rt.Inputs.normal(mean=[1, 2, 3], cov=[[4, 1, 1.6], [1, 1, 0.3], [1.6, 0.3, 1]])
    found = figures(run(lambda x: -linear(x), inputs, output="profit"), ["x0", "x1", "x2"])
    # Each scale gives its input's Euler contribution.
    expected = [3, 4, *(2.66521 * np.array([48, 28]) / 76**0.5)]
    assert_near([*found[:2], *found[3:5]], expected, 0.04)
    assert abs(found[2].value) < 0.02 and abs(found[5].value) < 0.05


@pytest.mark.parametrize("estimator", [QUICK, rt.Crude()], ids=repr)
def test_a_bounded_range_has_its_boundary_term(estimator):
    # The score function of a uniform is 0. The sum's worst 1% lie in a corner, with legs of sqrt(0.02).
    budget = 2000 if estimator is QUICK else 400_000
    result = run(lambda x: x.sum(1), rt.Inputs([stats.uniform()] * 2), ES, estimator, budget)
    assert_near(figures(result, ["x0"]), [1, 0.5 - 0.02**0.5 / 3], 0.02 if estimator is QUICK else 0.25)


def test_a_series_gets_one_pair_and_other_kinds_of_input_none():
    inputs = rt.Inputs(
        {"count": stats.bernoulli(0.5), "fixed": 2, "shock": rt.TimeSeries(stats.norm(), steps=9)}
    )
    result = run(lambda x: x[:, 2:].sum(1), inputs)
    assert list(result.sensitivities()) == ["shock"]
    assert_near(figures(result, ["shock"]), [9, 3 * 2.66521], 0.02)


def test_a_wrong_surrogate_adds_no_bias():
    result = run(linear, rt.Inputs.normal(2), budget=20_000)
    # Forecasts of 5 x1 / 0.8 + 1, with their own gradient.
    batches = [
        replace(b, predicted=5 * b.x[:, 1] + 3, predicted_gradient=b.z.new_tensor([0, 5]).expand(len(b), 2))
        for b in result.sample.weighted().batches
    ]
    misled = replace(result, sample=Sample(tuple(batches)))
    assert_near(figures(misled, ["x0", "x1"]), [3, 4, 4.79739, 8.52869], 0.08)


def test_a_quantile_on_an_atom_does_not_move():
    result = run(lambda x: x[:, 0].clip(max=2), rt.Inputs.normal(1), VAR, rt.Crude(), 4000)
    assert [own.value for own in figures(result, ["x0"])] == [0, 0]


def test_a_saved_estimate_needs_its_problem(tmp_path):
    result = run(linear, rt.Inputs.normal(2), budget=200)
    result.save(tmp_path / "run.json")
    assert rt.load(tmp_path / "run.json", result.problem).sensitivities() == result.sensitivities()
    with pytest.raises(ValueError, match=r"rt\.load\(path, problem\)"):
        rt.load(tmp_path / "run.json").sensitivities()


@pytest.mark.parametrize(
    ("inputs", "measure", "cause"),
    [
        (rt.Inputs([stats.poisson(3)] * 2), ES, "need a continuous input"),
        (rt.Inputs.normal(cov=np.ones((2, 2))), ES, "moves alone"),
        (rt.Inputs.normal(2), rt.Exceedance(99), "No call passed"),
        (rt.Scenarios(np.random.default_rng(0).random((500, 2))), ES, "scenario set"),
    ],
)
def test_refusals(inputs, measure, cause):
    with pytest.raises(ValueError, match=cause):
        run(linear, inputs, measure, rt.Crude(), 400).sensitivities()


@pytest.mark.parametrize("kind", [rt.GaussianCopula, lambda corr: rt.StudentCopula(corr, 4)])
def test_a_copulas_gradient_is_that_of_its_density(kind):
    copula, scores = (
        kind([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]]),
        np.random.default_rng(0).normal(0, 2, (20, 3)),
    )
    by_differences = Copula.log_density_gradient(copula, scores)
    assert copula.log_density_gradient(scores) == pytest.approx(by_differences, abs=1e-5)


@pytest.mark.parametrize("names", [("polynomial",), ("gaussian_process",), ("svm", "linear_svm")])
def test_an_ensembles_gradient_is_that_of_its_forecast(names):
    inputs, z = rt.Inputs([stats.norm(), stats.lognorm(0.5), stats.uniform()]), stream().normal(150, 3)
    x = torch.tensor(inputs.from_normal(z))
    ensemble = Ensemble(names, features_at(z, inputs).map)
    ensemble.fit(training_set(z, x[:, 0] * x[:, 1] + x[:, 2].sin() - 2, inputs), stream())
    mean, gradient = ensemble.mean_and_gradient(z)
    by_differences = central_differences(lambda points: ensemble.predict(points).mean, z, range(3), 0.01)
    assert torch.allclose(mean, ensemble.predict(z).mean, atol=1e-4)
    assert (gradient - by_differences).norm() < 0.02 * by_differences.norm()


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in QUESTIONS if "copula" in name or "bounded" in name])
def test_bias_and_coverage_over_seeds(name):
    make, measure = QUESTIONS[name]
    names = make().inputs.names
    truth, error = np.array(
        [truths(name, names)[f"{n} {kind}"] for kind in ("location", "scale") for n in names]
    ).T
    runs = [
        figures(rt.estimate(rt.Risk(make(), measure), budget=2000, seed=seed), names) for seed in range(20)
    ]
    value, low, high = np.array([[(own.value, *own.ci) for own in found] for found in runs]).transpose(
        2, 0, 1
    )
    assert (
        np.abs(value.mean(0) - truth) < 4 * np.hypot(value.std(0) / 20**0.5, error) + 0.01 * np.abs(truth)
    ).all()
    assert ((low - 2 * error <= truth) & (truth <= high + 2 * error)).mean() >= 0.9


@pytest.mark.parametrize("seeds", [(1, 7), pytest.param(range(100, 130), marks=pytest.mark.long)])
def test_a_probabilitys_derivatives_are_not_understated_at_a_small_budget(seeds):
    inputs = rt.Inputs({"r": stats.norm(5, 1), "s": stats.norm(2, 0.5)})
    truth = -stats.norm(3, 1.25**0.5).pdf(0)
    found = [
        run(lambda x: x[:, 1] - x[:, 0], inputs, rt.Exceedance(0), None, 300, seed)
        .sensitivities()["r"]
        .location
        for seed in seeds
    ]
    assert np.mean([own.value for own in found]) == pytest.approx(truth, rel=0.25 / len(seeds) ** 0.5)
    assert np.mean([own.ci[0] < truth < own.ci[1] for own in found]) >= 0.9


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("budget", [300, 500, 1500])
def test_with_few_calls_in_the_tail_an_interval_holds_or_is_unbounded(budget):
    measure, inputs = rt.ValueAtRisk(level=0.995), rt.Inputs.normal(1)
    runs = (run(lambda x: x[:, 0], inputs, measure, rt.Crude(), budget, seed) for seed in range(40))
    low, high = np.transpose([result.sensitivities()["x0"].location.ci for result in runs])
    assert np.sum((low < 1) & (high > 1)) >= 36
    assert np.isfinite(high).mean() > 0.9 or budget < 1000


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_atom_on_an_inclusive_threshold_has_the_derivative_of_its_edge():
    measure = rt.Exceedance(0, inclusive=True)
    result = run(lambda x: np.minimum(x[:, 0] - 2, 0), rt.Inputs.normal(1), measure, rt.Crude(), 20_000)
    low, high = result.sensitivities()["x0"].location.ci
    assert 0.04 < low < stats.norm.pdf(2) < high < 0.07
