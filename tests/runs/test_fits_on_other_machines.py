"""An optimiser stops at a slightly different fit on another processor. What was stored must still open."""

import numpy as np
import pytest
from scipy import optimize, stats

import rareis_torch as rt
from rareis_torch.models.claims import claims
from rareis_torch.models.portfolio import portfolio

from support.paths import DATA

ES = rt.ExpectedShortfall(level=0.8)
CLAIMS = DATA / "tables" / "claims_clean.csv"
TABLE = {"x": np.random.default_rng(0).gamma(3, 2, 200)}
MODELS = {
    "table": lambda: rt.BlackBox(lambda x: x[:, 0], rt.Inputs.fit(TABLE, marginals="gamma")),
    "claims": lambda: claims(CLAIMS).model,
    "portfolio": lambda: portfolio(DATA / "tables" / "monthly_prices.csv").model,
}


def move_optima(monkeypatch, shift):
    def moved(minimiser):
        def minimise(*arguments, **options):
            best = minimiser(*arguments, **options)
            best.x = best.x + shift
            return best

        return minimise

    for name in ("minimize", "minimize_scalar"):
        monkeypatch.setattr(optimize, name, moved(getattr(optimize, name)))


def run(model, store):
    stored = rt.BlackBox(model.fn, model.inputs, parts=model.parts, store=store)
    return rt.estimate(rt.Risk(stored, ES), rt.Crude(), budget=128, seed=0)


@pytest.mark.parametrize("name", MODELS)
def test_a_store_and_a_saved_estimate_open_after_a_fit_that_rounds_differently(name, tmp_path, monkeypatch):
    first = run(MODELS[name](), tmp_path / "calls.sqlite")
    first.save(tmp_path / "saved.json")
    move_optima(monkeypatch, 1e-5)
    model = MODELS[name]()
    again = run(model, tmp_path / "calls.sqlite")
    assert (again.value, again.warnings) == (first.value, first.warnings)
    assert again.diagnostics["stored_calls"] == 128
    assert rt.load(tmp_path / "saved.json", problem=rt.Risk(model, ES)).value == first.value


def test_a_store_warns_once_of_a_fit_that_has_moved_further(tmp_path, monkeypatch):
    run(MODELS["portfolio"](), tmp_path / "calls.sqlite")
    move_optima(monkeypatch, 2e-4)
    again = run(MODELS["portfolio"](), tmp_path / "calls.sqlite")
    assert sum("a fit that differs" in text for text in again.warnings) == 1


@pytest.mark.parametrize("name", MODELS)
def test_a_store_refuses_another_fit(name, tmp_path, monkeypatch):
    run(MODELS[name](), tmp_path / "calls.sqlite")
    move_optima(monkeypatch, 0.02)
    with pytest.raises(ValueError, match="other inputs"):
        run(MODELS[name](), tmp_path / "calls.sqlite")


def test_a_store_of_claims_refuses_another_cover(tmp_path):
    run(claims(CLAIMS, per_year={"retention": 1e6}).model, tmp_path / "calls.sqlite")
    with pytest.raises(ValueError, match=r"another model.*per_year"):
        run(claims(CLAIMS, per_year={"retention": 1e6 + 1}).model, tmp_path / "calls.sqlite")


def test_declared_inputs_get_no_such_allowance(tmp_path):
    def model(scale):
        return rt.BlackBox(lambda x: x[:, 0], rt.Inputs([stats.norm(0, scale)]))

    run(model(1), tmp_path / "calls.sqlite")
    with pytest.raises(ValueError, match="other inputs"):
        run(model(1 + 1e-5), tmp_path / "calls.sqlite")
