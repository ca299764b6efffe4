"""Scenario sets and nested models from the command, with a model here, as a program, or elsewhere."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rareis_torch.report import page

N, STEPS = 400, 8
LEVELS = np.exp(0.1 * np.random.default_rng(0).standard_normal((N, STEPS, 2)).cumsum(1)).round(6)
IDS = [f"S{k:03}" for k in range(N)]
LOSS = pd.Series(2 - LEVELS[:, -1].sum(1), IDS)
FULL_RUN = LOSS.nlargest(20).mean()
KEYS = ["measure=expected_shortfall", "measure.level=0.95", "seed=0"]
SET = ["problem=scenarios", "problem.scenarios=Q4 set.csv", *KEYS]
MODEL = """
import numpy as np

def loss(x):
    return 2 - x[:, -2:].sum(1)

def inner(x, paths, seeds):
    return loss(x) + np.random.default_rng(seeds).standard_normal(len(x)) / paths**0.5
"""
PROGRAM = """
import csv, random
with open("outputs.csv", "w") as outputs:
    for row in csv.DictReader(open("inputs.csv")):
        noise = random.Random(row["seed"]).gauss(0, int(row["paths"]) ** -0.5) if "paths" in row else 0
        print(2 - float(row["equity_8"]) - float(row["bond_8"]) + noise, file=outputs)
"""


@pytest.fixture(autouse=True)
def files(rareis, monkeypatch):
    monkeypatch.setattr(page, "inline_svg", lambda draw, label: "")
    rows = pd.MultiIndex.from_product([IDS, range(1, STEPS + 1)], names=["Trial", "Month"])
    pd.DataFrame(LEVELS.reshape(-1, 2), rows, ["equity", "bond"]).to_csv("Q4 set.csv")
    Path("own.py").write_text(MODEL)
    Path("solver.py").write_text(PROGRAM)


def holds(outcome, truth=FULL_RUN):
    low, high = outcome.estimates["expected_shortfall"]["ci"]
    return low - 1e-9 <= truth <= high + 1e-9 < low + 0.3 * truth


def exchanged(rareis, arguments, losses_of):
    """Answer every round that the command asks for. Returns its last outcome and the rounds' tables."""
    rounds = []
    while (outcome := rareis(*arguments)).status == 3:
        rounds.append(asked := pd.read_csv(f"scenarios/scenarios_{len(rounds) + 1}.csv"))
        asked.assign(loss=losses_of(asked))[::-1].to_csv(f"scenarios/losses_{len(rounds)}.csv", index=False)
    return outcome, rounds


@pytest.mark.slow
@pytest.mark.parametrize(("has_proxy", "n_rounds"), [(False, 3), (True, 2)])
def test_ids_go_out_and_losses_come_back(rareis, has_proxy, n_rounds):
    (0.8 * LOSS[::-1]).rename_axis("Trial").rename("proxy").to_csv("proxy.csv")
    guide = "problem.proxy=proxy.csv" if has_proxy else "surrogate=polynomial"
    outcome, rounds = exchanged(rareis, [*SET, guide, "budget=120"], lambda asked: LOSS[asked["id"]].values)
    assert holds(outcome) and len(rounds) == n_rounds and pd.concat(rounds)["id"].nunique() == 120
    if has_proxy:
        found = outcome.estimates["expected_shortfall"]["diagnostics"]["proxy_value"]
        assert found == pytest.approx(0.8 * FULL_RUN)
        assert "From the proxy alone" in next(Path().rglob("report.html")).read_text(encoding="utf-8")


def test_a_changed_set_is_refused_between_rounds(rareis):
    assert rareis(*SET, "budget=120").status == 3
    pd.read_csv("Q4 set.csv").assign(bond=lambda table: table["bond"] * 1.01).to_csv(
        "Q4 set.csv", index=False
    )
    outcome = rareis(*SET, "budget=120")
    assert outcome.status == 1 and "scenario" in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["problem.model=own.py:loss", f"problem.command=[{sys.executable},solver.py]"]
)
def test_a_file_for_each_series_gives_the_full_run(rareis, model):
    for k, name in enumerate(["equity", "bond"]):
        np.savetxt(f"{name} paths.csv", LEVELS[:, :, k], delimiter=",")
    files = "problem.scenarios={equity:equity paths.csv,bond:bond paths.csv}"
    found = rareis("problem=scenarios", files, model, *KEYS, "budget=1000").estimates["expected_shortfall"]
    assert (found["value"], found["n_calls"]) == (pytest.approx(FULL_RUN), N)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["problem.model=own.py:inner", f"problem.command=[{sys.executable},solver.py]", None]
)
def test_a_nested_model_on_a_set(rareis, model):
    def means(asked):
        noise = np.random.default_rng(asked["seed"].values).standard_normal(len(asked)) / np.sqrt(
            asked["paths"]
        )
        return LOSS[asked["id"]].values + noise

    arguments = [*SET, "problem.nested=true", "estimator.rounds=3", "budget=50000", *[model] * bool(model)]
    outcome, rounds = exchanged(rareis, arguments, means)
    assert holds(outcome) and sum(own["paths"].sum() for own in rounds) == (0 if model else 50_000)


@pytest.mark.slow
def test_a_nested_model_elsewhere_on_distributions(rareis):
    def means(asked):
        noise = np.random.default_rng(asked["seed"].values).standard_normal(len(asked)) / np.sqrt(
            asked["paths"]
        )
        return asked["shock"] + 2 * noise

    Path("inputs.yaml").write_text("inputs:\n  shock: {distribution: norm}\n")
    keys = ["problem=elsewhere", "problem.inputs=inputs.yaml", "problem.nested=true", "estimator.rounds=2"]
    outcome, rounds = exchanged(rareis, [*keys, *KEYS, "budget=20000"], means)
    assert holds(outcome, 2.06271) and list(rounds[0]) == ["id", "shock", "paths", "seed"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["problem.model=own.py:loss", "problem.command=[ls]"], "not both"),
        (["problem.model=own.py:loss", "problem.nested=true"], "fn(x, paths, seeds)"),
        (["problem.id=Pfad"], "Pfad"),
        (["problem.proxy=absent.csv"], "absent.csv"),
        (["estimator=pivot_drm"], "PivotDRM"),
    ],
)
def test_a_slip_is_named_before_any_scenario_goes_out(rareis, keys, message):
    outcome = rareis(*SET, *keys)
    assert outcome.status == 1 and message in outcome.err and "Traceback" not in outcome.err
    assert not list(Path().rglob("scenarios_1.csv"))
