"""The ensemble weighs its members by their errors, and takes a user's own `Surrogate`."""

import pytest
import torch
from scipy import stats

import rareis_torch as rt
from rareis_torch.surrogates import Forecast, Surrogate
from rareis_torch.surrogates.ensemble import Ensemble
from rareis_torch.surrogates.scoring import tail_errors

from support.helpers import features_at, stream, training_set

PROBLEM = rt.Risk(rt.BlackBox(lambda x: x[:, 0], rt.Inputs.normal(2)), rt.Exceedance(3))


class Offset(Surrogate):
    """Predicts a multiple of the first input, plus `offset`."""

    def __init__(self, offset=0.0, sign=1):
        self.offset, self.sign, self.n_fits = offset, sign, 0

    def fit(self, data, random):
        self.n_fits += 1
        first = data.features.z[:, 0]
        self.slope = float(data.scaled_loss.std() / first.std()) * self.sign
        self.level = float(data.scaled_loss.mean() - self.slope * first.mean()) + self.offset
        return self.predict(data.features).mean

    def predict(self, features):
        mean = self.level + self.slope * features.z[:, 0].double()
        return Forecast(mean, torch.zeros_like(mean))


def fitted(*surrogates):
    z = stream().normal(200, 2)
    ensemble = Ensemble(surrogates, features_at(z).map)
    ensemble.fit(training_set(z, z[:, 0]), stream())
    return ensemble


@pytest.mark.parametrize(("second", "weight"), [(0.001, 1 / 2), (0.0015, 1 / (1 + 1.5**4)), (0.002, 0)])
def test_a_members_weight_falls_as_the_fourth_power_of_its_error(second, weight):
    forecast = fitted(Offset(-0.001), Offset(second)).predict(torch.zeros(1, 2))
    assert forecast.mean.item() == pytest.approx(weight * second - (1 - weight) * 0.001, abs=2e-6)
    assert forecast.spread.item() == pytest.approx(
        (second + 0.001) * (weight * (1 - weight)) ** 0.5, abs=5e-6
    )


def test_a_missed_jump_into_the_tail_counts_in_the_error_but_not_in_the_typical_error():
    z = stream().normal(200, 2)
    predicted = torch.cat([z[:195, 0], torch.full((5,), -30.0)]).double()
    error, typical = tail_errors(predicted, training_set(z, torch.cat([z[:195, 0], torch.full((5,), 30.0)])))
    assert error > 1 and typical < 0.001


def test_skill_is_in_the_order_of_the_predictions():
    assert fitted(Offset(5)).has_skill
    assert not fitted(Offset(sign=-1)).has_skill


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [rt.DRM, rt.PivotDRM])
def test_a_surrogate_instance_guides_a_run_and_stays_untouched(estimator):
    own = Offset()
    first, second = (rt.estimate(PROBLEM, estimator(own), budget=600, seed=0) for _ in range(2))
    assert first.ci == second.ci and own.n_fits == 0
    assert first.estimator.endswith("DRM(surrogate=Offset)") and not first.warnings
    assert any(key.startswith("Offset_") for key in first.diagnostics)
    assert (
        first.value == pytest.approx(stats.norm.sf(3), abs=4 * first.stderr) and first.relative_error < 0.15
    )


@pytest.mark.parametrize(
    ("method", "result", "reason"),
    [
        ("fit", lambda data: None, "result of fit must be a tensor with a value for each of the 64 points"),
        ("fit", lambda data: data.scaled_loss[:, None], r"not \(64, 1\)"),
        ("fit", lambda data: data.losses, r"no attribute 'losses' \(line \d+ of test_ensemble.py\)"),
        ("fit", lambda data: data.features["x0"], "takes a feature block"),
        ("fit", lambda data: data.features[lambda features: features.z[:, 0]], r"must return \(64, k\)"),
        ("predict", lambda features: features.z[:, 0], "must return a Forecast, not a Tensor"),
        ("predict", lambda features: Forecast(features.z[:, 0], 0), "Forecast.spread must be"),
    ],
)
def test_a_slip_in_a_surrogate_is_shown_before_any_call(method, result, reason, counted):
    members = {"fit": lambda self, data, _: data.scaled_loss, method: lambda self, given, *_: result(given)}
    fn = counted(lambda x: x[:, 0])
    problem = rt.Risk(PROBLEM.model.with_settings(fn=fn), PROBLEM.measure)
    with pytest.raises(ValueError, match=f"Broken fails on made-up data: .*{reason}"):
        rt.estimate(problem, rt.DRM(type("Broken", (Offset,), members)()), budget=200)
    assert fn.calls == 0


def test_a_surrogate_can_train_by_autograd_on_the_models_own_inputs():
    class Trained(Surrogate):
        def fit(self, data, random):
            x = torch.nn.functional.pad(data.features.x, (1, 0), value=1.0)
            self.slopes = torch.zeros(2, dtype=x.dtype, requires_grad=True)
            (x @ self.slopes - data.scaled_loss).square().sum().backward()
            self.slopes = self.slopes - torch.linalg.solve(2 * x.T @ x, self.slopes.grad)
            return x @ self.slopes

        def predict(self, features):
            return Forecast(self.slopes[0] + self.slopes[1] * features.x[:, 0], torch.zeros(len(features)))

    problem = rt.Risk(rt.BlackBox(lambda x: x[:, 0], rt.Inputs([stats.expon(scale=9)])), rt.Exceedance(50))
    result = rt.estimate(problem, rt.DRM([Trained(), Trained()], rounds=2), budget=100, seed=0)
    assert result.diagnostics["Trained_tail_error"] == result.diagnostics["Trained_2_tail_error"] < 1e-6


def test_a_contradicted_warm_start_stays_aside_when_a_surrogate_fails_in_that_round():
    class Fragile(Offset):
        def predict(self, features):
            if self.n_fits > 1 and len(features) >= 1024:
                raise RuntimeError("out of memory")
            return super().predict(features)

    problem = rt.Risk(PROBLEM.model, rt.ExpectedShortfall(level=0.99))
    x = problem.model.inputs.sample(200, seed=0)
    pipeline = rt.Pipeline(problem, rt.DRM([Fragile(), Offset(0.01)]), seed=0).fit(
        data=(x, 1e6 * (x[:, 0] + 50))
    )
    result = pipeline.estimate(budget=400)
    assert len(result.warnings) == 2 and result.value == pytest.approx(2.66521, rel=0.005)
