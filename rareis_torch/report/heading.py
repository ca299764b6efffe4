"""The user's own words at the head of a report."""

from __future__ import annotations

import datetime
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

_LONGEST = {"title": 200, "currency": 20, "valuation_date": 80, "loss": 1000}


@dataclass(frozen=True)
class Heading:
    """Plain texts, each of which is empty unless it was given."""

    title: str = ""
    currency: str = ""
    valuation_date: str = ""
    loss: str = ""

    @classmethod
    def of(cls, prefix: str = "", **given: Any) -> Heading:
        """Check what a user gave. In an error, `prefix` goes before the name of the argument."""
        if unknown := [name for name in given if name not in _LONGEST]:
            raise ValueError(f"There is no {prefix}{unknown[0]}. Give {', '.join(_LONGEST)}.")
        return cls(**{name: _text(prefix, name, own) for name, own in given.items() if own is not None})


def _text(prefix: str, name: str, given: Any) -> str:
    is_date, shown = name == "valuation_date", prefix + name
    # A missing date of pandas is a date too, but is not equal to itself.
    if is_date and isinstance(given, datetime.date) and given == given:
        return given.isoformat()[:10]
    if not isinstance(given, str):
        raise TypeError(f"{shown} must be {'a date or ' * is_date}text, not {given!r:.80}.")
    text = " ".join(given.split())
    if not text:
        raise ValueError(f"{shown} is empty. Give some text, or leave it out.")
    if len(text) > _LONGEST[name]:
        raise ValueError(f"{shown} can have at most {_LONGEST[name]:,} characters, not {len(text):,}.")
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text):
        raise ValueError(f"{shown} holds a character that cannot be shown: {text!r:.80}.")
    if name == "currency" and re.fullmatch(r"[-+\d.,\s]+", text):
        raise ValueError(f"{shown} must name a currency, such as EUR or € million, not {text}.")
    if is_date and (found := re.fullmatch(r"(\d{4})-(\d\d?)-(\d\d?)", text)):
        try:
            datetime.date(*map(int, found.groups()))
        except ValueError:
            raise ValueError(f"{shown} is {text}, but no such day exists (year-month-day).") from None
    return text
