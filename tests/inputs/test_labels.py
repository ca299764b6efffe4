"""Labels, masks and point masses survive the way into the library."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rareis_torch as rt
from rareis_torch._utils.arrays import as_array, as_square

ABC = ["a", "b", "c"]
NORMALS = dict.fromkeys(ABC, stats.norm())
Row = namedtuple("Row", "c a b")


def frame(matrix, labels):
    return pd.DataFrame(matrix, index=list(labels), columns=list(labels), dtype=float)


def probability(fn, inputs, threshold, budget=500):
    return rt.estimate(rt.Risk(rt.BlackBox(fn, inputs), rt.Exceedance(threshold)), budget=budget, seed=0)


def assert_near(result, truth, rel=0.02):
    assert result.value == pytest.approx(truth, rel=rel)
    assert abs(result.value - truth) <= 4 * result.stderr + 1e-5 * truth


@pytest.mark.parametrize(
    "values",
    [
        pd.Series({"c": 3, "a": 1, "b": 2}),
        pd.Series({" C": 3, "A": 1, "B ": 2}),
        pd.Series([3, 1, 2], index=[2, 0, 1]),
        pd.Series([1, 2, 3], index=["p", "r", "q"]),
        pd.Series([1, 2, 3], index=[7, 5, 6]),
        pd.Series({"c": 3, "a": 1, "b": 2}, dtype="Int64"),
        {"c": 3, "a": 1, "b": 2},
        Row(3, 1, 2),
        torch.tensor([1.0, 2.0, 3.0], requires_grad=True),
    ],
)
def test_labels_that_match_decide_the_order_and_others_do_not(values):
    assert as_array("v", values, ABC).tolist() == [1, 2, 3]


@pytest.mark.parametrize("labels", ["abz", "aab", "ab", "abcd"])
def test_labels_that_match_in_part_are_refused(labels):
    with pytest.raises(ValueError, match="match the names a, b, c only in part"):
        as_array("v", pd.Series(1.0, list(labels)), ABC)


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_equal([1, -999], -999),
        [1, np.ma.masked],
        [1, None],
        [1, pd.NA],
        pd.Series([1, None], dtype="Float64"),
        pd.Series([1, pd.NA], dtype=object),
    ],
)
def test_a_masked_entry_is_missing(values):
    np.testing.assert_array_equal(as_array("v", values), [1, np.nan])


def test_rows_and_columns_given_one_by_one_keep_their_labels_and_masks():
    rows = [pd.Series({"b": 2, "a": 1}), pd.Series({"a": 3, "b": 4})]
    assert as_array("v", rows, None, "ab").tolist() == [[1, 2], [3, 4]]
    columns = {"b": pd.Series([4, 2], [1, 0]), "a": np.ma.masked_equal([1, 0], 0)}
    np.testing.assert_array_equal(as_array("v", columns, None, "ab"), [[1, 2], [np.nan, 4]])
    records = np.array([(2, 1)], [("b", float), ("a", float)])
    assert as_array("v", records, None, "ab").tolist() == [[1, 2]]


@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(st.permutations(ABC), st.permutations(ABC))
def test_the_order_of_a_labelled_matrix_does_not_matter(rows, columns):
    corr = frame([[1, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 1]], ABC)
    matrix, labels = as_square("m", corr.loc[rows, columns])
    np.testing.assert_array_equal(matrix, corr.loc[list(labels), list(labels)])
    for build in (
        rt.GaussianCopula,
        rt.GaussianCopula.from_spearman,
        lambda m: rt.StudentCopula.from_kendall(m, 4),
    ):
        found = rt.Inputs(NORMALS, build(corr.loc[rows, columns])).copula.corr
        np.testing.assert_allclose(found, build(corr.to_numpy()).corr, atol=1e-15)


def test_a_covariance_is_matched_to_the_mean():
    inputs = rt.Inputs.normal(
        mean=pd.Series({"stock": 0, "bond": 0}), cov=frame(np.diag([1, 100]), ["bond", "stock"])
    )
    problem = rt.Risk(rt.BlackBox(lambda x: x[:, 0], inputs), rt.ValueAtRisk(level=0.99))
    assert_near(rt.estimate(problem, budget=500, seed=0), 23.2635, rel=0.002)
    assert inputs.names == ("x0", "x1")
    assert inputs.to_normal(pd.DataFrame({"bond": [1], "stock": [20]})).tolist() == [[2, 1]]


def test_a_copula_is_matched_to_the_names():
    corr = frame([[1, 0, 0], [0, 1, 0.9], [0, 0.9, 1]], "cab")
    inputs = rt.Inputs(NORMALS, rt.GaussianCopula(corr))
    assert_near(probability(lambda x: x[:, 0] + x[:, 1], inputs, 6), 1.04220e-3)
    for matrix in (corr, corr.loc[["b", "a"], ["b", "a"]]):
        assert rt.Inputs(NORMALS | {"c": 1.0}, rt.GaussianCopula(matrix)).copula.corr[0, 1] == 0.9
    with pytest.raises(ValueError, match="only in part"):
        rt.Inputs(NORMALS, rt.GaussianCopula(frame(corr.to_numpy(), "abz")))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pd.DataFrame, dict])
def test_a_models_parts_are_matched_by_name(kind):
    model = rt.BlackBox(
        lambda x: kind({"credit": x[:, 1], "market": 3 * x[:, 0]}),
        rt.Inputs.normal(2),
        parts=["market", "credit"],
    )
    result = rt.estimate(rt.Risk(model, rt.ExpectedShortfall(level=0.99)), budget=500, seed=0)
    assert result.sample.parts[:, 0].tolist() == (3 * result.sample.x[:, 0]).tolist()
    assert result.contributions()["market"].share.value == pytest.approx(0.9, abs=0.03)


def test_a_models_rows_are_matched_by_their_index_unless_it_holds_keys():
    inputs, x = rt.Inputs.normal(1), np.array([[2.0], [0.0], [1.0]])
    assert rt.BlackBox(lambda x: pd.Series(x[:, 0]).sort_values(), inputs)(x).tolist() == [2, 0, 1]
    rates = pd.Series([10.0, 20.0, 30.0])
    lookup = rt.BlackBox(lambda x: rates[x[:, 0].astype(int)], inputs, batch_size=3)
    assert lookup(np.vstack([[[0], [0], [1]], x])).tolist() == [10, 10, 20, 30, 10, 20]
    one_row = rt.BlackBox(lambda row: {"b": 1, "z": 2}, inputs, vectorized=False, parts=["a", "b"])
    with pytest.raises(rt.ModelError, match="only in part"):
        one_row(x)


def test_calls_and_rows_handed_in_are_matched_by_name_and_index():
    inputs = rt.Inputs({"a": stats.norm(), "b": stats.expon()})
    x = pd.DataFrame(inputs.sample(40, seed=0), columns=["a", "b"])
    model = rt.BlackBox(lambda x: x[:, 0], inputs)
    assert model(x[["b", "a"]]).tolist() == x.a.tolist()
    np.testing.assert_array_equal(inputs.log_density(x[["b", "a"]]), inputs.log_density(x.to_numpy()))
    shuffled = x.sample(frac=1, random_state=0)
    for data in (
        (x[["b", "a"]].rename(columns=str.upper), x.a.sort_values()),
        (shuffled, shuffled.a.to_numpy()),
    ):
        earlier = rt.Pipeline(rt.Risk(model, rt.Exceedance(2))).fit(data=data)._run.earlier
        assert earlier.loss.tolist() == earlier.x[:, 0].tolist()
    with pytest.raises(ValueError, match="missing value"):
        rt.Pipeline(rt.Risk(model, rt.Exceedance(2))).fit(data=(x, np.ma.masked_greater(x.a, 1)))


def test_events_are_matched_to_the_inputs():
    inputs = rt.Inputs({"a": stats.norm(0, 1), "b": stats.norm(0, 10)})
    A, b = pd.DataFrame({"b": [0, -1], "a": [-1, 0]}, ["p", "q"]), pd.Series({"q": -10, "p": -3})
    shape = frame(np.diag([1, 100]), "ab")
    pairs = [
        (rt.Polyhedron(A, b), rt.Polyhedron([[-1, 0], [0, -1]], [-3, -10])),
        (rt.Ellipsoid(pd.Series({"b": 0, "a": 4}), shape), rt.Ellipsoid([4, 0], np.diag([1, 100]))),
    ]
    for labelled, plain in pairs:
        first, second = (
            rt.estimate(rt.Probability(e, inputs), budget=2000, seed=0) for e in (labelled, plain)
        )
        assert first.value == pytest.approx(second.value, rel=1e-3)


def test_walks_and_their_regions_are_matched_by_name():
    walk = rt.GaussianWalk(pd.Series({"a": -1, "b": -2}), frame(np.diag([9, 1]), "ba"))
    assert float(walk.cumulant(pd.Series({"b": 0, "a": 1}))) == pytest.approx(-1 + 1 / 2)
    rule = (
        rt.WrongExit(walk, rt.Regions([rt.Polyhedron(pd.DataFrame({"b": [0], "a": [-1]}), [-5])])).at(2).rule
    )
    assert rule.wrong[0][0].tolist() == [[-1, 0]]
    steps = rt.IndependentWalk(dict.fromkeys("ab", stats.norm()), shift=pd.Series({"b": -2, "a": -1}))
    assert steps.mean.tolist() == [-1, -2]


class OftenZero(stats.rv_continuous):
    def _cdf(self, x):
        return 0.9 + 0.1 * stats.lognorm.cdf(x, 1)


class OftenZeroWithQuantiles(OftenZero):
    def _ppf(self, q):
        return stats.lognorm.ppf(((q - 0.9) / 0.1).clip(0), 1)


class OftenZeroByDensity(stats.rv_continuous):
    _ppf = OftenZeroWithQuantiles._ppf

    def _pdf(self, x):
        return 0.1 * stats.lognorm.pdf(x, 1)


class Short(stats.rv_continuous):
    def _cdf(self, x):
        return 0.95 * x


class Damage(Short):
    def _ppf(self, q):
        return np.minimum(q / 0.95, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [OftenZero, OftenZeroWithQuantiles, pytest.param(OftenZeroByDensity, marks=pytest.mark.long)]
)
def test_an_atom_at_the_lower_bound_is_kept(family):
    inputs = rt.Inputs([family(a=0)(scale=2)])
    z = np.array([[-30], [0], [1.28], [1.29], [3], [5.5]])
    truth = 2 * stats.lognorm.isf((stats.norm.sf(z) / 0.1).clip(max=1), 1)
    np.testing.assert_allclose(inputs.from_normal(z), truth, rtol=1e-4, atol=0)


@pytest.mark.slow
def test_measures_see_the_atoms():
    assert_near(probability(lambda x: x[:, 0], rt.Inputs([OftenZeroWithQuantiles(a=0)()]), 0), 0.1)
    inputs = rt.Inputs([Damage(a=0, b=1)()])
    model = rt.BlackBox(lambda x: 100 * x[:, 0] + 50 * (x[:, 0] >= 1), inputs)
    assert rt.estimate(rt.Risk(model, rt.ValueAtRisk(level=0.99)), budget=500, seed=0).value == 150
    x = inputs.sample(2000, seed=0)
    assert stats.kstest(inputs.to_normal(x, seed=1)[:, 0], "norm").pvalue > 0.01


def test_a_steep_density_is_no_atom():
    class Steep(stats.rv_continuous):
        def _cdf(self, x):
            return 1 - (1 - x) ** 0.1

        def _ppf(self, q):
            return 1 - (1 - q) ** 10

    assert rt.Inputs([Steep(a=0, b=1)()]).from_normal([[3.0]]) < 1


class Unscaled(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-x * x / 2)


class Leaky(stats.rv_discrete):
    def _pmf(self, k):
        return 0.4 * 0.5**k


@pytest.mark.parametrize(("family", "total"), [(Short(a=0, b=1), 0.95), (Unscaled(), 2.507), (Leaky(), 0.8)])
def test_a_distribution_that_does_not_add_up_is_refused(family, total):
    with pytest.raises(ValueError, match=f"'d'.*rises by {total} in all, and not from 0 to 1"):
        rt.Inputs({"d": family()})


def test_a_distribution_as_a_parameter_is_named():
    with pytest.raises(TypeError, match="a parameter of lognorm is itself a distribution"):
        rt.Inputs([stats.lognorm(0.2, scale=stats.expon())])


def test_rank_correlations_whose_converted_matrix_is_at_fault_are_named():
    ranks = np.full((3, 3), -0.5) + 1.5 * np.eye(3)
    with pytest.raises(ValueError, match="Spearman rank correlations were converted"):
        rt.GaussianCopula.from_spearman(ranks)


def test_other_spellings_of_the_names_match():
    levels = pd.MultiIndex.from_product([["Close"], ["b", "a"]])
    for index, names in ((levels, "ab"), (["X y", "w"], ["w", "x_y"]), ([10.0, 2.0], ["2", "10"])):
        assert as_array("v", pd.Series([2, 1], index), names).tolist() == [1, 2]


def test_rows_that_look_shuffled_are_warned_of():
    def fn(x):
        return pd.Series(x[:, 0], [f"row {k + 1}" for k in range(len(x))]).sort_index()

    assert "index is out of order" in " ".join(probability(fn, rt.Inputs.normal(1), 3).warnings)


@pytest.mark.parametrize("is_past", [np.greater, np.greater_equal])
def test_a_jump_of_the_distribution_function_is_an_atom(is_past):
    class Capped(stats.rv_continuous):
        def _cdf(self, x):
            return np.where(is_past(x, 5), 1, -np.expm1(-x))

    x = rt.Inputs([Capped(a=0)()]).from_normal(stats.norm.isf([[0.5], [0.0067], [1e-12]]))
    assert x[0, 0] == pytest.approx(np.log(2)) and x[1:, 0].tolist() == [5, 5]
