"""A scenario set through the whole life of a run: workers, programs, the store, files, and ask and tell."""

import csv
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rareis_torch as rt
from rareis_torch.blackbox import export_calls

N = 600
X = np.random.default_rng(0).standard_normal((N, 3))
IDS = {
    "numbers": np.random.default_rng(1).permutation(N) * 7 + 1000,
    "texts": np.array([f"00{k}" if k % 2 else f"é-{k}" for k in range(N)]),
}
ES = rt.ExpectedShortfall(level=0.9)
DRM = rt.DRM("polynomial")


def loss(x):
    return x[:, 0] + np.abs(x[:, 1]) + 0.3 * x[:, 2]


def scenarios(kind="numbers", x=X):
    return rt.Scenarios({"trial": IDS[kind], "a": x[:, 0], "b": x[:, 1], "c": x[:, 2]}, id="trial")


def loss_by_id(kind):
    return dict(zip(IDS[kind].tolist(), loss(X).tolist(), strict=True))


def run(fn=loss, inputs=None, budget=120, estimator=DRM, **settings):
    return rt.estimate(
        rt.Risk(rt.BlackBox(fn, inputs or scenarios(), **settings), ES), estimator, budget=budget, seed=3
    )


def elsewhere(kind="numbers", **settings):
    return rt.Pipeline(rt.Risk(rt.BlackBox(None, scenarios(kind), **settings), ES), DRM, seed=3)


@pytest.mark.parametrize("kind", IDS)
def test_the_sample_a_saved_file_and_the_export_have_the_users_ids(kind, tmp_path):
    result, known = run(inputs=scenarios(kind), store=tmp_path / "calls.sqlite"), loss_by_id(kind)
    ids = result.sample.ids.tolist()
    assert [known[own] for own in ids] == result.sample.loss.tolist()
    result.save(tmp_path / "run.json")
    loaded = rt.load(tmp_path / "run.json", result.problem)
    assert loaded.sample.ids.tolist() == ids
    assert loaded.read(rt.ValueAtRisk(level=0.9)).ci == result.read(rt.ValueAtRisk(level=0.9)).ci
    assert loaded.drivers() == result.drivers()
    export_calls(tmp_path / "calls.sqlite", tmp_path / "calls.csv")
    rows = csv.DictReader((tmp_path / "calls.csv").open(encoding="utf-8-sig"))
    assert [row["id"].lstrip("'") for row in rows] == list(map(str, ids))


def test_ids_count_the_rows_from_one_by_default():
    sample = run(inputs=rt.Scenarios(X)).sample
    assert np.array_equal(X[sample.ids.numpy() - 1], sample.x.numpy())


@pytest.mark.parametrize("kind", IDS)
def test_files_of_ids_go_out_and_losses_come_back_in_three_rounds(kind, tmp_path):
    known, seen = {str(own): value for own, value in loss_by_id(kind).items()}, []
    while elsewhere(kind, store=tmp_path / "s").ask(budget=120, file=tmp_path / "out.csv") is not None:
        header, *ids = (tmp_path / "out.csv").read_text(encoding="utf-8-sig").split()
        assert header == "id"
        seen.append([own.lstrip("'") for own in ids])
        lines = ["Scenario,loss", *(f"{own},{known[own]!r}" for own in reversed(seen[-1]))]
        (tmp_path / "in.csv").write_text("\n".join(lines), encoding="utf-8")
        elsewhere(kind, store=tmp_path / "s").tell(tmp_path / "in.csv")
    result = elsewhere(kind, store=tmp_path / "s").result()
    assert len(seen) == 3 and len({own for ids in seen for own in ids}) == 120
    assert np.array_equal(result.sample.loss.numpy(), loss(result.sample.x.numpy()))
    assert result.ci[0] <= np.sort(loss(X))[-60:].mean() <= result.ci[1]


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("form", ["in order", "with ids", "series"])
def test_told_losses_reach_their_own_scenarios(kind, form):
    pipeline, known = elsewhere(kind), loss_by_id(kind)
    while (x := pipeline.ask(budget=100)) is not None:
        ids = pipeline.open_ids[::-1].tolist()
        if form == "in order":
            pipeline.tell(loss(x))
        elif form == "series":
            pipeline.tell(pd.Series([known[own] for own in ids], index=ids))
        else:
            for part in ids[:5], ids[5:]:
                pipeline.tell([known[own] for own in part], ids=part)
    assert np.array_equal(pipeline.sample.loss.numpy(), loss(pipeline.sample.x.numpy()))


