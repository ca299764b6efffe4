"""Wrong-exit probabilities against independent truths, their edges, and calibration."""

import itertools
import json
import math

import numpy as np
import pytest
import torch
from benchmarks import exits_cases as cases
from scipy import stats

import rareis_torch as rt
from rareis_torch.estimators.exit import tuning
from rareis_torch.models.exit_examples import gap, half_wrong, siegmund, siegmund_exponential

PUBLISHED = rt.SequentialExit(refine=False)


def assert_near(result, truth, error=0.0):
    assert abs(result.value - truth) < 4 * math.hypot(result.stderr, error * truth)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.EXACT + cases.SIMULATED, ids=lambda case: case.name)
@pytest.mark.parametrize("estimator", [rt.SequentialExit(), PUBLISHED], ids=str)
def test_known_probabilities(case, estimator):
    result = rt.estimate(case.problem(), estimator, budget=6000, seed=0)
    assert_near(result, case.truth, case.error)
    assert result.relative_error < 0.035
    assert (result.n_calls, result.warnings) == (6000, [])
    assert sum(part["value"] for part in result.diagnostics["split"]) == pytest.approx(result.value)


@pytest.mark.slow
def test_intervals_cover_and_errors_have_no_bias():
    runs = [
        (case, rt.estimate(problem, budget=600, seed=seed))
        for offset, case in enumerate(cases.EXACT[3:5] + cases.EXACT[8:] + cases.SIMULATED[2:3])
        for problem in [case.problem()]
        for seed in range(100 * offset, 100 * offset + 25)
    ]
    assert sum(run.ci[0] <= case.truth <= run.ci[1] for case, run in runs) >= 88
    scores = [(run.value - case.truth) / run.stderr for case, run in runs]
    assert abs(np.mean(scores)) < 0.35
    assert 0.75 < np.std(scores) < 1.25


@pytest.mark.slow
@pytest.mark.parametrize("mixture", ["likely", "leading", "singles", "pairs", "full"])
@pytest.mark.parametrize("case", cases.SIMULATED[1:], ids=lambda case: case.name)
def test_every_mixture_is_unbiased(case, mixture):
    estimator = rt.SequentialExit(refine=False, mixture=mixture)
    assert_near(rt.estimate(case.problem(), estimator, budget=15_000, seed=0), case.truth, case.error)


@pytest.mark.slow
def test_the_default_beats_the_published_mixture_on_the_gap_rule():
    case = cases.LARGE[2]
    result = rt.estimate(case.problem(), budget=15_000, seed=0)
    assert_near(result, case.truth, case.error)
    assert result.n_calls * result.relative_error**2 < 20
    assert 0 < result.diagnostics["pilot_paths"] < result.n_calls / 3


def plain_simulation(draw, stops, is_wrong, dim, n=60_000):
    rng, x, hits = np.random.default_rng(0), np.zeros((n, dim)), 0
    while len(x):
        x += draw(rng, len(x))
        stopped = stops(x)
        hits, x = hits + is_wrong(x[stopped]).sum(), x[~stopped]
    return hits / n, math.sqrt(1 / hits - 1 / n)


def gaussian(mean, cov):
    return rt.GaussianWalk(mean, cov), lambda rng, n: rng.multivariate_normal(mean, cov, n)


def independent(*steps):
    # SciPy's own draws of a discrete distribution are cut to whole numbers, whatever its shift.
    return rt.IndependentWalk(steps), lambda rng, n: np.column_stack(
        [step.ppf(rng.random(n)) for step in steps]
    )


