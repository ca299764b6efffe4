"""An ordinary layout gives the result of a clean file, and an ambiguous one gets a message that settles it.

The numbers in data/tables are invented.
"""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rareis_torch as rt
from rareis_torch.io.tables import workbook_checks
from rareis_torch.io.tables.table import read_table
from rareis_torch.models.claims import claims
from rareis_torch.models.portfolio import portfolio
from rareis_torch.models.portfolio.prices import log_returns

from support.paths import DATA

TABLES = DATA / "tables"
CLAIMS = pd.read_csv(TABLES / "claims_clean.csv")
LONG = pd.read_csv(TABLES / "long_prices.csv")
WIDE = LONG.pivot(index="date", columns="ticker", values="price").rename_axis(columns=None)
RETURNS = np.diff(np.log(WIDE.to_numpy()), axis=0)
CLEAN_MEAN = pytest.approx(967_575, abs=1)


@pytest.fixture
def saved(tmp_path):
    def save(frame, **options):
        frame.to_csv(tmp_path / "table.csv", **{"index": False} | options)
        return tmp_path / "table.csv"

    return save


def with_totals(label, keys, above=False, grand=False):
    frame = CLAIMS.assign(Year=CLAIMS.Date.str[:4], Month=CLAIMS.Date.str[:7])

    def grouped(rows, keys):
        inner = [grouped(own, keys[1:]) for _, own in rows.groupby(keys[0])] if keys else [rows]
        if rows is frame and not grand:
            return pd.concat(inner)
        total = pd.DataFrame([label(rows) | {"Paid": round(rows.Paid.sum(), 2)}])
        return pd.concat([total, *inner] if above else [*inner, total])

    return grouped(frame, keys)[["Claim", "Date", "Paid"]]


@pytest.mark.parametrize(
    ("file", "options"),
    [("nodate_total", {"years": 4}), ("subtotals", {}), ("subtotals_year", {})],
)
def test_a_total_is_no_claim(file, options):
    fitted = claims(TABLES / f"claims_{file}.csv", **options)
    assert (
        fitted.mean == CLEAN_MEAN and "totals of other rows" in " ".join(fitted.notes) and not fitted.warnings
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "label",
    [
        lambda rows: {"Claim": "Razem"},
        lambda rows: {"Claim": "合計", "Date": rows.Date.max()},
        lambda rows: {},
    ],
)
@pytest.mark.parametrize(
    "layout",
    [
        {"keys": [], "grand": True},
        {"keys": ["Year"]},
        {"keys": ["Year"], "grand": True},
        {"keys": ["Month"]},
        {"keys": ["Year", "Month"], "grand": True},
        {"keys": ["Year"], "above": True},
        {"keys": ["Year"], "above": True, "grand": True},
    ],
    ids=str,
)
def test_totals_are_known_by_their_sum_in_any_language(saved, label, layout):
    table = read_table(saved(with_totals(label, **layout)))
    assert table.numbers(table.find("Paid")).tolist() == CLAIMS.Paid.tolist()


def test_totals_that_no_longer_add_up_are_known_by_their_label_or_warned_of(saved):
    stale = pd.read_csv(TABLES / "claims_subtotals_year.csv").drop(index=3)
    assert claims(saved(stale)).fit["n_claims"] == 239
    assert "row 60 is about the sum" in " ".join(claims(saved(stale.replace("Total", "Yhteensä"))).warnings)
    kinds = CLAIMS.assign(Kind=np.where(CLAIMS.index % 9 == 5, "Total", "Partial"))
    assert claims(saved(kinds)).mean == CLEAN_MEAN


def test_unlabelled_subtotals_and_a_total_of_rounded_amounts_are_found(saved):
    assert len(read_table(saved(with_totals(lambda rows: {}, ["Year"], grand=True)[["Paid"]])).rows) == 240
    rounded = pd.DataFrame({"Paid": [*CLAIMS.Paid.round(), round(CLAIMS.Paid.sum())]})
    assert len(read_table(saved(rounded)).rows) == 240


