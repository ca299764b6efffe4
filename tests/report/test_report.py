"""The page says what the result says, for every kind of run, and never costs a result."""

import html
import json
import math
import re
import shlex
import subprocess
import sys
import warnings
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from scipy import stats

import rareis_torch as rt
from rareis_torch import measures
from rareis_torch._utils.shell import shell_word
from rareis_torch.cli import app, run_folder
from rareis_torch.models.exit_examples import gap
from rareis_torch.report import page as report_page
from rareis_torch.report.model_risk import tornado

from support.paths import DATA

ES, VAR = rt.ExpectedShortfall(level=0.99), rt.ValueAtRisk(level=0.99)
PLANE = rt.Inputs.normal(2)
UNION = rt.Polyhedron([[1, 0]], [-4.2]) | rt.Polyhedron([[-1, 0]], [-4])


def crude(fn=lambda x: x, measure=ES, inputs=PLANE, budget=4000, **keys):
    model = rt.BlackBox(fn, inputs, parts=[f"part {j}" for j in range(len(inputs))], **keys)
    return rt.estimate(rt.Risk(model, measure), rt.Crude(), budget=budget, seed=0)


def solved(problem, estimator=None):
    return rt.estimate(problem, estimator, budget=2000, seed=0)


def text_of(path):
    body = re.sub(r"<style.*?</style>", "", path.read_text(encoding="utf-8"), flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


# Each run, and words that its page must hold.
RUNS = {
    "parts": (crude, ["The mean loss in the worst 1%", "What each part contributes", "Total"]),
    "constant": (lambda: crude(lambda x: 0 * x), ["Every call of the final sample returned 0"]),
    "infinite": (lambda: crude(lambda x: np.where(x > 2, np.inf, x)), ["∞", "cannot be split into parts"]),
    "minus infinity": (lambda: crude(lambda x: np.where(x < 1, -np.inf, x), VAR), ["1 in 100"]),
    "never seen": (lambda: crude(measure=rt.Exceedance(9)), ["No exceedance was seen", "No call passed 9"]),
    "tiny": (lambda: crude(measure=VAR, budget=32), ["Read th"]),
    "huge": (lambda: crude(lambda x: 1e300 * x), ["× 10³⁰⁰"]),
    "atoms": (lambda: crude(measure=VAR, inputs=rt.Inputs([stats.poisson(2)])), ["6 to 6"]),
    "whole distribution": (lambda: crude(measure=measures.Wang(shift=1)), ["as Wang(shift=1) weighs them"]),
    "failures": (
        lambda: crude(lambda x: np.where(x > 3, np.nan, x), on_failure=7),
        ["Calls that failed", "If failures are harmless", "(failed calls)"],
    ),
    "what-if": (lambda: crude().what_if({"x0": stats.norm(0.1)}), ["with x0 changed", "Before the change"]),
    "version 1": (lambda: rt.load(DATA / "estimate_v1.json"), ["loss above 1"]),
    "union": (lambda: solved(rt.Probability(UNION, PLANE)), ["lies 4 standard", "2: Polyhedron", "70.4%"]),
    "below floats": (lambda: solved(rt.Probability(rt.Ball([60, 0], 2), PLANE)), ["× 10⁻⁷", "its error"]),
    "empty": (
        lambda: solved(rt.Probability(rt.Polyhedron([[1, 0], [-1, 0]], [-1, -1]), PLANE)),
        ["is empty"],
    ),
    "worst case": (
        lambda: solved(rt.WorstCase(UNION, PLANE, radius=0.01)),
        ["against the radius", "of 0.01"],
    ),
    "exit": (
        lambda: solved(gap(streams=6, signals=3, threshold=4)),
        ["number of wrong coordinates", "Decay rate"],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_each_kind_of_run_has_its_page_also_once_loaded(name, tmp_path):
    make, phrases = RUNS[name]
    result = make()
    result.save(tmp_path / "run.json")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pages = [
            text_of(one.report(tmp_path / "new" / "r.html"))
            for one in (result, rt.load(tmp_path / "run.json"))
        ]
        assert "sampling error only" in result._repr_html_()
    for phrase in (*phrases, *result.warnings, "covers sampling error only", "Seed"):
        assert " ".join(phrase.split()) in pages[0]
    assert len({re.sub(r"Written \S+ \S+", "", text) for text in pages}) == 1


def test_the_page_leads_with_the_answer_and_its_warnings(tmp_path):
    result = replace(crude(), value=1234.5678, ci=(1230.1, 1239.9), warnings=["Mind <the> gap."])
    text = text_of(result.report(tmp_path / "r.html"))
    order = [
        "Expected shortfall, 99% 1,234.6",
        "1,230.1 to 1,239.9",
        "Mind <the> gap.",
        "sampling error only",
    ]
    order += ["The tail of the loss", "What drives the tail", "How precise", "To repeat this run"]
    places = [text.index(phrase) for phrase in order]
    assert places == sorted(places) and "gave no warning" not in text
    assert "Mind &lt;the&gt; gap." in result._repr_html_()


def test_a_unions_shares_and_nearest_points_are_the_true_ones():
    inputs = rt.Inputs({"a": stats.norm(1, 2), "b": stats.norm()})
    found = solved(rt.Probability(rt.Polyhedron([[0, 1]], [-3.2]) | rt.Polyhedron([[-1, 0]], [-7]), inputs))
    nearest, first = found.diagnostics["nearest_points"][0], found.diagnostics["member_shares"][0]
    assert nearest["member"] == first["label"] == "2: Polyhedron(1 × 2)"
    assert nearest["inputs"][0] == {"name": "a", "value": pytest.approx(7), "score": pytest.approx(3)}
    p, q = stats.norm.sf([3, 3.2])
    assert first["value"] == pytest.approx(p / (p + q - p * q), abs=1e-3)
    assert found.diagnostics["convergence"]["ratio"][-1] == pytest.approx(1, abs=1e-2)


@pytest.mark.slow
def test_the_size_is_bounded(tmp_path):
    inputs = rt.Inputs({f"{j}" + "<" * 3000: stats.norm() for j in range(400)})
    result = replace(crude(inputs=inputs, budget=8000), warnings=[f"{k}" + "&" * 10**4 for k in range(500)])
    path = report_page.write_report(tmp_path / "r.html", {f"m{k}": result for k in range(300)})
    assert path.stat().st_size < 10**6 and "200 more measures" in text_of(path)


@pytest.mark.slow
def test_the_figure_keeps_names_as_text_and_leaves_matplotlib_alone(tmp_path):
    result = crude(inputs=rt.Inputs({"$x_$": stats.norm(), r"$\nothing$": stats.norm()}))
    with matplotlib.rc_context({"axes.facecolor": "#010203", "svg.fonttype": "path"}):
        assert "#010203" not in result.report(tmp_path / "r.html").read_text(encoding="utf-8")
        figure = result.plot()
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert (
            matplotlib.rcParams["axes.facecolor"] == "#010203"
            and matplotlib.rcParams["svg.fonttype"] == "path"
        )
    assert "$x_$" in [label.get_text() for axes in figure.axes for label in axes.get_yticklabels()]


@pytest.mark.slow
def test_only_a_report_loads_matplotlib_and_never_pyplot(tmp_path):
    code = (
        "import sys, rareis_torch as rt\n"
        "result = rt.load(sys.argv[1]); str(result); result._repr_html_()\n"
        "assert 'matplotlib' not in sys.modules\n"
        "result.report(sys.argv[2]); assert 'matplotlib.pyplot' not in sys.modules"
    )
    stored = DATA / "estimate_v1.json"
    subprocess.run([sys.executable, "-c", code, stored, tmp_path / "r.html"], check=True)


def test_the_error_of_the_fit_stands_apart(tmp_path):
    extras = {
        "es": {"fit_error": {"ci": (2.5, 7.25), "resamples": 200}, "capital": {"value": 3, "ci": (2, 4)}}
    }
    points = {"x": np.geomspace(1, 1e3, 10**4).tolist(), "survival": np.linspace(1, 0, 10**4).tolist()}
    problem = {
        "summary": "109 large claims",
        "tail_plots": [{"name": "Total", "observed": points, "fitted": points}],
    }
    run_folder.write_result(tmp_path, {"seed": None}, {"es": crude()}, extras, problem)
    text = text_of(tmp_path / "report.html")
    assert text.index("error of the fit to the data: 2.5 to 7.25") < text.index("The tail of the loss")
    assert all(phrase in text for phrase in ("200 times", "Capital", "109 large claims", "Observed"))
    assert (tmp_path / "report.html").stat().st_size < 200_000


def rareis(monkeypatch, folder, *arguments):
    monkeypatch.setattr(sys, "argv", ["rareis", *arguments, f"hydra.run.dir={folder}"])
    app.main()
    return json.loads((folder / "result.json").read_text())["estimates"]


@pytest.mark.slow
def test_the_command_on_the_page_repeats_the_run(tmp_path, monkeypatch):
    first = rareis(monkeypatch, tmp_path / "a", "problem=normal", "estimator=crude", "budget=500")
    command = re.findall(
        r"<pre>(rareis .*?)</pre>", (tmp_path / "a" / "report.html").read_text(encoding="utf-8")
    )
    again = rareis(monkeypatch, tmp_path / "b", *shlex.split(html.unescape(command[0]))[1:])
    assert [found["ci"] for found in again.values()] == [found["ci"] for found in first.values()]


def test_a_failed_report_costs_no_result_and_leaves_no_old_page(tmp_path, monkeypatch, capsys):
    (tmp_path / "report.html").write_text("an earlier run")
    monkeypatch.setattr(report_page, "sections", lambda *_: 1 / 0)
    found = rareis(monkeypatch, tmp_path, "problem=normal", "estimator=crude", "budget=500")
    assert math.isfinite(found["value_at_risk"]["value"]) and not (tmp_path / "report.html").exists()
    assert "report.html could not be written (ZeroDivisionError" in capsys.readouterr().err


def test_the_page_states_the_distributions_also_from_a_file(tmp_path):
    distributions = {"<b>": stats.lognorm(0.8, scale=40), "rate": 2 * stats.Normal() + 1, "fee": 1.5}
    result = crude(inputs=rt.Inputs(distributions, rt.GaussianCopula(0.35)))
    result.save(tmp_path / "run.json")
    for own in (result, rt.load(tmp_path / "run.json")):
        text = text_of(own.report(tmp_path / "report.html"))
        for words in ("<b>: lognorm(0.8, scale=40)", "Normal", "fee: fixed at 1.5", "rate 0.350"):
            assert words in text
        assert re.search(r"rate +1 +2 +-3.6527 +5.6527", text)


def test_the_page_has_the_fit_of_its_inputs_with_its_warnings_and_error(tmp_path):
    with pytest.warns(rt.EstimateWarning, match="say little"):
        inputs = rt.Inputs.fit({"size": np.random.default_rng(0).lognormal(size=30)}, marginals="lognorm")
    result = crude(inputs=inputs)
    error = inputs.fit_error(result, resamples=40)
    text = text_of(result.report(tmp_path / "report.html", fit_error=error))
    assert text.index("30 values say little") < text.index("The tail of the loss")
    assert "Inputs fitted to 30 rows" in text and "Share of larger values" in text
    assert f"For the error of the fit to the data: {error.ci[0]:.3g} to {error.ci[1]:.3g}" in text
    with pytest.raises(TypeError, match="fit_error must be"):
        result.report(tmp_path / "report.html", fit_error=error.ci)


@pytest.mark.parametrize("word", ["a=['b','c d']", "a='$HOME'", "a='`b`'", "a='b\\'", 'a="it\'s"', "a=b"])
def test_a_shell_reads_the_command_as_it_was_given(word):
    line = f"printf %s {shell_word(word)}"
    assert subprocess.run(["sh", "-c", line], capture_output=True, text=True, check=True).stdout == word


def test_the_table_of_sensitivities_has_inputs_that_the_chart_has_no_room_for(tmp_path):
    model = rt.BlackBox(lambda x: x @ np.arange(14.0, 0, -1), rt.Inputs.normal(14))
    result = rt.estimate(rt.Risk(model, rt.ExpectedShortfall(level=0.9)), rt.Crude(), budget=5000, seed=0)
    (table,) = tornado([result], "").tables
    assert len(table.rows) == 12 and table.note.endswith("Not listed: 2 more.")