LOADINGS = np.random.default_rng(3).normal(size=(5, 2))
DRIFTS = np.array([-0.5, -0.9, -0.6, -1.0, -0.4])
WALKS = {
    "unsymmetric": gaussian(DRIFTS, 0.2 * LOADINGS @ LOADINGS.T + 0.6 * np.eye(5)),
    "singular": gaussian(DRIFTS, 0.4 * LOADINGS @ LOADINGS.T),
    "partly_symmetric": gaussian([-0.4, -0.9, -0.9, -0.9, -0.4], 0.3 + 0.7 * np.eye(5)),
    "gamma": independent(*(stats.gamma(2, drift - 1, 0.5) for drift in DRIFTS / 2)),
    "mixed": independent(
        stats.norm(-0.4),
        stats.expon(-1.5),
        stats.poisson(1, -1.75),
        stats.binom(4, 0.3, -2),
        stats.norm(-0.9),
    ),
}
RULES = {
    "siegmund": (
        rt.Siegmund(upper=1.5, lower=2.5),
        lambda x: ((x > 1.5) | (x < -2.5)).all(1),
        lambda x, _: (x > 0).any(1),
    ),
    "exactly": (
        rt.Siegmund(upper=0.5, lower=1, exactly=2),
        lambda x: ((x > 0.5) | (x < -1)).all(1) & np.isin((x > 0).sum(1), [0, 2]),
        lambda x, _: (x > 0).any(1),
    ),
    "gap": (
        rt.Gap(signals=2, gap=3),
        lambda x: np.diff(np.sort(x))[:, 2] > 3,
        lambda x, mean: (np.sort(np.argsort(x)[:, 3:]) != np.sort(np.argsort(mean)[3:])).any(1),
    ),
    "sum_intersection": (
        rt.SumIntersection(errors=2, threshold=2),
        lambda x: np.sort(np.abs(x))[:, :2].sum(1) > 2,
        lambda x, _: (x > 0).sum(1) >= 2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("walk", "rule"),
    [
        pytest.param(walk, rule, marks=pytest.mark.long if (i + j) % 2 else ())
        for (i, walk), (j, rule) in itertools.product(enumerate(WALKS), enumerate(RULES))
    ],
)
def test_steered_paths_agree_with_a_plain_simulation(walk, rule, monkeypatch):
    monkeypatch.setattr(tuning, "_EVEN", 1.0)
    (walk, draw), (rule, stops, is_wrong) = WALKS[walk], RULES[rule]
    truth, error = plain_simulation(draw, stops, lambda x: is_wrong(x, walk.mean), 5, 30_000)
    assert_near(rt.estimate(rt.WrongExit(walk, rule), budget=4000, seed=0), truth, error)


def test_crude_counts_its_hits():
    result = rt.estimate(cases.simple_walk(0.4, 10), rt.Crude(), budget=20_000, seed=0)
    exact = stats.binomtest(round(result.value * 20_000), 20_000).proportion_ci()
    assert_near(result, 0.0114288903)
    assert result.ci == pytest.approx(tuple(exact))
    none = rt.estimate(siegmund(streams=3, threshold=12), rt.Crude(), budget=500, seed=0)
    assert none.value == 0 < none.ci[1] <= 3 / 500
    assert "None of the 500 paths" in none.warnings[0]


def test_steps_that_do_not_add_up_exactly_still_tie_with_a_barrier():
    walk = rt.IndependentWalk([stats.rv_discrete(values=([-0.1, 0.1], [0.6, 0.4]))])
    result = rt.estimate(rt.WrongExit(walk, rt.Siegmund(upper=0.3, lower=0.3)), seed=0)
    assert_near(result, 1 / (1 + 1.5**4))


def test_equal_weights_still_get_an_interval():
    result = rt.estimate(cases.simple_walk(0.4, 22), PUBLISHED, budget=500, seed=0)
    assert result.ci[0] < 1 / (1 + 1.5**23) < result.ci[1]


def test_a_probability_below_the_floats():
    """With exponential overshoots and so distant a lower barrier, it is exp(−b) / 2."""
    result = rt.estimate(siegmund_exponential(streams=1, threshold=1000), budget=10**5, rtol=0.05, seed=0)
    assert (result.value, result.warnings) == (0, [])
    assert abs(result.log_value + 1000 + math.log(2)) < 4 * result.relative_error < 0.11
    assert "e-435" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-20, 1e9])
def test_the_units_do_not_matter(unit):
    walk = rt.GaussianWalk(unit * np.repeat([1000.5, 999.5], 3), unit**2 * (0.1 + 0.9 * np.eye(6)))
    result = rt.estimate(rt.WrongExit(walk, rt.Gap(signals=3, gap=6 * unit)), budget=4000, seed=0)
    assert_near(result, cases.SIMULATED[2].truth)


def test_identical_coordinates_are_one_walk():
    result = rt.estimate(siegmund(streams=30, correlation=1, threshold=6), budget=3000, seed=0)
    assert_near(result, 0.0013870915)
    assert [part["label"] for part in result.diagnostics["split"]] == ["30"]


@pytest.mark.parametrize("estimator", [rt.SequentialExit(), PUBLISHED, rt.Crude()], ids=str)
def test_without_a_right_region_it_is_a_hitting_probability(estimator):
    """Each coordinate alone passes b with probability exp(−b) / 2."""
    walk = siegmund_exponential(streams=2).walk
    regions = rt.Regions([rt.Polyhedron([[-1, 0]], [-2]), rt.Polyhedron([[0, -2]], [-6])])
    result = rt.estimate(rt.WrongExit(walk, regions), estimator, budget=6000, seed=0)
    assert_near(result, 1 - (1 - math.exp(-2) / 2) * (1 - math.exp(-3) / 2))
    assert (result.warnings, result.diagnostics["unfinished_share"]) == ([], 0)
    assert [part["label"] for part in result.diagnostics["split"]] == ["wrong[0]", "wrong[1]"]


