"""The benchmark's problems, bookkeeping and arithmetic."""

import importlib
import math
import re
import time

import numpy as np
import pytest
from benchmarks import drm
from benchmarks.__main__ import BENCHMARKS, main
from benchmarks.cases import CASES
from benchmarks.log import Job, RunLog, Task
from benchmarks.markdown import number
from benchmarks.methods import PEERS, run_job
from benchmarks.pool import run_in_workers
from benchmarks.report import report
from benchmarks.scores import Scores, significantly_under_90
from benchmarks.suites import SEEDS, SUITES, Seeds, Suite, plan, tasks
from benchmarks.summary import summary_rows

import rareis_torch as rt

from support.paths import ROOT

RP22 = Task(("RP22",), 2_000)


def _run(task, method, seed, value, stderr=0.01, *, calls=None, warnings=(), truth_error=0.0):
    """The record of a run whose truth is 1."""
    answer = {
        **{"value": value, "stderr": stderr, "ci": (value - 2 * stderr, value + 2 * stderr)},
        **{"warnings": list(warnings), "truth": 1.0, "truth_error": truth_error},
    }
    costs = {"calls": calls or task.budget, "seconds": 1.0, "peak_mb": 100.0, "threads": 1}
    return Job(task, method, seed).record(answers=dict.fromkeys(task.cases, answer), **costs)


def _is_common_enough_to_simulate(case):
    if case.is_probability:
        return case.truth > 2e-3
    return ":var" in case.name and case.measure.alpha == pytest.approx(0.01) and "credit" not in case.name


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if _is_common_enough_to_simulate(case)]
)
def test_truth_agrees_with_simulation(name):
    case, n = CASES[name], 40_000
    model = case.model()
    loss = model(model.inputs.sample(n, seed=0)).numpy()
    threshold, p = (case.measure.threshold, case.truth) if case.is_probability else (case.truth, 0.01)
    assert np.mean(loss > threshold) == pytest.approx(p, abs=4 * math.sqrt(p * (1 - p) / n))


def test_a_noisy_model_differs_between_calls_but_repeats_between_runs():
    x, model = np.zeros((3, 4)), CASES["noisy:var99"].model()
    first = model(x).tolist()
    assert first != model(x).tolist()
    assert first == CASES["noisy:var99"].model()(x).tolist()


def test_each_task_names_known_cases_of_one_model():
    for task in (task for suite in SUITES.values() for task in suite.tasks):
        assert len({CASES[name].model for name in task.cases}) == 1


def test_the_quick_form_leaves_the_held_out_problems_alone():
    jobs = plan([(SUITES[name], seeds) for name, seeds in SEEDS["quick"].items()], ["drm"], 0)
    assert {CASES[job.task.cases[0]].group for job in jobs} == {"reliability", "finance", "distortion", "own"}


def test_suites_share_jobs_and_any_prefix_is_balanced():
    both, one = Suite("", tasks(["RP22", "normal:es99"], 2_000)), Suite("", [RP22])
    jobs = plan([(both, Seeds(2, crude=6, peers=2)), (one, Seeds(2))], ["drm", "crude", "ot_nais"], 10)
    assert len(jobs) == len(set(jobs)) == 2 * 2 + 2 * 6 + 2
    assert {(job.method, job.seed) for job in jobs[:9]} == {
        *[("drm", 10), ("ot_nais", 10), ("crude", 10), ("crude", 11), ("crude", 12)]
    }


def test_calls_are_counted_at_the_model(monkeypatch):
    honest = rt.estimate

    def estimate_with_hidden_calls(problem, *arguments, **options):
        problem.model(np.zeros((7, 2)))
        return honest(problem, *arguments, **options)

    monkeypatch.setattr(rt, "estimate", estimate_with_hidden_calls)
    assert run_job(Job(RP22, "crude", 0))["calls"] == 2_007


def test_a_failing_run_is_recorded_and_reported():
    record = run_job(Job(Task(("RP22",), 1), "crude", 0))
    assert "too small" in record["error"]
    assert "too small" in report([record])


