"""The surrogates over time and over outputs, and `DRM` with them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal, stats

import rareis_torch as rt
from rareis_torch.surrogates.base import ModelOutputs
from rareis_torch.surrogates.ensemble import Ensemble
from rareis_torch.surrogates.output_networks import History, IndexModels
from rareis_torch.surrogates.outputs import LinearOutputs
from rareis_torch.surrogates.paths import PathLayout, _period_of_distributions
from rareis_torch.surrogates.polynomial import Polynomial
from rareis_torch.surrogates.sequence import Sequence
from rareis_torch.surrogates.sequence_network import FilterBank
from rareis_torch.surrogates.soap import Soap

from support.helpers import features_at, stream, training_set

N = stats.norm()


def test_the_layout_puts_series_of_different_lengths_on_one_grid():
    inputs = rt.Inputs({"a": N, "b": rt.TimeSeries([N, 1.0], steps=4), "c": rt.TimeSeries(N, steps=2)})
    z = stream().normal(20, inputs.dim)
    layout = PathLayout.of(training_set(z, z[:, 0], inputs))
    path, static = layout(features_at(z, inputs))
    assert torch.equal(path, z[:, [[1, 2, 3, 4], [5, 5, 6, 6]]]) and torch.equal(static, z[:, :1])


@pytest.mark.parametrize("k", [1, 2, 3, 5])
def test_the_number_of_undeclared_series_is_found(k):
    z = stream(k).normal(300, 30 * k)
    path = z.view(300, 30, k)
    loss = (path[..., 0].cumsum(1) / 5).exp().sum(1)
    assert PathLayout.of(training_set(z, loss)).series.shape == (k, 30)


def test_distributions_that_take_turns_show_the_number_of_series():
    step = [stats.expon(), stats.norm(), stats.norm()]
    assert _period_of_distributions(rt.Inputs([stats.t(3), *step * 20])) == 3
    assert _period_of_distributions(rt.Inputs([stats.t(3), *[stats.norm()] * 60])) is None


def test_training_goes_on_where_an_eigenbasis_cannot_be_computed(monkeypatch):
    def fail(matrix):
        raise torch.linalg.LinAlgError("no convergence")

    monkeypatch.setattr(torch.linalg, "eigh", fail)
    weights = torch.ones(1, 3, 3, requires_grad=True)
    weights.sum().backward()
    Soap([weights]).step()
    assert weights.detach().numpy() == pytest.approx(0.9)


def test_the_filters_are_causal_convolutions():
    bank, path = FilterBank(1, 1, 50, stream()), stream(1).normal(1, 4, 1, 50)
    impulse = torch.eye(1, 50).view(1, 1, 1, 50)
    with torch.no_grad():
        kernels, found = bank(impulse)[0, 0], bank(path)[0]
    for k, kernel in enumerate(kernels):
        assert found[:, k].numpy() == pytest.approx(signal.lfilter(kernel, 1, path[0, :, 0]), abs=1e-5)


def errors(surrogates, inputs, outputs_of, combine, effort):
    """Each surrogate's error at fresh points, beside the loss's deviation."""
    random = stream()
    z, fresh = random.normal(400, inputs.dim), random.normal(500, inputs.dim)
    known, truth = outputs_of(z).double(), combine(outputs_of(fresh))
    data = replace(
        training_set(z, combine(known), inputs), effort=effort, outputs=ModelOutputs(known, combine, False)
    )
    for surrogate in surrogates:
        with torch.no_grad():
            surrogate.checked_fit(data, random)
            yield float(
                (surrogate.checked_predict(features_at(fresh, inputs)).mean - truth).std() / truth.std()
            )


def reservoir(z):
    """The level `(n, steps)` of a store that is filled at random, leaks, and holds from 0 to 3."""
    level, levels = torch.ones(len(z)), []
    for inflow in z.T:
        levels.append(level := (0.95 * level + 0.5 * inflow).clamp(0, 3))
    return torch.stack(levels, 1)


@pytest.mark.slow
def test_networks_over_time_learn_a_recursion_that_the_polynomial_cannot():
    inputs = rt.Inputs([rt.TimeSeries(N, steps=30)])
    surrogates = [Polynomial(), Sequence(), History()]
    polynomial, sequence, history = errors(surrogates, inputs, reservoir, lambda y: y.amax(1), 1.0)
    assert sequence < polynomial / 2 and history < polynomial / 3


@pytest.mark.slow
def test_index_models_learn_each_position():
    baskets = torch.nn.functional.normalize(stream(1).normal(12, 30), dim=0)
    signs = stream(2).normal(30)
    found = errors(
        [Polynomial(), IndexModels()],
        rt.Inputs.normal(12),
        lambda z: (z @ baskets - 0.5).relu() * signs,
        lambda y: y.sum(1),
        1.0,
    )
    polynomial, index_models = found
    assert index_models < polynomial / 3


def test_linear_outputs_give_the_leave_one_out_predictions_of_refits():
    random = stream()
    z = random.normal(40, 3)
    outputs = (z @ random.normal(3, 4) + 1e-3 * random.normal(40, 4)).double()
    data = replace(
        training_set(z, outputs.amax(1)), outputs=ModelOutputs(outputs, lambda y: y.amax(1), False)
    )
    found, design = LinearOutputs().fit(data, random), np.column_stack([z, np.ones(40)])
    for row in range(40):
        slopes = np.linalg.lstsq(np.delete(design, row, 0), np.delete(outputs.numpy(), row, 0))[0]
        assert found[row].item() == pytest.approx((design[row] @ slopes).max(), abs=2e-5)


@pytest.mark.long
def test_a_first_passage_of_many_regions_is_right_over_seeds():
    # The outputs are independent normals in rotated coordinates, so the truth is known.
    rotation = stats.ortho_group.rvs(60, random_state=0)
    model = rt.BlackBox(lambda x: x @ rotation, rt.Inputs.normal(60), outputs=60, combine="max_abs")
    truth = 1 - (1 - 2 * N.sf(4.8)) ** 60
    runs = [
        rt.estimate(rt.Risk(model, rt.Exceedance(4.8)), rt.DRM(rounds=3), budget=600, seed=seed)
        for seed in range(3)
    ]
    assert np.abs([run.value / truth - 1 for run in runs]).max() < 0.04
    assert sum(run.ci[0] < truth < run.ci[1] for run in runs) >= 2 and not any(run.warnings for run in runs)


@pytest.mark.slow
def test_a_series_system_is_learnt_by_its_limit_states():
    def limit_states(x):
        return np.column_stack([4 - x[:, 0], 4.2 + x[:, 1], 15 - x[:, 2] ** 2])

    model = rt.BlackBox(limit_states, rt.Inputs.normal(3), outputs=3, combine="min")
    result = rt.estimate(rt.Risk(model, rt.Exceedance(0), output="limit_state"), budget=200, seed=0)
    assert result.diagnostics["polynomial_outputs_tail_error"] < 1e-3
    assert result.value == pytest.approx(1 - N.cdf(4) * N.cdf(4.2) * stats.chi2(1).cdf(15), rel=0.01)


def test_an_ensemble_copes_where_all_the_held_out_losses_are_alike():
    z = stream().normal(12, 1)
    data = training_set(z, torch.zeros(12))
    data.scaled_loss[(~data.folds(8)[:2].any(0)).nonzero()[0]] = 1
    ensemble = Ensemble(("sequence",), data.features.map)
    ensemble.fit(replace(data, effort=0.1), stream())
    assert not ensemble.failures and ensemble.has_skill


@pytest.mark.parametrize("name", ["neural", "sequence"])
@pytest.mark.parametrize(
    "copula",
    [None, rt.GaussianCopula(0.3 + 0.7 * np.eye(10)), rt.StudentCopula(np.eye(10), 4), rt.GumbelCopula(1.5)],
    ids=repr,
)
def test_a_gradient_is_that_of_finite_differences(copula, name):
    inputs, random = (
        rt.Inputs([stats.norm(), rt.TimeSeries(stats.lognorm(0.5), steps=9), 2.0], copula),
        stream(),
    )
    z, direction = random.normal(60, inputs.dim), random.normal(60, inputs.dim)
    data = replace(training_set(z, z.sum(1), inputs), effort=0.1)
    ensemble = Ensemble((name,), data.features.map)
    with torch.no_grad():
        ensemble.fit(data, random)
        ahead, behind = (ensemble.predict(z + step * direction).mean for step in (0.005, -0.005))
    found = (ensemble.gradient(z) * direction).sum(1)
    assert ((ahead - behind) / 0.01 - found).abs().median() < 0.02 * found.std()
