"""An estimate prints sensibly, and its file loads for good."""

import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import rareis_torch as rt

from support.paths import DATA

STORED = DATA / "estimate_v1.json"


def made(value=1.0, ci=(0.0, 2.0), **more):
    return rt.Estimate(value, 0.1, ci, 5000, 1.0, 0, "ES", "Crude()", **more)


@pytest.mark.parametrize(
    ("value", "ci", "shown", "interval"),
    [
        (242.2, (241.9, 242.5), "242.20", "[241.90, 242.50]"),
        (10.0, (9.96, 10.04), "10.000", "[9.960, 10.040]"),
        (0.0214, (0.021, 0.0219), "0.02140", "[0.02100, 0.02190]"),
        (-1234567.8, (-1240000, -1230000), "-1,234,568", "[-1,240,000, -1,230,000]"),
        (3.2e-5, (3.1e-5, 3.3011e-5), "3.20e-05", "[3.10e-05, 3.30e-05]"),
        (0.9999991, (0.9999985, 0.9999997), "0.9999991", "[0.9999985, 0.9999997]"),
        (-1e-9, (-0.25, 0.25), "0.000", "[-0.250, 0.250]"),
        (0.0, (0.0, 3e-4), "0", "[0, 3.00e-04]"),
        (7.0, (7.0, 7.0), "7", "[7, 7]"),
        (5.4321, (5.1, math.inf), "5.43", "[5.10, inf]"),
        (math.inf, (-math.inf, math.inf), "inf", "[-inf, inf]"),
    ],
)
def test_printed_digits(value, ci, shown, interval):
    assert str(made(value, ci)).splitlines()[:2] == [f"ES = {shown}", f"  95% interval  {interval}"]


def test_printing_shows_calls_index_and_warnings():
    diagnostics = {"equivalent_crude_calls": 1234567.0, "reliability_index": 4.0}
    text = str(made(diagnostics=diagnostics, warnings=["Few exceedances."]))
    for part in ("5,000\n", "16 times smaller than crude", "index 4.0000", "warning: Few exceedances."):
        assert part in text


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.integers(-200, 200))
def test_printing_is_exact_to_a_small_share_of_the_interval(value, half_width, power):
    value, half_width = value * 10.0**power, half_width * 10.0**power
    first_line = str(made(value, (value - half_width, value + half_width))).splitlines()[0]
    assert abs(float(first_line[5:].replace(",", "")) - value) <= 0.11 * half_width


def test_to_dict_is_strict_json():
    diagnostics = {"a": np.float32("inf"), "b": np.int64(3), "c": torch.tensor([1.0, math.nan])}
    stored = made(0.0, (0.0, math.inf), diagnostics=diagnostics).to_dict()
    stored = json.loads(json.dumps(stored, allow_nan=False))
    assert (stored["ci"], stored["relative_error"]) == ([0, None], None)
    assert stored["diagnostics"] == {"a": None, "b": 3, "c": [1, None]}


def test_a_saved_run_comes_back_exactly(tmp_path):
    model = rt.BlackBox(lambda x: x, rt.Inputs.normal(2), parts=["zinsen", "schäden"])
    result = rt.estimate(rt.Risk(model, rt.Exceedance(50)), rt.Crude(), budget=100, seed=2**70)
    result = replace(result, ci=(0.0, math.inf))
    result.save(tmp_path / "new" / "run.json")
    loaded = rt.load(tmp_path / "new" / "run.json")
    assert (loaded.to_dict(), str(loaded)) == (result.to_dict(), str(result))
    assert (loaded.ci, loaded.log_value, loaded.part_names) == ((0, math.inf), -math.inf, model.parts)
    for name, tensor in result.sample.batches[0].tensors().items():
        torch.testing.assert_close(getattr(loaded.sample.batches[0], name), tensor, rtol=0, atol=0)


def test_a_failed_save_keeps_the_earlier_file(tmp_path):
    made(1.5).save(tmp_path / "run.json")
    with pytest.raises(TypeError):
        made(diagnostics={"model": object()}).save(tmp_path / "run.json")
    assert rt.load(tmp_path / "run.json").value == 1.5 and len(list(tmp_path.iterdir())) == 1


def test_format_version_1_always_loads():
    """The file holds P(a + b > 1) from 32 crude calls. Never write it anew."""
    loaded = rt.load(STORED)
    assert (loaded.n_calls, loaded.input_names, loaded.part_names) == (32, ("a", "b"), ("first", "second"))
    assert torch.equal(loaded.sample.loss, loaded.sample.x.sum(1))
    assert 0 < loaded.value == pytest.approx((loaded.sample.loss > 1).double().mean().item())


def flip_a_character(document):
    stored = document["batches"][0]["loss"]
    stored["base64"] = ("B" if stored["base64"][0] == "A" else "A") + stored["base64"][1:]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document: document.update(format_version=2), "Upgrade"),
        (lambda document: document.pop("format_version"), "damaged"),
        (lambda document: document.pop("value"), "'value' is missing"),
        (lambda document: document.update(value="1"), "value cannot be"),
        (lambda document: document.update(value={"float": None}), "damaged"),
        (lambda document: document.update(ci=[1]), "ci cannot be"),
        (lambda document: document.update(batches=[3]), "damaged"),
        (lambda document: document["batches"][0]["x"].update(shape=[16, 4]), "differ in length"),
        (lambda document: document["batches"][0]["x"].update(dtype="|O"), "damaged"),
        (flip_a_character, "checksum"),
    ],
)
def test_damaged_and_newer_files_are_refused(tmp_path, change, message):
    document = json.loads(STORED.read_text())
    change(document)
    (tmp_path / "run.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=message):
        rt.load(tmp_path / "run.json")


@pytest.mark.parametrize("content", [b"", b"[1]", b"\x80\x04\xff", STORED.read_bytes()[:500]], ids=len)
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "run.json").write_bytes(content)
    with pytest.raises(ValueError, match="not a file written by"):
        rt.load(tmp_path / "run.json")


def test_a_result_can_be_pickled_where_its_problem_cannot():
    inputs = rt.Inputs.normal(cov=[[1, 0.5], [0.5, 1]])
    model, event = rt.BlackBox(lambda x: x[:, 0], inputs), rt.Sublevel(lambda x: 3 - x[:, 0])
    measures = {"own": rt.Distortion(lambda u: u**0.5), "es": rt.ExpectedShortfall(level=0.9)}
    results = rt.estimate(rt.Risk(model, measures), rt.Crude(), budget=500, seed=0)
    results["event"] = rt.estimate(rt.Probability(event, inputs), budget=1000, seed=0)
    copies = pickle.loads(pickle.dumps(results))
    assert all(copies[name].ci == result.ci for name, result in results.items())
    shares = [found["es"].drivers()["x1"].share.value for found in (results, copies)]
    assert shares[1] == pytest.approx(shares[0], rel=1e-5)


@pytest.mark.parametrize(
    ("mean", "output", "is_hinted"),
    [(2, "loss", True), (2, "limit_state", False), (-2, "loss", False), (-2, "limit_state", False)],
)
def test_a_failure_that_is_likelier_than_not_hints_at_the_sign_of_the_output(mean, output, is_hinted):
    margin = rt.BlackBox(lambda x: mean + x[:, 0], rt.Inputs.normal(1))
    result = rt.estimate(rt.Risk(margin, rt.Exceedance(0), output=output), rt.Crude(), budget=2000, seed=0)
    assert ("must be limit_state" in str(result)) == is_hinted
