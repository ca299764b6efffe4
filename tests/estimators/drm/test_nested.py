"""Nested models, against conditional means whose distribution is known."""

import numpy as np
import pytest
from scipy import special, stats

import rareis_torch as rt

QUANTILE = stats.norm.ppf(0.99)
MEASURES = {
    "var": rt.ValueAtRisk(level=0.99),
    "es": rt.ExpectedShortfall(level=0.99),
    "exceedance": rt.Exceedance(QUANTILE),
}
OF_NORMAL = {"var": QUANTILE, "es": stats.norm.pdf(QUANTILE) / 0.01, "exceedance": 0.01}


def scrambled(x):
    """A standard normal that the scenario fixes, and that no regression can learn."""
    return special.ndtri((np.sin(917.3 * x[:, 0] + 1834.6 * x[:, 1]) * 43758.5 % 1).clip(1e-12, 1 - 1e-12))


def nested(loss, deviation=lambda x: 3, inputs=None, **settings):
    """Each inner path has a skewed error, whose mean over `paths` paths has a gamma distribution."""

    def mean_of_paths(x, paths, seeds):
        return loss(x) + deviation(x) * (np.random.default_rng(seeds).gamma(paths, size=len(x)) / paths - 1)

    return rt.NestedModel(mean_of_paths, inputs or rt.Inputs.normal(2), **settings)


def run(model, seed=0, budget=50_000, estimator=None, measures=MEASURES):
    return rt.estimate(rt.Risk(model, measures), estimator or rt.DRM(effort=0.25), budget=budget, seed=seed)


def two_tails(x):
    """A standard normal loss that is large at both ends of the first input."""
    return -special.ndtri((2 * special.ndtr(-np.abs(x[:, 0]))).clip(1e-300, 1 - 1e-9))


CASES = {
    "linear": (nested(lambda x: 0.6 * x[:, 0] + 0.8 * x[:, 1]), 0.02),
    "varying_noise": (nested(lambda x: x[:, 0], lambda x: 2 * np.exp(0.6 * x[:, 1])), 0.03),
    "two_tails": (nested(two_tails), 0.03),
    "half_learnable": (nested(lambda x: 0.8 * x[:, 0] + 0.6 * scrambled(x)), 0.08),
    "unlearnable": (nested(scrambled, lambda x: 1.5), 0.08),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "unlearnable" else pytest.mark.long) for name in CASES]
)
def test_intervals_hold_and_the_inner_noise_does_not_count_as_loss(name):
    model, most_error = CASES[name]
    runs = [run(model, seed) for seed in range(6)]
    held = [own[key].ci[0] <= truth <= own[key].ci[1] for own in runs for key, truth in OF_NORMAL.items()]
    errors = [own[key].value / OF_NORMAL[key] - 1 for own in runs for key in ("var", "es")]
    assert sum(held) >= 15
    assert np.sqrt(np.mean(np.square(errors))) < most_error
    assert all(own["es"].n_calls == 50_000 for own in runs)


@pytest.mark.slow
def test_plain_nesting_removes_the_noise_too():
    measure, model = rt.ExpectedShortfall(level=0.9), nested(lambda x: x[:, 0], lambda x: 8)
    results = [run(model, seed, 100_000, rt.Crude(), measure) for seed in range(12)]
    truth = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    # The means of 140 paths alone would give an ES that is 21% too high.
    assert np.mean([result.value for result in results]) == pytest.approx(truth, rel=0.06)
    assert sum(result.ci[0] <= truth <= result.ci[1] for result in results) >= 10


@pytest.mark.slow
def test_on_a_set_the_answer_is_that_of_its_own_scenarios():
    x = np.random.default_rng(1).standard_normal((1000, 2)) + 0.5
    model, truth = nested(lambda x: x[:, 0], inputs=rt.Scenarios(x)), np.sort(x[:, 0])[-10:].mean()
    results = [run(model, seed, measures=MEASURES["es"]) for seed in range(6)]
    assert sum(result.ci[0] <= truth <= result.ci[1] for result in results) >= 5
    assert all(result.stderr < result.diagnostics["set_stderr"] / 2 for result in results)


def test_contributions_add_up_and_drivers_ignore_the_noise():
    def parts(x, paths, seeds):
        noise = np.random.default_rng(seeds).standard_normal(x.shape) / np.sqrt(paths)
        return x * [0.6, 0.8] + noise * [4, 0.1]

    model = rt.NestedModel(parts, rt.Inputs.normal(2), parts=["noisy", "quiet"])
    result = run(model, budget=200_000, measures=MEASURES["es"])
    found = result.contributions()
    assert sum(own.amount.value for own in found.values()) == pytest.approx(result.value)
    assert found["noisy"].share.value == pytest.approx(0.36, abs=0.06)
    assert result.drivers()["x1"].share.value == pytest.approx(0.64, abs=0.12)


def test_a_model_that_ignores_its_seeds_draws_a_warning_and_one_without_noise_does_not():
    def same_paths(x, paths, seeds):
        return x[:, 0] + 3 * np.random.default_rng(0).standard_normal(paths).mean()

    with pytest.warns(rt.EstimateWarning, match="different seeds returned the same mean"):
        run(rt.NestedModel(same_paths, rt.Inputs.normal(1)), measures=MEASURES["es"])
    exact = run(nested(lambda x: x[:, 0], lambda x: 0), measures=MEASURES["es"])
    assert exact.value == pytest.approx(OF_NORMAL["es"], rel=2e-3) and not exact.warnings


@pytest.mark.parametrize("rounds", [2, 4])
def test_a_sum_of_the_inner_paths_draws_a_warning(rounds):
    mean = CASES["linear"][0]
    summed = mean.with_settings(fn=lambda x, paths, seeds: paths * mean.fn(x, paths, seeds))
    with pytest.warns(rt.EstimateWarning) as caught:
        run(summed, estimator=rt.DRM(rounds=rounds), measures=MEASURES["var"])
    assert any("not their sum" in str(own.message) for own in caught)


def test_all_the_inner_paths_in_place_of_their_mean_are_refused_as_that():
    with pytest.raises(rt.ModelError, match="Return each row's mean"):
        run(rt.NestedModel(lambda x, paths, seeds: np.ones((len(x), paths)), rt.Inputs.normal(1)))


def test_a_run_for_a_quantile_knows_its_own_level_and_says_what_it_cannot_describe():
    result = run(nested(lambda x: x[:, 0], inputs=rt.Inputs.normal(1)), measures=MEASURES["var"])
    curve = result.var_curve([0.99, 0.9999])
    assert curve.reached.tolist() == [True, False] and curve.low[0] < QUANTILE < curve.high[0]
    with pytest.warns(rt.EstimateWarning, match="run the expected shortfall at that level"):
        low, high = result.drivers()["x0"].shift.ci
    assert low < OF_NORMAL["es"] < high
