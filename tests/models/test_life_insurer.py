"""The life insurer: its market, its accounts, its random numbers and its capital."""

import inspect
import pickle

import numpy as np
import pytest
import yaml
from scipy import integrate, special, stats

import rareis_torch as rt
from rareis_torch.models.life_insurer import _own_funds, _seeded_shocks, life_insurer

from support.paths import ROOT

DEFAULTS = {name: own.default for name, own in inspect.signature(life_insurer).parameters.items()}
CALM = np.array([0.05, 0.026, 0.18, 0.05])
# A typical first year at the VaR: the stock and the rate fall, and the volatility rises.
STRESSED = np.array([-0.27, 0.0075, 0.25, 0.046])


@pytest.fixture(scope="module")
def model():
    return life_insurer()


def normals(n, d):
    return special.ndtri(stats.qmc.Sobol(d, rng=1).random(n) + 2.0**-31)


def shocks(paths, years):
    return normals(paths, 2 * years).T.reshape(years, 2, 1, paths)


def test_the_config_has_every_argument_and_its_default():
    config = yaml.safe_load((ROOT / "conf" / "problem" / "life_insurer.yaml").read_text(encoding="utf-8"))
    assert config == {"name": "life_insurer", **DEFAULTS}


def test_todays_balance_sheet_is_fixed_and_precise(model):
    assert model.inputs.names == ("stock", "rate", "volatility", "lapse")
    assert model.fn.assets == 1140 == pytest.approx(model.fn.best_estimate + model.fn.own_funds)
    assert model.fn.own_funds == life_insurer().fn.own_funds == pytest.approx(98.65, abs=0.04)
    assert _own_funds(model.fn.company, seed=1) == pytest.approx(model.fn.own_funds, abs=0.05)


@pytest.mark.parametrize("maturity", [1, 7, 30])
def test_bond_prices_are_those_of_the_normal_integral_of_the_short_rate(model, maturity):
    mean = integrate.quad(lambda t: 0.035 - 0.01 * np.exp(-0.1 * t), 0, maturity)[0]
    variance = integrate.quad(lambda t: (0.01 * (1 - np.exp(-0.1 * t)) / 0.1) ** 2, 0, maturity)[0]
    assert model.fn.company.market.bond_price(0.025, maturity) == pytest.approx(np.exp(variance / 2 - mean))


def test_the_stock_and_every_bond_earn_the_one_year_rate(model):
    market = model.fn.company.market
    nodes, weights = special.roots_hermitenorm(20)
    weight = np.outer(weights, weights) / (2 * np.pi) * market.bond_price(0.01, 1)
    growth, rate = market.year(0.01, 0.3, np.array(np.meshgrid(nodes, nodes)))
    assert (weight * growth).sum() == pytest.approx(1, rel=1e-12)
    for maturity in 2, 7, 40:
        price = (weight * market.bond_price(rate, maturity - 1)).sum()
        assert price == pytest.approx(market.bond_price(0.01, maturity), rel=1e-12)


@pytest.mark.parametrize(
    "changes",
    [{}, {"stock_share": 0.4, "guaranteed_rate": 0.04, "equity": 0, "bond_maturity": 1, "horizon": 5}],
)
def test_the_assets_equal_the_value_of_all_payments(changes):
    fn = life_insurer(**changes).fn
    company = fn.company
    values = company.present_values(company.today(), 0.18, 0.05, shocks(2**15, company.horizon))
    assert values[0].mean() + values[1].mean() == pytest.approx(fn.assets, rel=1e-4)
    assert values[0].mean() == pytest.approx(fn.best_estimate, rel=1e-4)


@pytest.mark.parametrize(("guarantee", "credited"), [(0.0, 0.9 * np.expm1(0.03)), (0.04, 0.04)])
def test_a_certain_market_gives_the_value_of_an_annuity(guarantee, credited):
    flat = {"short_rate": 0.03, "long_run_rate": 0.03, "rate_volatility": 0, "stock_volatility": 0}
    fn = life_insurer(**flat, unrealised_gains=0, guaranteed_rate=guarantee, horizon=3).fn
    lapse = 0.05 + 2 * (np.expm1(0.03) - credited)
    growth = (1 + credited) * np.exp(-0.03)
    surrenders = sum(growth**year * (1 - lapse) ** (year - 1) * lapse for year in (1, 2, 3))
    assert fn.best_estimate == pytest.approx(1000 * (surrenders + (growth * (1 - lapse)) ** 3))


