"""Distributions by their moments, ranges and usual names, and linear correlations."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import rareis_torch as rt
from rareis_torch.errors import EstimateWarning

from support.helpers import SEEDED

LEVELS = np.array([1e-6, 0.01, 0.3, 0.6, 0.99, 1 - 1e-6])


def quantiles(levels=LEVELS, **declared):
    return rt.Inputs({"x": declared}).from_normal(special.ndtri(np.reshape(levels, (-1, 1))))[:, 0]


def test_a_lognormal_by_its_mean_and_coefficient_of_variation():
    assert quantiles(0.99, distribution="lognormal", mean=300, cv="10%") == pytest.approx(376.48, abs=0.005)


@pytest.mark.parametrize(
    ("name", "keys", "truth"),
    [
        ("Normal", {"mu": 1, "sigma": "18%"}, stats.norm(1, 0.18)),
        ("lognormal", {"mu": 1, "sigma": 0.5}, stats.lognorm(0.5, scale=math.e)),
        ("normal", {"mean": 100, "std": 30, "lower": 40, "upper": 130}, stats.truncnorm(-2, 1, 100, 30)),
        ("normal", {"mean": 0, "std": 1, "lower": 9, "upper": 10}, stats.truncnorm(9, 10)),
        ("gamma", {"mean": 10, "sd": 5}, stats.gamma(4, scale=2.5)),
        ("exponential", {"mean": 4}, stats.expon(scale=4)),
        ("student", {"df": 4, "mean": 1, "std": 2}, stats.t(4, 1, 2**0.5)),
        ("beta", {"mean": 0.3, "std": 0.1}, stats.beta(6, 14)),
        ("negative binomial", {"mean": 4, "std": 8**0.5}, stats.nbinom(4, 0.5)),
        ("uniform", {"min": 2, "max": 3}, stats.uniform(2, 1)),
        ("triangular", {"min": 1, "mode": 2, "max": 6}, stats.triang(0.2, 1, 5)),
        ("PERT", {"minimum": 1, "most_likely": 2, "maximum": 6}, stats.beta(1.8, 4.2, 1, 5)),
    ],
)
def test_a_declaration_has_the_quantiles_of_its_distribution(name, keys, truth):
    assert quantiles(distribution=name, **keys) == pytest.approx(truth.ppf(LEVELS), rel=1e-6)


def test_a_point_mass_at_zero():
    found = quantiles(distribution="exponential", mean=4, zero_probability="50%")
    assert found == pytest.approx(stats.expon(scale=4).ppf((2 * LEVELS - 1).clip(0)), rel=1e-6)


@SEEDED
@given(
    st.sampled_from(["lognormal", "gamma", "weibull", "gumbel"]), st.floats(0.01, 1e6), st.floats(0.02, 1.5)
)
def test_the_moments_are_the_declared_ones(name, mean, cv):
    z = np.linspace(-8, 8, 1601)
    x = rt.Inputs([{"distribution": name, "mean": mean, "cv": cv}]).from_normal(z[:, None])[:, 0]
    masses = special.softmax(-(z**2) / 2)
    assert (masses @ x, (masses @ (x - mean) ** 2) ** 0.5) == pytest.approx((mean, cv * mean), rel=1e-4)


@pytest.mark.parametrize(
    ("declared", "advice"),
    [
        ({"distribution": "lognorm", "s": 0.5, "loc": 3}, "write mu and sigma"),
        ({"distribution": "lognormal", "mu": 30, "sigma": 3}, "write mean and std"),
        ({"distribution": "normal", "mean": 50, "sd": "10%"}, "write cv"),
        ({"distribution": "normal", "mean": 30, "cv": 10}, "write 10%"),
        ({"distribution": "normal", "lower": 2, "upper": 5}, "standard normal"),
        ({"distribution": "truncnorm", "a": 0, "b": 200, "loc": 100, "scale": 30}, "lower and upper"),
    ],
)
def test_a_likely_slip_draws_a_warning(declared, advice):
    with pytest.warns(EstimateWarning, match=advice):
        rt.Inputs({"x": declared})


def test_the_summary_has_moments_and_quantiles_and_invents_no_moment():
    inputs = rt.Inputs({"a": stats.expon(scale=2), "b": stats.t(2), "c": stats.cauchy(), "d": 3})
    assert [line.split() for line in inputs.summary().splitlines()[1:-1]] == [
        ["a", "2", "2", "0.020101", "9.2103"],
        ["b", "0", "infinite", "-6.9646", "6.9646"],
        ["c", "none", "infinite", "-31.821", "31.821"],
        ["d", "3", "fixed"],
    ]


@pytest.mark.parametrize(
    ("marginal", "parameter"),
    [(stats.lognorm(1), math.log(1 + 0.5 * (math.e - 1))), (stats.uniform(), 2 * math.sin(math.pi / 12))],
)
def test_the_nataf_transformation_has_its_closed_form(marginal, parameter):
    inputs = rt.Inputs([marginal] * 2, rt.GaussianCopula.from_pearson(0.5))
    assert inputs.copula.corr[0, 1] == pytest.approx(parameter, abs=1e-8)


def test_discrete_inputs_get_their_linear_correlations():
    pearson = np.array([[1, 0.5, -0.4], [0.5, 1, 0], [-0.4, 0, 1]])
    marginals = [stats.poisson(2), stats.bernoulli(0.3), stats.expon()]
    x = rt.Inputs(marginals, rt.GaussianCopula.from_pearson(pearson)).sample(400_000, 0)
    assert np.corrcoef(x.T) == pytest.approx(pearson, abs=0.006)


def test_a_linear_correlation_that_the_marginals_cannot_have_is_refused():
    with pytest.raises(ValueError, match=r"allow only -0\.368 to 1"):
        rt.Inputs([stats.lognorm(1)] * 2, rt.GaussianCopula.from_pearson(-0.5))


def test_only_a_slightly_indefinite_matrix_is_repaired_and_only_on_request():
    rounded = np.array([[1, 0.9, 0.9], [0.9, 1, 0.61], [0.9, 0.61, 1]])
    with pytest.raises(ValueError, match="repair=True"):
        rt.GaussianCopula(rounded)
    with pytest.warns(EstimateWarning, match="was repaired"):
        repaired = rt.GaussianCopula(rounded, repair=True).corr
    assert np.linalg.eigvalsh(repaired)[0] > 0 and np.abs(repaired - rounded).max() < 0.003
    with pytest.raises(ValueError, match="A repair would change"):
        rt.GaussianCopula([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], repair=True)


def test_the_summary_has_the_moments_of_an_input_with_a_point_mass():
    inputs = rt.Inputs([{"distribution": "lognormal", "mean": 150, "std": 100, "zero_probability": 0.8}])
    figures = [float(text) for text in inputs.summary().splitlines()[1].split()[1:3]]
    assert figures == pytest.approx([30, (0.2 * (150**2 + 100**2) - 30**2) ** 0.5], rel=2e-4)


def test_the_summary_shows_a_tight_tolerance_and_the_correlations():
    lines = rt.Inputs({"a": stats.norm(1000.25, 0.01), "b": stats.norm()}, rt.GaussianCopula(0.3)).summary()
    assert "1000.2267  1000.2733" in lines and lines.endswith("a and b 0.3")


@pytest.mark.parametrize(
    "text",
    [
        "",
        "inputs:",
        "inputs: {x: }",
        "inputs: {x: {distribution: normal, mean: }}",
        "inputs: {x: 1}\ncopula: {name: }",
    ],
)
def test_a_missing_value_is_called_empty(tmp_path, text):
    (tmp_path / "in.yaml").write_text(text)
    with pytest.raises(ValueError, match=r"(is|not) empty\.$"):
        rt.Inputs.from_yaml(tmp_path / "in.yaml")