def test_a_scenario_that_was_not_asked_for_is_refused_by_its_id():
    pipeline = elsewhere()
    pipeline.ask(budget=100)
    other = int(np.setdiff1d(IDS["numbers"], pipeline.open_ids)[0])
    with pytest.raises(ValueError, match=f"unknown id {other};.*only the scenarios that were asked for"):
        pipeline.tell([1.0], ids=[other])


@pytest.mark.parametrize(
    "changed",
    [
        lambda: scenarios(x=X + 1e-9 * (np.arange(N) == 17)[:, None]),
        lambda: scenarios("texts"),
        lambda: rt.Scenarios(pd.DataFrame(X, IDS["numbers"], list("abc")), weight=np.arange(N) + 1),
        lambda: rt.Inputs(dict.fromkeys("abc", stats.norm())),
    ],
)
def test_a_store_goes_on_with_its_set_and_refuses_any_other(changed, tmp_path, counted):
    first, fn = run(store=tmp_path / "s", fingerprint=False), counted(loss)
    assert run(fn, store=tmp_path / "s", fingerprint=False).ci == first.ci and fn.calls == 0
    with pytest.raises(ValueError, match="scenario set"):
        run(inputs=changed(), store=tmp_path / "s", fingerprint=False)


@pytest.mark.slow
def test_workers_and_a_program_give_the_same_result(tmp_path):
    script = tmp_path / "model.py"
    script.write_text(
        "import csv\nrows = csv.DictReader(open('inputs.csv'))\n"
        "losses = [float(r['a']) + abs(float(r['b'])) + 0.3 * float(r['c']) for r in rows]\n"
        "open('outputs.csv', 'w').write('\\n'.join(map(repr, losses)))"
    )
    expected = run().ci
    assert run(lambda x: x[:, 0] + np.abs(x[:, 1]) + 0.3 * x[:, 2], workers=2).ci == expected
    assert run(rt.Program([sys.executable, script]), batch_size=120).ci == expected


@pytest.mark.parametrize("estimator", [DRM, rt.Crude()], ids=repr)
def test_further_budgets_never_repeat_a_scenario_and_end_exact(estimator, counted):
    fn = counted(loss)
    pipeline = rt.Pipeline(rt.Risk(rt.BlackBox(fn, scenarios()), ES), estimator, seed=0)
    results = [pipeline.estimate(budget=budget) for budget in (100, 200, 290, 10**9, 100)]
    assert [result.n_calls for result in results] == [100, 300, 590, N, N]
    assert len(np.unique(fn.rows, axis=0)) == fn.calls == N
    assert results[-1].ci == pytest.approx((np.sort(loss(X))[-60:].mean(),) * 2, rel=1e-12)
    for result in results:
        assert result.sample.weighted().batches and sum(
            float(batch.log_weight.exp().sum()) for batch in result.sample.batches
        ) == pytest.approx(1, rel=1e-12)


def test_a_tolerance_stops_before_the_whole_set_is_run():
    x = np.random.default_rng(0).standard_normal((20_000, 3))
    result = rt.estimate(rt.Risk(rt.BlackBox(loss, rt.Scenarios(x)), ES), DRM, rtol=0.02, seed=0)
    assert result.n_calls < 2000 and result.ci[1] - result.ci[0] < 0.04 * result.value


def test_failed_scenarios_count_as_the_policy_says():
    def fragile(x):
        return np.where(x[:, 0] > 2.2, np.nan, loss(x))

    truth = np.sort(np.where(X[:, 0] > 2.2, 9, loss(X)))[-60:].mean()
    assert run(fragile, budget=N, on_failure=9.0).value == pytest.approx(truth)
    result = run(fragile, budget=200, on_failure=9.0)
    assert result.ci[0] <= truth <= result.ci[1] and "calls failed" in result.warnings[-1]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: run(estimator=rt.PivotDRM()), "neither a scenario set nor a nested model"),
        (lambda: run().what_if({"a": 1}), "no distributions to change"),
        (lambda: elsewhere().fit(data=(X, loss(X))), "cannot start from earlier calls"),
        (lambda: rt.Probability(rt.Ball([3, 3, 3], 1), scenarios()), "not a scenario set"),
        (lambda: run(inputs=rt.Inputs.normal(3), estimator=rt.DRM(loss(X))), "only for an rt.Scenarios"),
        (lambda: run(estimator=rt.DRM(loss(X)[1:])), "599"),
        (lambda: rt.BlackBox(loss, X), r"rt.Scenarios\(table\)"),
        (lambda: rt.Scenarios(np.ones((5, 2))), "are the same"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
