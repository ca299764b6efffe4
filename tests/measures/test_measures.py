import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rareis_torch as rt
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Wang

quick = settings(max_examples=40, derandomize=True, deadline=None)
levels = st.floats(0.05, 0.99)
samples = st.lists(st.tuples(st.integers(-50, 50), st.floats(0.1, 1)), min_size=12, max_size=40)


def distribution(loss, weight=None, n_blocks=2):
    loss = np.asarray(loss, float)
    weight = np.ones(len(loss)) if weight is None else np.asarray(weight)
    order = np.argsort(-loss)
    return WeightedLosses(loss[order], np.log(weight / weight.sum())[order], order % n_blocks, n_blocks)


def measures(level):
    return [
        rt.ValueAtRisk(level=level),
        rt.ExpectedShortfall(level=level),
        rt.PowerTail(level=level, gamma=0.5),
    ]


@pytest.mark.parametrize(("level", "var", "es"), [(0.75, 8, 9.2), (0.8, 8, 9.5), (0.7, 7, 9), (0.3, 3, 7)])
def test_equally_likely_losses(level, var, es):
    losses = distribution(range(1, 11))
    assert rt.ValueAtRisk(level=level).read(losses).value == var
    assert rt.ExpectedShortfall(level=level).read(losses).value == pytest.approx(es)


@quick
@given(samples, levels, st.floats(-100, 100), st.floats(0.01, 100))
def test_shifting_and_scaling_the_loss(sample, level, shift, scale):
    loss, weight = np.array(sample).T
    for measure in measures(level):
        plain, moved = (
            measure.read(distribution(loss, weight)),
            measure.read(distribution(shift + scale * loss, weight)),
        )
        assert moved.value == pytest.approx(shift + scale * plain.value, abs=1e-8)
        assert plain.ci[0] <= plain.value <= plain.ci[1]


@quick
@given(samples, levels)
def test_expected_shortfall_is_the_minimum_of_rockafellar_and_uryasev(sample, level):
    losses = distribution(*np.array(sample).T)
    bounds = [v + losses.weight @ np.maximum(losses.loss - v, 0) / (1 - level) for v in losses.loss]
    var, es, stressed = (measure.read(losses).value for measure in measures(level))
    assert es == pytest.approx(min(bounds), abs=1e-8)
    assert var - 1e-9 <= es <= stressed + 1e-9


@quick
@given(samples, st.integers(-60, 60))
def test_exceedance_is_the_weight_strictly_above(sample, threshold):
    losses = distribution(*np.array(sample).T)
    reading = rt.Exceedance(threshold).read(losses)
    assert reading.value == pytest.approx(losses.weight[losses.loss > threshold].sum())
    assert 0 <= reading.ci[0] <= reading.value <= reading.ci[1] <= 1


def test_replicates_give_the_standard_error_of_a_mean():
    losses = distribution(np.random.default_rng(0).normal(size=160), n_blocks=16)
    block_means = [losses.loss[losses.block == block].mean() for block in range(16)]
    assert rt.Distortion(lambda u: u).read(losses).stderr == pytest.approx(stats.sem(block_means))


def test_a_quantile_beyond_the_sample_has_an_open_interval():
    reading = rt.ValueAtRisk(level=0.999).read(distribution(range(100), n_blocks=10))
    assert reading.ci[1] == math.inf
    assert reading.warnings


def test_a_heavy_point_on_the_quantile_does_not_hold_both_ends_of_its_interval():
    # One point stands for the 19 largest of its block, as in a wide stratum, so the blocks agree on the tail.
    loss = np.arange(3200)
    weight = np.where((loss % 16 == 4) & (loss > 2900), 1e-9, np.where(loss == 2900, 19, 1))
    reading = rt.ValueAtRisk(alpha=290 / 3200).read(distribution(loss, weight, n_blocks=16))
    assert reading.value == 2900 and reading.ci[1] > 2909  # With equal weights the quantile is 2909.


def test_a_shortfall_beyond_the_sample_is_not_called_exact():
    reading = rt.ExpectedShortfall(level=0.999).read(distribution(range(100), n_blocks=10))
    assert reading.ci[1] > reading.value + 10
    assert reading.rests_on_few_points


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rt.ValueAtRisk(level=99), "level=0.99"),
        (lambda: rt.ValueAtRisk(level=1), "between 0 and 1"),
        (lambda: rt.ValueAtRisk(), "either level"),
        (lambda: rt.ValueAtRisk(level=0.9, alpha=0.1), "either level"),
        (lambda: rt.ExpectedShortfall(level="0.99"), "must be a number"),
        (lambda: rt.PowerTail(level=0.9, gamma=0), "gamma must be above 0"),
        (lambda: rt.Exceedance(math.nan), "finite"),
        (lambda: rt.Distortion(lambda u: u / 2), r"g\(1\) = 1"),
        (lambda: rt.Distortion(lambda u: u + np.sin(2 * np.pi * u)), "never fall"),
    ],
)
def test_bad_measures_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    "measure", [rt.ExpectedShortfall(level=0.9), rt.PowerTail(level=0.8, gamma=0.6), Wang(shift=0.5)], ids=str
)
def test_the_influence_function_is_the_derivative_in_a_points_weight(measure):
    n, step = 2000, 1e-7
    loss, weight = stats.norm.isf((np.arange(n) + 0.5) / n), np.full(n, 1 / n)

    def value(moved_to):
        moved = weight + step * (np.arange(n) == moved_to) - step * (np.arange(n) == n - 1)
        return measure.read(WeightedLosses(loss, np.log(moved), np.arange(n) % 8, 8)).value

    rows, influence = np.array([3, 40, 120, 900]), measure.influence(loss, weight)
    derivatives = np.array([value(row) - value(n // 2) for row in rows]) / step
    assert influence[rows] - influence[n // 2] == pytest.approx(derivatives, rel=0.01)


def test_a_measure_says_where_its_tail_starts():
    assert rt.ValueAtRisk(level=0.99).tail_start(stats.norm.isf) == pytest.approx(2.326348)
    assert rt.Exceedance(3).tail_start(stats.norm.isf) == 3
    assert rt.Exceedance(3).between_atoms(np.array([2, 3, 3, 5.0])).fixed_threshold == 4
