"""An Excel workbook as a model: its values, its refusals, and its use in workers and stores."""

import html
import math
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from benchmarks.cases.workbooks import project, project_value
from hypothesis import example, given, settings
from hypothesis import strategies as st
from openpyxl.workbook.defined_name import DefinedName
from scipy import stats

import rareis_torch as rt
from rareis_torch.errors import EstimateWarning, ModelError
from rareis_torch.models.workbook import workbook

from support.paths import ROOT

# LibreOffice calculated its saved values.
EXAMPLE = ROOT / "examples" / "project.xlsx"


def saved(path, cells, names=()):
    book = openpyxl.Workbook()
    book.active.title = "S"
    for address, content in cells.items():
        book.active[address] = content
    for name, text in dict(names).items():
        book.defined_names[name] = DefinedName(name, attr_text=text)
    book.save(path)
    return path


def of_x(path, formula, names=(), **cells):
    return rt.Workbook(
        saved(path, {"A1": 1, "B1": formula, **cells}, names), cells={"x": "A1"}, output_cell="B1"
    )


def edited(source, target, old, new):
    with zipfile.ZipFile(source) as before, zipfile.ZipFile(target, "w") as after:
        contents = {name: before.read(name) for name in before.namelist()}
        assert any(old in content for content in contents.values())
        for name, content in contents.items():
            after.writestr(name, content.replace(old, new))
    return target


def crude(model, budget=300):
    risk = rt.Risk(model, rt.ValueAtRisk(level=0.9), output="profit")
    return rt.estimate(risk, rt.Crude(), budget=budget, seed=0)


def test_a_workbook_gives_the_values_of_its_model_at_full_precision_and_stays_as_it_is():
    before, model = EXAMPLE.read_bytes(), workbook(EXAMPLE, output_cell="NPV")
    x = model.inputs.sample(200, 0)
    assert model.fn(x) == pytest.approx(project_value(x), rel=1e-11, abs=1e-10)
    assert (model.fn.notes, model.fn.warnings, EXAMPLE.read_bytes()) == ([], [], before)


def test_the_table_on_a_sheet_declares_the_distributions_and_correlations():
    x = workbook(EXAMPLE, output_cell="NPV").inputs.sample(200_000, 0)
    assert x.mean(0) == pytest.approx([950, 100, 5, 7.9 / 3, 0.03, 30], rel=0.02)
    expected = np.eye(6)
    expected[1, 2] = expected[2, 1] = -0.3
    assert np.corrcoef(x.T) == pytest.approx(expected, abs=0.01)


def test_inputs_find_their_cells_by_name_and_not_by_order(tmp_path):
    path = saved(tmp_path / "m.xlsx", {"A1": 1, "A2": 1, "B1": "=A1-A2"}, {"cost": "S!$A$2"})
    book = rt.Workbook(path, cells={"income": "S!A1", "cost": "cost"}, output_cell="B1")
    inputs = rt.Inputs({"cost": 3, "income": {"distribution": "uniform", "min": 10, "max": 11}})
    assert -7.2 < crude(rt.BlackBox(book, inputs)).value < -7


_LEAVES = {"A1": 1.5, "2": 2.0, "C1": 0.25, "rate": 0.5}
# In Excel, a sign binds more tightly than a power.
_FORMS = {
    "{}%": lambda a, _: a / 100,
    "-{}": lambda a, _: -a,
    "-{}^2": lambda a, _: a**2,
    "{}^2*{}": lambda a, b: a**2 * b,
    "{}-{}": lambda a, b: a - b,
    "{}+{}": lambda a, b: a + b,
    "{}*{}": lambda a, b: a * b,
    "{}/(1+{}^2)": lambda a, b: a / (1 + b**2),
    "2^(SIN({})*COS({}))": lambda a, b: 2 ** (math.sin(a) * math.cos(b)),
    "-({}>0.123)": lambda a, _: -float(a > 0.123),
    "1*(({}>0.123)=({}>0.123))": lambda a, b: float((a > 0.123) == (b > 0.123)),
    "(SIGN({}-0.123)&2)+0": lambda a, _: math.copysign(12, a - 0.123),
}


def combined(form, first, second):
    return f"({form.format(first[0], second[0])})", _FORMS[form](first[1], second[1])


EXPRESSIONS = st.recursive(
    st.sampled_from(list(_LEAVES.items())),
    lambda inner: st.builds(combined, st.sampled_from(list(_FORMS)), inner, inner),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=12, deadline=None, database=None)
