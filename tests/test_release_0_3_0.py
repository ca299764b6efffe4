"""What release 0.3.0 wrote still opens and goes on. Never write the files in data/release_0_3_0 anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rareis_torch as rt
from rareis_torch.blackbox.fingerprint import fingerprint_of
from rareis_torch.models.alm import alm
from rareis_torch.models.life_insurer import life_insurer

from support.paths import DATA

RELEASED = DATA / "release_0_3_0"
QUICK = ["estimator.rounds=2", "estimator.effort=0.1"]
WORKBOOK = "problem=workbook problem.workbook=project.xlsx problem.output_cell=NPV problem.output=profit"


@pytest.fixture(autouse=True)
def files(rareis):
    shutil.copytree(RELEASED, ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns("result.json"))


def test_a_saved_estimate_has_the_released_figures_and_its_tornado_chart():
    released = json.loads((RELEASED / "result.json").read_text())["estimates"]["expected_shortfall"]
    saved = rt.load(released["file"])
    assert (saved.value, saved.ci, len(saved.sample)) == (released["value"], tuple(released["ci"]), 128)
    page = saved.report("report.html").read_text(encoding="utf-8")
    assert "What a change of the inputs would do" in page and "1174.3" in page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("store", "problem", "measure", "budget", "value"),
    [
        ("workbook", WORKBOOK, "expected_shortfall", 128, 239),
        ("life_insurer", "problem=life_insurer", "value_at_risk", 1000, 49.5),
    ],
)
def test_a_store_goes_on_for_its_unchanged_model(rareis, store, problem, measure, budget, value):
    command = [*problem.split(), *QUICK, f"measure={measure}", f"store={store}.sqlite", "hydra.run.dir=out"]
    stored, more = (rareis(*command, f"budget={own}").estimates[measure] for own in (budget, 2 * budget))
    assert stored["value"] == pytest.approx(value, rel=3e-3)
    assert stored["diagnostics"]["stored_calls"] == more["diagnostics"]["stored_calls"] > 0
    assert more["n_calls"] == 2 * budget


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "keys", "outputs"),
    [
        (
            "elsewhere",
            "problem.inputs=stated.yaml problem.outputs=[bending,shear] problem.combine=max budget=128",
            {"bending": "load - strength", "shear": "repair + wind_1 - strength / 2"},
        ),
        ("scenarios", "problem.scenarios=set.csv budget=80 measure.level=0.9", {"loss": "id / 200"}),
    ],
)
def test_a_half_finished_folder_goes_on(rareis, folder, keys, outputs):
    measure = "value_at_risk" if folder == "elsewhere" else "expected_shortfall"
    command = [f"problem={folder}", f"problem.folder={folder}", f"measure={measure}", *keys.split(), *QUICK]
    asked = []
    for number, status in ((1, 3), (2, 0)):
        asked.append(table := pd.read_csv(f"{folder}/scenarios_{number}.csv"))
        returned = table[["id"]].assign(**{name: table.eval(text) for name, text in outputs.items()})
        returned.to_csv(f"{folder}/losses_{number}.csv", index=False)
        assert (outcome := rareis(*command)).status == status
    assert outcome.estimates[measure]["n_calls"] == sum(map(len, asked))
    assert not list(Path(folder).glob("kept*"))


def test_the_packages_objects_keep_their_fingerprints():
    """A user's model may hold any of them, and a store of 0.3.0 must still take that model."""
    stored = json.loads((RELEASED / "fingerprints.json").read_text())
    names = {"rt": rt, "np": np, "stats": stats, "alm": alm, "life_insurer": life_insurer}
    assert {source: fingerprint_of(eval(source, names), scheme=2) for source in stored} == stored