def test_regions_can_spell_the_siegmund_rule_on_a_lattice():
    case = cases.EXACT[8]
    right, *wrong = (rt.Polyhedron(-np.diag(signs), -7) for signs in itertools.product([-1, 1], repeat=2))
    result = rt.estimate(rt.WrongExit(case.problem().walk, rt.Regions(wrong, right)), budget=5000, seed=0)
    assert_near(result, case.truth)


def test_paths_that_miss_a_bounded_region_end():
    box = rt.Polyhedron([[-1, 0], [1, 0], [0, -1], [0, 1]], [-2, 3, 1, 1])
    problem = rt.WrongExit(rt.GaussianWalk([-0.5, -0.3], 1), rt.Regions([box]))
    ours, crude = (
        rt.estimate(problem, budget=3000, seed=0),
        rt.estimate(problem, rt.Crude(), budget=20_000, seed=0),
    )
    assert_near(ours, crude.value, crude.relative_error)
    assert ours.diagnostics["unfinished_bound"] < 1e-9 * ours.value


@pytest.mark.slow
def test_half_of_the_streams_wrong():
    problem = half_wrong(streams=6, threshold=0.4)
    crude = rt.estimate(problem, rt.Crude(), budget=200_000, seed=0)
    assert_near(rt.estimate(problem, budget=4000, seed=0), crude.value, crude.relative_error)


def test_an_exit_that_no_step_leads_to_has_probability_0():
    walk = rt.IndependentWalk([stats.expon()] * 2, scale=-1)
    result = rt.estimate(rt.WrongExit(walk, rt.Siegmund(upper=1, lower=1)), seed=0)
    assert (result.value, result.ci, result.n_calls) == (0, (0, 0), 0)


@pytest.mark.slow
def test_a_walk_with_almost_no_drift_ends_and_says_what_it_left_out():
    problem = rt.WrongExit(rt.GaussianWalk([-1e-9], 1), rt.Siegmund(upper=1e4, lower=1e4))
    result = rt.estimate(problem, budget=10**9, rtol=0.01, seed=0)
    assert result.n_calls < 1000
    assert result.ci[0] < 0.5 < result.ci[1]
    assert result.diagnostics["unfinished_share"] == 1
    assert any("(100.0%) were unfinished" in text for text in result.warnings)


@pytest.mark.parametrize("refine", [True, False])
def test_the_interval_allows_for_unfinished_paths(refine):
    estimator = rt.SequentialExit(refine=refine, max_steps=90)
    result = rt.estimate(cases.simple_walk(0.4, 10), estimator, budget=5000, seed=0)
    assert 0.05 < result.diagnostics["unfinished_share"] < 0.25
    assert result.value + 4 * result.stderr < 0.0114288903 < result.ci[1] < 0.014
    assert "unfinished after 90 steps" in result.warnings[0]


def test_a_mixture_with_uneven_weights_warns():
    assert "A few points" in rt.estimate(gap(), PUBLISHED, budget=2000, seed=0).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        lambda: gap(streams=12, signals=5, threshold=8),
        lambda: rt.WrongExit(WALKS["mixed"][0], rt.SumIntersection(errors=2, threshold=9)),
        lambda: rt.WrongExit(rt.GaussianWalk([-1, -1], 1), rt.Regions([rt.Polyhedron(-np.eye(2), -2)])),
    ],
    ids=["gap", "mixed", "regions"],
)
def test_a_seed_fixes_the_result_and_every_tensor_has_its_device(problem):
    state, usual = torch.get_rng_state(), rt.estimate(problem(), budget=1500, seed=0)
    with torch.device("meta"), torch.inference_mode():
        placed = rt.estimate(problem(), budget=1500, seed=0, device="cpu")
    assert placed.ci == usual.ci
    assert torch.equal(torch.get_rng_state(), state)
    assert json.loads(json.dumps(usual.to_dict(), allow_nan=False))["diagnostics"]["unit"] == "paths"


