"""Declarations that are valid, but probably not what was meant."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rareis_torch.inputs.declared_marginals import USUAL_KEYS, family_name
from rareis_torch.inputs.plain_data import typed_number


def likely_slip(entry: Any) -> str | None:
    """The reason to doubt a valid declaration."""
    if not isinstance(entry, Mapping):
        return None
    given = {USUAL_KEYS.get(key := str(typed).strip().lower(), key): own for typed, own in entry.items()}
    if given["distribution"].strip().lower() == "empirical":
        return None
    name = family_name(given["distribution"])
    return _in_moments(name, given) or _in_scipys_parameters(name, given)


def _in_moments(name: str, given: dict[str, Any]) -> str | None:
    mean, cv, mu = (typed_number(key, given.get(key, 0)) for key in ("mean", "cv", "mu"))
    if str(given.get("std")).strip().endswith("%") and abs(mean) > 2:
        std = typed_number("std", given["std"])
        return f"std is {std:g}, in the input's own units. For a share of the mean, write cv in place of std."
    if cv >= 5 and not str(given["cv"]).strip().endswith("%"):
        return f"cv is {cv:g} times the mean. If you mean a percentage, write {cv:g}%."
    if name == "lognorm" and mu >= 25:
        return f"mu is the mean of the logarithm. If {mu:g} is the input's own mean, write mean and std."
    if name == "norm" and given.keys() == {"distribution", "lower", "upper"}:
        return "without mean and std, this is a standard normal that is cut off at lower and upper."
    return None


def _in_scipys_parameters(name: str, given: dict[str, Any]) -> str | None:
    loc, scale = (typed_number(key, given.get(key, usual)) for key, usual in (("loc", 0), ("scale", 1)))
    if name == "lognorm" and loc and not given.keys() & {"scale", "mu", "mean"}:
        return (
            f"loc shifts a lognormal, so all its values are above {loc:g}. For the mean of the logarithm, "
            "write mu and sigma. If you mean the shift, add scale: 1."
        )
    if name != "truncnorm" or not {"a", "b"} <= given.keys() or (loc, scale) == (0, 1):
        return None
    a, b = (typed_number(key, given[key]) for key in "ab")
    # Counted in deviations, such bounds would leave out the bulk, or start at the mean.
    if a > 3 or b < -3 or (0 <= a < loc < b and loc > scale):
        return (
            f"a and b of truncnorm count standard deviations, so its range is {loc + a * scale:g} to "
            f"{loc + b * scale:g}. For bounds in real units, write distribution: normal with lower and upper."
        )
    return None
