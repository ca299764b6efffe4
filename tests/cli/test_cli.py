"""The command as it is typed. All but two tests call it in this process, to import torch only once."""

import csv
import inspect
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

import rareis_torch as rt
from rareis_torch.cli import choices, run_folder
from rareis_torch.models.alm import alm

from support.helpers import QUICK
from support.paths import ROOT


def own(name):
    return "problem=file", f"problem.model=mon modèle (2).py:{name}"


@pytest.mark.slow
def test_help_needs_no_heavy_import(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "rareis_torch", "--help"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "problem: alm, asian_put, bridge, " in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "hydra" in imported
    assert not imported & {"torch", "scipy", "sklearn", "lightning"}


def test_a_mistyped_option_ends_the_process_without_a_traceback(tmp_path):
    command = [sys.executable, "-m", "rareis_torch", "problem=portfolo"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert "portfolio" in done.stderr
    assert "Traceback" not in done.stderr


def test_the_default_reports_var_and_es(rareis):
    outcome = rareis(*QUICK, "hydra.run.dir=résultats 1")
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.results[0]["format_version"] == 1
    assert {name: entry["measure"] for name, entry in outcome.estimates.items()} == {
        "value_at_risk": "ValueAtRisk(level=0.995)",
        "expected_shortfall": "ExpectedShortfall(level=0.99)",
    }
    entry = outcome.estimates["expected_shortfall"]
    saved = rt.load(Path("résultats 1", entry["file"]))
    assert (saved.value, len(saved.sample)) == (entry["value"], 4000)
    problem, seed = rt.Risk(alm(), rt.ExpectedShortfall(level=0.99)), outcome.results[0]["config"]["seed"]
    assert rt.estimate(problem, rt.Crude(), budget=4000, seed=seed).value == entry["value"]


def test_the_alm_keys_are_its_arguments():
    keys = OmegaConf.load(ROOT / "conf" / "problem" / "alm.yaml")
    defaults = {name: parameter.default for name, parameter in inspect.signature(alm).parameters.items()}
    assert keys == {"name": "alm", **defaults}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "measure"),
    [
        ("measure=value_at_risk", "ValueAtRisk(level=0.995)"),
        ("measure=expected_shortfall measure.alpha=0.05", "ExpectedShortfall(level=0.95)"),
        ("measure=power_tail measure.gamma=2", "PowerTail(level=0.99, gamma=2)"),
        ("measure=exceedance measure.threshold=1e2", "Exceedance(100)"),
    ],
)
def test_each_measure(rareis, arguments, measure):
    outcome = rareis(*QUICK, *arguments.split())
    assert [entry["measure"] for entry in outcome.estimates.values()] == [measure]
    assert outcome.out.startswith(f"{measure} = ")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "surrogate"), [("auto", None), ("knn", "knn"), ("[linear,neural]", ["linear", "neural"])]
)
def test_the_surrogate_reaches_the_estimator(rareis, monkeypatch, option, surrogate):
    given = []
    monkeypatch.setattr(
        choices, "DRM", lambda surrogate, rounds, effort: given.append((surrogate, rounds)) or rt.Crude()
    )
    rareis(f"surrogate={option}", "estimator.rounds=3", "budget=100")
    assert given == [(surrogate, 3)]


@pytest.mark.slow
def test_a_sweep_runs_a_users_file_with_each_setting(rareis):
    outcome = rareis(
        "-m", *own("model"), "measure.level=0.9,0.99", "estimator=drm,crude", "budget=2000", "seed=0"
    )
    assert outcome.status == 0
    values = [result["estimates"]["value_at_risk"]["value"] for result in outcome.results]
    assert values == pytest.approx([2.2816, 2.2816, 3.3263, 3.3263], abs=0.3)
    assert [result["config"]["estimator"]["name"] for result in outcome.results] == ["drm", "crude"] * 2


@pytest.mark.slow
def test_a_failed_job_does_not_spoil_the_sweep(rareis):
    outcome = rareis("-m", *QUICK, "measure.level=99,0.9,95")
    assert (outcome.status, len(outcome.results)) == (1, 1)
    assert "job 0: level must" in outcome.err
    assert "job 2: level must" in outcome.err


@pytest.mark.slow
def test_a_users_problem_keeps_its_measures(rareis):
    entry = rareis(*QUICK, *own("problem"), "seed=0", "hydra.run.dir=here").estimates["../median"]
    assert entry["value"] == pytest.approx(-1, abs=0.1)
    assert entry["file"] == "median.estimate.json"
    replaced = rareis(*QUICK, *own("problem"), "seed=0", "hydra.run.dir=here", "measure.level=0.9")
    assert replaced.estimates["value_at_risk"]["value"] == pytest.approx(0.2816, abs=0.1)


