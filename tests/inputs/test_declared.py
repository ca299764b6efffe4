"""Inputs declared in YAML are the inputs written in Python, or an error that names the entry."""

import numpy as np
import pytest
from scipy import stats

import rareis_torch as rt

DECLARED = """\
inputs:
  no: {distribution: norm, loc: 010, scale: 1e-3}
  Schäden: &claims
    distribution: lognorm
    s: 0.8
    scale: 40
  other: {<<: *claims, scale: 1_000}
  fee: -1.5
copula: {name: Student, df: 4, kendall: [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]}
"""


@pytest.fixture
def declared(tmp_path):
    def read(text, saved_as="utf-8"):
        (tmp_path / "inputs.yaml").write_bytes(text.encode(saved_as))
        return rt.Inputs.from_yaml(tmp_path / "inputs.yaml")

    return read


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_gives_the_inputs_written_in_python(declared, saved_as):
    inputs = declared(DECLARED.replace("\n", "\r\n"), saved_as)
    distributions = [stats.norm(10, 1e-3), stats.lognorm(0.8, scale=40), stats.lognorm(0.8, scale=1000), -1.5]
    same = rt.Inputs(distributions, rt.StudentCopula.from_kendall([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], 4))
    assert inputs.names == ("no", "Schäden", "other", "fee")
    np.testing.assert_array_equal(inputs.sample(20, seed=0), same.sample(20, seed=0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "must have the keys inputs"),
        ("inputs: [1, 2]", "must name each input"),
        ("inputs:\n  a: 1\n  a: 2", "line 3: 'a' occurs twice"),
        ("inputs:\n\ta: 1", "line 2.*not tabs"),
        ("inputs: {a: {distribution: nromal}}", "Input 'a'.*Did you mean norm"),
        ("inputs: {a: {distribution: norm, average: 1}}", "no key 'average'.*loc, scale"),
        ("inputs: {a: {distribution: norm, scale: 1,5}}", "decimals with a point"),
        ("inputs: {a: {distribution: norm, scale: -1}}", "Input 'a'.*invalid parameters"),
        ("inputs: {a: {distribution: gamma}}", "gamma needs a"),
        ("inputs: {a: norm}", "give a number, or a distribution"),
        ("inputs: {a: !!python/name:os.getcwd ''}", "line 1.*constructor"),
        ("inputs: {a: {distribution: norm}}\ncopulas: {}", "no key 'copulas'"),
        ("inputs: {a: {distribution: norm}}\ncopula: {name: student, corr: 0.5}", "needs df"),
        ("inputs: {a: {distribution: norm}}\ncopula: {name: gaussian, corr: [[1, 0], [0]]}", "square"),
    ],
)
def test_a_wrong_declaration_is_refused_with_its_cause(declared, text, message):
    with pytest.raises(ValueError, match=message):
        declared(text)
