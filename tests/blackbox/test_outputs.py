"""A model's several outputs are combined as declared, kept, and work wherever the model runs."""

import csv
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import rareis_torch as rt
from rareis_torch.blackbox import export_calls

INPUTS, ES = rt.Inputs.normal(3), rt.ExpectedShortfall(level=0.9)


def crude(model, **settings):
    return rt.estimate(rt.Risk(model, ES, **settings), rt.Crude(), budget=64, seed=0)


@pytest.mark.parametrize(
    ("combine", "plainly"),
    [
        ("sum", lambda x: x.sum(1)),
        ("max", lambda x: x.max(1)),
        ("min", lambda x: x.min(1)),
        ("max_abs", lambda x: np.abs(x).max(1)),
        ("b", lambda x: x[:, 1]),
        (lambda y: torch.minimum(y[:, 0], y[:, 1:].amax(1)), lambda x: np.minimum(x[:, 0], x[:, 1:].max(1))),
    ],
)
@pytest.mark.parametrize("output", ["loss", "limit_state"])
def test_outputs_give_the_result_of_their_combination_and_are_kept(combine, plainly, output, tmp_path):
    model = rt.BlackBox(lambda x: x, INPUTS, outputs=["a", "b", "c"], combine=combine).with_settings(
        retries=1
    )
    result = crude(model, output=output)
    assert result.ci == pytest.approx(crude(rt.BlackBox(plainly, INPUTS), output=output).ci, rel=1e-12)
    assert model(result.sample.x).numpy() == pytest.approx(plainly(result.sample.x.numpy()))
    result.save(tmp_path / "run.json")
    assert torch.equal(rt.load(tmp_path / "run.json").sample.outputs, result.sample.x)
    assert result.part_names == (("a", "b", "c") if combine == "sum" else ())


def test_named_outputs_follow_their_labels_and_counted_ones_their_place():
    def frame(x):
        return pd.DataFrame(x, columns=["c", "a", "output_1"])

    named = crude(rt.BlackBox(frame, INPUTS, outputs=["a", "output_1", "c"], combine="a")).sample
    counted = crude(rt.BlackBox(frame, INPUTS, outputs=3, combine="output_1")).sample
    assert torch.equal(named.loss, named.x[:, 1]) and torch.equal(counted.loss, counted.x[:, 0])


def test_a_call_with_one_missing_output_fails_whatever_the_rule():
    def fn(x):
        return np.column_stack([x[:, 0], np.where(x[:, 1] > 1, np.nan, 0)])

    sample = crude(rt.BlackBox(fn, INPUTS, outputs=2, combine=lambda y: y[:, 0], on_failure=7)).sample
    assert sample.failed.any() and torch.equal(sample.loss, sample.x[:, 0].masked_fill(sample.x[:, 1] > 1, 7))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"outputs": 3}, "combine must be 'sum', 'max'"),
        ({"outputs": ["a", "b"], "combine": "c"}, "a, b|a and b"),
        ({"outputs": ["max", "min"], "combine": "max"}, "could mean the rule or the output"),
        ({"combine": "max"}, "needs outputs="),
        ({"parts": ["a", "b"], "combine": "max"}, "parts are outputs that add up"),
        ({"outputs": ["a", "a"], "combine": "max"}, "different names"),
        ({"outputs": 0, "combine": "max"}, "outputs"),
        ({"outputs": 3, "combine": lambda y: y.max(1)}, "Use amax"),
        ({"outputs": 3, "combine": lambda y: y.sum(0)}, "for 4 rows"),
        ({"outputs": 3, "combine": lambda y: y[:, 3]}, "but raised"),
    ],
)
def test_bad_outputs_are_refused_at_once(settings, message):
    with pytest.raises(ValueError, match=message):
        rt.BlackBox(lambda x: x, INPUTS, **settings)


def test_a_rule_that_gives_nan_stops_the_run_and_keeps_its_calls():
    model = rt.BlackBox(lambda x: x, INPUTS, outputs=3, combine=lambda y: y[:, 0].log())
    pipeline = rt.Pipeline(rt.Risk(model, ES), rt.Crude(), seed=0)
    with pytest.raises(ValueError, match="combine gave NaN"):
        pipeline.estimate(budget=64)
    assert pipeline.finished_calls()[1].shape == (64, 3)