def test_the_log_survives_a_cut_line_and_forgets_on_request(tmp_path):
    path = tmp_path / "runs.jsonl"
    RunLog(path).append(_run(RP22, "drm", 0, 1.0, math.inf))
    path.write_text(path.read_text() + '{"cases": ["RP')
    RunLog(path).append(_run(RP22, "crude", 0, 1.0))
    assert set(RunLog(path).records) == {Job(RP22, "drm", 0), Job(RP22, "crude", 0)}
    RunLog(path).forget(["drm"])
    assert set(RunLog(path).records) == {Job(RP22, "crude", 0)}


def test_error_coverage_and_silent_misses():
    runs = [
        _run(RP22, "drm", 0, 1.01),
        _run(RP22, "drm", 1, 0.97, truth_error=0.02),
        _run(RP22, "drm", 2, 1.1),
        _run(RP22, "drm", 3, 1.1, warnings=["A few points carry the answer."]),
    ]
    score = Scores(runs).get(RP22, "RP22", "drm")
    assert (score.rmse, score.bias) == pytest.approx((math.sqrt(0.021 / 4), 0.045))
    assert (score.covered, score.warned, score.far_off) == (2, 1, 1)
    assert significantly_under_90(84, 100) and not significantly_under_90(85, 100)


def test_the_best_peer_must_keep_to_the_budget_and_mostly_answer():
    runs = [
        _run(RP22, "drm", 0, 1.3),
        _run(RP22, "ot_subset", 0, 1.2),
        _run(RP22, "ot_nais", 0, 1.0, calls=3_000),
        _run(RP22, "ot_line", 0, 1.0),
        *(Job(RP22, "ot_line", seed).record(error="No design point.") for seed in (1, 2)),
    ]
    assert "| RP22 | 2,000 | 30% | 20% | ot_subset | 1.5 |" in report(runs)


def test_table_1_stands_beside_the_printed_ratio_and_counts_as_one_run():
    task = SUITES["table1"].tasks[0]
    rows = list(summary_rows(Scores([_run(task, "drm", 0, 1.001), _run(task, "crude", 0, 1.3)])))
    assert [row.measured for row in rows[:3]] == ["300"] * 3
    assert "(printed 35.61)" in rows[0].figure
    assert rows[3].measured == "100.0% (1 of 1)"


def test_cheap_models_and_scaling_weigh_the_seconds():
    cheap, (small, large, *_) = SUITES["cheap"], SUITES["scaling"].tasks
    runs = [
        _run(cheap.tasks[0], "drm", 0, 1.001) | {"seconds": 10.0},
        _run(cheap.tasks_of("ot_line")[0], "ot_line", 0, 1.01),
        _run(cheap.tasks_of("ot_subset")[0], "ot_subset", 0, 1.005) | {"seconds": 8.0},
        _run(small, "drm", 0, 1.0),
        _run(large, "drm", 0, 1.0) | {"seconds": 13.0},
    ]
    text = report(runs)
    assert "ot_line over ours | 10 (our runs take 10 s)" in text
    assert "100,000 calls | 13 (1 to 13 s) |" in text


