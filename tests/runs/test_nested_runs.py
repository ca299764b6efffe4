"""A nested model through the whole life of a run: calls, workers, programs, the store, and ask and tell."""

import csv
import sys

import numpy as np
import pytest
import torch

import rareis_torch as rt
from rareis_torch.blackbox import export_calls

VAR = rt.ValueAtRisk(level=0.95)
SET = np.random.default_rng(0).standard_normal((400, 1))
INPUTS = {"distribution": lambda: rt.Inputs.normal(1), "set": lambda: rt.Scenarios(SET)}
SCRIPT = """
import csv, math
rows = list(csv.DictReader(open("inputs.csv")))
means = [float(r["x0"]) + (int(r["seed"]) % 1001 - 500) / 250 / math.sqrt(int(r["paths"])) for r in rows]
open("outputs.csv", "w").write("\\n".join(map(repr, means)))
"""


def inner(x, paths, seeds):
    """The noise of each row depends on its own seed alone."""
    return x[..., 0] + (seeds % 1001 - 500) / 250 / np.sqrt(paths)


def pipeline(fn=inner, kind="distribution", estimator=None, **settings):
    model = rt.NestedModel(fn, INPUTS[kind](), **settings)
    return rt.Pipeline(rt.Risk(model, VAR), estimator or rt.DRM(rounds=2), seed=1)


@pytest.fixture(scope="module")
def expected():
    return {kind: pipeline(kind=kind).estimate(budget=3001) for kind in INPUTS}


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("estimator", [rt.DRM(), rt.Crude()], ids=repr)
def test_the_budget_counts_every_inner_path_and_no_seed_repeats(kind, estimator):
    seen = []

    def watched(x, paths, seeds):
        assert type(paths) is int and paths >= 1 and seeds.dtype == np.int64 and x.shape == (len(seeds), 1)
        seen.append((paths, seeds.copy()))
        return inner(x, paths, seeds)

    run = pipeline(watched, kind, estimator)
    results = [run.estimate(budget=budget) for budget in (2003, 5000)]
    seeds = np.concatenate([own for _, own in seen])
    assert [result.n_calls for result in results] == [2003, 7003]
    assert sum(paths * len(own) for paths, own in seen) == 7003 == results[1].sample.paths.sum()
    assert len(set(seeds)) == len(seeds) and 0 < seeds.min() <= seeds.max() < 2**31
    assert results[0].diagnostics["rounds"] <= 4 and "inner paths   2,003" in str(results[0])


def test_a_model_may_take_one_row_or_be_a_module(expected):
    class Module(torch.nn.Module):
        def forward(self, x, paths, seeds):
            return torch.from_numpy(inner(x.numpy(), paths, seeds))

    for run in pipeline(vectorized=False), pipeline(Module()):
        assert run.estimate(budget=3001).ci == expected["distribution"].ci


@pytest.mark.slow
def test_workers_and_a_program_give_the_same_result(expected, tmp_path):
    (tmp_path / "model.py").write_text(SCRIPT)
    program = pipeline(rt.Program([sys.executable, tmp_path / "model.py"]), batch_size=10_000)
    workers = pipeline(
        lambda x, paths, seeds: x[:, 0] + (seeds % 1001 - 500) / 250 / np.sqrt(paths), workers=2
    )
    for run in program, workers:
        assert run.estimate(budget=3001).ci == pytest.approx(expected["distribution"].ci, rel=1e-9)