def test_a_limit_state_gives_its_failure_probability(rareis):
    outcome = rareis(*QUICK, *own("model"), "problem.output=limit_state", "seed=0")
    assert outcome.estimates["exceedance"]["value"] == pytest.approx(0.1587, abs=0.02)


def test_an_infinite_result_is_null(rareis):
    assert rareis(*QUICK, *own("endless")).estimates["expected_shortfall"]["value"] is None


def test_a_large_sample_is_not_saved(rareis, monkeypatch):
    monkeypatch.setattr(run_folder, "_MOST_SAVED_BYTES", 1000)
    assert rareis(*QUICK).estimates["value_at_risk"]["file"] is None
    assert not list(Path().rglob("*.estimate.json"))


@pytest.mark.slow
def test_a_model_error_keeps_the_finished_calls(rareis):
    rareis(*QUICK, "hydra.run.dir=here")
    outcome = rareis(*QUICK, *own("broken"), "seed=0", "hydra.run.dir=here")
    assert (outcome.status, outcome.results) == (1, [])
    assert "no convergence" in outcome.err
    assert "(2).py, line 6" in outcome.err
    header, *rows = csv.reader(Path("here/finished_calls.csv").read_text("utf-8-sig").splitlines())
    assert header == ["'=1+1", "output"]
    calls = np.array(rows, dtype=float)
    np.testing.assert_array_equal(2 * calls[:, 0], calls[:, 1])


def test_a_warning_is_shown_once(rareis):
    with warnings.catch_warnings():
        warnings.simplefilter("error", rt.EstimateWarning)
        outcome = rareis(*QUICK, "measure.level=0.01")
    assert (outcome.out + outcome.err).count("Did you mean level=0.99") == 1
    assert all("Did you mean" in entry["warnings"][0] for entry in outcome.estimates.values())


@pytest.mark.slow
def test_a_portfolio_names_its_assets_and_history(rareis):
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (101, 3)).cumsum(0))
    header = "Société A,B,C"
    np.savetxt("cours, été.csv", prices, delimiter=",", header=header, comments="", encoding="utf-8")
    weights = "problem.weights={Société A:0.7, c:0.3}"
    outcome = rareis("-m", *QUICK, "problem=portfolio", "problem.prices=cours, été.csv", weights)
    worst_day = (1 - (prices[1:] / prices[:-1]) @ [0.7, 0, 0.3]).max()
    entry = outcome.estimates["expected_shortfall"]
    assert entry["historical"] == pytest.approx(worst_day)
    assert "100 returns say little" in entry["warnings"][0]
    assert "Société A 0.7, C 0.3" in outcome.out
    assert f"historical    {worst_day:.4g}" in outcome.out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("measure.level=99", "Did you mean: rareis measure.level=0.99"),
        ("measure.level=0.9 measure.alpha=0.1", "either level"),
        ("problem.claim_mean=-1", "claim_mean must be above 0"),
        ("budget=3", "give at least"),
        ("budgte=3000", "no key budgte"),
        ("seed=0,1", "add -m"),
        ("-m seed=0,1 measure.levl=0.9", "no key measure.levl"),
        ("prices.csv", "key=value"),
        ("device=gpu", "device='cpu'"),
        ("problem=portfolio", "Give problem.prices="),
        ("problem=portfolio problem.prices=absent.csv", "absent.csv does not exist"),
        ("problem=portfolio problem.prices=vague.csv", "problem.decimal=point or problem.decimal=comma"),
        ("hydra.run.dir=vague.csv/inside", "vague.csv"),
    ],
)
def test_bad_input_ends_in_a_short_message(rareis, arguments, message):
    Path("vague.csv").write_text("A;B\n1,234;5,678\n1,235;5,677\n")
    outcome = rareis(*arguments.split())
    assert (outcome.status, outcome.out, outcome.results) == (1, "", [])
    assert message in outcome.err
    assert outcome.err.count("\n") == 1


@pytest.mark.slow
def test_a_surrogate_from_the_users_file(rareis):
    Path("mine.py").write_text(
        "from sklearn.linear_model import LinearRegression\nown = LinearRegression()\n"
    )
    problem = ("problem=normal", "measure=expected_shortfall", "budget=300", "seed=0")
    (estimate,) = rareis(*problem, "surrogate=[knn,file]", "surrogate.object=mine.py:own").estimates.values()
    assert estimate["estimator"] == "DRM(surrogate=['knn', LinearRegression])"
    assert estimate["value"] == pytest.approx(2.665214, abs=0.02)
    assert "has no 'surrogate'" in rareis(*problem, "surrogate=file", "surrogate.object=mine.py").err


def test_the_inputs_of_a_python_model_are_described_before_its_first_call(rareis):
    outcome = rareis(*own("broken"), *QUICK)
    assert outcome.status == 1
    assert outcome.out.split()[:10] == [
        "input",
        "mean",
        "std",
        "1%",
        "99%",
        "=1+1",
        "0",
        "1",
        "-2.3263",
        "2.3263",
    ]
