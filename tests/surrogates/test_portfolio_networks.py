"""The networks for sums of many positions, and the model of the error's size."""

import pytest
import torch
from scipy import stats

import rareis_torch as rt
from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import ModelOutputs, TrainingSet
from rareis_torch.surrogates.choice import build
from rareis_torch.surrogates.features import FeatureMap
from rareis_torch.surrogates.output_networks import _selected_inputs
from rareis_torch.surrogates.scoring import ErrorGrowth

CPU = torch.device("cpu")


def training_set(features, loss, outputs=None):
    return TrainingSet(features, loss.double(), torch.ones(len(loss)).double(), True, outputs=outputs)


def error_on_new_points(name, d, positions):
    """The error of a surrogate for the sum of `positions(z)`, which it sees one by one only if it can."""
    random, features = Random(CPU, 0), FeatureMap(rt.Inputs.normal(d), CPU)
    z, new = random.normal(600, d), random.normal(2000, d)
    outputs = ModelOutputs(positions(z).double(), lambda own: own.sum(1), True)
    surrogate = build(name)
    with torch.no_grad():
        surrogate.fit(training_set(features(z), positions(z).sum(1), outputs), random)
        return float((surrogate.predict(features(new)).mean - positions(new).sum(1)).abs().mean())


def defaults(z):
    return (0.5 * z[:, :1] + z[:, 1:] > 1.2).float()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "side"),
    [("deep_sets", 1), ("deep_sets", -1), ("index_models", 1)],
    ids=["upper", "lower", "parts"],
)
def test_defaults_are_learnt_far_better_than_by_a_polynomial(name, side):
    errors = [error_on_new_points(own, 50, lambda z: defaults(side * z)) for own in (name, "polynomial")]
    assert errors[0] < 0.75 * errors[1]


@pytest.mark.slow
def test_options_on_baskets_are_learnt_better_than_by_a_polynomial():
    random = Random(CPU, 1)
    baskets, held = random.normal(14, 12) / 14**0.5, random.normal(12)

    def options(z):
        return held * (z @ baskets - 0.3).relu()

    assert error_on_new_points("ridge_functions", 14, options) < 0.7 * error_on_new_points(
        "polynomial", 14, options
    )


def test_each_output_selects_the_inputs_that_it_depends_on():
    random = Random(CPU, 0)
    x = random.normal(500, 60)
    target = torch.stack([x[:, 3] - x[:, 7], x[:, 20] ** 2, 0 * x[:, 0]], 1) + 0.3 * random.normal(500, 3)
    assert [row.nonzero().flatten().tolist() for row in _selected_inputs(x, target)] == [[3, 7], [20], []]


def test_the_error_grows_with_the_inputs_only_where_it_does():
    random = Random(CPU, 0)
    features = FeatureMap(rt.Inputs([stats.t(4)] * 5), CPU)(random.normal(2000, 5))
    largest, data = features.x.abs().amax(1), training_set(features, torch.zeros(2000))
    noise = 0.01 * random.normal(2000).double()
    assert ErrorGrowth.fitted(noise, data) is None
    factor = ErrorGrowth.fitted(noise * largest, data)(features)
    assert factor[largest > 6].mean() > 2.5 * factor[largest < 2].mean()
    assert factor.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_network_copes_with_very_small_rounds():
    problem = rt.Risk(rt.BlackBox(lambda x: x.sum(1), rt.Inputs.normal(3)), rt.Exceedance(4))
    result = rt.estimate(problem, rt.DRM("ridge_functions", effort=0.1), budget=120, seed=0)
    assert result.ci[0] < stats.norm.sf(4 / 3**0.5) < result.ci[1]
