"""Numbers as people write them."""

from __future__ import annotations

import re
from decimal import Decimal

from rareis_torch.cli.slips.words import Setting
from rareis_torch.cli.typed_text import FREE_TEXT_KEYS, NAME_KEYS, PATH_KEYS

_COUNTS = ("budget", "standalone_budget", "repeats", "batch_size")
_SHARES = ("measure.level", "measure.alpha", "rtol", "problem.weights")
_TEXTS = (*PATH_KEYS, *NAME_KEYS, *FREE_TEXT_KEYS)
_GROUPED_BY_POINT = re.compile(r"(?<![\d.])[1-9]\d{0,2}\.\d\d0(?![\d.e])")


def mend_number(setting: Setting, in_sweep: bool) -> list[str]:
    """Percentages, decimal commas and separators of thousands. In a sweep, a comma may separate values."""
    typed, key = str(setting), setting.key
    if key in _COUNTS and re.fullmatch(r"[1-9]\d{0,2}(?:([,.' ])\d{3})(?:\1\d{3})*", setting.value):
        if in_sweep and "," in setting.value and ",0" not in setting.value:
            return []
        setting.value = re.sub(r"\D", "", setting.value)
        return [f"{typed} is ambiguous."] * ("." in typed or (in_sweep and "," in typed))
    if key in _COUNTS and (found := re.fullmatch(r"(\d+(?:\.\d+)?)([km])", setting.value, re.I)):
        setting.value = str(int(Decimal(found[1]) * (1000 if found[2] in "kK" else 10**6)))
    if key in _COUNTS and in_sweep and ",0" in setting.value:
        setting.value = re.sub(r",(?=0\d\d\b)", "", setting.value)
        return [f"In a sweep, the commas of {typed} separate values."]
    guesses = []
    if key == "measure.level" and re.fullmatch(r"0,\d+(,0,\d+)+", setting.value):
        setting.value = re.sub(r"(?<!\d)0,", "0.", setting.value)
        guesses.append(f"In {typed}, commas also separate values.")
    has_decimal_comma = re.fullmatch(r"0,\d+|\d+,\d+%" if in_sweep else r"-?\d+,\d+%?", setting.value)
    if has_decimal_comma and key not in _TEXTS:
        if key in _SHARES[:3]:
            setting.value = setting.value.replace(",", ".")
        elif not in_sweep and re.fullmatch(r"-?0,\d+|.*,\d{3}", setting.value) and key != "seed":
            setting.value = setting.value.replace(",", "." if setting.value.lstrip("-")[0] == "0" else "")
            guesses.append(f"{typed} is not a number.")
    if key in (*_SHARES, "measure.threshold", "worst_case.radius") and not setting.value.startswith("{"):
        setting.value = re.sub(r"(\d*\.?\d+) ?%", lambda found: _hundredths(found[1]), setting.value)
    if key == "measure.level" and re.fullmatch(r"[5-9]\d(\.\d+)?(,[5-9]\d(\.\d+)?)*", setting.value):
        setting.value = ",".join(map(_hundredths, setting.value.split(",")))
        guesses.append("A level lies between 0 and 1.")
    return guesses


def thousands_point(argument: str) -> str | None:
    """A warning for an amount such as 250.000, which is a valid number."""
    is_amount = argument.startswith(("measure.threshold=", "problem."))
    if (
        is_amount
        and argument.partition("=")[0] not in _TEXTS
        and (found := _GROUPED_BY_POINT.search(argument))
    ):
        return f"{found[0]} is read as {float(found[0]):g}. Write thousands without a separator."
    return None


def _hundredths(number: str) -> str:
    return f"{Decimal(number).scaleb(-2).normalize():f}"