def test_without_a_risk_premium_the_mean_loss_is_zero():
    model = life_insurer(stock_premium=0, volatility_risk=0, lapse_risk=0, horizon=5)
    z = normals(2**15, 10)
    x = np.asarray(model.inputs.from_normal(z[:, :2]))
    assert model.fn.of_paths(x, z[:, 2:].T.reshape(4, 2, -1, 1)).mean() == pytest.approx(0, abs=0.05)


def test_a_row_depends_on_its_own_seed_alone(model):
    x, seeds = np.tile([CALM, STRESSED], (20, 1)), np.arange(40) + 2**31 - 40
    for paths in 1, 500:
        together = model.fn(x, paths, seeds)
        assert len(set(together)) == 40
        assert np.array_equal(model.fn(x[::-1], paths, seeds[::-1])[::-1], together)
        assert pickle.loads(pickle.dumps(model.fn))(x[7:8], paths, seeds[7:8]) == together[7]


def test_shocks_are_independent_normals_also_for_neighbouring_seeds():
    drawn = np.array(list(_seeded_shocks(np.arange(20_000), 2, 3)))
    assert len(np.unique(drawn)) == drawn.size and stats.kstest(drawn.ravel(), "norm").pvalue > 0.001
    by_seed = drawn.transpose(0, 1, 3, 2).reshape(12, -1)
    correlation = np.corrcoef(by_seed[:, 1:], by_seed[:, :-1])
    assert np.abs(correlation - np.eye(24)).max() < 0.03


def test_seeded_paths_have_the_mean_of_sobol_paths(model):
    means = model.fn(np.tile(STRESSED, (100, 1)), 500, np.arange(100))
    expected = model.fn.of_paths(STRESSED[None], shocks(2**13, 14)).mean()
    assert means.mean() == pytest.approx(expected, abs=4 * stats.sem(means))


@pytest.mark.slow
def test_capital_rises_with_the_guarantee_and_the_stock_share(model):
    def capital(model):
        x = np.asarray(model.inputs.from_normal(normals(1024, 4)))
        return np.quantile(model.fn.of_paths(x, shocks(128, 14)).mean(1), 0.995)

    usual = capital(model)
    assert 1.7 < model.fn.own_funds / usual < 2.3
    assert capital(life_insurer(guaranteed_rate=0.03)) > 1.3 * usual
    assert capital(life_insurer(stock_share=0.25)) > 1.3 * usual


@pytest.mark.slow
def test_a_run_finds_the_reference_values(model):
    measures = {"var": rt.ValueAtRisk(level=0.995), "es": rt.ExpectedShortfall(level=0.99)}
    results = rt.estimate(rt.Risk(model, measures), budget=40_000, seed=0)
    for name, truth in ("var", 49.46), ("es", 52.36):
        assert results[name].value == pytest.approx(truth, abs=4 * results[name].stderr)
        assert results[name].stderr < 0.1 * truth


@pytest.mark.parametrize("name", DEFAULTS)
def test_every_argument_must_be_a_finite_number(name):
    with pytest.raises(ValueError, match=f"^{name} must be finite"):
        life_insurer(**{name: np.nan})
    with pytest.raises(TypeError, match=f"^{name} must be a number"):
        life_insurer(**{name: "2%"})


@pytest.mark.parametrize(
    "changes",
    [
        {"reserve": 0},
        {"unrealised_gains": -1100},
        {"horizon": 1},
        {"horizon": 2.5},
        {"guaranteed_rate": 2},
        {"stock_share": 15},
        {"bond_maturity": 0},
        {"mean_reversion": 0},
        {"stock_rate_correlation": 1},
        {"stock_volatility": 0, "rate_volatility": 0, "lapse_risk": 0},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        life_insurer(**changes)
