"""Tables and numbers as the report shows them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

MISSING = "-"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(" ".join(str(cell).replace("|", "/").split()) for cell in line) + " |"
        for line in lines
    )


def number(value: float, unit: str = "") -> str:
    if math.isnan(value):
        return MISSING
    return (f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}") + unit


def percent(share: float) -> str:
    return number(100 * share, "%")


def share(count: int, total: int) -> str:
    return f"{count / total:.1%} ({count:,} of {total:,})" if total else MISSING
