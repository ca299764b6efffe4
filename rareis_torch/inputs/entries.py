"""The entries of `Inputs` that are not yet distributions: plain data, and OpenTURNS's objects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rareis_torch.errors import warn_user
from rareis_torch.inputs import openturns
from rareis_torch.inputs.declared_marginals import EXAMPLE, declared_marginal
from rareis_torch.inputs.likely_slips import likely_slip
from rareis_torch.inputs.plain_data import checked_keys, typed_number
from rareis_torch.inputs.time_series import TimeSeries


def as_entry(name: Any, given: Any) -> Any:
    """A number, a distribution that `as_univariate` takes, or a `TimeSeries` of them."""
    if isinstance(given, TimeSeries):
        own = given.distributions
        if isinstance(own, dict):
            return TimeSeries({key: as_entry(key, each) for key, each in own.items()}, steps=given.steps)
        return TimeSeries([as_entry(name, each) for each in own], steps=given.steps)
    if not openturns.is_openturns(given):
        return declared_entry(name, given) if isinstance(given, Mapping) else given
    try:
        return openturns.as_marginal(given)
    except TypeError as error:
        raise TypeError(f"Input {name!r}: {error}.") from None


def declared_entry(name: Any, entry: Any) -> Any:
    """The key `cell` is left to a workbook. A fixed input with a cell has its number as `value`."""
    if isinstance(entry, Mapping):
        entry = {key: value for key, value in entry.items() if str(key).strip().lower() != "cell"}
        if [str(key).strip().lower() for key in entry] == ["value"]:
            (entry,) = entry.values()
    try:
        return _entry(name, entry)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Input {name!r}: {error}") from None


def _marginal(name: Any, entry: Any) -> Any:
    marginal = declared_marginal(entry)
    if slip := likely_slip(entry):
        warn_user([f"Input {name!r}: {slip}"])
    return marginal


def _entry(name: Any, entry: Any) -> Any:
    """A marginal, or a time series if it has the key `steps`."""
    given = (
        {str(key).strip().lower(): value for key, value in entry.items()}
        if isinstance(entry, Mapping)
        else {}
    )
    if not given.keys() & {"steps", "step", "series"}:
        return _marginal(name, entry)
    if "steps" not in given:
        raise ValueError("a time series needs its number of steps, as in steps: 12.")
    steps = typed_number("steps", given.pop("steps"))
    steps = int(steps) if float(steps).is_integer() else steps
    if "series" not in given:
        if "distribution" not in given and any(isinstance(own, Mapping) for own in given.values()):
            raise ValueError(f"put its series under the key series, as in series: {{stock: {EXAMPLE}}}.")
        return TimeSeries(_marginal(name, given), steps=steps)  # type: ignore[arg-type]
    series = checked_keys("A time series", entry, required=("steps", "series"), optional=())["series"]
    if not isinstance(series, Mapping) or "distribution" in series:
        raise ValueError(f"series must name each series, as in stock: {EXAMPLE}.")
    return TimeSeries({key: _marginal(key, own) for key, own in series.items()}, steps=steps)  # type: ignore[arg-type]
