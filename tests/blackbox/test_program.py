"""An external program gets its own folder and exact inputs, and its failures are shown."""

import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from scipy import stats

import rareis_torch as rt
from rareis_torch.blackbox.fingerprint import fingerprint_of

from support.helpers import have_ended

ONE = rt.Inputs({"x": stats.norm()})
PYTHON = [sys.executable, "-I", "-S"]


@pytest.fixture
def here(tmp_path, monkeypatch):
    folder = tmp_path / "modèle d'essai $HOME"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return folder


def script(here, source, *arguments, **options):
    (here / "solver.py").write_text(source, encoding="utf-8")
    return rt.Program([*PYTHON, "solver.py", *arguments], folder="calls", **options)


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [True, False])
def test_calls_in_parallel_do_not_see_each_others_files(here, vectorized):
    source = "import random, shutil, time\ntime.sleep(random.random() / 100)\n"
    source += "shutil.copy('inputs.csv', 'outputs.csv')"
    model, x = (
        rt.BlackBox(script(here, source), ONE, vectorized=vectorized, workers=2),
        ONE.sample(24, seed=0),
    )
    assert np.array_equal(model(x), x[:, 0])
    assert not list((here / "calls").iterdir())


def test_names_stay_text_in_a_csv_file_a_template_and_the_command(here):
    names = ["a; rm -rf x", "=1+1", 'b,"c"', "größe:1"]
    inputs = rt.Inputs(dict.fromkeys(names, stats.norm()))
    (here / "x").mkdir()
    (here / "deck.inp").write_bytes("\\1 é {a}\r\n{{=1+1}} {{ größe:1 }}\r\n".encode("cp1252"))
    by_name = (
        "import csv\n"
        "for row in csv.DictReader(open('inputs.csv', encoding='utf-8')):\n"
        f"    print(*(row[name] for name in {names!r}))"
    )
    x = inputs.sample(3, seed=0)
    model = rt.BlackBox(script(here, by_name, output_file=None), inputs, parts=names)
    np.testing.assert_allclose(model(x), x.sum(1), rtol=1e-15)
    filled = (
        "import sys\n"
        "head, values = open('deck.inp', 'rb').read().split(b'\\r\\n')[:2]\n"
        "assert head == b'\\\\1 \\xe9 {a}' and sys.argv[1:3] == ['deck.inp', '$(ls); `ls`']\n"
        "print('Solver 1.0\\n', sum(map(float, values.split())) + float(sys.argv[3][2:]))"
    )
    program = script(
        here, filled, "deck.inp", "$(ls); `ls`", "a={{a; rm -rf x}}", template="deck.inp", output_file=None
    )
    np.testing.assert_allclose(rt.BlackBox(program, inputs)(x), x[:, [0, 1, 3]].sum(1), rtol=1e-12)
    assert (here / "x").is_dir()


@pytest.mark.parametrize(
    "written",
    [b"1.5\n-2", b"loss\r\n1.5\r\n-2\r\n\r\n", b"\xef\xbb\xbfid;Loss\n1;1,5\n2;-2", b" 0.15D+01\n -2.",
     b'"","loss"\n"1",1.5\n"2",-2', "out\n1.5\n-2".encode("utf-16")],
)  # fmt: skip
def test_outputs_are_read_as_programs_write_them(here, written):
    model = rt.BlackBox(script(here, f"open('outputs.csv', 'wb').write({written!r})"), ONE)
    assert model([[0], [0]]).tolist() == [1.5, -2]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("raise SystemExit('singular matrix')", "status 1. It said: singular matrix"),
        ("pass", "wrote no outputs.csv"),
        ("open('outputs.csv', 'w').write('1\\n2')", "2 lines"),
        ("open('outputs.csv', 'w').write('1,5')", "2 numbers in a row.*outputs and combine"),
        ("open('outputs.csv', 'w').write('*****')", "not a number"),
        ("open('outputs.csv', 'w').write('NaN')", "NaN"),
    ],
)
def test_a_failed_call_says_why_and_keeps_its_folder(here, source, message):
    with pytest.raises(rt.ModelError, match=message) as caught:
        rt.BlackBox(script(here, source), ONE)([[0.25]])
    (kept,) = (here / "calls").iterdir()
    assert (kept / "inputs.csv").read_text() == "x\n0.25\n" and "x=0.25" in str(caught.value)
    assert str(kept) in str(caught.value)


