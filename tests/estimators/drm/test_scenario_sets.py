"""DRM and Crude on a fixed set of scenarios, against the figure of running every scenario."""

import numpy as np
import pytest
from scipy import stats

import rareis_torch as rt
from rareis_torch._utils.formatting import rounded
from rareis_torch.measures import RangeValueAtRisk, Wang

from support.helpers import Blind

N = 2000
X = np.random.default_rng(0).standard_normal((N, 4))
WEIGHTS = np.random.default_rng(1).exponential(size=N)
ES = rt.ExpectedShortfall(level=0.95)


def loss(x):
    """A linear surrogate gets the trend, and leaves an error that no call can teach it."""
    return x[:, 0] + 0.5 * x[:, 1] + 0.3 * np.sin(1000 * x[:, 2])


def distorted(g, losses, weight):
    order = np.argsort(-losses)
    return losses[order] @ np.diff(g((np.cumsum(weight[order]) / weight.sum()).clip(0, 1)), prepend=0)


FULL_RUN = {
    "var": (rt.ValueAtRisk(level=0.95), lambda *set_: distorted(lambda u: 1.0 * (u > 0.05 + 1e-12), *set_)),
    "es": (ES, lambda *set_: distorted(lambda u: (u / 0.05).clip(max=1), *set_)),
    "es70": (
        rt.ExpectedShortfall(level=0.7),
        lambda *set_: distorted(lambda u: (u / 0.3).clip(max=1), *set_),
    ),
    "power": (
        rt.PowerTail(level=0.95, gamma=0.5),
        lambda *set_: distorted(lambda u: (u / 0.05).clip(max=1) ** 0.5, *set_),
    ),
    "exceedance": (rt.Exceedance(2), lambda losses, weight: weight @ (losses > 2) / weight.sum()),
}


def truth(name, losses=None, weight=None):
    losses = loss(X) if losses is None else losses
    return FULL_RUN[name][1](losses, np.ones(len(losses)) if weight is None else weight)


def run(measure=ES, estimator=None, budget=200, seed=0, fn=loss, table=X, weight=None, **settings):
    model = rt.BlackBox(fn, rt.Scenarios(table, weight=weight), **settings)
    return rt.estimate(rt.Risk(model, measure), estimator or rt.DRM("linear"), budget=budget, seed=seed)


def holds(result, value):
    return result.ci[0] - 1e-12 <= value <= result.ci[1] + 1e-12


@pytest.mark.parametrize("weight", [None, WEIGHTS], ids=["equal", "weighted"])
@pytest.mark.parametrize("estimator", [rt.DRM(), rt.Crude()], ids=repr)
def test_a_budget_of_the_whole_set_gives_every_measure_exactly(estimator, weight):
    measures = {name: measure for name, (measure, _) in FULL_RUN.items()}
    for name, result in run(measures, estimator, budget=N + 500, weight=weight).items():
        assert result.value == pytest.approx(truth(name, weight=weight), rel=1e-9)
        assert (result.ci, result.n_calls, result.warnings) == ((result.value, result.value), N, [])
        assert result.upper_bound() == result.value
        assert result.diagnostics["set_ci"][0] < result.value < result.diagnostics["set_ci"][1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "weight"),
    [
        ("var", None),
        *(pytest.param(name, None, marks=pytest.mark.long) for name in ("es", "es70", "exceedance")),
        ("es", WEIGHTS),
    ],
    ids=["var", "es", "es70", "exceedance", "weighted"],
)
def test_intervals_hold_and_the_error_is_far_below_a_random_subsets(name, weight):
    full, seeds = truth(name, weight=weight), range(16)
    results = [run(FULL_RUN[name][0], seed=seed, weight=weight) for seed in seeds]
    errors = np.array([result.value - full for result in results])
    subsets = np.random.default_rng(0).random((200, N)).argsort(1)[:, :200]
    random = [truth(name, loss(X)[own], None if weight is None else weight[own]) - full for own in subsets]
    assert sum(holds(result, full) for result in results) >= 14
    assert sum(result.upper_bound() >= full - 1e-12 for result in results) >= 14
    assert abs(errors.mean()) <= 3.5 * errors.std() / 4 + 1e-12
    assert np.sqrt(np.mean(errors**2)) < 0.4 * np.std(random)
    assert not any(result.warnings for result in results)


@pytest.mark.slow
@pytest.mark.parametrize(
    "weight", [pytest.param(None, marks=pytest.mark.long), WEIGHTS], ids=["equal", "weighted"]
)
@pytest.mark.parametrize(
    "estimator",
    [rt.Crude(), pytest.param(rt.DRM(Blind(), rounds=2), marks=pytest.mark.long)],
    ids=["crude", "blind"],
)
def test_without_a_surrogate_a_probability_is_unbiased_and_its_interval_holds(estimator, weight):
    full = np.average(loss(X) > 1, weights=weight)
    results = [run(rt.Exceedance(1), estimator, 300, seed, weight=weight) for seed in range(30)]
    errors = np.array([result.value - full for result in results])
    assert abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(30)
    assert sum(holds(result, full) for result in results) >= 26
    assert 0.6 < np.mean([result.stderr for result in results]) / errors.std() < 2