@pytest.mark.parametrize("kind", INPUTS)
def test_a_store_resumes_a_crashed_run_and_exports_paths_and_seeds(kind, expected, tmp_path):
    calls = []

    def fragile(x, paths, seeds):
        calls.append(len(x))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return inner(x, paths, seeds)

    settings = {"store": tmp_path / "s", "fingerprint": False, "batch_size": 100}
    with pytest.raises(KeyboardInterrupt):
        pipeline(fragile, kind, **settings).estimate(budget=3001)
    result = pipeline(kind=kind, recheck=3, **settings).estimate(budget=3001)
    assert result.ci == expected[kind].ci and result.diagnostics["stored_calls"] > 0
    export_calls(tmp_path / "s", tmp_path / "calls.csv")
    rows = csv.DictReader((tmp_path / "calls.csv").open(encoding="utf-8-sig"))
    assert sum(float(row["paths"]) for row in rows) == 3001
    with pytest.raises(ValueError, match="paths"):
        rt.estimate(rt.Risk(rt.BlackBox(sum, INPUTS[kind](), store=tmp_path / "s"), VAR))


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("form", ["file", "in order", "with ids"])
def test_a_model_elsewhere_gets_paths_and_seeds(kind, form, expected, tmp_path):
    run = pipeline(None, kind)
    while (x := run.ask(budget=3001, file=tmp_path / "out.csv")) is not None:
        means, ids = inner(x, x[:, 1], x[:, 2]), run.open_ids
        rows = list(csv.DictReader((tmp_path / "out.csv").open(encoding="utf-8-sig")))
        assert list(rows[0]) == ["id", *["x0"] * (kind != "set"), "paths", "seed"]
        assert [[int(row["paths"]), int(row["seed"])] for row in rows] == x[:, 1:].tolist()
        if form == "file":
            lines = [
                f"{row['id']},{row['seed']},{mean!r}" for row, mean in zip(rows, means.tolist(), strict=True)
            ]
            (tmp_path / "in.csv").write_text("\n".join(["id,seed,loss", *lines[::-1]]))
            run.tell(tmp_path / "in.csv")
        elif form == "in order":
            run.tell(means)
        else:
            run.tell(means[:7], ids=ids[:7])
            run.tell(means[7:], ids=ids[7:])
    assert run.result().ci == expected[kind].ci and not run.result().warnings


def test_the_calls_of_one_scenario_need_their_seeds_to_be_told_apart(tmp_path):
    run = pipeline(None, "set")
    run.ask(budget=2000)
    (tmp_path / "in.csv").write_text("id,loss\n" + "".join(f"{own},1.5\n" for own in run.open_ids))
    with pytest.raises(ValueError, match="needs the column seed"):
        run.tell(tmp_path / "in.csv")


@pytest.mark.parametrize("kind", INPUTS)
def test_a_saved_run_answers_further_questions_and_writes_its_report(kind, expected, tmp_path):
    result, other = expected[kind], rt.ExpectedShortfall(level=0.95)
    result.save(tmp_path / "run.json")
    loaded = rt.load(tmp_path / "run.json", result.problem)
    assert loaded.read(other).ci == result.read(other).ci
    page = loaded.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "3,001 inner paths" in page and "mean of an inner simulation" in page
    assert ("own sampling error" in page) == (kind == "set")


def test_failed_calls_count_as_the_policy_says():
    def fragile(x, paths, seeds):
        return np.where(x[:, 0] > 2.5, np.nan, inner(x, paths, seeds))

    result = pipeline(fragile, on_failure="worst", estimator=rt.DRM()).estimate(budget=20_000)
    assert result.ci[0] < 1.6449 < result.ci[1] and "calls failed" in result.warnings[-1]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: pipeline(lambda x: x), r"fn\(x, paths, seeds\)"),
        (lambda: pipeline(outputs=2, combine="max"), "noisy means"),
        (lambda: pipeline(estimator=rt.DRM("neural")), "inner noise"),
        (lambda: pipeline(estimator=rt.PivotDRM()), "nested model"),
        (lambda: pipeline().estimate(budget=500), "at least 1000"),
        (lambda: pipeline().estimate(budget=1000).what_if({"x0": 1}), "Run again with the new inputs"),
        (lambda: rt.NestedModel(inner, rt.Scenarios({"Seed": [0.5, 1.5]})), "rename that input"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
