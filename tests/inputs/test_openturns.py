"""OpenTURNS's distributions are taken as they are."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

import rareis_torch as rt

ot = pytest.importorskip("openturns")
HALF = ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1])


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (ot.Gumbel(2, 3), stats.gumbel_r(3, 2)),
        (ot.Gamma(2, 0.5), stats.gamma(2, scale=2)),
        (ot.Poisson(3), stats.poisson(3)),
        (ot.Triangular(1, 2, 4), stats.triang(1 / 3, 1, 3)),
        (ot.TruncatedDistribution(ot.Normal(1, 2), ot.Interval(0.0, 5.0)), stats.truncnorm(-0.5, 2, 1, 2)),
        (ot.LogNormalMuSigma(3, 1), {"distribution": "lognormal", "mean": 3, "std": 1}),
    ],
)
def test_a_marginal_has_its_quantiles_far_into_both_tails(theirs, ours):
    z = np.linspace(-6, 6, 25)[:, None]
    assert rt.Inputs([theirs]).from_normal(z) == pytest.approx(
        rt.Inputs([ours]).from_normal(z), rel=1e-6, abs=1e-9
    )


@pytest.mark.parametrize(
    "copula", [ot.NormalCopula(HALF), ot.StudentCopula(4, HALF), ot.GumbelCopula(2), ot.ClaytonCopula(2)]
)
def test_a_joint_distribution_keeps_its_names_and_its_copula(copula):
    joint = ot.JointDistribution([ot.Exponential(), ot.Normal()], copula)
    joint.setDescription(["load", "error"])
    inputs = rt.Inputs(joint)
    x = inputs.sample(40_000, 0)
    assert list(inputs.names) == ["load", "error"]
    for u, v in [(0.05, 0.05), (0.5, 0.3), (0.95, 0.95)]:
        share, truth = (
            np.mean((x[:, 0] <= -np.log(1 - u)) & (x[:, 1] <= special.ndtri(v))),
            copula.computeCDF([u, v]),
        )
        assert share == pytest.approx(truth, abs=4 * (truth * (1 - truth) / len(x)) ** 0.5)


@pytest.mark.parametrize("corr", [HALF, ot.CorrelationMatrix(2)])
def test_a_multivariate_student_has_its_density(corr):
    joint = ot.Student(4, [1, 2], [3, 0.5], corr)
    inputs, x = rt.Inputs(joint), np.array([[0, 2.5], [40, -6]])
    assert isinstance(inputs.copula, rt.StudentCopula)
    assert inputs.log_density(x) == pytest.approx(np.ravel(joint.computeLogPDF(x)), rel=1e-6)


def test_a_failure_probability_with_their_function_and_their_inputs():
    joint = ot.JointDistribution([ot.LogNormal(2, 0.1), ot.LogNormal(1, 0.3)], ot.NormalCopula(HALF))
    margin = rt.BlackBox(ot.SymbolicFunction(["r", "s"], ["r - s"]), rt.Inputs(joint))
    result = rt.estimate(rt.Risk(margin, rt.Exceedance(0), output="limit_state"), budget=400, seed=0)
    assert result.value == pytest.approx(special.ndtr(-1 / 0.07**0.5), rel=0.03)


def test_their_failing_function_is_named_without_the_advice_to_call_it_row_by_row():
    fn = ot.PythonFunction(1, 1, lambda x: [math.sqrt(x[0])])
    with pytest.raises(rt.ModelError, match=r"math domain error|nonnegative") as caught:
        rt.estimate(
            rt.Risk(rt.BlackBox(fn, rt.Inputs.normal(1)), rt.ValueAtRisk(level=0.9)), budget=100, seed=0
        )
    assert "vectorized" not in str(caught.value)


def test_openturns_is_not_imported_otherwise():
    code = "import sys, rareis_torch as rt; rt.Inputs.normal(2); print('openturns' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize(
    ("names", "keys", "message"),
    [
        ("sr", {"outputs": 2, "combine": "min"}, "inputs in the function's order, which is r"),
        ("rs", {"outputs": ["y1", "y0"], "combine": "y1"}, "outputs in the function's order"),
        ("rs", {}, "getMarginal"),
        ("rst", {}, "but the inputs are"),
    ],
)
def test_columns_that_do_not_fit_their_function_are_refused(names, keys, message):
    with pytest.raises(ValueError, match=message):
        rt.BlackBox(
            ot.SymbolicFunction(["r", "s"], ["r - s", "r"]),
            rt.Inputs(dict.fromkeys(names, ot.Normal())),
            **keys,
        )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("formula", "k"), [("r + k", 1.0), ("r - k", 1 + 1e-9)])
def test_a_store_sees_a_changed_formula_or_parameter(tmp_path, formula, k):
    def median(formula, k):
        fn = ot.ParametricFunction(ot.SymbolicFunction(["r", "k"], [formula]), [1], [k])
        model = rt.BlackBox(fn, rt.Inputs.normal(1), store=tmp_path / "calls.sqlite")
        return rt.estimate(rt.Risk(model, rt.ValueAtRisk(level=0.5)), rt.Crude(), budget=100, seed=0).value

    assert median("r - k", 1.0) == median("r - k", 1.0)
    with pytest.raises(ValueError, match="formula"):
        median(formula, k)
