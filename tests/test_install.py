"""The wheel, built from the source package and run away from the checkout; and what an import costs."""

import ast
import importlib.metadata
import json
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

from support.paths import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
# One process, to import torch only once.
SESSION = """
import importlib.metadata, sys
import rareis_torch
assert rareis_torch.__file__.startswith(sys.argv[1]), rareis_torch.__file__
(script,) = importlib.metadata.distribution("rareis_torch").entry_points
sweep = "-m estimator=crude seed=0,1 hydra.sweep.dir=grid"
for line in ("budget=200 hydra.run.dir=run", sweep, "summarize grid"):
    sys.argv = [script.name, *line.split()]
    script.load()()
"""


def python(*arguments, **settings):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_wheel_holds_every_file_and_runs_elsewhere(tmp_path):
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    sources = {
        Path(prefix, path.relative_to(ROOT)).as_posix()
        for prefix, folder in (("", "rareis_torch"), ("rareis_torch", "conf"))
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == sources
        archive.extractall(tmp_path / "site")
    assert {"rareis_torch/py.typed", "rareis_torch/conf/config.yaml"} < sources
    work = tmp_path / "work"
    work.mkdir()
    python(
        "-c", SESSION, tmp_path / "site", cwd=work, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    )
    assert json.loads((work / "run/result.json").read_text())["estimates"]["value_at_risk"]["n_calls"] == 200
    for page in ("run/report.html", "grid/summary.html"):
        assert "<svg" in (work / page).read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_public_names_load_nothing_heavy():
    loaded = python("-c", "import sys; from rareis_torch import *; print(*sys.modules)").split()
    heavy = {"lightning", "sklearn", "matplotlib", "pandas", "hydra", "jinja2", "dask", "torch._dynamo"}
    assert not heavy & set(loaded)


@pytest.mark.slow
def test_every_import_is_declared_and_every_dependency_imported():
    def canonical(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    modules = set()
    for path in (ROOT / "rareis_torch").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules.update(alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                modules.add(node.module.partition(".")[0])
    owners = importlib.metadata.packages_distributions()
    modules -= {*sys.stdlib_module_names, "rareis_torch"}
    imported = {canonical(owners.get(module, [module])[0]) for module in modules}
    assert imported - {"dask", "distributed", "pyarrow", "ironcalc", "openpyxl"} == set(
        map(canonical, PROJECT["dependencies"])
    )
