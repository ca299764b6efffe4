"""The parts of `DRM`, one at a time. Unbiasedness hides their faults from a test of the whole."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rareis_torch as rt
from rareis_torch.estimators.base import BudgetSlice
from rareis_torch.estimators.drm import missed_regions
from rareis_torch.estimators.drm.influence import InfluenceFunction
from rareis_torch.estimators.drm.initial_design import design_scales, first_scaler, initial_design
from rareis_torch.estimators.drm.schedule import Schedule
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State, TrainingCalls, fit_proposal, fit_surrogates
from rareis_torch.measures import Reading
from rareis_torch.sample import Batch, Sample
from rareis_torch.sampling.metropolis import Particles
from rareis_torch.surrogates import Forecast, Surrogate
from rareis_torch.surrogates.base import LossScaler
from rareis_torch.surrogates.features import FeatureMap

from support.helpers import stream

CPU, N = torch.device("cpu"), stats.norm()


def influence_on_a_normal_loss(measure):
    edges = np.linspace(7, -7, 28_001)
    loss, weight = torch.tensor((edges[1:] + edges[:-1]) / 2), torch.tensor(np.diff(N.sf(edges)))
    return InfluenceFunction.of(measure, loss, weight, LossScaler(0.0, 1.0), None, 0.0)


@pytest.mark.parametrize(
    "measure",
    [rt.Exceedance(N.isf(0.01)), rt.ValueAtRisk(level=0.99), rt.ExpectedShortfall(level=0.99)],
    ids=str,
)
def test_the_influence_moments_are_those_of_quadrature(measure):
    function = influence_on_a_normal_loss(measure)
    expected = (N.isf(0.01), N.isf(0.005) - N.isf(0.01), 0.01)
    assert (function.threshold, function.tail_scale, function.mass) == pytest.approx(expected, rel=5e-3)

    mean, spread = np.array([1.5, 2.3, 3.0]), 0.4
    moments = function.moments(Forecast(torch.tensor(mean), torch.full((3,), spread)))
    deviation = spread + function.least_error * function.tail_scale
    excess = mean[:, None] + deviation * N.ppf((np.arange(10**5) + 0.5) / 10**5) - function.threshold
    influence = 1.0 * (excess > 0) if measure.has_step_influence else excess.clip(0)
    assert moments.mean.numpy() == pytest.approx(influence.mean(1), rel=0.02)
    assert moments.deviation.numpy() == pytest.approx(influence.std(1), rel=0.02)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(64, 10**6), st.integers(2, 12), st.integers(1, 500))
def test_learning_takes_at_most_half_of_a_budget_and_leaves_a_round(budget, rounds, dim):
    schedule, sample = Schedule(rounds, dim, False), Sample()
    while size := schedule.learning_size(sample, BudgetSlice(0, budget), 0):
        sample = sample.extended(Batch(torch.empty(size, 0)))
    assert 1 <= len(sample.batches) < rounds
    assert 32 <= len(sample) <= min(math.ceil(budget / 2), 6000)


def test_the_initial_design_takes_each_input_to_both_extremes_and_places_the_quantile():
    measures = [rt.ValueAtRisk(level=0.99)]
    scales = design_scales(measures, 5)
    z = initial_design(4000, 5, scales, stream()).z
    assert (z[-10:].amax(0) >= 5).all() and (z[-10:].amin(0) <= -5).all()
    scaler = first_scaler(z, z.sum(1).double(), measures, scales)
    assert scaler.threshold == pytest.approx(5**0.5 * N.isf(0.01), rel=0.04)


class Known(Surrogate):
    """Knows the loss, but reports a cross-validated error."""

    def __init__(self, loss):
        self.loss = loss

    def fit(self, data, random):
        self.slope, self.level = np.polyfit(self.loss(data.features.z), data.scaled_loss, 1)
        return data.scaled_loss + 0.2 * random.normal(len(data))

    def predict(self, features):
        return Forecast(self.level + self.slope * self.loss(features.z), torch.zeros(len(features)))


def state_after(loss, measure, n_calls, dim):
    random = stream()
    state = State.initial((measure,), (Known(loss),), FeatureMap(rt.Inputs.normal(dim), CPU), 1.0)
    z = initial_design(n_calls, dim, state.design_scales, random).z
    sample = Sample((Batch(z, loss=loss(z).double()),))
    state = fit_surrogates(state, TrainingCalls(sample, sample), True, random)
    return fit_proposal(state, SETTINGS.final, random), sample


def test_the_proposal_covers_both_regions_with_their_probabilities():
    state, _ = state_after(lambda z: z[:, 0].maximum(-z[:, 1] - 0.3), rt.Exceedance(4), 200, 6)
    pilot = state.proposal.pilot
    for region, truth in [(pilot.z[:, 0] > 4, N.sf(4)), (pilot.z[:, 1] < -4.3, N.sf(4.3))]:
        assert region.float().mean() > 0.05
        assert pilot.weight[region].sum() == pytest.approx(truth, rel=0.05)
    # The defensive components bound every weight.
    assert pilot.weight.max() * len(pilot.z) < 1.1 / 0.04


@pytest.mark.parametrize(
    ("loss", "n_calls", "warns"),
    [
        (lambda z: z[:, 0].abs(), 60, True),
        (lambda z: z[:, 0].abs(), 3000, False),
        (lambda z: z[:, 0], 60, False),
    ],
    ids=["two regions, few calls", "two regions, many calls", "one region, few calls"],
)
def test_a_missed_region_is_allowed_for_only_where_one_is_likely(loss, n_calls, warns):
    measure = rt.Exceedance(4)
    state, sample = state_after(loss, measure, n_calls, 20)
    reading = Reading(1e-4, 1e-6, (0.0, 0.0), math.log(1e-4))
    reading.set_log_ci(math.log(0.98e-4), math.log(1.02e-4))
    missed_regions.allow_for_unmet_region(sample, state, measure, reading)
    assert reading.ci == pytest.approx((0.98e-4, 1.02e-4 * (1.5 if warns else 1)))
    assert ["several separate regions" in text for text in reading.warnings] == [True] * warns


@pytest.mark.parametrize("dim", [1, 2, 10])
def test_the_expected_hits_are_those_of_random_half_spaces(dim):
    random = stream()
    z, directions = 1.5 * random.normal(200, dim), torch.nn.functional.normalize(random.normal(20_000, dim))
    simulated = (directions @ z.T > 2.5).sum(1).float().mean().item()
    assert missed_regions._expected_hits(z, 2.5) == pytest.approx(simulated, rel=0.02)
    assert missed_regions._half_space_probability(z, simulated) == pytest.approx(N.sf(2.5), rel=0.05)


class PlainPool:
    """Independent standard normal candidates."""

    n = 4096

    def __init__(self):
        self.drawn = []

    def draw(self, random):
        self.drawn.append(random.normal(self.n, 2))
        return Particles(self.drawn[-1], torch.full((self.n,), 1 / self.n, dtype=torch.float64))


def test_the_final_sample_comes_from_the_given_pool_and_reproduces_its_tail():
    pool = PlainPool()

    class PlainlyPooled(rt.DRM):
        def start(self, problem, device):
            return super().start(problem, device, pool_source=lambda state, sizes, random: pool)

    problem = rt.Risk(rt.BlackBox(lambda x: x.sum(1), rt.Inputs.normal(2)), rt.Exceedance(3))
    result = rt.estimate(problem, PlainlyPooled(), budget=400, seed=0)
    candidates = torch.cat(pool.drawn)
    assert torch.isin(result.sample.weighted().z, candidates).all()
    assert result.value == pytest.approx((candidates.sum(1) > 3).double().mean().item(), rel=0.003)


@pytest.mark.parametrize("effort", [500, np.int64(500), np.float32(0.01)])
def test_an_effort_out_of_range_is_refused_whatever_its_type(effort):
    with pytest.raises(ValueError, match=r"between 0\.1 and 100"):
        rt.DRM(effort=effort)
