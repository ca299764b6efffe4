"""Keys and numbers of a declaration, as a person may have typed them."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rareis_torch._utils.validation import finite_number


def checked_keys(
    owner: str, entry: Any, required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Any]:
    """A mapping's entries, in any letter case. A mistyped key is refused, since it would be ignored."""
    known = [*required, *optional]
    if not isinstance(entry, Mapping):
        raise ValueError(f"{owner} must have the keys {', '.join(known)}, but is {as_typed(entry)}.")
    folded = {key.lower(): key for key in known}
    keys = {}
    for given, value in entry.items():
        text = str(given).strip()
        key = text if text in known else folded.get(text.lower())
        if key is None:
            hint = " Write decimals with a point, and no comma in a number." if text.isdigit() else ""
            hint = " Put a space after the colon." if ":" in text else hint
            raise ValueError(f"{owner} has no key {text!r}; its keys are {', '.join(known)}.{hint}")
        if key in keys:
            raise ValueError(f"{owner} has the key {key!r} twice.")
        keys[key] = value
    if missing := [key for key in required if key not in keys]:
        raise ValueError(f"{owner} needs {' and '.join(missing)}.")
    return keys


def as_typed(value: Any) -> str:
    """For a message. YAML reads a missing value as None."""
    return "empty" if value is None else reprlib.repr(value)[:200]


def is_list(value: Any) -> bool:
    return isinstance(value, (Sequence, np.ndarray)) and not isinstance(value, (str, bytes))


def typed_number(name: str, value: Any) -> float:
    if value is None or is_list(value) or isinstance(value, Mapping):
        raise TypeError(f"{name} must be a number, not {as_typed(value)}.")
    if isinstance(value, str):
        try:
            text = value.replace("−", "-").strip()
            # Through the exponent, since 7 / 100 is not the float nearest to 0.07.
            value = float(f"{text[:-1].strip()}e-2") if text.endswith("%") else float(text)
        except ValueError:
            raise TypeError(
                f"{name} must be a number such as 1234.5 or 18%, not {reprlib.repr(value)}."
            ) from None
    return finite_number(name, value)