@pytest.mark.slow
@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.integers(0, 10**6), st.integers(3, 400), st.integers(0, 4), st.booleans())
def test_data_are_not_taken_for_totals(seed, n, digits, has_gaps):
    rng = np.random.default_rng(seed)
    columns = {"id": np.arange(n) + 1.0, "count": rng.poisson(0.5, n) * 1.0, "normal": rng.normal(size=n)}
    columns |= {"heavy": rng.pareto(1, n) * 10, "year": 2000.0 + np.arange(n) // 9, "one": np.ones(n)}
    columns["gaps"] = np.where(has_gaps & (rng.random(n) < 0.2), np.nan, rng.lognormal(3, 1, n))
    columns = {name: own.round(digits) for name, own in columns.items()}
    claims = {
        "round": 1000 * np.ceil(rng.lognormal(1, 1, n)),
        "remark": np.where(rng.random(n) < 0.3, "open", ""),
    }
    for chosen in (columns, claims, *({name: own} for name, own in columns.items())):
        assert len(read_table(chosen).rows) == n


def test_two_currencies_are_refused_by_name(saved):
    with pytest.raises(ValueError, match=r"row 5.*DKK and EUR"):
        claims(TABLES / "claims_mixed_currency.csv")
    two = np.where(CLAIMS.index % 9, "EUR", "DKK")
    with pytest.raises(ValueError, match=r"Währung names several currencies \(DKK, EUR\)"):
        claims(saved(CLAIMS.assign(Währung=two)))
    converted = claims(saved(CLAIMS.assign(Ccy=two, Original=CLAIMS.Paid * 2)), "Paid")
    assert "several currencies" in converted.warnings[0]
    same = np.where(CLAIMS.index % 9, "EUR ", "€") + CLAIMS.Paid.astype(str)
    assert claims(saved(CLAIMS.assign(Paid=same))).mean == CLEAN_MEAN


@pytest.mark.parametrize(("value", "shown"), [("#DIV/0!", "#DIV/0!"), ("=2*C3", "never calculated")])
def test_an_error_in_a_workbook_is_named(tmp_path, value, shown):
    with pytest.raises(ValueError, match=r"row \d+, column 'Paid': '#REF!' is not a number"):
        claims(TABLES / "claims_ref_error.xlsx")
    CLAIMS.to_excel(path := tmp_path / "c.xlsx", index=False, startrow=2, startcol=1, sheet_name="R&D")
    book = openpyxl.load_workbook(path)
    book.active["D9"] = value
    book.save(path)
    with pytest.raises(ValueError, match=f"row 9, column 'Paid': .*{shown}"):
        claims(path)


def test_recoveries_are_netted_by_claim(saved):
    assert "less than 0 were left out" in claims(TABLES / "claims_recoveries.csv").notes[-1]
    later = CLAIMS[::7].assign(Date="2022-12-26", Paid=-500.0)
    payments = pd.concat([later, CLAIMS.assign(Paid=CLAIMS.Paid + 500 * (CLAIMS.index % 7 == 0))])
    for name in ("Claim", "Akte"):
        fitted = claims(saved(payments.rename(columns={"Claim": name})))
        assert fitted.mean == CLEAN_MEAN and not fitted.warnings
    halves = saved(pd.concat([CLAIMS.assign(Paid=CLAIMS.Paid / 2)] * 2))
    assert "claim_column=Claim" in claims(halves).warnings[0]
    assert claims(halves, claim_column="Claim").mean == CLEAN_MEAN
    assert not claims(halves, claim_column="none").warnings


def yearly_totals(losses, rates, n, net=lambda loss: loss):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rates.sum(), n)
    return np.bincount(
        np.arange(n).repeat(counts), net(rng.choice(losses, counts.sum(), p=rates / rates.sum())), n
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "per_claim"),
    [
        pytest.param(1, None, marks=pytest.mark.long),
        pytest.param(0.1, None, marks=pytest.mark.long),
        (8, "unlimited xs 2e6"),
    ],
)
def test_an_event_loss_table_is_a_compound_poisson_year(saved, scale, per_claim):
    events = pd.read_csv(TABLES / "elt.csv").eval(f"Rate = Rate * {scale}")
    fitted, cap = claims(saved(events), per_claim=per_claim), 2e6 if per_claim else np.inf
    assert fitted.mean == pytest.approx(events.Rate @ events.Loss.clip(upper=cap), rel=1e-9)
    totals = np.sort(
        yearly_totals(events.Loss.to_numpy(), events.Rate.to_numpy(), 10**6, lambda x: x.clip(max=cap))
    )
    result = rt.estimate(rt.Risk(fitted.model, rt.ExpectedShortfall(level=0.99)), budget=1000, seed=0)
    assert result.value == pytest.approx(totals[-10_000:].mean(), rel=0.02) and not result.warnings


