"""A time series gives its columns step by step, under the names of its series."""

import numpy as np
import pytest
from scipy import stats

import rareis_torch as rt

N = stats.norm()


def test_columns_run_through_the_steps_and_reshape_to_the_path():
    market = rt.TimeSeries({"stock": stats.norm(10), "rate": stats.uniform(), "fee": 2.0}, steps=4)
    inputs = rt.Inputs({"size": stats.expon(), "market": market, "lapse": rt.TimeSeries(N, steps=2)})
    assert inputs.names[:5] == ("size", "stock_1", "rate_1", "fee_1", "stock_2")
    assert inputs.names[-3:] == ("fee_4", "lapse_1", "lapse_2")
    assert inputs.series == {
        "stock": [1, 4, 7, 10],
        "rate": [2, 5, 8, 11],
        "fee": [3, 6, 9, 12],
        "lapse": [13, 14],
    }
    path = inputs.from_normal(np.zeros((3, inputs.dim)))[:, 1:13].reshape(3, 4, 3)
    assert (path == [10, 0.5, 2]).all()


def test_series_without_names_take_that_of_their_entry():
    assert rt.Inputs([N, rt.TimeSeries([N, N], steps=2), N]).names == (
        "x0",
        "x1_1_1",
        "x1_2_1",
        "x1_1_2",
        "x1_2_2",
        "x5",
    )
    assert rt.Inputs(rt.TimeSeries(N, steps=2)).names == ("x0_1", "x0_2")


def test_a_copula_joins_the_steps():
    inputs = rt.Inputs([rt.TimeSeries(N, steps=2)], rt.GaussianCopula([[1, 0.8], [0.8, 1]]))
    assert np.corrcoef(inputs.sample(20_000, seed=0).T)[0, 1] == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rt.TimeSeries(N, steps=0), "steps"),
        (lambda: rt.TimeSeries({}, steps=3), "at least one"),
        (lambda: rt.TimeSeries([rt.TimeSeries(N, steps=2)], steps=3), "cannot hold another"),
        (lambda: rt.Inputs({"a": rt.TimeSeries(N, steps=2), "a_2": N}), "named 'a_2'"),
        (lambda: rt.Inputs({"a": N, "b": rt.TimeSeries({"a": N}, steps=2)}), "named 'a'"),
        (lambda: rt.Inputs([rt.TimeSeries(N, steps=10**12)]), "more than 100,000"),
        (lambda: rt.Inputs({"a": rt.TimeSeries("norm", steps=2)}), "'a_1'"),
        (lambda: rt.Inputs([rt.TimeSeries(stats.norm(0, [1, 2]), steps=2)]), "scale them in the model"),
        (lambda: rt.Inputs([rt.TimeSeries([N, N], steps=5)], rt.GaussianCopula(0.3)), "inside the model"),
    ],
)
def test_a_bad_series_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def declared(tmp_path, entries):
    (tmp_path / "inputs.yaml").write_text(f"inputs: {{{entries}}}")
    return rt.Inputs.from_yaml(tmp_path / "inputs.yaml")


def test_yaml_declares_one_series_or_several(tmp_path):
    inputs = declared(
        tmp_path,
        "a: {distribution: norm, loc: 3, steps: 2}, "
        "b: {steps: '2', series: {c: {distribution: expon}, d: 1}}",
    )
    assert inputs.names == ("a_1", "a_2", "c_1", "d_1", "c_2", "d_2")
    assert inputs.from_normal(np.zeros((1, 4)))[0] == pytest.approx([3, 3, np.log(2), 1, np.log(2), 1])


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{series: {c: {distribution: norm}}}", "number of steps"),
        ("{steps: 2.5, distribution: norm}", "steps"),
        ("{steps: 2, series: {distribution: norm}}", "must name each series"),
        ("{steps: 2, series: {c: 1}, loc: 1}", "loc"),
        ("{steps: 2, c: {distribution: norm}}", "under the key series"),
    ],
)
def test_a_bad_series_in_yaml_is_refused_by_name(tmp_path, entry, message):
    with pytest.raises(ValueError, match=f"Input 'a': .*{message}"):
        declared(tmp_path, f"a: {entry}")


@pytest.mark.slow
def test_drivers_are_grouped_by_series_also_in_a_file_and_the_report(tmp_path):
    def loss(x):
        path = x[:, 1:].reshape(len(x), 16, 2)
        return 3 * x[:, 0] + path[:, 8:, 0].sum(1) * 2**0.5

    inputs = rt.Inputs({"size": N, "market": rt.TimeSeries({"stock": N, "idle": N}, steps=16)})
    problem = rt.Risk(rt.BlackBox(loss, inputs), rt.ExpectedShortfall(level=0.95))
    rt.estimate(problem, rt.Crude(), budget=100_000, seed=0).save(tmp_path / "run.json")
    result = rt.load(tmp_path / "run.json")
    drivers = result.drivers()
    assert {name: own.share.value for name, own in drivers.items()} == pytest.approx(
        {"stock": 0.64, "size": 0.36, "idle": 0}, abs=0.02
    )
    late = N.pdf(N.isf(0.05)) / 0.05 * 2**0.5 / 5
    assert [step.value for step in drivers["stock"].by_step] == pytest.approx([0] * 8 + [late] * 8, abs=0.05)
    page = result.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The path of stock in the tail" in page and "The path of idle" not in page


def test_a_series_that_matters_through_its_variance_is_a_driver():
    inputs = rt.Inputs({"a": rt.TimeSeries(N, steps=60), "b": rt.TimeSeries(N, steps=60)})
    problem = rt.Risk(rt.BlackBox(lambda x: (x[:, :60] ** 2).sum(1), inputs), rt.ValueAtRisk(level=0.95))
    driver = rt.estimate(problem, rt.Crude(), budget=4000, seed=0).drivers()["a"]
    assert driver.two_sided and driver.share.value == pytest.approx(1, abs=0.03)
