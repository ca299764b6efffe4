"""The numerical parts behind scenario sets and nested models, each against a closed form."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from rareis_torch.analysis.deconvolution import Deconvolution
from rareis_torch.analysis.local_regression import LocalRegression
from rareis_torch.analysis.upper_bound import upper_bound
from rareis_torch.estimators.drm.nested.regression import fit_regression
from rareis_torch.estimators.nested_calls import with_inner_paths, with_strata
from rareis_torch.inputs.shocks import Shocks, guessed_series
from rareis_torch.likelihood_ratio.stratum_weights import N_REPLICATES, paired_strata
from rareis_torch.sample import Batch, Sample
from rareis_torch.sampling.stratified import expected_counts, one_per_stratum

from support.helpers import SEEDED, stream


@SEEDED
@given(st.integers(0, 1000), st.integers(1, 60))
def test_strata_are_distinct_scenarios_whose_masses_add_up(seed, n):
    density, mass = torch.from_numpy(np.random.default_rng(seed).lognormal(0, 2, (2, 60)))
    chosen, stratum_mass = one_per_stratum(expected_counts(density, n), mass, stream(seed))
    assert len(chosen.unique()) == n
    assert float(stratum_mass.sum()) == pytest.approx(float(mass.sum()))
    assert (stratum_mass >= mass[chosen] * (1 - 1e-9)).all()


def test_one_scenario_of_each_stratum_is_unbiased():
    density, mass, values = torch.from_numpy(np.random.default_rng(0).lognormal(0, 1, (3, 40)))
    random, counts = stream(), expected_counts(density, 7)
    draws = [one_per_stratum(counts, mass, random) for _ in range(1500)]
    sums = np.array([float(own @ values[chosen]) for chosen, own in draws])
    assert abs(sums.mean() - float(mass @ values)) < 3.5 * stats.sem(sums)


def test_paired_strata_estimate_the_variance_without_replacement():
    """Strata of 4 unit masses with standard normal values: a sum's error has the variance 4 × 3 for each."""
    block, moved = paired_strata(np.full(200, 4.0), 1.0)
    values = np.random.default_rng(0).standard_normal((200, 400))
    replicates = (linalg.hadamard(N_REPLICATES)[:, block] * moved) @ values
    assert np.mean(replicates**2) == pytest.approx(200 * 12, rel=0.05)
    assert not paired_strata(np.ones(10), 1.0)[1].any()


@SEEDED
@given(st.integers(1, 50), st.integers(0, 10_000))
def test_inner_paths_add_up_to_the_budget(n, spare):
    portions = torch.from_numpy(np.random.default_rng(n).exponential(size=n))
    calls = with_inner_paths(Batch(torch.zeros(n, 1)), 4 * n + spare, 4, Sample(), stream(), portions)
    assert (int(calls.paths.sum()), len(calls.seed.unique())) == (4 * n + spare, 4 * n)
    assert calls.paths.min() >= 1


@pytest.mark.parametrize("error", [0.0, 0.5])
def test_deconvolution_keeps_the_proxys_error_and_drops_the_noise(error):
    n, rng = 6000, np.random.default_rng(0)
    predicted = stats.norm.isf((np.arange(n) + 0.5) / n)
    scenarios = with_strata(
        Batch(torch.zeros(n, 1), predicted=torch.from_numpy(predicted)), torch.full((n,), 1 / n).double(), 1.0
    )
    calls = with_inner_paths(scenarios, 4 * n, 4, Sample(), stream())
    loss = (predicted + 0.7 + error * rng.standard_normal(n)).repeat(4) + rng.standard_normal(4 * n)
    found = Deconvolution(Batch(**calls.tensors(), loss=torch.from_numpy(loss)))
    assert found.errors.bias.mean() == pytest.approx(0.7, abs=0.03)
    assert found.errors.noise.mean() == pytest.approx(0.25, rel=0.05)
    assert found.errors.variance.mean() == pytest.approx(error**2, abs=0.02)
    assert found.estimate(rng).edge(0.05) == pytest.approx(0.7 + 1.645 * np.hypot(1, error), abs=0.06)


def test_local_fits_follow_a_curve():
    score = np.linspace(1, 4, 2000)
    local, noise = LocalRegression(score), np.random.default_rng(0).standard_normal(2000)
    assert local.mean(np.full(2000, 3.0), np.ones(2000), 16)[0] == pytest.approx(3)
    assert np.abs(local.line(np.sin(score) + 0.2 * noise, np.ones(2000))[0] - np.sin(score)).max() < 0.1


def test_the_regression_learns_a_kink_through_skewed_noise():
    rng = np.random.default_rng(0)
    x, fresh = torch.from_numpy(rng.standard_normal((2, 3000, 4))).float()

    def mean(x):
        return (x[:, 0].abs() + 0.5 * x[:, 1] * x[:, 2]).double()

    noisy = mean(x) + torch.from_numpy(rng.exponential(size=3000) - 1)
    fit = fit_regression(x, noisy, torch.ones(3000).double(), stream())
    error = fit(fresh) - mean(fresh)
    assert abs(error.mean()) < 0.06 and error.std() < 0.15
    assert 0.3 < fit.errors(fresh, 32, stream()).std() / error.std() < 3


@pytest.mark.parametrize(
    "levels_of",
    [
        lambda shocks: shocks,
        lambda shocks: 100 * np.exp(np.cumsum(0.01 + 0.1 * shocks, 1)),
        lambda shocks: 0.03 + 0.01 * shocks @ np.triu(0.8 ** np.abs(np.subtract.outer(*[np.arange(12)] * 2))),
    ],
    ids=["shocks", "accumulation factors", "mean-reverting rates"],
)
def test_levels_give_back_their_shocks(levels_of):
    shocks = np.random.default_rng(0).standard_normal((5000, 12))
    levels = levels_of(shocks)
    found = Shocks.fitted(levels, list(range(12)), {"series": range(12)})(levels)
    assert np.std(found - shocks) < 0.05
    assert bool(guessed_series(levels)) == (levels is not shocks)


def test_a_skewed_column_gets_its_normal_scores():
    z = np.random.default_rng(0).standard_normal((5000, 1))
    assert np.std(Shocks.fitted(np.exp(z), [0], {})(np.exp(z)) - z) < 0.05


@SEEDED
@given(st.floats(0.5, 0.9999), st.floats(-0.5, 0.5))
def test_an_upper_bound_holds_for_a_normal_error_with_a_bias(confidence, bias):
    high = max(-bias, 0) + stats.norm.ppf(0.975)
    assert stats.norm.cdf(upper_bound(0, high, bias, confidence) + bias) >= confidence - 1e-9
    assert upper_bound(0, high, bias, 0.975) == pytest.approx(high)


def test_a_confidence_in_percent_gets_a_hint():
    with pytest.raises(ValueError, match=r"For 95%, write 0\.95"):
        upper_bound(0, 1, 0, 95)