@pytest.mark.slow
def test_the_command_takes_an_event_loss_table_and_asks_where_rates_are_unclear(rareis, saved):
    command = ["problem=claims", "budget=200", "problem.column=Loss", "problem.years=1"]
    found = rareis(*command, f"problem.claims={TABLES / 'elt.csv'}")
    assert found.estimates["value_at_risk"]["mean"] == pytest.approx(3_290_148, abs=1) and not found.err
    polish = saved(pd.read_csv(TABLES / "elt.csv").rename(columns={"Rate": "Częstość"}))
    assert "problem.rate_column=Częstość" in rareis(*command, f"problem.claims={polish}").err
    assert claims(polish, rate_column="Częstość").mean == pytest.approx(3_290_148, abs=1)


def test_a_year_loss_table_counts_its_empty_years(saved):
    table = pd.read_csv(TABLES / "ylt.csv")
    expected = claims(table[["Loss"]], years=1000).mean
    assert expected == pytest.approx(table.Loss.sum() / 1000, rel=0.1)
    for other in (TABLES / "ylt.csv", table.rename(columns={"Year": "Trial"}), table.eval("Year = Year - 1")):
        assert claims(other).mean == expected and not claims(other).warnings
    assert claims(table, years=2000).mean == pytest.approx(expected / 2)
    with pytest.raises(ValueError, match="fewer than the 992 years"):
        claims(table, years=500)


def test_a_row_for_each_year_is_that_years_whole_loss():
    losses = stats.lognorm.ppf(np.random.default_rng(0).permutation(np.arange(0.5, 3000)) / 3000, 0.5)
    table = pd.DataFrame({"Year": np.arange(4000) + 1, "Loss": np.r_[np.zeros(1000), losses]})
    fitted = claims(table)
    result = rt.estimate(rt.Risk(fitted.model, rt.ValueAtRisk(level=0.99)), budget=300, seed=0)
    truth = stats.lognorm.isf(0.01 / 0.75, 0.5)
    assert result.value == pytest.approx(truth, rel=0.02) and fitted.mean == pytest.approx(
        table.Loss.mean(), rel=0.01
    )
    low, high = fitted.fit_error(result, resamples=40).ci
    assert 0.8 * truth < low < truth < high < 1.2 * truth and "one row for each year" in str(fitted)


