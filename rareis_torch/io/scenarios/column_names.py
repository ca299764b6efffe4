"""What the name of a column says about it."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from rareis_torch.io.tables.index_columns import COUNTER_NAME
from rareis_torch.io.tables.table import folded
from rareis_torch.io.tables.value_parsing import as_first_day, looks_like_date

_SCENARIO = r"(trial|sc[eé]n(ario)?|scn|szenario|sim(ulation)?|path|pfad|run|iter(ation)?|sample|draw)s?"
_NUMBERED = r"(id|no|nr|num|number|nummer|index|idx|name)"
_PERIOD = r"(years?|yr|jahr|ann[eé]e|period|periode|months?|monat|mois|quarter|quartal|date|datum|day)"
_STEP = r"(t|time|zeit|zeitpunkt|(time|t)? ?steps?|(zeit)?schritt)"
_ID = re.compile(rf"{_SCENARIO} ?{_NUMBERED}?|id")
_ID_ENDING = re.compile(r"[a-z]I[Dd]$|(?i:[ _.]id$)")
_TIME = re.compile(rf"((proj(ection)?|sim(ulation)?|time) ?)?({_PERIOD}|{_STEP}) ?{_NUMBERED}?")
_WEIGHT = re.compile(rf"({_SCENARIO} ?|year ?)?(weights?|wgt|wt|gewicht(ung)?|poids)")
_PROBABILITY = re.compile(rf"({_SCENARIO} ?|year ?)?(probs?|probabilit(y|ies|é)|wahrscheinlichkeit)")
_HINT_OF_WEIGHT = re.compile(r"[pw]|.*(weight|prob|gewicht|likelihood).*")
_REMARK = re.compile(r"(remark|comment|note|description|label|name)s?|bemerkung(en)?|kommentar")
_UNNAMED = re.compile(r"column [0-9]+")
_NUMBER = re.compile(r"-?[0-9]+([.,][0-9]+)?")
_YEARS = (1900, 2200)


def is_id_name(name: str) -> bool:
    return bool(_ID.fullmatch(_words(name)) or (_ID_ENDING.search(name) and not is_time_name(name)))


def is_counter_name(name: str) -> bool:
    """Such as the row numbers that pandas and R write."""
    return bool(COUNTER_NAME.fullmatch(name)) and not is_unnamed(name)


def is_time_name(name: str) -> bool:
    return bool(_TIME.fullmatch(_words(name)))


def is_period_name(name: str) -> bool:
    """A time such as a year or a date, which may also label a scenario."""
    return is_time_name(name) and bool(re.search(_PERIOD, _words(name)))


def is_weight_name(name: str) -> bool:
    return bool(_WEIGHT.fullmatch(_words(name)))


def is_probability_name(name: str) -> bool:
    return bool(_PROBABILITY.fullmatch(_words(name)))


def hints_at_weight(name: str) -> bool:
    """Such as w or default_prob, which may as well be a risk factor."""
    return bool(_HINT_OF_WEIGHT.fullmatch(_words(name)))


def is_remark_name(name: str) -> bool:
    return bool(_REMARK.fullmatch(_words(name)))


def is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(name))


def as_numbers(names: Sequence[str]) -> np.ndarray | None:
    """The numbers that the names are, if all are numbers."""
    if not names or not all(map(_NUMBER.fullmatch, names)):
        return None
    return np.array([float(name.replace(",", ".")) for name in names])


def are_dates(names: Sequence[str]) -> bool:
    return bool(names) and all(looks_like_date(name) or as_first_day(name) for name in names)


def are_steps(names: Sequence[str]) -> bool:
    """Whether names are dates, or count evenly from 0, from one step or from a year."""
    if (numbers := as_numbers(names)) is None or len(numbers) < 2:
        return len(names) > 1 and as_numbers(names) is None and are_dates(names)
    step = numbers[1] - numbers[0]
    is_year = step == 1 and _YEARS[0] <= numbers[0] <= _YEARS[1]
    return is_even(numbers) and bool(numbers[0] in (0, 1) or is_year or is_even(np.r_[0, numbers]))


def is_even(times: np.ndarray) -> bool:
    """Whether times rise in equal steps, but for rounding such as that of months to 0.08 and 0.17 years."""
    steps = np.diff(times)
    slack = 0.15 if (times % 1).any() else 0
    return not len(steps) or bool(steps.min() > 0 and np.ptp(steps) <= slack * steps.max())


def _words(name: str) -> str:
    """Without a unit in brackets, and with spaces for the marks between words."""
    return " ".join(re.sub(r"[(\[].*[)\]]|[_.#:-]", " ", folded(name)).split())
