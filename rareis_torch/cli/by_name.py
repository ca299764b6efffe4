"""Values of the form {name:value,...}. Hydra's own dicts allow too few characters in a name."""

from __future__ import annotations

import re
from typing import Any

from rareis_torch.inputs.plain_data import typed_number


def numbers_by_name(key: str, text: str) -> dict[str, float]:
    """A name may hold colons and commas, since a number holds neither."""
    if found := re.search(r":\s*(-?\d+(,\d+)+|-?\d+(\.\d+){2,})%?\s*(?=[,}])", text):
        raise ValueError(
            f"In problem.{key}, write {found[1]} with a decimal point and no separators, as in 1234.5."
        )
    pairs = [pair.rpartition(":") for pair in re.findall(r".+?:[^:,]*(?:,|$)", _inside(text))]
    try:
        numbers = {name.strip(" '\""): typed_number(key, value.rstrip(",")) for name, _, value in pairs}
    except (TypeError, ValueError):
        numbers = {}
    if not numbers or len(numbers) != len(pairs) or "" in numbers:
        raise ValueError(f"problem.{key} must name each asset once, as in {{A:0.6,B:0.4}}, not {text}.")
    return numbers


def texts_by_name(key: str, given: Any, what: str, example: str) -> str | dict[str, str]:
    """One text, or a text for each of several names."""
    if isinstance(given, dict):
        return {str(name): str(text) for name, text in given.items()}
    if not str(given).startswith("{"):
        return str(given)
    pairs = [pair.partition(":") for pair in re.split(r",(?=[^,:]+:)", _inside(given))]
    texts = {
        name.strip(" '\""): re.sub(r"""^(['"])(.*)\1$""", r"\2", text.strip()) for name, _, text in pairs
    }
    if len(texts) != len(pairs) or not all(texts) or not all(texts.values()):
        raise ValueError(f"problem.{key} must name each {what} once, as in {example}, not {given}.")
    return texts


def _inside(text: str) -> str:
    return text.strip()[1:].removesuffix("}")