def test_index_columns_are_no_inputs():
    fitted = rt.Inputs.fit(TABLES / "esg.csv", marginals="norm", copula="independent")
    assert fitted.names == ("Equity", "ShortRate") and "Not inputs: Trial, Timestep." in fitted.notes
    assert "steps of paths" in fitted.warnings[0]
    rng = np.random.default_rng(0)
    table = {"Ścieżka": np.arange(120) // 4, "Czas": np.arange(120) % 4 / 4, "x": rng.normal(size=120)}
    table |= {"sorted counts": np.sort(rng.poisson(3, 120)), "flag": rng.permutation(np.arange(120) % 2)}
    assert rt.Inputs.fit(table, marginals="norm", copula="independent").names == (
        "x",
        "sorted counts",
        "flag",
    )


def test_masks_and_indexes_of_data_to_fit_are_honoured():
    x = pd.Series(np.random.default_rng(0).normal(size=200))
    fitted = rt.Inputs.fit({"a": x, "b": (x + 0.1 * x[::-1].to_numpy()).sort_values()}, marginals="norm")
    assert fitted.copula.corr[0, 1] > 0.98
    masked = rt.Inputs.fit({"a": np.ma.masked_equal(np.r_[x, -999, -999], -999)}, marginals="norm")
    assert masked.marginals["a"].parameters["loc"] == pytest.approx(x.mean(), abs=1e-4)


QUOTES = pd.concat({"Volume": WIDE * 0 + 1000, "Close": WIDE * 1.1 ** (WIDE > 90), "Adj Close": WIDE}, axis=1)
DATED = WIDE.set_axis(pd.to_datetime(WIDE.index))
PRICE_LAYOUTS = {
    "long": lambda save: TABLES / "long_prices.csv",
    "long, by asset": lambda save: save(
        LONG.sort_values(["ticker", "date"], ascending=[True, False]), sep=";", decimal=","
    ),
    "long, with fields": lambda save: save(
        LONG.rename(columns={"price": "Close"}).assign(Volume=LONG.index * 7, Ccy="EUR")
    ),
    "long, serial days": lambda save: save(
        LONG.assign(date=(pd.to_datetime(LONG.date) - pd.Timestamp("1899-12-30")).dt.days)
    ),
    "long, mixed case": lambda save: save(LONG.assign(ticker=np.where(LONG.index == 8, "aaa", LONG.ticker))),
    "field and ticker": lambda save: TABLES / "yfinance_two.csv",
    "adjusted field": lambda save: save(QUOTES, index=True),
    "ticker and field": lambda save: save(QUOTES.swaplevel(axis=1).sort_index(axis=1), index=True),
    "a row for each asset": lambda save: save(WIDE.T, index=True),
    "frame, newest first": lambda save: DATED[::-1],
    "frame of fields": lambda save: QUOTES[::-1],
    "long frame": lambda save: DATED.stack().rename("price"),
}


@pytest.mark.parametrize("layout", PRICE_LAYOUTS)
def test_prices_in_any_layout_give_the_same_returns(saved, layout):
    table = read_table(PRICE_LAYOUTS[layout](saved))
    returns = log_returns(table)
    assert (returns.names, returns.warnings, returns.period) == (("AAA", "BBB"), (), "day")
    np.testing.assert_allclose(returns.values, RETURNS, atol=1e-14)
    np.testing.assert_allclose(log_returns(table, ["BBB"]).values, RETURNS[:, 1:], atol=1e-14)


def test_merged_header_cells_and_unknown_fields(tmp_path, saved):
    QUOTES.to_excel(tmp_path / "q.xlsx")
    np.testing.assert_allclose(log_returns(read_table(tmp_path / "q.xlsx")).values, RETURNS, atol=1e-14)
    for frame in (
        QUOTES.rename(columns={"Adj Close": "Kurz", "Close": "Jiný"}),
        LONG.rename(columns={"price": "Kurz"}).assign(Objem=LONG.index * 7),
    ):
        table = read_table(saved(frame, index=frame.columns.nlevels > 1))
        with pytest.raises(ValueError, match="price_column="):
            log_returns(table)
        np.testing.assert_allclose(log_returns(table, price_column="Kurz").values, RETURNS, atol=1e-14)


@pytest.mark.parametrize(
    ("values", "kind", "is_asked"),
    [
        (np.expm1(RETURNS), "returns", False),
        (np.char.add((100 * np.expm1(RETURNS)).astype(str), "%"), "returns", False),
        (100 * np.expm1(RETURNS), "percent_returns", True),
        (np.exp(RETURNS), "gross_returns", True),
        (RETURNS, "log_returns", False),
    ],
)
def test_returns_give_the_result_of_their_prices(saved, values, kind, is_asked):
    names = ["log A", "log B"] if kind == "log_returns" else ["A", "B"]
    table = read_table(saved(pd.DataFrame(values, WIDE.index[1:], names)[::-1], index=True))
    if is_asked:
        with pytest.raises(ValueError, match=f"values={kind}"):
            log_returns(table)
    np.testing.assert_allclose(
        log_returns(table, kind=kind if is_asked else None).values, RETURNS, atol=1e-14
    )


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("ohlcv", "quotes of one asset"),
        ("stooq_pl", "quotes of one asset"),
        ("yields", "a rate or a yield"),
        ("gross_returns", "gross returns"),
    ],
)
def test_what_are_not_the_prices_of_assets_is_refused(file, message):
    with pytest.raises(ValueError, match=message):
        portfolio(TABLES / f"{file}.csv")