def test_other_distortions_come_from_the_same_calls():
    measures = {
        "power": FULL_RUN["power"][0],
        "range": RangeValueAtRisk(level=0.9, upper_level=0.99),
        "wang": Wang(shift=1),
    }
    full, part = run(measures, budget=N), run(measures, budget=400)
    for name in measures:
        assert holds(part[name], full[name].value)
        assert part[name].value == pytest.approx(full[name].value, rel=0.03)


def test_the_sets_own_error_is_that_of_independent_scenarios():
    x = np.random.default_rng(2).standard_normal((20_000, 1))
    result = run(fn=lambda x: x[:, 0], table=x, budget=1500)
    quantile = stats.norm.ppf(0.95)
    excess = stats.norm.pdf(quantile) - 0.05 * quantile
    square = 0.05 * (1 + quantile**2) - quantile * stats.norm.pdf(quantile)
    expected = np.sqrt((square - excess**2) / len(x)) / 0.05
    assert result.diagnostics["set_stderr"] == pytest.approx(expected, rel=0.35)
    assert result.stderr < expected / 5


@pytest.mark.parametrize("kind", ["declared", "flat"])
def test_accumulated_levels_are_learnt_as_well_as_their_shocks(kind):
    levels = 100 * np.exp(np.cumsum(0.05 * np.random.default_rng(3).standard_normal((N, 24)), 1))

    def of_returns(x):
        return np.diff(np.log(x), axis=1, prepend=np.log(100)) @ np.cos(np.arange(24))

    table = levels[:, :, None] if kind == "declared" else levels
    result = run(fn=of_returns, table=table, budget=300)
    assert result.value == pytest.approx(truth("es", of_returns(levels)), rel=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_proxy_guides_the_run_and_its_own_error_is_reported(sign):
    losses = np.random.default_rng(4).standard_normal(N) + 10
    proxy = 0.9 * losses + 0.02 * np.random.default_rng(5).standard_normal(N)
    by_value = dict(zip(X[:, 0], losses, strict=True))
    result = run(estimator=rt.DRM(sign * proxy), fn=lambda x: [by_value[own] for own in x[:, 0]], budget=240)
    assert result.value == pytest.approx(truth("es", losses), rel=3e-4)
    assert result.diagnostics["proxy_value"] == pytest.approx(truth("es", proxy))
    assert any("its sign was reversed" in text for text in result.warnings) == (sign < 0)


def test_drivers_contributions_and_the_curve_hold_those_of_the_full_run():
    def parts(x):
        return np.column_stack([x[:, 0], loss(x) - x[:, 0]])

    full, part = (run(fn=parts, parts=["a", "b"], budget=budget) for budget in (N, 500))
    in_tail = np.argsort(-loss(X))[:100]
    assert full.contributions()["a"].amount.value == pytest.approx(X[in_tail, 0].mean())
    assert full.drivers()["x0"].tail_mean.ci == pytest.approx((X[in_tail, 0].mean(),) * 2)
    assert loss(X)[part.scenarios()[0].id - 1] == pytest.approx(part.scenarios()[0].loss)
    assert full.var_curve([0.9995]).reached.all()
    assert list(part.drivers())[:2] == ["x0", "x1"]
    # Only a full run is certain that no other scenario lies in the tail.
    for low, high in (part.contributions()["a"].amount.ci, part.drivers()["x0"].tail_mean.ci):
        assert low < X[in_tail, 0].mean() < high < low + 0.1
    curve, exact = part.exceedance_curve([1.5, 2.0, 2.5]), (loss(X)[:, None] > [1.5, 2.0, 2.5]).mean(0)
    assert (curve.low <= exact).all() and (exact <= curve.high).all()


def test_an_interval_of_rounding_errors_prints_no_further_digits():
    assert rounded(46308.56, (46308.559999954, 46308.560000046)) == ["46,308.56"] * 3


@pytest.mark.slow
def test_a_threshold_inside_a_wide_and_well_sorted_stratum_is_covered():
    quantile = np.quantile(X[:, 0], 0.8, method="inverted_cdf")
    results = [
        run(fn=lambda x: x[:, 0], seed=seed, estimator=rt.DRM("linear", rounds=2)) for seed in range(12)
    ]
    assert all(holds(result.read(rt.ValueAtRisk(level=0.8)), quantile) for result in results)
    assert all(holds(result.read(rt.Exceedance(quantile)), 0.2) for result in results)
