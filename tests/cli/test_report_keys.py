"""The keys of the report's heading, standalone capital and the solvency ratio, as they are typed."""

import html
import shlex
from pathlib import Path

import pytest

from rareis_torch.report import page

MODEL = """
import rareis_torch as rt
from pathlib import Path

def parts(x):
    Path("called").touch()
    return x

def tiring(x, made=[]):
    made.append(len(x))
    return x if sum(made) <= 2000 else 1 / 0

model = rt.BlackBox(parts, rt.Inputs.normal(2), parts=["a", "b"])
tired = rt.BlackBox(tiring, rt.Inputs.normal(2), parts=["a", "b"])
away = rt.BlackBox(None, rt.Inputs.normal(2), parts=["a", "b"], store="away/calls.sqlite")
"""
TEXTS = {
    "title": '\'Tis Q4, [draft] (2): a=b ${x} \\ "final"',
    "currency": "€ m",
    "valuation_date": "31 Dec, 2024",
    "loss": "sort(of)",
}
HEADING = [f"report.{key}={text}" for key, text in TEXTS.items()]


@pytest.fixture
def run(rareis, monkeypatch):
    monkeypatch.setattr(page, "inline_svg", lambda draw, label: "")
    Path("own.py").write_text(MODEL)
    usual = [
        "problem=file",
        "estimator=crude",
        "budget=2000",
        "measure=expected_shortfall",
        "measure.level=0.9",
    ]
    return lambda *keys, model="model": rareis(*keys, *usual, f"problem.model=own.py:{model}")


def report_in(folder):
    return html.unescape(Path(folder, "report.html").read_text(encoding="utf-8"))


@pytest.mark.slow
def test_free_text_survives_a_sweep_its_summary_and_the_line_to_repeat(run, rareis):
    outcome = run("-m", "seed=0,1", "hydra.sweep.dir=grid", *HEADING)
    assert [result["config"]["report"] for result in outcome.results] == [TEXTS, TEXTS]
    assert f"<h1>{TEXTS['title']}</h1>" in report_in("grid/0")
    assert rareis("summarize", "grid").status == 0
    line = "rareis " + report_in("grid/0").partition("<pre>rareis ")[2].partition("</pre>")[0]
    again = rareis(*shlex.split(line)[1:])
    assert [result["config"]["report"] for result in again.results] == [TEXTS] * 3


@pytest.mark.parametrize(
    "key",
    ["report.title=", "report.valuation_date=2024-13-01", "standalone_budget=3", "standalone_budget=many"],
)
def test_a_bad_value_costs_no_call(run, key):
    outcome = run(key)
    assert outcome.status == 1 and key.partition("=")[0] in outcome.err and not Path("called").exists()


def test_a_model_that_runs_elsewhere_is_refused_before_its_first_round(run):
    assert "runs elsewhere cannot spend" in run("standalone_budget=500", model="away").err
    assert not Path("away").exists()


def test_further_calls_are_counted_apart(run):
    outcome = run("standalone_budget=500", "seed=0", "hydra.run.dir=out")
    entry = outcome.estimates["expected_shortfall"]
    found = entry["standalone"]
    assert (entry["n_calls"], found["n_calls"], found["parts"]["a"]["n_calls"]) == (2000, 1000, 500)
    assert found["benefit"]["value"] == pytest.approx(found["sum"]["value"] - entry["value"])
    assert "diversification benefit" in outcome.out and "1,000 further model calls" in report_in("out")


def test_a_failure_in_a_part_keeps_the_total(run):
    outcome = run("standalone_budget=500", model="tired")
    assert outcome.status == 1 and "only the total" in outcome.err
    assert outcome.estimates["expected_shortfall"]["n_calls"] == 2000


@pytest.mark.slow
def test_the_life_insurer_has_a_solvency_ratio(run, rareis):
    outcome = rareis(
        "problem=life_insurer",
        "problem.horizon=3",
        "budget=5000",
        "seed=0",
        "estimator=crude",
        "hydra.run.dir=out",
    )
    entry, funds = outcome.estimates["value_at_risk"], outcome.results[0]["problem"]["own_funds"]
    assert entry["solvency_ratio"]["value"] == pytest.approx(funds / entry["value"])
    assert "Own funds today" in outcome.out and "Solvency ratio" in report_in("out")