@pytest.mark.parametrize("columns", [[0, 1, 2, 3, 4], [0, 2, 3, 4], [0, 4, 5]])
def test_some_quotes_are_known_by_their_numbers(columns):
    with pytest.raises(ValueError, match="quotes of one asset"):
        log_returns(read_table(pd.read_csv(TABLES / "stooq_pl.csv").iloc[:, columns]))


@pytest.mark.slow
@pytest.mark.parametrize("n", [45, 500])
def test_assets_that_start_level_are_not_taken_for_quotes_or_returns(n):
    rng = np.random.default_rng(n)
    for start in [1, 100] * 30:
        moves = 0.01 * rng.normal(size=(n, 1)) + 0.003 * rng.normal(size=(n, 6))
        assert len(log_returns(read_table(start * np.exp(moves.cumsum(0)))).names) == 6


def test_a_yield_without_its_sign_and_a_total_column_are_warned_of():
    assert (
        "rate or a yield" in log_returns(read_table(WIDE.assign(**{"Yield 10y": WIDE.AAA / 30}))).warnings[0]
    )
    assert "sum of the other" in log_returns(read_table(WIDE.assign(Razem=WIDE.sum(axis=1)))).warnings[0]


@pytest.mark.parametrize(
    ("frequency", "form", "period"),
    [
        *[("MS", form, "month") for form in ("%Y-%m-%d", "%Y-%m", "%b %Y", "%m/%Y", "%Y%m", "%b-%y")],
        ("W", "%Y-%m-%d", "week"),
        ("QS", "%Y-%m", "quarter"),
        ("YS", "%Y", "year"),
    ],
)
def test_the_period_and_the_order_come_from_the_dates(saved, frequency, form, period):
    days = pd.date_range("1990-01-01", periods=50, freq=frequency).strftime(form)
    frame = WIDE[:50].assign(**{"Year" if period == "year" else "Date": days})[::-1]
    returns = log_returns(read_table(saved(frame)))
    assert returns.period == period
    np.testing.assert_allclose(returns.values, RETURNS[:49], atol=1e-14)


def test_the_heading_names_the_period_and_weights_follow_their_labels():
    fitted = portfolio(TABLES / "monthly_prices.csv", weights=pd.Series({"Bonds": 0.3, "Equity": 0.7}))
    assert "over one month" in str(fitted).splitlines()[0] and fitted.weights == {"Equity": 0.7, "Bonds": 0.3}
    assert portfolio(TABLES / "returns.csv").description()["n_returns"] == 260


@pytest.mark.parametrize("n_rows", [4000, 1000])
def test_a_far_cell_is_refused_also_where_the_sheet_states_no_size(tmp_path, n_rows, monkeypatch):
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in [[1.0]] * n_rows + [[None] * 16_383 + [1.0]]:
        sheet.append(row)
    book.save(path := tmp_path / "far.xlsx")
    with pytest.raises(ValueError, match=f"reaches to XFD{n_rows + 1}"):
        read_table(path)
    # The trial in another process alone guards the formats whose cells are not looked at.
    monkeypatch.setattr(workbook_checks, "_check_extent", lambda *_: None)
    with pytest.raises(ValueError, match="far more memory"):
        read_table(path)


def test_an_empty_cell_in_a_format_that_hides_errors_is_warned_of(tmp_path):
    def cell(value):
        kind = f'"float" office:value="{value}"' if isinstance(value, float) else '"string"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    rows = [list(CLAIMS), *CLAIMS.to_numpy().tolist()]
    rows[5][2] = ""
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "c.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml", f'<office:body><table:table table:name="S">{body}</table:table></office:body>'
        )
    assert re.match("Paid has no value in row 6.*#REF!", claims(tmp_path / "c.ods").warnings[0])