@pytest.mark.slow
def test_the_time_limit_ends_the_programs_children_too(here):
    source = (
        "import subprocess, time\n"
        "children = [subprocess.Popen(['sleep', '600'], start_new_session=new) for new in (False, True)]\n"
        "print(*(child.pid for child in children), flush=True)\n"
        "time.sleep(600)"
    )
    with pytest.raises(rt.ModelError, match="timeout of 2 s"):
        rt.BlackBox(script(here, source, timeout=2), ONE)([[0]])
    first, second = map(int, next(here.glob("calls/*/stdout.txt")).read_text().split())
    assert have_ended([first, second])


@pytest.mark.slow
def test_a_program_ends_with_a_run_that_is_killed(here):
    source = (
        "import rareis_torch as rt\n"
        "program = rt.Program(['sh', '-c', 'sleep 600'], folder='calls')\n"
        "rt.BlackBox(program, rt.Inputs.normal(1))([[0]])"
    )
    with subprocess.Popen([sys.executable, "-c", source]) as run:
        while len(family := psutil.Process(run.pid).children()) < 2:
            time.sleep(0.05)
        run.kill()
    assert have_ended(process.pid for process in family)


def test_files_of_one_name_do_not_hide_each_other(here):
    def identity(life):
        for line, rate in (("life", life), ("motor", "1")):
            (here / "data" / line).mkdir(parents=True, exist_ok=True)
            (here / "data" / line / "rates.csv").write_text(rate)
        return fingerprint_of(script(here, "", files=["data"]))

    assert identity("1") == identity("1") != identity("2")


def test_a_store_sees_a_changed_script_and_copied_files_arrive(here):
    def run(source):
        program = script(here, source, files=["factor.txt"], output_file=None)
        model = rt.BlackBox(program, ONE, store="calls.sqlite", batch_size=64)
        return rt.estimate(rt.Risk(model, rt.Exceedance(0)), rt.Crude(), budget=64, seed=0)

    (here / "factor.txt").write_text("2")
    source = "for x in list(open('inputs.csv'))[1:]: print(float(x) * float(open('factor.txt').read()))"
    first = run(source)
    assert np.array_equal(first.sample.loss, 2 * first.sample.x[:, 0]) and run(source).ci == first.ci
    with pytest.raises(ValueError, match=r"\(solver\.py\)"):
        run(source + " # mended")


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("solver --fast", {}, "must be a list"),
        (["no such solver"], {}, "not found"),
        (["deck.inp"], {}, "not executable"),
        ([*PYTHON, "{{y}}"], {}, "names no input"),
        ([*PYTHON, "{{x:q}}"], {}, "cannot format"),
        (PYTHON, {"template": "deck.inp"}, "no placeholder"),
        (PYTHON, {"template": "missing.inp"}, "does not exist"),
        (PYTHON, {"output_file": "../out.csv"}, "inside the call's own folder"),
        (PYTHON, {"timeout": 0}, "above 0"),
    ],
)
def test_a_bad_program_is_refused_before_any_call(here, command, options, message):
    (here / "deck.inp").write_text("x")
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message):
        rt.BlackBox(rt.Program(command, **options), ONE)


def written_by(here, text, n, inputs=ONE, **options):
    model = rt.BlackBox(script(here, f"open('outputs.csv', 'w').write({text!r})", **options), inputs)
    return model(np.arange(n, dtype=float)[:, None]).tolist()


