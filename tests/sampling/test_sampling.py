import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from rareis_torch.sampling import metropolis
from rareis_torch.sampling.mixture import MixturePool
from rareis_torch.sampling.mixture_fit import fit_mixture
from rareis_torch.sampling.sobol import SobolNormals
from rareis_torch.sampling.stratified import Allocation, stratified_subsample

from support.helpers import stream


def test_sobol_draws_are_normal_and_more_even_than_chance():
    random = stream()
    normals = SobolNormals(1024, 140, random)
    draws = torch.stack([normals.draw(random) for _ in range(40)])
    assert draws.isfinite().all()
    assert stats.kstest(draws[:, 0].flatten(), "norm").pvalue > 1e-3
    assert draws[..., :100].mean(1).std() < 0.1 / math.sqrt(1024)


@pytest.mark.parametrize(
    "kernel",
    [
        metropolis.crank_nicolson,
        metropolis.scattered_crank_nicolson,
        metropolis.orthogonal_crank_nicolson,
        metropolis.redraw_coordinates,
    ],
)
def test_chains_keep_the_restricted_normal_distribution(kernel):
    random, distribution = stream(), stats.truncnorm(2, np.inf)
    z = random.normal(4000, 5)
    z[:, 0] = torch.tensor(distribution.rvs(4000, random_state=0))
    chains = metropolis.Chains(lambda z: z[:, 0].clone(), z)
    for _ in range(30):
        chains.step(kernel(chains.z, 0.4, random), 2.0)
    assert (chains.z != z).any(1).float().mean() > 0.99
    assert stats.kstest(chains.z[:, 0], distribution.cdf).pvalue > 1e-3
    assert stats.kstest(chains.z[:, 1:].flatten(), "norm").pvalue > 1e-3


def test_the_climb_finds_both_regions_with_their_mass():
    random = stream()
    found = metropolis.subset_simulation(
        lambda z: z[:, 0].abs(), random.normal(4096, 3), lambda level, _: level > 4, 3, random
    )
    assert found.weight.sum() == pytest.approx(1)
    for side in (1, -1):
        assert found.weight[side * found.z[:, 0] > 4].sum() == pytest.approx(stats.norm.sf(4), rel=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 3, 40])
def test_pool_weights_are_exact_whatever_the_mixture(dim):
    random = stream()
    z = random.normal(4000, dim)
    z[torch.arange(4000), torch.arange(4000) % min(dim, 20)] += 3
    pool = MixturePool(fit_mixture(z, torch.ones(4000), 2000, random), 4096, random)
    draws = [pool.draw(random) for _ in range(40)]
    for event, truth in [(lambda z: z[:, 0] > 3, stats.norm.sf(3)), (lambda z: z[:, -1] < 0, 0.5)]:
        estimates = np.array([draw.weight[event(draw.z)].sum() for draw in draws])
        assert abs(estimates.mean() - truth) < 4 * stats.sem(estimates) < 0.05 * truth


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 60), st.floats(0, 30))
def test_thinning_by_weight_keeps_the_pools_mass(seed, n, unevenness):
    random = stream(seed)
    weight, need = random.normal(200).double().exp(), (unevenness * random.normal(200).double()).exp()
    chosen, chance = stratified_subsample([Allocation(1, need, weight)], n, random)
    assert len(chosen.unique()) == n
    assert float((weight[chosen] / chance).sum()) == pytest.approx(float(weight.sum()), rel=1e-3)


@pytest.mark.slow
def test_thinning_draws_each_point_with_the_chance_that_it_states():
    random = stream()
    need, preference = random.normal(2, 30).double().exp()
    need[:5] = 0
    claims = [
        Allocation(0.8, need, preference),
        Allocation(0.2, torch.ones_like(need), torch.ones_like(need)),
    ]
    counts, stated = torch.zeros(30), torch.zeros(30, dtype=torch.float64)
    for _ in range(3000):
        chosen, chance = stratified_subsample(claims, 7, random)
        counts[chosen] += 1
        stated[chosen] = chance
    assert stated.sum() == pytest.approx(7)
    assert ((counts - 3000 * stated).abs() <= 4 * (3000 * stated * (1 - stated)).clamp(min=1e-6).sqrt()).all()
