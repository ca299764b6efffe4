"""A store does not answer for a model that has changed, and says so where it could not know."""

import datetime
import os
import sqlite3
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import rareis_torch as rt
from rareis_torch.blackbox import fingerprint
from rareis_torch.blackbox.fingerprint import changed_pieces, fingerprint_of, opaque_pieces
from rareis_torch.runs.recheck import rows_to_repeat

from support.helpers import defined

ONE = rt.Inputs.normal(1)
SOLVER = "awk 'NR > 1 {print %d * $1}' inputs.csv > outputs.csv\n"
IMPORTS = "import collections, enum, re, statistics, typing, pandas, rareis_torch as rt\n"


def crude(fn, budget=64, **options):
    problem = rt.Risk(rt.BlackBox(fn, ONE, **options), rt.ValueAtRisk(level=0.6))
    return rt.estimate(problem, rt.Crude(), budget=budget, seed=0)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "source",
    [
        "class T(typing.NamedTuple):\n a: int\n def k(s): return {}\nt = T(0)",
        "class T(enum.Enum):\n A = 0\n def k(s): return {}\nt = T.A",
        "class T(enum.Enum):\n A = 0\n def k(s): return {}\nt = [T.A]",
        "class T(enum.Enum):\n A = 0\n def k(s): return {}\nt = dict([(T.A, 0)])",
        "class T(dict):\n def k(s): return {}\nt = T()",
        "class T(list): pass\nt = T(); t.k = {}",
        "class T(float):\n def k(s): return {}\nt = T()",
        "class T(np.ndarray):\n def k(s): return {}\nt = np.zeros(2).view(T)",
        "t = collections.defaultdict(lambda: {})",
        "t = stats.Normal(mu=0, sigma={})",
        "t = stats.truncate({} * stats.Normal(), lb=0)",
        "t = stats.Mixture([stats.Normal(mu=0, sigma={}), stats.Normal()])",
        "t = statistics.NormalDist({})",
        "t = np.random.default_rng({})",
        "t = torch.Generator().manual_seed({})",
        "t = rt.Inputs([stats.lognorm({})])",
        "t = rt.Inputs([stats.norm()] * 2, rt.GaussianCopula({} / 3))",
        "t = rt.BlackBox(abs, rt.Inputs([stats.lognorm({})]))",
        "t = rt.BlackBox(rt.Program(['sh', '{}']), rt.Inputs.normal(1))",
        "def t(): pass\nt.k = {}",
        "t = pandas.DataFrame(dict(a=[1], b=[2])).iloc[:, :: 3 - 2 * {}]",
        "t = torch.nn.Identity(); t.register_forward_hook(lambda *_: {})",
        "t = re.compile('{}')",
        "import configparser\nt = configparser.ConfigParser(dict(k='{}'))",
        "from scipy.interpolate import UnivariateSpline as S\nt = S(range(9), np.arange(9) * {})",
        "import omegaconf\nt = omegaconf.OmegaConf.create(dict(a=dict(b={})))",
    ],
)
def test_a_fingerprint_sees_into(source):
    first, same, other = (defined(f"{IMPORTS}{source.format(k)}\nf = lambda x: t") for k in (1, 1, 2))
    assert first == same and changed_pieces(first, other, set())


def test_a_generator_without_a_seed_is_no_change():
    source = "t = np.random.default_rng()\nf = lambda x: t"
    assert defined(source) == defined(source)


def test_a_large_file_counts_to_its_end(monkeypatch):
    monkeypatch.setattr(fingerprint, "_LARGEST_FILE_READ", 4)
    found = []
    for text in ("rates 1", "rates 2"):
        Path("table").write_text(text)
        found.append([fingerprint_of(rt.Program(["sh"], files=["table"]), scheme) for scheme in (1, 2)])
    assert found[0][0] == found[1][0] and found[0][1] != found[1][1]