def test_a_store_keeps_the_outputs_and_refuses_another_rule(tmp_path, counted):
    fn = counted(lambda x: x)
    model = rt.BlackBox(
        fn, INPUTS, outputs=3, combine="max", store=tmp_path / "calls.sqlite", fingerprint=False
    )
    assert crude(model).ci == crude(model).ci and fn.calls == 64
    export_calls(model.store, tmp_path / "calls.csv")
    with open(tmp_path / "calls.csv", encoding="utf-8-sig") as file:
        assert [row["output_3"] == row["x2"] for row in csv.DictReader(file)] == [True] * 64
    with pytest.raises(ValueError, match="combine 'max'"):
        crude(model.with_settings(combine="min"))


def test_a_rule_that_mixes_calls_is_refused():
    with pytest.raises(ValueError, match="one row depends on the others"):
        rt.BlackBox(lambda x: x, INPUTS, outputs=3, combine=lambda y: y.cumsum(0).amax(1))


def test_a_store_refuses_another_combining_function(tmp_path):
    settings = {"outputs": 3, "store": tmp_path / "calls.sqlite", "fingerprint": False}
    model = rt.BlackBox(lambda x: x, INPUTS, combine=lambda y: y.amax(1).clamp(max=50), **settings)
    assert crude(model).ci == crude(model.with_settings(combine=lambda y: y.clamp(max=50).amax(1))).ci
    with pytest.raises(ValueError, match="with combine 'the function"):
        crude(model.with_settings(combine=lambda y: y.amax(1).clamp(max=60)))


def test_a_saved_pipeline_keeps_the_outputs_for_a_model_with_as_many(tmp_path):
    def problem(k):
        return rt.Risk(rt.BlackBox(lambda x: x[:, :k], INPUTS, outputs=k, combine="max"), ES)

    pipeline = rt.Pipeline(problem(3), rt.DRM("linear", rounds=2), seed=0)
    pipeline.fit(budget=100)
    pipeline.save(tmp_path / "fitted.json")
    for k in 3, 2:
        loaded = rt.Pipeline.load(tmp_path / "fitted.json", problem(k), rt.DRM(effort=0.1), seed=0)
        assert ("linear_outputs_tail_error" in loaded.estimate(budget=64).diagnostics) == (k == 3)


def test_outputs_can_be_told_as_an_array_or_a_file(tmp_path):
    expected = crude(rt.BlackBox(lambda x: x.max(1), INPUTS)).ci
    for as_file in False, True:
        pipeline = rt.Pipeline(
            rt.Risk(rt.BlackBox(None, INPUTS, outputs=3, combine="max"), ES), rt.Crude(), seed=0
        )
        told = pipeline.ask(budget=64)
        if as_file:
            table = pd.DataFrame(told, range(1, 65), ["output_1", "output_2", "output_3"])
            table[::-1].to_csv(told := tmp_path / "losses.csv", index_label="id")
        pipeline.tell(told)
        assert pipeline.result().ci == pytest.approx(expected)


@pytest.mark.slow
def test_the_command_runs_a_program_with_a_series_and_a_history(rareis):
    with open("inputs.yaml", "w") as inputs, open("walk.py", "w") as program:
        inputs.write("inputs: {shock: {distribution: norm, steps: 3}}")
        program.write(
            "import csv, itertools\n"
            "rows = csv.DictReader(open('inputs.csv'))\n"
            "rows = [itertools.accumulate([float(row[f'shock_{t}']) for t in '123']) for row in rows]\n"
            "csv.writer(open('outputs.csv', 'w')).writerows([['t1', 't2', 't3'], *rows])\n"
        )
    keys = [f"command=[{sys.executable},walk.py]", "inputs=inputs.yaml", "outputs=3", "combine=max"]
    outcome = rareis(
        "problem=program",
        *(f"problem.{key}" for key in keys),
        "measure=exceedance",
        "measure.threshold=5",
        "budget=200",
        "seed=0",
        "estimator.effort=0.5",
    )
    truth = 1 - stats.multivariate_normal(
        cov=np.minimum.outer([1, 2, 3], [1, 2, 3]), seed=0, abseps=1e-7
    ).cdf([5] * 3)
    assert outcome.estimates["exceedance"]["value"] == pytest.approx(truth, rel=0.02)


def test_outputs_that_are_not_flat_get_the_advice_to_reshape():
    model = rt.BlackBox(lambda x: x.reshape(len(x), 3, 2), rt.Inputs.normal(6), outputs=6, combine="max")
    with pytest.raises(ValueError, match=r"reshape\(n, -1\)"):
        model(np.zeros((5, 6)))
