"""What differs between Linux, macOS and Windows. Every test here must pass on all three."""

import subprocess
import sys
import time
from pathlib import Path

import pytest

import rareis_torch as rt
from rareis_torch._utils.shell import shell_command
from rareis_torch._worker import watchdog
from rareis_torch.errors import ModelError
from rareis_torch.io.files import write_text

from support.helpers import have_ended

SLEEP = "import time; time.sleep(60)"


def median(model):
    return rt.estimate(rt.Risk(model, rt.ValueAtRisk(level=0.5)), rt.Crude(), budget=100, seed=0).value


def test_a_program_runs_in_workers_and_goes_on_from_a_store_in_a_folder_with_accents(tmp_path):
    folder = tmp_path / "modèle 保险"
    folder.mkdir()
    (folder / "solver.py").write_text(
        "open('outputs.csv', 'w').writelines(open('inputs.csv').readlines()[1:])"
    )
    program, inputs = rt.Program([sys.executable, str(folder / "solver.py")]), rt.Inputs.normal(1)
    model = rt.BlackBox(program, inputs, workers=2, store=folder / "calls.sqlite")
    assert median(model) == median(model) == median(rt.BlackBox(lambda x: x[:, 0], inputs))


def test_a_program_ends_at_its_timeout():
    model = rt.BlackBox(rt.Program([sys.executable, "-c", SLEEP], timeout=0.3), rt.Inputs.normal(1))
    with pytest.raises(ModelError, match="timeout"):
        median(model)


def test_a_killed_run_takes_its_processes_with_it():
    code = f"""
import runpy, subprocess, sys, time
own = runpy.run_path({watchdog.__file__!r})
with own["watched_run"](True) as marker, marker.on_children():
    print(subprocess.Popen([sys.executable, "-c", {SLEEP!r}]).pid, flush=True)
    time.sleep(60)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as run:
        child = int(run.stdout.readline())
        time.sleep(0.2)
        run.kill()
    assert have_ended([child])


def test_a_file_that_is_open_in_excel_gets_advice_unless_it_is_up_to_date(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    write_text(path := tmp_path / "scenarios.csv", "a")
    monkeypatch.setattr(Path, "replace", refuse)
    write_text(path, "a")
    with pytest.raises(PermissionError, match="Close it in Excel"):
        write_text(path, "b")
    assert [own.read_text() for own in tmp_path.iterdir()] == ["a"]


@pytest.mark.parametrize(
    ("platform", "line"),
    [
        ("linux", "rareis seed=0 'store=C:\\a' 'store=my calls\\' 'x=[a,b]'"),
        ("win32", 'rareis seed=0 store=C:\\a "store=my calls\\\\" "x=[a,b]"'),
    ],
)
def test_a_printed_command_is_quoted_for_the_systems_shell(monkeypatch, platform, line):
    monkeypatch.setattr(sys, "platform", platform)
    assert shell_command(["rareis", "seed=0", "store=C:\\a", "store=my calls\\", "x=[a,b]"]) == line