def editing_program(at_call):
    """On one call it has its own script scaled by 100, as a user might meanwhile."""
    Path("solver.sh").write_text(SOLVER % 1)
    Path("edited").write_text(SOLVER % 100)
    here = os.getcwd()
    script = f'echo >> {here}/n; sh "$0"; [ $(wc -l < {here}/n) != {at_call} ] || cp {here}/edited "$0"'
    return rt.Program(["sh", "-c", script, "solver.sh"])


def test_an_edit_during_a_run_stops_it_and_no_call_of_the_new_version_is_kept():
    program = editing_program(at_call=3)
    with pytest.raises(rt.ModelError, match=r"solver\.sh was changed during the run"):
        crude(program, store="s", batch_size=8)
    with pytest.raises(ValueError, match=r"another model.*solver\.sh"):
        crude(program, store="s", batch_size=8)
    Path("solver.sh").write_text(SOLVER % 1)
    result = crude(program, store="s", batch_size=8)
    np.testing.assert_allclose(result.sample.loss, result.sample.x[:, 0], rtol=1e-5)
    assert result.diagnostics["stored_calls"] == 16


@pytest.mark.parametrize("version", [1, 100])
def test_after_an_edit_during_the_first_call_the_store_serves_neither_version(version):
    program = editing_program(at_call=1)
    with pytest.raises(rt.ModelError, match="changed during the run"):
        crude(program, store="s", batch_size=8)
    Path("solver.sh").write_text(SOLVER % version)
    with pytest.raises(ValueError, match="another model"):
        crude(program, store="s", batch_size=8)


@pytest.mark.slow
@pytest.mark.parametrize("log", [None, "", "an old line\n"])
@pytest.mark.parametrize("workers", [1, 2])
def test_a_programs_own_log_is_no_edit(log, workers):
    if log is not None:
        Path("log").write_text(log)
    for budget in (64, 128):
        program = rt.Program(["sh", "-c", f'echo 1 >> "$0"; {SOLVER % 1}', os.path.abspath("log")])
        assert not crude(program, budget, store="s", batch_size=8, workers=workers).warnings


def test_an_edit_between_two_steps_without_a_store_is_warned_of():
    model = rt.BlackBox(editing_program(at_call=0), ONE)
    pipeline = rt.Pipeline(rt.Risk(model, rt.ValueAtRisk(level=0.6)), rt.Crude(), seed=0)
    assert not pipeline.estimate(budget=64).warnings
    Path("solver.sh").write_text(SOLVER % 2)
    assert "changed between the steps" in " ".join(pipeline.estimate(budget=64).warnings)


@pytest.mark.slow
def test_a_label_stays_as_typed(rareis):
    command = ["estimator=crude", "budget=64", "store=s"]
    assert rareis(*command, "model_version=2026.1").status == 0
    assert "version '2026.1', and this run has '2026.10'" in rareis(*command, "model_version=2026.10").err


def test_a_result_says_how_many_of_its_calls_were_stored_and_when():
    first, more = (crude(np.ravel, budget, store="s") for budget in (64, 100))
    line = f"64 of the calls were read from the store; they were made on {datetime.date.today()}"
    assert "stored" not in str(first) and line in str(more) and not more.warnings
    assert line in more.report().read_text(encoding="utf-8")


@pytest.fixture
def library_object(monkeypatch):
    module = ModuleType("actuarial")
    module.__file__ = "/site-packages/actuarial.py"
    monkeypatch.setitem(sys.modules, "actuarial", module)
    exec("class Model:\n def __init__(s): s._impl = object()", vars(module))
    return module.Model()


def test_an_object_that_the_fingerprint_cannot_see_into_is_named(library_object):
    def fn(x):
        return x[:, 0] * bool(library_object)

    assert not crude(fn, store="s").warnings
    assert "cannot see into model.library_object (actuarial.Model)" in crude(fn, store="s").warnings[0]
    assert not crude(fn, store="s", recheck=2).warnings
    assert not any(crude(fn, store="labelled", version="1").warnings for _ in range(2))