@pytest.mark.slow
def test_workers_outlive_a_hang_and_a_crash(tmp_path, monkeypatch):
    # A module of its own, so that the workers need not import torch.
    (tmp_path / "unruly.py").write_text(
        "import os, time\n"
        "def run(job):\n"
        "    if job.seed == 0: time.sleep(60)\n"
        "    if job.seed == 1: os._exit(1)\n"
        "    return job.record(threads=os.environ['OMP_NUM_THREADS'])\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    from unruly import run

    jobs = [Job(RP22, "crude", seed) for seed in range(3)]
    hang, crash, fine = run_in_workers(run, jobs, workers=1, threads=3, time_limit=lambda job: 30 * job.seed)
    assert "time limit" in hang["error"] and "died" in crash["error"] and fine["threads"] == "3"
    assert not list(
        run_in_workers(run, jobs, workers=1, threads=1, time_limit=float, deadline=time.monotonic())
    )


def test_the_command_resumes_and_reports_from_the_file_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(drm, "run_in_workers", lambda run, jobs, **_: map(run, jobs))
    monkeypatch.setattr(drm, "find_spec", lambda name: None)
    path = tmp_path / "runs.jsonl"
    arguments = ["--cases", "RP53", "--budget", "500", "--methods", "crude", "ot_nais", "--output", str(path)]
    main([*arguments, "--seeds", "10"])
    main([*arguments, "--seeds", "12"])
    assert "pip install" in capsys.readouterr().err
    assert len(path.read_text().splitlines()) == 12
    main(["--report-only", "--output", str(path)])
    assert "| RP53 | 500 | crude | 12 |" in capsys.readouterr().out


def _status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    return stop.value.code


def test_the_help_and_the_manual_list_every_benchmark(capsys):
    modules = (ROOT / "scripts" / "benchmarks").glob("[!_]*.py")
    assert {path.stem for path in modules if "\ndef main(" in path.read_text("utf-8")} == set(BENCHMARKS)
    assert _status("--help") == 0
    assert re.findall(r"^  ([a-z_]+) ", capsys.readouterr().out, re.M) == list(BENCHMARKS)
    index = (ROOT / "docs" / "benchmarks" / "index.md").read_text("utf-8")
    assert re.findall(r"^\| `(\w+)` \|", index, re.M) == list(BENCHMARKS)


@pytest.mark.parametrize("name", BENCHMARKS)
def test_each_benchmark_reads_its_arguments_before_it_runs(name, capsys):
    assert _status(name, "--help") == 0
    assert f"usage: scripts/benchmark {name}" in capsys.readouterr().out
    assert _status(name, "nonsense") == 2
    assert "nonsense" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "name", "passed"),
    [
        ([], "drm", []),
        (["quick"], "drm", ["quick"]),
        (["full", "--help"], "drm", ["full", "--help"]),
        (["--suites", "own"], "drm", ["--suites", "own"]),
        (["drm", "full"], "drm", ["full"]),
        (["exits", "speed", "--cpu-time"], "exits", ["speed", "--cpu-time"]),
    ],
)
def test_the_first_argument_chooses_the_benchmark(arguments, name, passed, monkeypatch):
    calls = []
    monkeypatch.setattr(importlib.import_module(f"benchmarks.{name}"), "main", calls.append)
    main(arguments)
    assert calls == [passed]


def test_an_unknown_benchmark_is_refused_with_the_names(capsys):
    assert _status("convexx") == 2
    assert "bettels_weber" in capsys.readouterr().err


@pytest.mark.parametrize(("arguments", "printed"), [([], ["one", "two"]), (["two"], ["two"])])
def test_a_benchmark_runs_the_named_parts_or_else_all(arguments, printed, monkeypatch, capsys):
    monkeypatch.setattr("benchmarks.exits.PARTS", dict.fromkeys(["one", "two"], lambda clock: ""))
    main(["exits", *arguments])
    assert re.findall(r"^## (\w+)", capsys.readouterr().out, re.M) == printed


@pytest.mark.parametrize("method", PEERS)
def test_a_peer_uses_its_budget_and_finds_the_answer(method):
    pytest.importorskip("openturns")
    score = Scores(run_job(Job(RP22, method, seed)) for seed in range(5)).get(RP22, "RP22", method)
    assert not score.errors
    assert score.calls == pytest.approx(2_000, rel=0.15)
    assert score.rmse < (0.5 if method == "ot_subset" else 0.2)


@pytest.mark.parametrize("method", ["drm/no_strata", "drm/no_polynomial", "drm/equal_shares"])
def test_an_ablation_changes_the_run_and_is_set_beside_the_usual_one(method):
    records = [run_job(Job(Task(("RP22",), 100), own, 0)) for own in ("drm", method, "drm")]
    first, changed, again = (record["answers"]["RP22"]["stderr"] for record in records)
    assert first == again != changed
    assert number(changed / first) in dict(summary_rows(Scores(records[:2])))[f"{method} on 1 formulas"]