@given(st.lists(EXPRESSIONS, min_size=20, max_size=20))
@example([("-(A1^2*A1)", -3.375), ("(2^3)%", 0.08)])
def test_brackets_and_named_formulas_keep_their_meaning(tmp_path_factory, expressions):
    formulas = {f"B{k}": f"=0*A1+({text})" for k, (text, _) in enumerate(expressions, 1)}
    cells, names = {"A1": 1, "C1": 0.25, **formulas}, {"rate": "S!$C$1+S!$C$1"}
    path = saved(tmp_path_factory.mktemp("book") / "m.xlsx", cells, names)
    book = rt.Workbook(path, cells={"x": "A1"}, output_cell={cell: cell for cell in formulas})
    assert book([1.5]) == pytest.approx([value for _, value in expressions], rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("0", 0),
        ("INDEX(C1:C2,MATCH(MAX(C1:C2),C1:C2,0))", 2),
        ('SUMIFS(C1:C2,C1:C2,"<"&2)', 1),
        ('_xll.RiskOutput("a",(1))', 0),
    ],
)
def test_sumproduct_takes_functions_of_arrays_beside_other_terms(tmp_path, term, value):
    book = of_x(tmp_path / "m.xlsx", f"={term}+SUMPRODUCT((C1:C2>0)*C1:C2,EXP(-A1*C1:C2))", C1=1, C2=2)
    assert book([0.5]) == pytest.approx(value + math.exp(-0.5) + 2 * math.exp(-1))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("=RAND()", "S!C1 has .*RAND"),
        ("=MyPrice(A1)", "S!C1 has .*(?i:MyPrice)"),
        ("=[1]Rates!A1", "S!C1 has a link to another workbook"),
        ("=D1:D2+SUMPRODUCT(ABS(D1:D2))", "S!C1 has SUMPRODUCT beside a range"),
        ("=B1*0.1", "circular reference: S!.1 → S!.1"),
    ],
)
def test_what_cannot_be_recalculated_is_named_only_if_the_output_depends_on_it(tmp_path, formula, cause):
    with pytest.raises(ValueError, match=cause):
        of_x(tmp_path / "m.xlsx", "=A1+C1", C1=formula)
    assert of_x(tmp_path / "m.xlsx", "=A1+1", C1=formula)([2.0]) == 3


def test_a_saved_value_that_differs_is_refused_by_its_cell(tmp_path):
    stale = edited(EXAMPLE, tmp_path / "stale.xlsx", b"C5-E5-F5", b"C5-E5+F5")
    with pytest.raises(ValueError, match=r"The first are:\n  'Cash flow'!G5 was saved as .*\nRecalculate"):
        workbook(stale, output_cell="NPV")


def test_an_idle_input_and_the_lack_of_saved_values_reach_the_result(tmp_path):
    path = saved(tmp_path / "m.xlsx", {"A1": 1, "A2": 1, "B1": "=2*A1"})
    with pytest.warns(EstimateWarning, match=r"does not depend on the input b \(S!A2\)"):
        book = rt.Workbook(path, cells={"a": "A1", "b": "A2"}, output_cell="B1")
    doubts = crude(rt.BlackBox(book, rt.Inputs.normal(2))).setup.facts["doubts"]
    assert "b (S!A2)" in doubts and "has no saved values" in doubts


def test_an_error_value_is_a_failed_call(tmp_path):
    model = rt.BlackBox(of_x(tmp_path / "m.xlsx", "=SQRT(A1)"), rt.Inputs.normal(1))
    with pytest.raises(ModelError, match=r"#NUM!.* in S!B1"):
        crude(model)
    risk = rt.Risk(model.with_settings(on_failure=100), rt.Exceedance(50))
    assert rt.estimate(risk, rt.Crude(), budget=2000, seed=0).value == pytest.approx(0.5, abs=0.04)


def test_workers_give_the_same_result():
    model = workbook(EXAMPLE, output_cell="NPV")
    assert crude(model.with_settings(workers=2)).value == crude(model).value


def test_a_store_sees_an_edited_formula_but_not_a_new_remark(tmp_path):
    book, path, store = project(), tmp_path / "m.xlsx", tmp_path / "calls.sqlite"
    book.save(path)
    first = crude(workbook(path, output_cell="NPV", store=store))
    book["Cash flow"]["K1"] = "Checked."
    book.save(path)
    assert crude(workbook(path, output_cell="NPV", store=store)).value == first.value
    book["Cash flow"]["G4"] = "=C4-F4"
    book["Cash flow"]["G5"] = "=C5-E4-F5"
    book.save(path)
    with pytest.raises(ValueError, match="G4"):
        crude(workbook(path, output_cell="NPV", store=store))