@pytest.mark.parametrize(
    ("text", "options", "outputs"),
    [
        ("0.1234-100\n-.5+120", {}, [1.234e-101, -5e119]),
        ("id,loss\n3,30\n1,10\n2,20", {}, [10, 20, 30]),
        (",loss\n2,30\n0,10\n1,20", {}, [10, 20, 30]),
        ("Scenario ID;loss\n101;1,234\n102;0,5", {}, [1.234, 0.5]),
        ("id;loss\n1;1,234", {"decimal": "point"}, [1234]),
        ("id;loss\n1;1,234", {"decimal": "comma"}, [1.234]),
        ("1.234,5\n2,5", {"decimal": "comma"}, [1234.5, 2.5]),
        ("run,loss\ncase_1,10\ncase_3,30\ncase_2,20", {}, [10, 20, 30]),
        ("4.104\n4.104,5", {"decimal": "comma"}, [4104, 4104.5]),
        ("iterations,loss\n3,30\n1,10\n2,20", {}, [30, 10, 20]),
    ],
)
def test_outputs_keep_their_value_and_their_row(here, text, options, outputs):
    assert written_by(here, text, len(outputs), **options) == outputs


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id;loss\n1;1,234\n2;5\n3;6", "'1,234'.*decimal or a thousands mark"),
        ("id,loss\n103,30\n101,10\n102,20", "not in the order of the inputs"),
        ("x,loss\n2,30\n0,10\n1,20", "that input in another order"),
    ],
)
def test_ambiguous_outputs_stop_the_run_under_any_policy(here, text, message):
    model = rt.BlackBox(script(here, f"open('outputs.csv', 'w').write({text!r})"), ONE, on_failure="worst")
    with pytest.raises(rt.ModelError, match=message):
        model([[0], [1], [2]])


@pytest.mark.parametrize(("last_line", "is_doubted"), [("0.02", True), ("", False)])
def test_a_number_printed_after_the_outputs_is_warned_of_also_from_the_store(here, last_line, is_doubted):
    program = rt.Program(
        ["sh", "-c", f"echo Solver 1.0; tail -n +2 inputs.csv; echo {last_line}"], output_file=None
    )
    problem = rt.Risk(rt.BlackBox(program, ONE, store="s"), rt.ValueAtRisk(level=0.6))
    for _ in range(2):
        warnings = rt.estimate(problem, rt.Crude(), budget=64, seed=0).warnings
        assert ["more lines of numbers" in text for text in warnings] == [True] * is_doubted


def test_a_real_number_keeps_its_point_and_a_count_stays_whole(here):
    (here / "inputs.yaml").write_text(
        "inputs: {E: 210000.0, n: 12, tiny: 1e-5, k: {distribution: poisson, mu: 3}, u: {distribution: norm}}"
    )
    (here / "deck").write_text("{{E}}|{{n}}|{{tiny}}|{{k}}|{{u}}|{{k:3}}|{{tiny:9}}|{{u:d}}|{{k:.1f}}")
    inputs, x = rt.Inputs.from_yaml("inputs.yaml"), [[210000, 12, 1e-5, 3, 2]]
    for options, name in (({"template": "deck"}, "deck"), ({}, "inputs.csv")):
        rt.BlackBox(
            rt.Program(["sh", "-c", f'cp {name} "$0"; echo 1', here / "seen"], output_file=None, **options),
            inputs,
        )(x)
        expected = "210000.0|12|1.0e-05|3|2.0|  3|  1.0e-05|2|3.0" if options else "210000.0,12,1.0e-05,3,2.0"
        assert (here / "seen").read_text().splitlines()[-1] == expected
    assert rt.Inputs({"a": np.int64(1), "b": 1.0, "c": stats.poisson(1, loc=0.5)}).counts() == {"a"}


@pytest.mark.parametrize("output", ["loss", "profit"])
def test_a_column_named_profit_is_not_silently_a_loss(here, output):
    model = rt.BlackBox(rt.Program(["sh", "-c", "sed 1s/x/Profit/ inputs.csv > outputs.csv"]), ONE)
    result = rt.estimate(
        rt.Risk(model, rt.ValueAtRisk(level=0.6), output=output), rt.Crude(), budget=64, seed=0
    )
    assert ["named like a profit" in text for text in result.warnings] == [True] * (output == "loss")
