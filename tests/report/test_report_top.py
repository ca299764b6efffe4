"""The top of the page: its heading, what the loss is, and every caveat."""

import datetime
import html
import re

import numpy as np
import pandas as pd
import pytest

import rareis_torch as rt
from rareis_torch.models.alm import alm
from rareis_torch.models.claims import claims
from rareis_torch.models.portfolio import portfolio
from rareis_torch.report import page
from rareis_torch.report.heading import Heading
from rareis_torch.result.background import doubts_about

ES = rt.ExpectedShortfall(level=0.95)
NO_WARNING = "gave no warning"


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    monkeypatch.setattr(page, "inline_svg", lambda draw, label: "")


@pytest.fixture
def read(tmp_path):
    def top_and_rest(result, **keys):
        source = result.report(tmp_path / "report.html", **keys).read_text(encoding="utf-8")
        halves = source.partition("<main>")[2].split("<section>", 1)
        return [" ".join(html.unescape(re.sub(r"<[^>]*>", " ", half)).split()) for half in halves]

    return top_and_rest


def crude(model=None, measure=ES, budget=2000, output="loss"):
    model = model or rt.BlackBox(lambda x: x, rt.Inputs.normal(2), parts=["a", "b"])
    return rt.estimate(rt.Risk(model, measure, output=output), rt.Crude(), budget=budget, seed=0)


def test_the_users_words_stay_text(read):
    title, loss = "<b>Q4</b> & {{ more }}", "<script>net</script> of tax"
    top, rest = read(
        crude(), title=title, loss=loss, currency="<€>", valuation_date=datetime.date(2024, 12, 31)
    )
    assert all(text in top for text in (title, loss, "Valuation date 2024-12-31", NO_WARNING))
    assert (
        re.search(r"95% \d\.\d+ <€>", top)
        and "Standalone (<€>)" in rest
        and "Diversification benefit" in rest
    )


def test_a_probability_bears_no_currency(read):
    top, rest = read(crude(measure=rt.Exceedance(2)), currency="EUR")
    assert "loss above 2 EUR" in top and not re.search(r"0\.\d+ EUR", top) and "Standalone" not in rest


def test_a_fraction_bears_no_currency(read):
    prices = np.exp(np.random.default_rng(0).normal(0, 0.01, (100, 2)).cumsum(0))
    top, rest = read(crude(portfolio(pd.DataFrame(prices, columns=["A", "B"])).model), currency="EUR")
    assert (top + rest).count("EUR") == 1 and "as a fraction of its value" in top
    assert "99 returns say little about the tail" in top


@pytest.mark.parametrize(
    "given",
    [
        {"title": " "},
        {"title": 5},
        {"currency": "100"},
        {"valuation_date": "2023-02-30"},
        {"loss": "a\0"},
        {"valuation_date": pd.NaT},
    ],
)
def test_a_bad_heading_is_refused(given):
    with pytest.raises((TypeError, ValueError), match=next(iter(given))):
        Heading.of(**given)


def test_the_loss_is_always_named(read):
    assert "The loss The insurer's fall in equity" in read(crude(alm().with_settings(retries=1)))[0]
    assert "The loss The model's output." in read(crude(rt.BlackBox(lambda x: x[:, 0], alm().inputs)))[0]
    assert "Minus the sum of the model's parts (a, b), which is a profit" in read(crude(output="profit"))[0]
    largest = rt.BlackBox(lambda x: x, rt.Inputs.normal(2), outputs=["u", "v"], combine="max")
    assert "The largest of the model's outputs (u, v)" in read(crude(largest))[0]


@pytest.mark.parametrize("shape", [1.5, 8])
def test_overdispersion_stands_at_the_top_also_after_saving(read, tmp_path, shape):
    rng, counts = np.random.default_rng(0), [60, 110, 75, 130, 55, 100, 120, 70]
    dates = [f"{2010 + year}-{1 + k % 12:02}-15" for year, n in enumerate(counts) for k in range(n)]
    fitted = claims(pd.DataFrame({"date": dates, "amount": 1 + rng.pareto(shape, len(dates))}))
    result = crude(fitted.model)
    result.save(tmp_path / "run.json")
    for own in (result, rt.load(tmp_path / "run.json")):
        top = read(own)[0]
        assert top.count("times the variance of a Poisson count") == 1 and NO_WARNING not in top
        assert "The sum of the claims" in top and "Poisson count" in own._repr_html_()


def test_a_sections_warning_stands_at_the_top(read):
    result = crude(measure=rt.ValueAtRisk(level=0.99), budget=1500)
    top = read(result)[0]
    assert not result.warnings and "effective calls describe this tail" in top and NO_WARNING not in top


def test_a_readers_guess_is_a_doubt_and_its_information_is_not(read, tmp_path):
    rows = "".join(f"{k + 1},{np.sin(k):.5f},{1 + k % 3}\n" for k in range(1000))
    (tmp_path / "set.csv").write_text(f"Our scenarios\n\nscenario,equity,weight\n{rows}")
    plain = rt.Scenarios(tmp_path / "set.csv", weight="weight")
    assert plain.notes and not doubts_about(plain)
    top, rest = read(crude(rt.BlackBox(lambda x: x[:, 0], rt.Scenarios(tmp_path / "set.csv"))))
    assert (
        "was taken as the scenario's weight" in top and "Rows outside" not in top and "Rows outside" in rest
    )


def test_unreached_parts_raise_no_alarm_but_the_warnings_of_their_runs_do(read):
    model = rt.BlackBox(lambda x: x * [1, 0], rt.Inputs.normal(2), parts=["a", "flat"])
    pipeline = rt.Pipeline(rt.Risk(model, ES), rt.Crude(), seed=0)
    result = pipeline.estimate(budget=2000)
    top, rest = read(result)
    assert NO_WARNING in top and "Pipeline.standalone(budget=N)" in rest and "Sum of the parts" not in rest
    found = pipeline.standalone(budget=1000)
    top, rest = read(result, standalone=found)
    assert "Standalone capital: flat: Every call" in top and "2,000 more for the parts" in top
    with pytest.raises(ValueError, match="another estimate"):
        read(pipeline.estimate(budget=500), standalone=found)
