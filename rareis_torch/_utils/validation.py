"""Checks of arguments, which give their errors one voice."""

from __future__ import annotations

import math
import secrets
from typing import Any


def finite_number(name: str, value: Any) -> float:
    """Return `value` as a float, or say which argument is not a finite number."""
    try:
        if isinstance(value, (str, bytes, bool)):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}.") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return number


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be above 0, not {value!r}.")
    return number


def number_within(name: str, value: Any, least: float, most: float = math.inf) -> float:
    number = finite_number(name, value)
    if not least <= number <= most:
        allowed = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
        raise ValueError(f"{name} must be {allowed}, not {value!r}.")
    return number


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an int. A float such as 1e6 is accepted."""
    finite_number(name, value)
    if value != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, options: tuple[Any, ...]) -> Any:
    if not any(type(value) is type(option) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def chosen_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)