def test_an_interrupted_run_goes_on_as_if_it_was_not(monkeypatch):
    problem = cases.SIMULATED[2].problem()
    steady, broken = rt.estimate(problem, budget=2000, seed=0), rt.Pipeline(problem, seed=0)
    with monkeypatch.context() as patch:
        patch.setattr(tuning.Tuner, "_begin_feedback", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            broken.estimate(budget=2000)
    assert broken.estimate(budget=2000).ci == steady.ci


@pytest.mark.slow
def test_calibration_finds_a_known_threshold():
    problem = siegmund_exponential(streams=1, threshold=3)
    results = [rt.calibrate(problem, 1.39473405e-10, budget=4000, seed=seed) for seed in range(8)]
    assert sum(result.ci[0] < 22 < result.ci[1] for result in results) >= 6
    assert all(abs(result.value - 22) < 0.06 and result.n_calls <= 4000 for result in results)
    assert results[0].problem.rule.upper == results[0].value


def test_calibration_on_a_lattice_finds_the_jump():
    result = rt.calibrate(cases.simple_walk(0.4, 3), 0.014, budget=8000, seed=0)
    assert 9.9 < result.ci[0] < 10 <= result.value <= result.ci[1] < 10.1


@pytest.mark.parametrize(("target", "reason"), [(0.9, "No threshold"), (0, "between 0 and 1")])
def test_calibration_refuses_a_target_out_of_reach(target, reason):
    with pytest.raises(ValueError, match=reason):
        rt.calibrate(siegmund(streams=1), target, budget=4000, seed=0)


@pytest.mark.slow
def test_the_command_estimates_and_calibrates(rareis):
    keys = ["problem=siegmund", "problem.streams=1", "budget=4000", "seed=0"]
    found = rareis(*keys, "problem.threshold=6", "repeats=2").results[-1]["estimates"]["wrong_exit"]
    assert found["repeated"]["mean"] == pytest.approx(0.0013870915, rel=0.03)
    outcome = rareis(*keys, "problem.target=0.0013870915")
    assert outcome.results[-1]["estimates"]["threshold"]["value"] == pytest.approx(6, abs=0.06)
    assert "Siegmund(upper=" in outcome.out


DOWN_COIN = stats.rv_discrete(values=([-1, 1], [0.7, 0.3]))


@pytest.mark.parametrize("far", [1e3, 1e13, 1e30])
def test_a_far_boundary_does_not_blur_a_near_one(far):
    walk = rt.IndependentWalk([DOWN_COIN], scale=0.1)
    for rule in (rt.Siegmund(upper=0.5, lower=far), rt.Regions([rt.Polyhedron([[-1], [1]], [-0.5, far])])):
        assert_near(rt.estimate(rt.WrongExit(walk, rule), budget=1000, seed=0), (3 / 7) ** 6, 1e-3)


def test_a_common_drift_leaves_the_ties_of_a_gap_alone():
    steps = [stats.bernoulli(0.7), stats.bernoulli(0.3)]
    problem = rt.WrongExit(rt.IndependentWalk(steps, scale=0.1, shift=1e6 + 0.1), rt.Gap(signals=1, gap=0.5))
    assert_near(rt.estimate(problem, budget=1000, seed=0), 1 / (1 + (49 / 9) ** 6), 1e-3)


def test_steps_with_many_values_are_right_and_count_towards_the_size():
    wide = stats.randint(-600, 400)
    problem = rt.WrongExit(rt.IndependentWalk([wide] * 3), rt.SumIntersection(errors=2, threshold=1500))
    truth = plain_simulation(
        lambda rng, n: rng.integers(-600, 400, (n, 3)),
        lambda x: np.sort(abs(x))[:, :2].sum(1) > 1500,
        lambda x: (x > 0).sum(1) >= 2,
        3,
    )
    assert_near(rt.estimate(problem, budget=1000, seed=0), *truth)
    unlike = rt.IndependentWalk([wide] * 300, shift=-np.arange(300))
    with pytest.raises(ValueError, match="too many to build"):
        rt.estimate(rt.WrongExit(unlike, rt.Siegmund(upper=1e4, lower=1e4)), budget=100)


def test_coordinates_may_have_very_different_units():
    unit = np.array([1e-7, 1e7])
    walk = rt.IndependentWalk([DOWN_COIN] * 2, scale=unit)
    either = [rt.Polyhedron(-np.eye(2)[k : k + 1], [-b * unit[k]]) for k, b in enumerate((5, 40))]
    result = rt.estimate(rt.WrongExit(walk, rt.Regions(either)), budget=1000, seed=0)
    assert_near(result, (3 / 7) ** 6, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-1, -1 + 1e-12, -1 + 1e-5])
def test_tuning_does_not_run_along_a_direction_without_noise(correlation):
    truth, error = plain_simulation(
        lambda rng, n: rng.normal(size=(n, 1)) * [1, -1] - 0.5,
        lambda x: (abs(x) > 2).all(1),
        lambda x: (x > 0).any(1),
        2,
    )
    walk = rt.GaussianWalk(-0.5, [[1, correlation], [correlation, 1]])
    for seed in range(2):
        result = rt.estimate(rt.WrongExit(walk, rt.Siegmund(upper=2, lower=2)), budget=3000, seed=seed)
        assert_near(result, truth, error)


def test_a_tilt_that_gives_the_optimal_distribution_is_not_called_inefficient():
    problem = rt.WrongExit(rt.GaussianWalk(-0.5, np.ones((3, 3))), rt.Siegmund(upper=4, lower=4))
    result = rt.estimate(problem, rt.SequentialExit(refine=False, mixture="singles"), budget=1000, seed=0)
    assert result.relative_error < 0.02
    assert result.diagnostics["efficiency"] == "neither"