ALIASES = "".join(f"  - &a{k} [{', '.join([f'*a{k - 1}' if k else 'x'] * 9)}]\n" for k in range(10))


@pytest.mark.parametrize(
    ("copula", "message"),
    [
        (f"\n name:\n{ALIASES}", "aliases repeat"),
        ("{name: &a [*a]}", "aliases repeat"),
        ("[" * 100_000, "nested more than|nesting depth"),
        (f"\n name:\n{''.join(ALIASES.splitlines(True)[:6])}", "^.{0,500}$"),
    ],
    ids=["aliases", "cycle", "nesting", "long name"],
)
def test_a_yaml_file_cannot_grow_without_end(tmp_path, copula, message):
    (tmp_path / "i.yaml").write_text(f"inputs: {{a: {{distribution: norm}}}}\ncopula: {copula}")
    with pytest.raises(ValueError, match=message):
        rt.Inputs.from_yaml(tmp_path / "i.yaml")


@pytest.mark.parametrize("order", ["foot", "head", "sorted"])
@pytest.mark.parametrize("has_grand_total", [False, True])
def test_a_block_of_totals_by_group_is_no_claims(saved, order, has_grand_total):
    block = CLAIMS.groupby(CLAIMS.index % 5).agg({"Date": "max", "Paid": "sum"}).assign(Claim="Yhteensä")
    block = pd.concat([block, block[:1].assign(Paid=CLAIMS.Paid.sum())[: int(has_grand_total)]])
    rows = pd.concat([block, CLAIMS] if order == "head" else [CLAIMS, block])[list(CLAIMS)].round(2)
    assert claims(saved(rows.sort_values("Paid") if order == "sorted" else rows)).mean == CLEAN_MEAN


def test_further_ordinary_lists_of_claims(saved):
    footer = pd.DataFrame(
        {"Claim": ["Razem", "Największa", "Średnia"], "Paid": CLAIMS.Paid.agg(["sum", "max", "mean"])}
    )
    assert claims(saved(pd.concat([CLAIMS, footer]).round(2))).mean == CLEAN_MEAN
    year = CLAIMS.Date.str[:4]
    assert (
        claims(saved(pd.DataFrame({"AccidentYear": year.mask(year.duplicated()), "Paid": CLAIMS.Paid}))).mean
        == CLEAN_MEAN
    )
    ledger = pd.concat([CLAIMS, CLAIMS[:1].assign(Paid=5), CLAIMS[:1].assign(Paid="5.00-")])
    assert claims(saved(ledger)).mean == CLEAN_MEAN
    with pytest.raises(ValueError, match="several currencies"):
        claims(saved(CLAIMS.assign(Currency=np.where(CLAIMS.index % 9, "Euro", "US Dollar"))))


def test_further_layouts_of_catastrophe_models():
    events = pd.read_csv(TABLES / "elt.csv").drop_duplicates("EventId")
    by_region = pd.concat([events.assign(Region=name, Loss=events.Loss / 2) for name in "NS"])
    assert claims(by_region).fit == claims(events).fit
    with pytest.raises(ValueError, match="return periods"):
        claims(events.assign(ReturnPeriod=1 / events.Rate).drop(columns="Rate"), "Loss", years=1)
    years = pd.read_csv(TABLES / "ylt.csv")
    assert "several values of Sample" in claims(years.assign(Sample=years.index % 5), "Loss").warnings[0]


def test_a_return_across_a_gap_in_the_dates_is_left_out():
    returns = log_returns(read_table(DATED.drop(DATED.index[100:130])))
    np.testing.assert_allclose(returns.values, np.delete(RETURNS, range(99, 130), 0))
    mixed = log_returns(read_table(pd.concat([DATED[:150:21], DATED[150:]])))
    assert len(mixed.values) == 110 and "left out: 7" in mixed.warnings[0]
