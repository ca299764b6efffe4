"""`Pipeline`, and surrogates that users bring."""

import lightning
import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from torch import nn

import rareis_torch as rt

from support.paths import DATA

STORED = DATA / "pipeline_v1.json"
TRUTH = stats.norm.sf(3.5)


def total(x):
    return x.sum(1) / 2**0.5


def problem(fn=total, distribution=None):
    inputs = rt.Inputs({"a": distribution or stats.norm(), "b": stats.norm()})
    return rt.Risk(rt.BlackBox(fn, inputs), rt.Exceedance(3.5))


def assert_right(result, truth=TRUTH, within=0.03):
    assert abs(result.value - truth) < 4 * result.stderr < 4 * within * truth
    assert result.warnings == []


@pytest.mark.slow
def test_fit_then_estimate_again_and_again(counted):
    model, rounds = counted(total), []
    pipeline = rt.Pipeline(problem(model), seed=0, callbacks=[rounds.append]).fit(budget=100)
    assert model.calls == 100
    results = [pipeline.estimate(budget=budget) for budget in (200, 1000, 5000)]
    assert [result.n_calls for result in results] == [300, 1300, 6300]
    assert_right(results[-1], within=1e-3)
    assert [r.phase for r in rounds] == ["learning"] * 4 + ["sampling"] * 3
    assert [r.result and r.result.value for r in rounds] == [None] * 4 + [result.value for result in results]
    assert np.array_equal(torch.cat([r.x for r in rounds]), model.rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "budgets"),
    # An exact surrogate leaves only the error of the pool, which doubles with each fourfold budget.
    [
        pytest.param(total, (300, 1200, 4800), marks=pytest.mark.long),
        (lambda x: total(x) + 0.2 * np.sin(5 * x[:, 0]), (300, 600, 1200)),
    ],
    ids=["exact", "inexact"],
)
def test_each_estimate_narrows_the_result(fn, budgets):
    pipelines = [rt.Pipeline(problem(fn), rt.DRM("linear"), seed=seed).fit(budget=100) for seed in range(6)]
    errors = [np.mean([p.estimate(budget=budget).stderr for p in pipelines]) for budget in budgets]
    assert 0.9 * errors[0] > errors[1] and 0.9 * errors[1] > errors[2]


@pytest.mark.slow
def test_an_interrupted_run_goes_on_to_the_same_result():
    def interrupt(report):
        if report.number == 2:
            raise KeyboardInterrupt

    pipeline = rt.Pipeline(problem(), seed=0, callbacks=[interrupt])
    with pytest.raises(KeyboardInterrupt):
        pipeline.estimate(budget=300)
    assert pipeline.estimate(budget=300).ci == rt.estimate(problem(), budget=300, seed=0).ci


def test_calls_already_paid_for_replace_the_learning(counted):
    model, x = counted(total), problem().model.inputs.sample(200, seed=0)
    result = rt.Pipeline(problem(model), seed=0).fit(data=(x, total(x))).estimate(budget=500)
    assert model.calls == result.n_calls == 500
    assert len(result.sample.weighted()) == 450
    assert_right(result)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((20, 3)), "a pair"),
        ((np.zeros((20, 3)), np.zeros(20)), r"shape \(n, 2\)"),
        ((np.ones((20, 2)), np.r_[np.zeros(19), np.nan]), "Row 19"),
        ((-np.ones((20, 2)), np.zeros(20)), "within the inputs' ranges"),
    ],
)
def test_bad_data_is_refused(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rt.Pipeline(problem(distribution=stats.expon())).fit(data=data)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [rt.DRM(), rt.PivotDRM("linear")], ids=["drm", "pivot"])
@pytest.mark.long
def test_a_saved_pipeline_stays_unbiased_on_a_changed_model(estimator, tmp_path):
    rt.Pipeline(problem(), estimator, seed=0).fit(budget=300).save(tmp_path / "fitted.json")
    changed = problem(lambda x: (1.05 * x[:, 0] + 0.97 * x[:, 1]) / 2**0.5, distribution=stats.norm(0.1))
    truth = stats.norm.sf((3.5 * 2**0.5 - 0.105) / np.hypot(1.05, 0.97))
    results = [
        rt.Pipeline.load(tmp_path / "fitted.json", changed, estimator, seed=seed).estimate(budget=1000)
        for seed in range(24)
    ]
    values = np.array([result.value for result in results])
    assert abs(values.mean() - truth) < 4 * stats.sem(values) < 0.1 * truth
    assert sum(result.ci[0] <= truth <= result.ci[1] for result in results) >= 19
    assert all(900 <= len(result.sample.weighted()) <= result.n_calls == 1000 for result in results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changed", "truth"),
    [(lambda x: np.abs(total(x)), 2 * TRUTH), (lambda x: total(x) + 1.5, stats.norm.sf(2))],
)
def test_a_model_that_changed_much_is_learnt_anew(changed, truth):
    result = rt.Pipeline.load(STORED, problem(changed), seed=0).estimate(budget=400)
    assert abs(result.value - truth) < 4 * result.stderr < 0.04 * truth
    assert ["disagrees with the earlier calls" in text for text in result.warnings] == [True]


