"""A user's own `Measure` gets what the built-in ones get."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import rareis_torch as rt
from rareis_torch.measures import Measure, Reading

MODEL = rt.BlackBox(lambda x: 100 + x * [30, 40], rt.Inputs.normal(2), parts=["a", "b"])


class StopLoss(Measure):
    def __init__(self, retention):
        self.fixed_threshold = retention

    def read(self, losses):
        return Reading.of_mean(losses, (losses.loss - self.fixed_threshold).clip(0))


@dataclass
class Moment(Measure):
    power: int

    def read(self, losses):
        return Reading.of_mean(losses, losses.loss**self.power)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "truth", "error", "n_seeds"),
    [
        pytest.param(
            StopLoss(400), 50 * (stats.norm.pdf(4) - 4 * stats.norm.sf(4)), 0.005, 36, marks=pytest.mark.long
        ),
        (Moment(2), 42_500, 0.01, 12),
    ],
    ids=str,
)
def test_drm_is_unbiased_and_precise(measure, truth, error, n_seeds):
    runs = [
        rt.estimate(rt.Risk(MODEL, measure), rt.DRM("linear"), budget=300, seed=seed)
        for seed in range(n_seeds)
    ]
    errors = np.array([run.value / truth - 1 for run in runs])
    assert abs(errors.mean()) < 3.5 * stats.sem(errors) and errors.std() < error
    assert sum(run.ci[0] < truth < run.ci[1] for run in runs) >= 5 / 6 * n_seeds


def test_the_influence_is_asked_for_in_the_units_of_the_loss():
    seen = []

    class Watched(StopLoss):
        def influence(self, loss, weight):
            seen.append(np.average(loss, weights=weight))
            return super().influence(loss, weight)

    rt.estimate(rt.Risk(MODEL, Watched(300)), budget=100, seed=0)
    assert np.median(seen) == pytest.approx(200, rel=0.05)


def test_a_mean_that_no_call_contributes_to_is_not_called_zero():
    result = rt.estimate(rt.Risk(MODEL, StopLoss(500)), rt.Crude(), budget=500, seed=0)
    assert result.ci[1] == math.inf and "No call" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("measure", [StopLoss(300), Moment(1)], ids=str)
def test_the_further_answers_and_the_report_work(measure, tmp_path):
    result = rt.estimate(rt.Risk(MODEL, measure), budget=400, seed=0)
    mean_in_tail = 200 + 50 * stats.norm.pdf(2) / stats.norm.sf(2) * isinstance(measure, StopLoss)
    assert sum(part.amount.value for part in result.contributions().values()) == pytest.approx(
        mean_in_tail, rel=0.01
    )
    assert result.measure in ("StopLoss(fixed_threshold=300)", "Moment(power=1)")
    assert "The mean loss in the tail of" in result.report(tmp_path / "r.html").read_text(encoding="utf-8")


def test_pivot_drm_takes_a_measure_with_a_threshold():
    result = rt.estimate(
        rt.Risk(MODEL, StopLoss(300)), rt.PivotDRM("linear", quantiles="best"), budget=2000, seed=0
    )
    assert result.value == pytest.approx(
        50 * (stats.norm.pdf(2) - 2 * stats.norm.sf(2)), abs=4 * result.stderr
    )


def test_a_reading_of_the_wrong_type_is_refused_before_any_call():
    class Careless(Measure):
        def read(self, losses):
            return losses.weight @ losses.loss

    with pytest.raises(TypeError, match="must return a Reading, not a float64"):
        rt.Pipeline(rt.Risk(MODEL, Careless()))
