"""Names and labels reach a run as they were typed."""

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from rareis_torch.cli.by_name import numbers_by_name
from rareis_torch.cli.typed_text import quoted


def received(argument):
    value = OverridesParser.create().parse_override(quoted(argument, is_sweep=False)).value()
    return OmegaConf.to_container(OmegaConf.create({"seed": 7, "value": value}), resolve=True)["value"]


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("problem.parts=[Sach,Vermögen]", ["Sach", "Vermögen"]),
        (
            "problem.parts=[2026.10,007,null,true,P&C (EU),'a,b',${seed}]",
            ["2026.10", "007", "null", "true", "P&C (EU)", "a,b", "${seed}"],
        ),
        ("problem.column=${oc.env:HOME}", "${oc.env:HOME}"),
        ("problem.column='${oc.env:HOME}'", "${oc.env:HOME}"),
        ("++problem.sheet=2026.10", "2026.10"),
        ("problem.column=null", None),
        ("problem.weights={${seed}:1}", "{${seed}:1}"),
        ("model_version=1e3", "1e3"),
        ("store=calls_${seed}.sqlite", "calls_7.sqlite"),
        ("problem.prices=C:\\data\\it's\\", "C:\\data\\it's\\"),
    ],
)
def test_a_value_arrives_as_it_was_meant(argument, value):
    assert received(argument) == value


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.text("aé1.,:=$'\"{}[]()\\ ?#", max_size=8).filter(lambda name: "\\${" not in name))
def test_any_name_of_a_column_arrives(name):
    assert received(f"problem.column=x{name}") == f"x{name}"


def test_an_assets_name_may_hold_a_comma_or_a_colon():
    assert numbers_by_name("weights", "{'A, Inc':0.6, NYSE:B:0.4}") == {"A, Inc": 0.6, "NYSE:B": 0.4}