@pytest.mark.slow
def test_networks_train_for_a_caller_in_inference_mode():
    with torch.inference_mode():
        assert_right(rt.estimate(problem(), rt.DRM("neural", rounds=3), budget=400, seed=0))


def test_the_stored_pipeline_of_format_1_loads():
    assert_right(rt.Pipeline.load(STORED, problem(), seed=0).estimate(budget=500))


def test_a_pipeline_for_other_inputs_is_refused():
    other = rt.Risk(rt.BlackBox(total, rt.Inputs.normal(2)), rt.Exceedance(3.5))
    with pytest.raises(ValueError, match="was saved for the inputs"):
        rt.Pipeline.load(STORED, other)


class Lit(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 1)

    def forward(self, x):
        return self.layer(x)[:, 0]

    def training_step(self, batch):
        x, y = batch
        assert self(x).shape == y.shape
        return nn.functional.mse_loss(self(x), y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.03)


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(2, 16), nn.SiLU(), nn.Dropout(0.01), nn.Linear(16, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "surrogate",
    [
        *["linear", "polynomial", "svm", "knn", "gaussian_process", "neural"],
        pytest.param(LinearRegression(), id="regressor"),
        pytest.param(["knn", RandomForestRegressor(5)], id="list"),
        pytest.param(network(), id="module"),
        pytest.param(Lit(), id="lightning"),
        pytest.param(lambda x: 5 - np.round(x.sum(1), 1), id="proxy"),
    ],
)
def test_each_kind_of_surrogate_beats_crude_monte_carlo(surrogate):
    result = rt.estimate(problem(), rt.DRM(surrogate, rounds=3), budget=600, seed=0)
    assert_right(result, within=0.1)


@pytest.mark.slow
def test_a_proxy_is_used_where_no_regression_would_do():
    def wavy(x):
        return x[:, 0] + np.sin(40 * x[:, 1])

    alone, helped = (rt.estimate(problem(wavy), rt.DRM(s), budget=300, seed=0) for s in ("polynomial", wavy))
    # Not by the standard error, which is 0 for a run that never meets the event.
    assert np.ptp(helped.ci) < np.ptp(alone.ci) / 10


@pytest.mark.slow
def test_a_module_trains_under_the_users_trainer_settings_and_stays_untouched(tmp_path):
    class Epochs(lightning.Callback):
        count = 0

        def on_train_epoch_end(self, trainer, module):
            self.count += 1

    module, epochs = network(), Epochs()
    logger = lightning.pytorch.loggers.CSVLogger(tmp_path)
    surrogate = rt.NeuralSurrogate(module, callbacks=[epochs], logger=logger, max_epochs=7, accelerator="cpu")
    first, second = (
        rt.estimate(problem(), rt.DRM(surrogate, rounds=2), budget=200, seed=0) for _ in range(2)
    )
    assert epochs.count > 0 == epochs.count % 7
    assert "train_loss" in next(tmp_path.rglob("metrics.csv")).read_text()
    assert torch.equal(module[0].weight, network()[0].weight)
    assert first.ci == second.ci


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rt.DRM("forest"), "no surrogate 'forest'"),
        (lambda: rt.DRM(LinearRegression), r"LinearRegression\(...\)"),
        (lambda: rt.DRM(nn.Linear(3, 1)), r"must map \(n, 2\)"),
        (lambda: rt.DRM(nn.LazyLinear(1)), r"Call it once on a tensor \(n, 2\)"),
        (lambda: rt.DRM(rt.NeuralSurrogate(nn.Linear(2, 1).requires_grad_(False))), "rt.BlackBox"),
        (lambda: rt.PivotDRM(nn.Linear(2, 4)), r"returned \(3, 4\)"),
        (lambda: rt.DRM(rt.NeuralSurrogate(epochs=3)), "no argument 'epochs'"),
    ],
)
def test_bad_surrogates_are_refused_before_any_call(make, message, counted):
    model = counted(total)
    with pytest.raises((TypeError, ValueError), match=message):
        rt.estimate(problem(model), make(), budget=1000)
    assert model.calls == 0


class FailsToFit(LinearRegression):
    def fit(self, x, y):
        raise RuntimeError("no licence")


class AlwaysNaN(LinearRegression):
    def predict(self, x):
        return np.full(len(x), np.nan)


class NaNOnLargeBatches(LinearRegression):
    def predict(self, x):
        return super().predict(x) * (np.nan if len(x) > 1000 else 1)


@pytest.mark.slow
@pytest.mark.parametrize("broken", [FailsToFit(), AlwaysNaN(), NaNOnLargeBatches()], ids=repr)
@pytest.mark.parametrize("others", [[], ["svm"]], ids=["alone", "with another"])
def test_a_broken_surrogate_is_dropped_and_the_calls_kept(broken, others, counted):
    model = counted(total)
    risk = rt.Risk(problem(model).model, rt.Exceedance(2))
    result = rt.estimate(risk, rt.DRM([broken, *others]), budget=2000, seed=0)
    assert ["was dropped" in text for text in result.warnings] == [True]
    assert model.calls == len(result.sample) == 2000
    assert abs(result.value - stats.norm.sf(2)) < 4 * result.stderr