def test_what_is_opaque_and_what_is_not():
    import logging
    import threading

    import pandas as pd
    import torch
    from scipy import interpolate, sparse, stats
    from sklearn.linear_model import Ridge

    clear = [
        *(
            logging.getLogger(),
            threading.Lock(),
            sys.stderr,
            Path("a"),
            ONE,
            np.exp,
            np.random.default_rng(0),
        ),
        *(stats.gamma(2), stats.Normal(), sparse.eye(2), interpolate.CubicSpline([0, 1], [0, 1]), Ridge()),
        *(pd.DataFrame({"a": ["b"]}), torch.nn.Linear(1, 1), datetime.date.today(), np.random.rand),
    ]
    assert opaque_pieces(lambda x: clear) == []
    hidden = [sqlite3.connect(":memory:"), np.random.RandomState(0), (k for k in range(3))]
    hidden += [sparse.linalg.splu(sparse.eye(2, format="csc")), np.frompyfunc(abs, 1, 1), lambda: eval("k")]
    assert len(opaque_pieces(lambda x: hidden)) == 6


def test_recheck_repeats_tail_calls_and_refuses_a_change_that_no_fingerprint_sees(counted):
    def capped(x):
        return x[:, 0].clip(max=float(Path("cap").read_text()))

    Path("cap").write_text("9")
    first = crude(model := counted(capped), store="s", recheck=3)
    again = crude(model, store="s", recheck=3)
    assert (model.calls, again.diagnostics["repeated_calls"], again.ci) == (67, 3, first.ci)
    Path("cap").write_text("1")
    before = Path("s").read_bytes()
    with pytest.raises(ValueError, match=r"on recheck, call \d+ gave [\d.]+, and now gives 1\)"):
        crude(model, store="s", recheck=1)
    assert Path("s").read_bytes() == before


@pytest.mark.parametrize("count", [1, 2, 5, 99, 500])
def test_the_rechecked_calls_differ_and_include_the_largest(count):
    loss = np.r_[np.nan, np.arange(99.0)]
    rows = rows_to_repeat(loss, count).tolist()
    assert len(set(rows)) == len(rows) == min(count, 99) and 99 in rows and 0 not in rows


@pytest.mark.parametrize("kind", [list, np.array])
def test_a_parameter_beside_one_that_the_model_overwrites_still_counts(kind):
    def run(factor):
        parameters = kind([0.0, factor])

        def fn(row):
            parameters[0] = row[0]
            return parameters[0] * parameters[1]

        return crude(fn, store="s", vectorized=False)

    assert run(1.0).ci == run(1.0).ci
    with pytest.raises(ValueError, match=r"changed: model\.parameters\.1\)"):
        run(2.0)


def test_a_programs_modules_and_the_files_in_its_options_count():
    def pieces(helper, rates):
        for name, text in {"solver.py": "import os, helper", "helper.py": helper, "rates": rates}.items():
            Path(name).write_text(text)
        return fingerprint_of(rt.Program([sys.executable, "solver.py", f"--rates={os.getcwd()}/rates"]))

    assert pieces("k = 1", "1") == pieces("k = 1", "1") not in (pieces("k = 2", "1"), pieces("k = 1", "2"))


def test_a_result_file_that_parallel_calls_share_is_warned_of():
    Path("base.res").write_text("left from a test")
    program = rt.Program(["sh", "-c", f'echo $$ > "$0"; {SOLVER % 1}', "base.res"])
    assert "write to the one file" in " ".join(crude(program, workers=2, batch_size=8).warnings)


def test_an_object_that_cannot_be_looked_at_does_not_stop_a_run():
    np.savez("t.npz", k=2.0)
    with np.load("t.npz") as archive:
        assert crude(lambda x: archive["k"] * x[:, 0], store="s").n_calls == 64


def test_a_set_that_a_model_holds_counts_and_the_settings_of_a_nested_model_do_not():
    assert fingerprint_of(rt.Scenarios(np.eye(3))) != fingerprint_of(rt.Scenarios(2 * np.eye(3)))
    nested = rt.NestedModel(lambda x, paths, seeds: x[:, 0], rt.Inputs.normal(1))
    assert fingerprint_of(nested) == fingerprint_of(nested.with_settings(workers=2))
