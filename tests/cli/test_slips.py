"""An ordinary slip either works, or gets one line with the corrected command."""

import shutil

import pytest

from rareis_torch.cli.known_keys import GROUPS, keys_of, options
from rareis_torch.cli.slips import doubts, mended

from support.helpers import QUICK
from support.paths import ROOT


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("--prices x", "problem=portfolio problem.prices=x"),
        ("horizon=5 --prices=x", "problem.horizon=5 problem=portfolio problem.prices=x"),
        ("problem.prices=x", "problem=portfolio problem.prices=x"),
        ("--batch-size 5 Budget = 500", "batch_size=5 budget=500"),
        ("measure=VaR level=99.5%", "measure=value_at_risk measure.level=0.995"),
        ("-m measure=VaR,CVaR", "measure=value_at_risk,expected_shortfall -m"),
        ("measure.level=0,995 rtol=0,5%", "measure.level=0.995 rtol=0.005"),
        ("seed=0,1 -m measure.level=99%,99.5%", "seed=0,1 measure.level=0.99,0.995 -m"),
        ("budget=10,000 standalone_budget=2k", "budget=10000 standalone_budget=2000"),
        ("measure=exceedance threshold=-5%", "measure=exceedance measure.threshold=-0.05"),
        ("-m budget=100,200", "budget=100,200 -m"),
        ("effort=2 radius=0.1", "estimator.effort=2 worst_case.radius=0.1"),
        ("problem=robust_bridge radius=0.1", "problem=robust_bridge problem.radius=0.1"),
        (
            "prices=x weights=A:60% weights=B:40%",
            "problem=portfolio problem.prices=x problem.weights={A:60%,B:40%}",
        ),
        ("problem=portfolio weights=[60%,40%]", "problem=portfolio problem.weights=[0.6,0.4]"),
        ("--cfg job +mine=1 ~seed hydra.run.dir=x", "+mine=1 ~seed hydra.run.dir=x --cfg job"),
        ("-cd mine problem=own key=1", "problem=own key=1 -cd mine"),
    ],
)
def test_a_slip_with_one_meaning_is_mended(typed, meant):
    assert mended(typed.split()) == meant.split()


def test_every_right_key_is_left_as_it_is():
    for group in GROUPS[:-1]:
        for option in options(group):
            typed = [f"{group}={option}", *(f"{key}=1" for key in keys_of(group, option))]
            assert mended(typed) == typed


@pytest.mark.parametrize(
    ("typed", "ending"),
    [
        ("budgit=500", "There is no key budgit. Did you mean: rareis budget=500"),
        ("level=99.5", "Did you mean: rareis measure.level=0.995"),
        ("measure.levle=0.9", "Did you mean: rareis measure.level=0.9"),
        ("prises=x", "Did you mean: rareis problem=portfolio problem.prices=x"),
        ("problem=portfolo", "Did you mean: rareis problem=portfolio"),
        ("budget=10.000", "Did you mean: rareis budget=10000"),
        ("-m budget=1,000,2,000", "Did you mean: rareis budget=1000,2000 -m"),
        (
            "measure=exceedance threshold=1,500",
            "Did you mean: rareis measure=exceedance measure.threshold=1500",
        ),
        ("problem=workbook output=S!B8", "Did you mean: rareis problem=workbook 'problem.output_cell=S!B8'"),
        ("summarise grid", "Did you mean: rareis summarize"),
        ("threshold=5", "It belongs to measure=exceedance or problem=claims or problem=gap."),
        ("--verbose", "Settings have the form key=value; see rareis --help."),
        ("seed=1,2", "For a run of each value, add -m. A list is written [a,b]."),
        ("measure=[value_at_risk,wang]", "write -m measure=value_at_risk,wang."),
        ("measure=value_at_risk,wang", "write -m measure=value_at_risk,wang."),
        ("-m level=0,99,0,995", "Did you mean: rareis measure.level=0.99,0.995 -m"),
        ("problem=portfolio problem.prices=x problem.weights={A:0,6,B:0,4}", "as in 1234.5."),
        ("device=(cpu", "as in \"device='text'\"."),
    ],
)
def test_a_guess_gets_one_line_and_runs_nothing(rareis, typed, ending):
    run = rareis(*typed.split())
    assert (run.status, run.results, run.err.count("\n")) == (1, [], 1)
    assert run.err.strip().endswith(ending)


def test_a_command_full_of_slips_gives_the_result_of_the_clean_one(rareis):
    shutil.copy(ROOT / "examples" / "prices.csv", "my prices [2026].csv")
    with open("my prices [2026].csv") as file:
        first, second = file.readline().strip().split(",")[1:3]
    common = ("seed=0", "problem.resamples=0", QUICK[0])
    rareis(
        *("problem=portfolio", "problem.prices=my prices [2026].csv", "budget=4000", *common),
        *(f"problem.weights={{{first}:0.6,{second}:0.4}}", "measure=value_at_risk", "measure.level=0.99"),
    )
    run = rareis(
        *f"--prices my prices [2026].csv weights={first}:60% weights={second}:40%".split(),
        *("measure=VaR", "level=99%", "budget=4,000", *common),
    )
    clean, sloppy = (result["estimates"]["value_at_risk"]["value"] for result in run.results)
    assert clean == sloppy
    assert run.err.startswith("Read as: rareis problem=portfolio ")


def test_the_help_has_users_problems_before_the_papers_examples(rareis):
    text = rareis("--help").out
    assert text.index("problem=workbook") < text.index("problem=claims") < text.index("bridge")


def test_a_repeated_key_and_a_point_between_thousands_draw_a_warning():
    assert doubts(["seed=1", "seed=2", "problem.positions={A:250.000}", "problem.prices=1.000"]) == [
        "seed is given more than once, and only the last counts.",
        "250.000 is read as 250. Write thousands without a separator.",
    ]
    assert doubts(["measure.threshold=0.500", "problem.equity=1.125"]) == []


@pytest.mark.parametrize(("closing", "advised"), [("Schlusskurs", "Schlusskurs"), ("Kurs", "<their column>")])
def test_advice_names_only_a_column_that_the_file_has(rareis, closing, advised):
    with open("quotes.csv", "w") as file:
        file.write(f"Open,High,Low,{closing}\n")
        file.writelines(f"{100 + k % 7},{110 + k % 5},{90 + k % 3},{101 + k % 4}\n" for k in range(300))
    assert f"problem.weights={{{advised}:1}}" in rareis("prices=quotes.csv").err
