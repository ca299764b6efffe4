"""A price file gives the same returns however it was saved, or an error that says where and what to set."""

import datetime

import numpy as np
import pytest

from rareis_torch.inputs import delimited
from rareis_torch.inputs.delimited import TableError
from rareis_torch.inputs.prices import log_returns
from rareis_torch.inputs.tables import read_table

NAMES = ("DAX", "Société")
PRICES = (np.array([1005.0, 40]) * np.exp(np.random.default_rng(0).normal(0, 0.01, (40, 2)).cumsum(0))).round(
    2
)
RETURNS = np.diff(np.log(PRICES), axis=0)
DAYS = np.busday_offset("2020-01-02", np.arange(40)).tolist()


def lines(separator=",", date="{:%Y-%m-%d}".format, number="{:.2f}".format, first="Date"):
    rows = [[date(day), *map(number, prices)] for day, prices in zip(DAYS, PRICES, strict=True)]
    return [separator.join(row) for row in [[first, *NAMES], *rows]]


def edited(row, column, cell):
    """The clean file with one cell replaced. Rows count from 1, as in messages."""
    rows = [line.split(",") for line in lines()]
    rows[row - 1][column] = cell
    return [",".join(row) for row in rows]


def german(price):
    return f"{price:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def table(tmp_path):
    def read(rows, saved_as="utf-8", newline="\n", **settings):
        path = tmp_path / "prices.csv"
        path.write_bytes((newline.join(rows) + newline).encode(saved_as))
        return read_table(path, **settings)

    return read


SAME_TABLE = {
    "clean": lines(),
    "tabs": lines("\t"),
    "spaces": lines("   "),
    "declared separator": ["sep=;", *lines(";")],
    "german": lines(";", "{:%d.%m.%Y}".format, german),
    "french": lines(";", "{:%d/%m/%y}".format, lambda p: german(p).replace(".", "\u202f") + " €"),
    "swiss": lines(";", number=lambda p: f"CHF {p:,.2f}".replace(",", "'")),
    "american": lines(date=lambda d: f"{d.month}/{d.day}/{d.year}", number='"${:,.2f}"'.format),
    "month names": lines(date='"{:%A, %B %d, %Y}"'.format),
    "short month names": lines(date="{:%d-%b-%y}".format),
    "time stamps": lines(date="{:%Y-%m-%d}T17:30:00+01:00".format),
    "compact dates": lines(date="{:%Y%m%d}".format, first=""),
    "serial days": lines(date=lambda d: str((d - datetime.date(1899, 12, 30)).days)),
    "counter": lines(date=lambda d: str(DAYS.index(d)), first=""),
    "row names of R": [",".join(NAMES), *lines(date=lambda d: f'"{DAYS.index(d) + 1}"')[1:]],
    "no dates": [line.partition(",")[2] for line in lines()],
    "newest first": [lines()[0], *lines()[:0:-1]],
    "title and footer": ["Closing prices, daily", "Exported,2020-03-01", "", *lines(), "", "Source: a bank"],
    "empty rows and columns": [text for line in lines() for text in (f",{line},,", ",,,,,")],
    "stray spaces": [f" {line} " for line in lines(" , ")],
    "text column": [line + (",EUR" if i else ",Currency") for i, line in enumerate(lines())],
    "joined files that overlap": [*lines()[:20], lines()[0], *lines()[18:]],
    "holiday": [*lines()[:3], "2020-01-04,,#N/A", *lines()[3:]],
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_clean_returns(table, form):
    returns = log_returns(table(SAME_TABLE[form]))
    assert (returns.names, returns.warnings) == (NAMES, ())
    np.testing.assert_array_equal(returns.values, RETURNS)


@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(table, saved_as, newline):
    read = table(lines(), saved_as, newline)
    assert read.names == ("Date", *NAMES)
    np.testing.assert_array_equal(log_returns(read).values, RETURNS)


def test_a_guessed_code_page_is_noted_and_can_be_set(table):
    rows = edited(1, 1, "Газпром")[0].replace("é", "e"), *lines()[1:]
    assert "set encoding" in table(rows, "cp1251").notes[0]
    assert table(rows, "cp1251", encoding="cp1251").names[1] == "Газпром"


def test_one_column_with_decimal_commas(table):
    returns = log_returns(table(["DAX", *map(german, PRICES[:, 0])]))
    np.testing.assert_array_equal(returns.values, RETURNS[:, :1])


def test_numbers_as_names_and_no_names(table):
    assert log_returns(table(["Date,7203,6758", *lines()[1:]])).names == ("7203", "6758")
    returns = log_returns(table(lines()[1:]))
    assert returns.names == ("column 2", "column 3")
    np.testing.assert_array_equal(returns.values, RETURNS)


def test_a_missing_price_takes_two_returns_and_is_counted(table):
    returns = log_returns(table(edited(12, 1, "NA")))
    np.testing.assert_array_equal(returns.values, np.delete(RETURNS, [9, 10], 0))
    assert "Missing prices (DAX 1) leave out 2 of 39 daily returns." in returns.notes


def test_assets_are_chosen_by_name_in_any_case(table):
    returns = log_returns(table(edited(12, 1, "oops")), [" SOCIÉTÉ"])
    np.testing.assert_array_equal(returns.values, RETURNS[:, 1:])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (edited(7, 1, "0"), r"row 7, column 'DAX': '0' is not a price above 0"),
        (edited(2, 2, "closed"), r"row 2, column 'Société': 'closed' is not a number"),
        (edited(9, 1, "1e999"), r"row 9, column 'DAX'.* too large"),
        (edited(9, 1, '"1005,5"'), r"row 9, column 'DAX'.*decimal=comma"),
        (edited(9, 1, "1,005.50"), r"row 9: it has 4 cells"),
        (["Title", "", *edited(5, 0, "2020-02-30")], r"row 7, column 'Date': '2020-02-30' is not a date"),
        (edited(5, 0, ""), r"row 5, column 'Date'.*has prices"),
        (edited(5, 0, "2020-01-02"), r"row 5, column 'Date'.*also the day of row 2"),
        (edited(1, 2, "DAX"), r"'DAX' occurs 2 times"),
        (["Date,Close,Volume", *lines()[1:]], r"quotes of one asset.*weights="),
        (["DAX", "0.01", "-0.02", "0.01", "-0.01"], r"looks like returns"),
        (lines()[:1], r"no column of numbers"),
        ([], r"is empty"),
        (["PK\x03\x04"], r"Save the table as CSV"),
    ],
)
def test_a_wrong_file_is_refused_with_its_place(table, rows, message):
    with pytest.raises(TableError, match=message):
        log_returns(table(rows))