@pytest.mark.parametrize(
    ("address", "content", "message"),
    [
        ("A11", None, "kind of the correlations in Inputs!A11"),
        ("A13", "prize", "has volume.* price along its top"),
        ("C4", None, "The row of Inputs!C4 has parameters, but no distribution"),
        ("C4", "normall", "Input 'price': .* Did you mean normal"),
        ("D4", "=2+3", "Inputs!D4 has no saved value"),
        ("A4", "volume", "Inputs!C4 needs a name of its own"),
        ("L1", "Lower", "An empty heading separates Inputs!L1"),
        ("C12", 0.3, "Inputs!B13 contradicts another correlation of price and volume"),
        ("E4", "0,4", "Row 4 of the sheet Inputs: Input 'price': std must be a number"),
        ("C1", "Law", "No distributions were found"),
    ],
)
def test_a_slip_in_the_table_is_named(tmp_path, address, content, message):
    book = project()
    book["Inputs"][address] = content
    book.save(tmp_path / "m.xlsx")
    with pytest.raises(ValueError, match=message):
        workbook(tmp_path / "m.xlsx", output_cell="NPV")


def test_a_table_may_point_to_its_cells(tmp_path):
    table = {"D1": "Input", "E1": "Cell", "F1": "Distribution", "G1": "Mean", "H1": "SD", "I1": "Notes"}
    table |= {"D2": "a", "E2": "=A2", "F2": "Normal", "G2": 1, "H2": "10%", "I2": "From the survey."}
    table |= {"D4": "b", "E4": "S!A1", "F4": "normal", "G4": 5, "H4": 1}
    model = workbook(
        saved(tmp_path / "m.xlsx", {"A1": 0, "A2": 0, "B1": "=A1-A2", **table}), output_cell="B1"
    )
    assert (list(model.inputs.names), model.fn([1.0, 5.0])) == (["a", "b"], 4)


def test_the_command_runs_a_workbook_with_parts_and_a_series_from_yaml(rareis):
    saved(
        "my model (2).xlsx",
        {"A1": 0, "A2": 0, "A3": 0, "B1": "=SUM(A1:A2)", "B2": "=2*A3"},
        {"fire": "S!$A$3"},
    )
    with open("inputs.yaml", "w") as file:
        file.write(
            "inputs:\n  shock: {cell: 'S!A1:A2', distribution: normal, mean: 0, std: 1, steps: 2}\n"
            "  fire: {distribution: normal, mean: 10, cv: 5%}\n"
        )
    run = rareis(
        *("problem=workbook", "problem.workbook=my model (2).xlsx", "problem.inputs=inputs.yaml"),
        *("problem.output_cell={market:'S'!B1,fire:S!B2}", "measure=VaR", "budget=400", "seed=0"),
    )
    assert run.estimates["value_at_risk"]["value"] == pytest.approx(20 + 3**0.5 * 2.575829, rel=0.003)
    assert run.out.splitlines()[2].split() == ["fire", "10", "0.5", "8.8368", "11.163"]
    assert "has no saved values" in run.out and "fire goes into S!A3, which was 0" in run.out


def test_the_command_takes_a_cell_with_excels_quotes(rareis):
    shutil.copy(EXAMPLE, ".")
    run = rareis("workbook=project.xlsx", "output_cell='Cash flow'!I2", "estimator=crude", "budget=1000")
    assert run.status == 0, run.err


def test_the_command_says_which_way_is_bad_and_repeats_a_cell_as_it_was_typed(rareis):
    shutil.copy(EXAMPLE, ".")
    typed = ("workbook=project.xlsx", "output_cell=Cash flow!I2", "estimator=crude", "budget=1000")
    assert "Large outputs count as losses" not in rareis(*typed, "output=profit").out
    assert "Large outputs count as losses" in rareis(*typed, "hydra.run.dir=run").out
    page = html.unescape(Path("run/report.html").read_text(encoding="utf-8"))
    assert " 'problem.output_cell=Cash flow!I2' " in page


