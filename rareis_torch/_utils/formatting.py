"""Results as text: numbers with as many digits as their intervals support, and the words beside them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rareis_torch._utils.normal import SMALLEST_LOG

_LARGEST_GAIN_SHOWN = 100
_MOST_PRINTED_COLUMNS = 12


def is_below_floats(log_value: float | None) -> bool:
    return log_value is not None and -math.inf < log_value < SMALLEST_LOG


def of_answer(
    value: float, ci: tuple[float, float], log_value: float | None, log_ci: tuple[float, float] | None
) -> list[str]:
    """The value and the two ends of its interval."""
    if log_value is not None and log_ci is not None and is_below_floats(log_value):
        return _in_powers_of_ten(log_value, log_ci)
    return rounded(value, ci)


def rounded(value: float, ci: tuple[float, float]) -> list[str]:
    """The value and its interval, to the second digit of the interval's width, or the value's third."""
    numbers = (value, *ci)
    finite = [number for number in numbers if math.isfinite(number)]
    width = max(finite, default=0) - min(finite, default=0)
    if not 0 < width < math.inf:
        return [f"{number:.6g}" for number in numbers]
    size = max(map(abs, finite))
    # An interval that only allows for rounding errors earns no digits.
    width = width if width > 1e-11 * size else 1e-5 * size
    # A value that is small beside its interval does not earn more digits.
    first = _exponent(abs(value) if width / 100 < abs(value) < math.inf else size)
    last = max(min(_exponent(width) - 1, first - 2), first - 14)
    if 1e-3 <= size < 1e12:
        return [f"{number:z,.{max(-last, 0)}f}" for number in numbers]
    return [f"{number:.{first - last}e}" if number else "0" for number in numbers]


def _in_powers_of_ten(log_value: float, log_ci: tuple[float, float]) -> list[str]:
    """The same for numbers that no float can hold."""
    power = math.floor(log_value / math.log(10))
    value, low, high = (math.exp(min(log - power * math.log(10), 700)) for log in (log_value, *log_ci))
    return [text if text == "0" else f"{text}e{power}" for text in rounded(value, (low, high))]


def _exponent(number: float) -> int:
    return math.floor(math.log10(number))


def count(number: float) -> str:
    """Two digits of a large count."""
    return f"{float(f'{number:.2g}'):,.0f}" if number < 1e9 else f"{number:.1e}"


def gain_over_crude(diagnostics: dict[str, Any], n_calls: int, estimator: str) -> str | None:
    """How many times smaller the standard error is than that of crude Monte Carlo, if it is clearly smaller.

    Past the cap the error that is left lies far below that of any model, and the ratio means nothing more.
    """
    ratio = math.sqrt(max(diagnostics.get("equivalent_crude_calls") or 0, 0) / max(n_calls, 1))
    # The error bar of a crude run is noisy, so it can seem to beat itself, above all on a thin tail.
    is_crude, is_thin = estimator == "Crude()", diagnostics.get("effective_sample_size", math.inf) < 30
    if (is_crude and is_thin) or not (3 if is_crude else math.sqrt(2)) < ratio < math.inf:
        return None
    return f"over {_LARGEST_GAIN_SHOWN}" if ratio > _LARGEST_GAIN_SHOWN else f"{float(f'{ratio:.2g}'):g}"


def stored_calls(diagnostics: dict[str, Any]) -> str | None:
    """How many of a result's calls an earlier run made, and when."""
    if "stored_calls" not in diagnostics:
        return None
    first, last = diagnostics["stored_dates"]
    when = f"on {first}" if first == last else f"from {first} to {last}"
    return f"{diagnostics['stored_calls']:,} of the calls were read from the store; they were made {when}"


def proxy_alone(proxy: float, value: float) -> str:
    """What a user's proxy gives by itself, and how far that is from the answer."""
    text = f"{proxy:,.0f}" if 1e5 <= abs(proxy) < 1e12 else f"{proxy:,.6g}"
    if proxy == value or not 0 < abs(value) < math.inf:
        return text
    return f"{text}, which is {abs(proxy - value) / abs(value):.2%} too {'high' if proxy > value else 'low'}"


def listed(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def unit(diagnostics: dict[str, Any]) -> str:
    """What the budget counts. A run without a model has batches, where one with a model has rounds."""
    return diagnostics.get("unit", "points" if "batches" in diagnostics else "model calls")


def efficiency(verdict: str) -> str:
    return "not proven efficient" if verdict == "neither" else verdict


def matrix_lines(names: Sequence[str], corr: np.ndarray, raw: np.ndarray | None = None) -> list[str]:
    """The lower triangle. Where `raw` is given, each entry is followed by what it was before a repair."""
    if len(names) > _MOST_PRINTED_COLUMNS:
        pairs = np.triu_indices(len(names), 1)
        lines = [f"correlations from {corr[pairs].min():.3f} to {corr[pairs].max():.3f}"]
        for k in [] if raw is None else np.argsort(-np.abs(corr - raw)[pairs])[:5]:
            i, j = pairs[0][k], pairs[1][k]
            lines.append(f"{names[i]} and {names[j]}: {corr[i, j]:.3f}, was {np.asarray(raw)[i, j]:.3f}")
        return lines
    cells = [
        [f"{corr[i, j]:.3f}" + ("" if raw is None else f" (was {raw[i, j]:.3f})") for j in range(i)]
        for i in range(1, len(names))
    ]
    rows = [["", *names[:-1]], *([name, *row] for name, row in zip(names[1:], cells, strict=True))]
    width = max(len(cell) for row in rows for cell in row[1:])
    return [
        row[0].ljust(max(map(len, names[1:]))) + "".join(f"  {cell:>{width}}" for cell in row[1:])
        for row in rows
    ]