def test_an_ambiguous_number_asks_for_the_decimal_mark(table):
    rows = ["A;B", "1,234;5", "2,345;7"]
    with pytest.raises(TableError, match=r"row 2, column 'A'.*decimal=point or decimal=comma"):
        table(rows).numbers(0)
    assert table(rows, decimal="point").numbers(0).tolist() == [1234, 2345]
    assert table(rows, decimal="comma").numbers(0).tolist() == [1.234, 2.345]
    assert table([*rows, "3,456;7,5"]).numbers(0).tolist() == [1.234, 2.345, 3.456]


def test_an_ambiguous_date_asks_for_the_order(table):
    rows = ["Date,A", "01/01/2020,5", "01/02/2020,6", "01/03/2020,4"]
    with pytest.raises(TableError, match=r"row 3, column 'Date'.*date_order=dmy or date_order=mdy"):
        table(rows).dates(0)
    assert str(table(rows, date_order="mdy").dates(0)[1]) == "2020-01-02"
    assert "days apart" in log_returns(table(rows, date_order="dmy")).warnings[0]


def test_a_falling_counter_keeps_the_order_and_warns(table):
    returns = log_returns(table(lines(date=lambda d: str(40 - DAYS.index(d)), first="rownames")))
    np.testing.assert_array_equal(returns.values, RETURNS)
    assert "counter falls" in returns.warnings[0]


def test_a_huge_file_is_refused(table, monkeypatch):
    monkeypatch.setattr(delimited, "LARGEST_FILE_BYTES", 100)
    with pytest.raises(TableError, match="the limit is"):
        table(lines())


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", "2.5"])
@pytest.mark.parametrize("n_rows", [1, 2, 3])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_few_returned_losses(table, cell, n_rows, separator):
    read = table([f"id{separator}Loss", *(f"{i}{separator}{cell}" for i in range(n_rows))])
    assert read.text(read.find("id")) == [str(i) for i in range(n_rows)]
    np.testing.assert_array_equal(
        read.numbers(read.find("loss")), [2.5 if cell == "2.5" else np.nan] * n_rows
    )