def test_a_table_may_have_remarks_and_accents_in_either_form(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Name", "Value", "Distribution", "Remarks", None, "=B2+B3"],
        ["cou\u0302t", 1, "normal", "from the last review"],
        ["prix", 1, "normal"],
        ["Pearson", "coût", "prix"],
        ["coût", 1, 0.5],
        ["prix", None, 1],
    ):
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    inputs = workbook(tmp_path / "m.xlsx", output_cell="F1").inputs
    assert (list(inputs.names), inputs.copula.corr[0, 1]) == (["coût", "prix"], pytest.approx(0.5))


def with_matrix(path, rows, title="Notes and more"):
    book = project()
    book["Inputs"].delete_rows(11, 3)
    sheet = book.create_sheet(title)
    for row in rows:
        sheet.append(row)
    book.save(path)
    return workbook(path, output_cell="NPV").inputs


@pytest.mark.parametrize("title", ["Corr matrix", "Assumptions"])
def test_correlations_are_found_on_any_sheet_and_in_any_letter_case(tmp_path, title):
    rows = [["Spearman", "Volume", "price"], ["volume", 1], ["PRICE", -0.3, 1]]
    corr = with_matrix(tmp_path / "m.xlsx", rows, title).copula.corr
    assert corr[1, 2] == pytest.approx(2 * math.sin(-0.3 * math.pi / 6))


def test_another_matrix_of_the_inputs_is_no_correlation(tmp_path):
    inputs = with_matrix(
        tmp_path / "m.xlsx", [["Covariance", "volume", "price"], ["volume", 225], ["price", 2, 0.16]]
    )
    assert inputs.summary().endswith("The inputs are independent.")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[None, "volume", "price"], ["volume", 1], ["price", -0.3, 1]], "Write the kind"),
        ([["Pearson", "sales", "price"], ["sales", 1], ["price", -0.3, 1]], "needs the inputs' names"),
        ([["Pearson", "price", "sales"], ["price", 1], ["sales", -0.3, 1]], "names sales, but"),
        ([["Pearson", "volume", "price"], ["volume", 1], ["price", -30, 1]], "B3 is -30"),
    ],
)
def test_a_doubtful_matrix_is_never_passed_over(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        with_matrix(tmp_path / "m.xlsx", rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [("North", "holds text"), ("=2*A2", "formula that depends on other inputs"), (0.05, "saved as 0.05")],
)
def test_a_cell_that_may_be_the_wrong_one_is_warned_of_also_in_the_report(tmp_path, content, message):
    table = {"D1": "Name", "E1": "Cell", "F1": "Distribution", "G1": "Mean", "H1": "Std. Dev."}
    table |= {"D2": "a", "E2": "A1", "F2": "normal", "G2": 5, "H2": 0.5}
    table |= {"D3": "b", "E3": "A2", "F3": "normal", "G3": 3, "H3": 1}
    path = saved(tmp_path / "m.xlsx", {"A1": content, "A2": 3, "B1": "=A1-A2", **table})
    with pytest.warns(EstimateWarning, match=message) as caught:
        model = workbook(path, output_cell="B1")
    assert len(caught) == 1
    page = crude(model).report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert message in page and "b goes into S!A2, which was 3" in page


@pytest.mark.parametrize("wrong", [{"b": stats.norm(3), "a": stats.norm(5)}, [stats.norm(5), stats.norm(3)]])
def test_a_saved_value_is_compared_with_the_inputs_of_each_model_of_a_workbook(tmp_path, wrong):
    path = saved(tmp_path / "m.xlsx", {"A1": 500, "A2": 3, "B1": "=A1-A2"})
    book = rt.Workbook(path, cells={"a": "A1", "b": "A2"}, output_cell="B1")
    with pytest.warns(EstimateWarning, match=r"distribution: a \(saved as 500, drawn from about 2 to 8\)\."):
        model = rt.BlackBox(book, rt.Inputs(wrong))
    assert "saved as 500" in crude(model).setup.facts["doubts"]
    mended = rt.BlackBox(book, rt.Inputs({"a": stats.norm(500), "b": stats.norm(3)}))
    assert "saved as" not in crude(mended).setup.facts["doubts"]


def test_the_output_at_the_saved_inputs_is_stated():
    value = project_value(np.array([[900, 100, 5, 2.5, 0.03, 0]]))[0]
    (line,) = workbook(EXAMPLE, output_cell="NPV").fn.output_lines
    assert line == f"The output NPV ('Cash flow'!I2) is {value:.6g} at the saved inputs"


def test_an_unknown_name_is_answered_with_the_names_as_the_workbook_spells_them():
    with pytest.raises(ValueError, match=r"its names are .*NPV"):
        workbook(EXAMPLE, output_cell="profit")
