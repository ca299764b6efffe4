"""Stored runs of a scenario set and of a nested model open and go on. Never write their files anew."""

import shutil

import numpy as np
import pytest

import rareis_torch as rt

from support.paths import DATA

X = np.sin(np.arange(400.0) ** 2).reshape(200, 2)
ES = rt.ExpectedShortfall(level=0.9)


def loss(x):
    return x[:, 0] + x[:, 1] ** 2


def inner(x, paths, seeds):
    return loss(x) + (seeds % 1001 - 500) / 50 / np.sqrt(paths)


def pipeline(kind, store):
    settings = {"store": store, "fingerprint": False}
    if kind == "set":
        columns = {"trial": [f"é{k}" for k in range(200)], "a": X[:, 0].round(3), "b": X[:, 1].round(3)}
        model = rt.BlackBox(loss, rt.Scenarios(columns, id="trial"), **settings)
    else:
        model = rt.NestedModel(inner, rt.Inputs.normal(2), **settings)
    return rt.Pipeline(rt.Risk(model, ES), rt.DRM(rounds=2, effort=0.1), seed=0)


@pytest.mark.parametrize(("kind", "budget"), [("set", 64), ("nested", 1000)])
def test_a_saved_estimate_and_its_store_open_and_go_on(kind, budget, tmp_path):
    saved = rt.load(DATA / f"{kind}_estimate_v1.json")
    assert saved.ci[0] <= saved.read(ES).value <= saved.ci[1]
    assert set(saved.drivers()) == set(saved.input_names)
    assert kind != "set" or all(own.startswith("é") for own in saved.sample.ids)
    resumed = pipeline(kind, shutil.copy(DATA / f"{kind}_store_v1.sqlite", tmp_path))
    assert resumed.result().sample.loss.tolist() == saved.sample.loss.tolist()
    assert resumed.estimate(budget=budget).n_calls == 2 * budget
