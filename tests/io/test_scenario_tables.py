"""Every layout of a scenario set gives the same values, and a faulty one is refused by name."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rareis_torch.io.scenarios import ids_of, read_scenarios, read_values_by_id
from rareis_torch.io.tables import delimited, large_text
from rareis_torch.io.tables.table import read_table

N, STEPS, SERIES = 12, 9, ("equity", "rate")
PATHS = np.random.default_rng(0).normal([100, 0.03], [10, 0.01], (N, STEPS, 2)).round(5)
PATHS[:, 0] = 100, 0.03
FLAT, IDS = PATHS.reshape(N, -1), np.arange(1, N + 1)
NAMES = tuple(f"{name}_{step}" for step in range(1, STEPS + 1) for name in SERIES)
COLUMNS = {"equity": list(range(0, 2 * STEPS, 2)), "rate": list(range(1, 2 * STEPS, 2))}
LONG = pd.DataFrame(
    {"Trial": IDS.repeat(STEPS), "Timestep": np.tile(range(STEPS), N)}
    | {name: PATHS[..., j].ravel() for j, name in enumerate(SERIES)}
)
STATIC = pd.DataFrame(PATHS[:, 1], columns=SERIES)
WEIGHTS = np.linspace(0, 3, N)
MONTHS = pd.date_range("2025-01-31", periods=STEPS, freq="ME")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="set.csv", **options):
        if isinstance(content, str):
            (tmp_path / name).write_text(content.replace("/", "\n"))
        else:
            content.to_csv(tmp_path / name, **{"index": False} | options)
        return tmp_path / name

    return save


@pytest.fixture(params=["general", "in batches"])
def either_way(request, monkeypatch):
    if request.param == "in batches":
        read_in_batches(monkeypatch)


def read_in_batches(monkeypatch):
    monkeypatch.setattr(large_text, "SMALL_FILE_BYTES", 0)
    monkeypatch.setattr(large_text, "BATCH_BYTES", 300)
    monkeypatch.setattr(large_text, "END_LINES", (5, 5))


def assert_paths(read, ids=IDS):
    np.testing.assert_array_equal(read.values, FLAT)
    assert read.values.flags.c_contiguous and read.values.dtype == np.float64
    assert (read.names, read.series, read.ids.tolist()) == (NAMES, COLUMNS, list(ids))


def has_note(read, text):
    return any(text in note for note in read.notes)


def test_arrays_are_named_and_not_copied(tmp_path):
    frozen = PATHS.copy()
    frozen.flags.writeable = False
    assert np.shares_memory(read_scenarios(frozen).values, frozen)
    np.save(tmp_path / "set.npy", np.asfortranarray(PATHS))
    for table in (PATHS, PATHS.tolist(), torch.tensor(PATHS, requires_grad=True), tmp_path / "set.npy"):
        read = read_scenarios(table)
        np.testing.assert_array_equal(read.values, FLAT)
        assert read.names[:3] == ("x_1_1", "x_2_1", "x_1_2") and read.series["x_2"] == COLUMNS["rate"]
        assert read.values.flags.c_contiguous and read.ids.dtype == np.int64 and read.weight is None
    assert read_scenarios(PATHS[:, :2, :1]).names == ("x_1", "x_2")
    assert read_scenarios([1, 2, 3]).values.tolist() == [[1], [2], [3]]
    for table in (FLAT, pd.DataFrame(FLAT), torch.tensor(FLAT).bfloat16()):
        assert read_scenarios(table).names[:2] == ("x0", "x1") and not read_scenarios(table).series


@pytest.mark.parametrize(
    "frame",
    [
        LONG,
        LONG.to_dict("list"),
        LONG.to_dict("records"),
        LONG.to_records(index=False),
        LONG.sort_values(["Timestep", "Trial"], ascending=[False, True]),
        LONG.set_index(["Trial", "Timestep"]),
        LONG.set_index(["Timestep", "Trial"]),
        LONG.set_index(["Trial", "Timestep"]).rename_axis([None, None]),
        LONG.set_index(["Trial", "Timestep"]).rename_axis(["a", "b"]),
        LONG.set_index("Trial"),
        LONG.set_index("Trial", drop=False),
        LONG.rename(columns={"Trial": "a"}),
        LONG.rename(columns={"Timestep": "b"}),
        LONG.assign(Timestep=MONTHS[LONG.Timestep]),
        LONG.assign(Timestep=pd.date_range("2025", periods=STEPS, freq="h", tz="UTC")[LONG.Timestep]),
        LONG.assign(Timestep=MONTHS.to_period("M")[LONG.Timestep]),
        LONG.assign(Timestep=[f"M{5 * step}" for step in LONG.Timestep]),
        LONG.assign(Date=MONTHS[LONG.Timestep], Run=1),
        LONG.convert_dtypes(),
    ],
)
def test_a_row_for_each_scenario_and_step(frame):
    assert_paths(read_scenarios(frame))


def test_keys_are_noted_only_if_they_were_not_given():
    assert read_scenarios(LONG, id="trial", time="Timestep").notes == ()
    assert has_note(read_scenarios(LONG), "'Trial'") and has_note(read_scenarios(LONG), "'Timestep'")
    assert has_note(read_scenarios(LONG.assign(Run=1)), "'Run' was left out")
    assert has_note(read_scenarios(LONG[LONG.Timestep != 3]), "not evenly spaced")
    assert read_scenarios(LONG, id=False, time=False).names == tuple(LONG)


def test_scenarios_keep_the_order_of_first_appearance():
    shuffled = LONG.sample(frac=1, random_state=0)
    read = read_scenarios(shuffled)
    assert read.ids.tolist() == shuffled.Trial.unique().tolist()
    np.testing.assert_array_equal(read.values, FLAT[read.ids - 1])


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"index": True},
        {"sep": ";", "decimal": ","},
        {"sep": " "},
        {"sep": "\t", "encoding": "utf-16"},
        {"encoding": "utf-8-sig", "lineterminator": "\r\n", "quoting": 1},
        {"decimal": ","},
        {"lineterminator": ",\n\n"},
        {"float_format": "%.18e"},
    ],
)
def test_a_long_file_however_it_is_saved(saved, options):
    assert_paths(read_scenarios(saved(LONG, **options)))


@pytest.mark.usefixtures("either_way")
def test_titles_footnotes_dates_and_joined_files(saved):
    frame = LONG.assign(Trial=[f"S,{k}" for k in LONG.Trial], Timestep=MONTHS[LONG.Timestep])
    halves = (
        own.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
        for own in (frame[:50], frame[50:])
    )
    path = saved("")
    path.write_text(
        "Szenarien für 2025;;;\n" + ";;;\n".join(halves) + "Mean;;1;2\nQuelle: ESG\n" + ";;;\n" * 20, "cp1252"
    )
    read = read_scenarios(path)
    assert_paths(read, [f"S,{k}" for k in IDS])
    assert has_note(read, "skipped: 1, 113, 114.") and has_note(read, "cp1252")


def test_a_plain_body_does_not_go_through_the_general_reader(saved, monkeypatch):
    read_in_batches(monkeypatch)
    monkeypatch.setattr(
        large_text._Body, "add_lines", lambda body, lines, n: body._add_plain("".join(lines), n)
    )
    for options in (
        {},
        {"sep": ";", "decimal": ","},
        {"sep": " "},
        {"quoting": 1},
        {"lineterminator": ",\n"},
    ):
        assert_paths(read_scenarios(saved(LONG, **options)))


def test_only_scenario_sets_have_the_higher_limits(saved, monkeypatch):
    read_in_batches(monkeypatch)
    monkeypatch.setattr(delimited, "LARGEST_FILE_BYTES", 100)
    assert_paths(read_scenarios(path := saved(LONG)))
    with pytest.raises(ValueError, match="the limit is"):
        read_table(path)
    monkeypatch.setattr(large_text, "MOST_CELLS", 100)
    with pytest.raises(ValueError, match="more than 100 cells"):
        read_scenarios(path)


def test_parquet_and_workbooks(tmp_path, monkeypatch):
    dated = LONG.assign(Timestep=MONTHS[LONG.Timestep].date, Trial=LONG.Trial.astype(str).astype("category"))
    for frame in (LONG, dated, LONG.set_index(["Trial", "Timestep"])):
        frame.to_parquet(tmp_path / "set.parquet")
        assert_paths(read_scenarios(tmp_path / "set.parquet"))
    STATIC.set_axis(pd.RangeIndex(5, N + 5, name="key")).to_parquet(tmp_path / "set.parquet")
    assert read_scenarios(tmp_path / "set.parquet").ids.tolist() == list(range(5, N + 5))
    LONG.to_excel(tmp_path / "set.xlsx", index=False)
    assert_paths(read_scenarios(tmp_path / "set.xlsx"))
    (tmp_path / "cut.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(ValueError, match="cannot be read as a Parquet file"):
        read_scenarios(tmp_path / "cut.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="pyarrow"):
        read_scenarios(tmp_path / "set.parquet")


def wide(j, ids=IDS, label="Scenario", steps=range(STEPS)):
    return pd.DataFrame(PATHS[..., j], pd.Index(ids, name=label), steps)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("ids", [IDS, [f"S{k}" for k in IDS]])
@pytest.mark.parametrize("label", ["Scenario", "Name", None])
@pytest.mark.parametrize("steps", [range(STEPS), range(2025, 2025 + STEPS), MONTHS, np.arange(STEPS) / 4])
def test_a_file_for_each_series_is_matched_by_id(saved, ids, label, steps):
    frames = wide(0, ids, label, steps), wide(1, ids, label, steps)[::-1]
    files = {name: saved(own, f"{name}.csv", index=True) for name, own in zip(SERIES, frames, strict=True)}
    assert_paths(read_scenarios(files), ids)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("index", [False, True])
def test_a_file_for_each_series_without_names(saved, header, index):
    files = {name: saved(wide(j), f"{name}.csv", header=header, index=index) for j, name in enumerate(SERIES)}
    assert_paths(read_scenarios(files))


def test_series_as_arrays_frames_and_long_tables():
    assert_paths(read_scenarios({"equity": PATHS[..., 0].tolist(), "rate": torch.tensor(PATHS[..., 1])}))
    assert_paths(read_scenarios({"equity": wide(0).iloc[:, ::-1], "rate": LONG.drop(columns="equity")}))
    read = read_scenarios({"equity": wide(0).assign(w=WEIGHTS), "rate": PATHS[..., 1]}, weight="w")
    assert_paths(read)
    assert has_note(read, "row by row") and read.weight.tolist() == WEIGHTS.tolist()


def test_a_row_for_each_scenario(saved):
    read = read_scenarios(saved(pd.DataFrame(FLAT, columns=NAMES).assign(Scenario=IDS)))
    assert_paths(read)
    pivoted = read_scenarios(LONG.pivot(index="Trial", columns="Timestep"))
    assert pivoted.names[:2] == ("equity_0", "equity_1") and pivoted.series["rate"] == list(range(9, 18))
    assert not read_scenarios(pd.DataFrame(FLAT[:, :14], columns=NAMES[:14])).series
    curve = pd.DataFrame(FLAT[:, :9], columns=[f"rate_{k}" for k in (*range(1, 9), 30)])
    assert not read_scenarios(curve).series
    assert read_scenarios(saved(wide(0), index=True)).series == {"x": list(range(STEPS))}


@pytest.mark.parametrize(
    ("text", "ids", "values"),
    [
        ("id,loss/7,1.5/3,2.5", [7, 3], [1.5, 2.5]),
        ("Year,loss/2001,1/2002,2/2003,3", [2001, 2002, 2003], [1, 2, 3]),
        ("Name,loss/Base,1/Up,2/Max,3", ["Base", "Up", "Max"], [1, 2, 3]),
        ("id,loss/1,1/2,2/Total,3", [1, 2], [1, 2]),
        ("id,loss/2001-1,1/2001-2,2", ["2001-1", "2001-2"], [1, 2]),
        ("id,loss/1.1,1/1.10,2", ["1.1", "1.10"], [1, 2]),
        ("id,loss/9007199254740993,1/9007199254740992,2", [2**53 + 1, 2**53], [1, 2]),
        ('id,loss/"1,000",1.5/"1,001",2', [1000, 1001], [1.5, 2]),
        ("1,2.5/2,3.5", [1, 2], [2.5, 3.5]),
        ("# Made on Monday/1.5,2.5,3.5/4.5,5.5,7.5", [1, 2], [1.5, 2.5, 3.5, 4.5, 5.5, 7.5]),
        ("Trial,loss/-,EUR/1,1.5/2,2.5", [1, 2], [1.5, 2.5]),
        ("id,loss,Remarks/1,1.5,checked/2,2.5,", [1, 2], [1.5, 2.5]),
        ("1/2/3", [1, 2, 3], [1, 2, 3]),
        ("Index,rate/105,1/98,2", [1, 2], [105, 1, 98, 2]),
        ("1,2,3/4,5,6", [1, 2], [1, 2, 3, 4, 5, 6]),
    ],
)
def test_small_tables(saved, text, ids, values):
    read = read_scenarios(saved(text))
    assert (read.ids.tolist(), read.values.ravel().tolist()) == (ids, values)


def test_empty_rows_and_columns_that_may_be_lost_data_are_noted(saved):
    assert has_note(read_scenarios(saved("1.5,,2.5/3.5,,4.5")), "hold nothing were skipped: 2")
    assert has_note(read_scenarios(saved("loss/1.5//2.5")), "the first is row 3")


def test_no_scenario_is_taken_for_a_total(saved):
    losses = np.random.default_rng(1).lognormal(7, 1, 30).round(2)
    frame = pd.DataFrame({"loss": [*losses, losses.sum()]})
    assert len(read_table(saved(frame)).rows) == 30
    assert len(read_scenarios(saved(frame)).ids) == len(read_scenarios(frame).ids) == 31
    assert len(read_values_by_id(saved(frame), np.arange(31))) == 31


def test_weights():
    keyed, series = STATIC.assign(Year=IDS + 2000), pd.Series(WEIGHTS, IDS + 2000)
    for table, weight in [
        (keyed.assign(Weight=WEIGHTS), None),
        (keyed.assign(w=WEIGHTS), "w"),
        (keyed.assign(Weight=1), WEIGHTS),
        (keyed, series[::-1]),
        (keyed, series.to_dict()),
        (keyed, pd.Series(WEIGHTS)),
        (keyed.set_axis(IDS[::-1]), pd.Series(WEIGHTS, IDS[::-1])),
    ]:
        read = read_scenarios(table, weight=weight)
        assert read.names == SERIES and read.weight.tolist() == WEIGHTS.tolist() and read.ids[0] == 2001
    assert read_scenarios(LONG.assign(Weight=WEIGHTS.repeat(STEPS))).weight.tolist() == WEIGHTS.tolist()
    assert has_note(read_scenarios(STATIC.assign(p=WEIGHTS / WEIGHTS.sum())), "'p' was taken")
    assert has_note(read_scenarios(STATIC.assign(q=WEIGHTS / WEIGHTS.sum())), "'q' was read as a risk factor")
    assert read_scenarios(STATIC.assign(Weight=WEIGHTS), weight=False).names == (*SERIES, "Weight")


def changed(row, column, cell):
    frame = LONG.astype(object)
    frame.loc[row, column] = cell
    return frame


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG.drop(index=40), "scenario 5 has no row for Timestep 4"),
        (changed(40, "Timestep", 3), "scenario 5 has Timestep 3 twice, in rows 41 and 42"),
        (changed(40, "Timestep", 99), "scenario 5 has Timestep 99, which most others lack"),
        (changed(40, "Timestep", ""), "row 42, column 'Timestep'.* is no time"),
        (changed(40, "Trial", ""), "row 42, column 'Trial'.* is no id"),
        (changed(40, "rate", ""), "row 42, column 'rate'.* is missing"),
        (changed(40, "rate", "nan"), "row 42, column 'rate'.* is missing"),
        (changed(40, "rate", "inf"), r"row 42, column 'rate': 'inf' is not a number. Correct it\.$"),
        (changed(0, "rate", "#REF!"), "row 2, column 'rate'"),
        (changed(107, "rate", "1e999"), "row 109, column 'rate'.* too large"),
        (LONG.drop(columns="Timestep"), "repeats these ids: 1, 2.*time="),
        (LONG.drop(columns="Trial"), "'Timestep' looks like a time.*id="),
        (LONG.rename(columns={"Trial": "a", "Timestep": "b"}), "'a' and 'b' look like a scenario and a step"),
        (LONG.assign(Scenario=LONG.Trial % 2), "both 'Trial' and 'Scenario'"),
        (LONG.assign(Weight=LONG.equity), "column 'Weight'.* differs from another row of scenario"),
        (LONG[:STEPS], "1 scenario. A set needs at least 2"),
        (STATIC.assign(Weight=WEIGHTS - 1), "row 2, column 'Weight'.* negative"),
        (STATIC.assign(Weight=np.r_[WEIGHTS[1:], np.nan]), "row 13, column 'Weight'.* missing"),
        (STATIC.assign(Weight=0), "every scenario the weight 0"),
        (STATIC.assign(Prob=0.5), "weight='Prob', or weight=False"),
        (STATIC.assign(Prob=1 / N, Weight=1), "both 'Weight' and 'Prob'"),
        ("id,a,a/1,1,2/2,3,4", "more than one column named 'a'"),
        ("id,weight/1,1/2,3", "no column of risk factors"),
        ("1.5,abc,2.5/1.5,2.5,3.5/1.5,2.5,3.5", "row 1, column 'column 2'"),
        (",1.5,2.7/1.5,2.5,3.5/1.5,2.5,3.5", "row 1, column 'column 1'"),
        ("1.5,2.7/1.5,2.5,3.5/1.5,2.5,3.5", "row 1, column 'column 3'"),
        ("id,a,b/S1,1,2/S2,1,2/S3,,", "row 4, column 'a'"),
        ("id,a,b/S1,x,y/S2,1,2/S3,1,2", "row 2, column 'a'"),
        ("0,1,2/5,3,9/4,8,1", "may be a header of steps or the first scenario"),
    ],
)
def test_a_faulty_file_is_refused_by_name(saved, table, message):
    with pytest.raises(ValueError, match=message):
        read_scenarios(saved(table))


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ([[1, 2], [3]], {}, r"table\[1\] has the shape \(1,\)"),
        ([[1, 2], [3, "a"]], {}, r"table\[1\]\[1\] must hold real numbers"),
        ([[1, 2], [3, None]], {}, "row 2, column 2"),
        (np.ma.masked_equal([1, 2], 2), {}, "row 2"),
        (np.ones((1, 3)), {}, "at least 2"),
        (np.ones((2, 2, 2, 2)), {}, "shape"),
        (np.ones(3, complex), {}, "real numbers"),
        (None, {}, "real numbers"),
        ({"a": [1, 2], "b": [1]}, {}, "'b' has 1 rows"),
        (PATHS, {"id": "Trial"}, "no columns"),
        (PATHS, {"weight": WEIGHTS[1:]}, "11 numbers, and the set has 12"),
        (PATHS, {"weight": -WEIGHTS}, "negative for these ids: 2, 3"),
        (PATHS, {"weight": 0 * WEIGHTS}, "the weight 0"),
        (PATHS, {"weight": 0.5}, "name of a column"),
        (LONG, {"id": "Path"}, "no column named 'Path'"),
        (LONG, {"id": "Trial", "time": "Trial"}, "different columns"),
        (LONG.drop(columns="Trial"), {"time": "Timestep"}, "Name it with id="),
        ({"a": FLAT, "b": FLAT[1:]}, {}, "'b' has 11 scenarios, and .*'a' has 12"),
        ({"a": FLAT, "b": FLAT[:, 1:]}, {}, "'b' has 17 steps"),
        ({"a": FLAT, "b": WEIGHTS}, {}, "'b' must be a file or a table"),
        ({"a": FLAT, "b": PATHS}, {}, "'b' holds 2 series"),
        ({"a": FLAT}, {"id": "Trial"}, "None of the series has a column named 'Trial'"),
        ({"a": wide(0), "b": wide(1, IDS + 1)}, {}, "'b' lacks these ids of .*: 1. It also .*: 13"),
        ({"a": wide(0), "b": wide(1, steps=range(1, 10))}, {}, "'b' has the step 1 where"),
        ({"a": wide(0), "b": wide(1)[::-1], "c": PATHS[..., 0]}, {}, "'c' has no ids"),
        (
            {"a": wide(0).assign(Weight=1), "b": wide(1).assign(Weight=IDS)},
            {},
            "scenario 2 different weights",
        ),
    ],
)
def test_faulty_arguments_are_refused_by_name(table, keys, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_scenarios(table, **keys)


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "set.npy", FLAT.astype(object))
    with pytest.raises(ValueError, match="Python objects"):
        read_scenarios(tmp_path / "set.npy")


@pytest.mark.parametrize("ids", [IDS, IDS[::-1] * 10, np.array([f"S{k}" for k in IDS])])
def test_values_by_id(saved, ids):
    values = PATHS[:, 1, 0]
    frame = pd.DataFrame({"Scenario": ids, "proxy": values})[::-1].reset_index(drop=True)
    for source in (
        values,
        values.tolist(),
        torch.tensor(values)[:, None],
        pd.Series(values),
        pd.Series(values, ids)[::-1],
        dict(zip(ids[::-1], values[::-1], strict=True)),
        frame,
        frame.set_index("Scenario"),
        frame[["proxy", "Scenario"]].rename(columns={"Scenario": "key"}),
        saved(frame, "a.csv", index=True),
        saved(frame, "b.csv", header=False),
        saved(frame.proxy[::-1], "c.csv"),
        saved(pd.DataFrame({"proxy": values}), "d.csv", index=True),
    ):
        np.testing.assert_array_equal(read_values_by_id(source, ids), values)
    np.testing.assert_array_equal(read_values_by_id(frame.assign(other=0), ids, column="proxy"), values)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({1: 1.0, 2: 1.0}, "lacks these ids of the set: 3"),
        (pd.Series(1.0, [1, 2, 3, 4]), "not in the set: 4"),
        ({"id": [1, 2, 2, 3], "v": [1, 2, 3, 4]}, "repeats these ids: 2"),
        ({1: 1.0, 2: None, 3: 1.0}, "no finite number for these ids: 2"),
        ([1, np.inf, 3], "no finite number for these ids: 2"),
        ([1, 2], "2 numbers, and the set has 3"),
        ({"id": [1, 2, 3], "a": [1, 2, 3], "b": [1, 2, 3]}, "several columns .*: a, b"),
        ({"id": [1, 2, 3]}, "no column of values"),
    ],
)
def test_faulty_values_are_refused_by_id(source, message):
    with pytest.raises(ValueError, match=message):
        read_values_by_id(source, np.array([1, 2, 3]))


@pytest.mark.parametrize("ids", [["7", "3.0"], ["007", "A"], ["2001-1", "2001-2"], ["1" * 30, "2"]])
def test_ids_of_a_returned_file_match_those_of_the_set(saved, ids):
    path = saved(pd.DataFrame({"id": ids, "loss": [1.5, 2.5]}))
    own, expected = ids_of(read_table(path), 0), read_scenarios(path).ids
    assert own.dtype == expected.dtype and own.tolist() == expected.tolist() == (
        [7, 3] if ids[0] == "7" else ids
    )


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(
    paths=arrays(
        float,
        st.tuples(st.integers(2, 8), st.integers(1, 5), st.integers(1, 3)),
        elements=st.floats(allow_nan=False, allow_infinity=False),
    ),
    seed=st.integers(0, 100),
    prefix=st.sampled_from(["", "S"]),
    marks=st.sampled_from([",.", ";,", "\t."]),
    in_batches=st.booleans(),
)
def test_round_trip(tmp_path_factory, paths, seed, prefix, marks, in_batches):
    (n, steps, k), path = paths.shape, tmp_path_factory.mktemp("round") / "set.csv"
    frame = pd.DataFrame(paths.reshape(-1, k), columns=list("abc")[:k])
    frame = frame.assign(key=[f"{prefix}{i // steps}" for i in range(n * steps)], when=list(range(steps)) * n)
    frame.sample(frac=1, random_state=seed).to_csv(path, index=False, sep=marks[0], decimal=marks[1])
    with pytest.MonkeyPatch.context() as patch:
        if in_batches:
            read_in_batches(patch)
        read = read_scenarios(path, id="key", time="when", decimal="comma" if marks[1] == "," else "point")
    order = [int(str(own).removeprefix(prefix)) for own in read.ids]
    np.testing.assert_array_equal(read.values.reshape(paths.shape), paths[order])
