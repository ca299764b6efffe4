"""When a run with `rtol` checks its intervals, and when they are narrow enough."""

from __future__ import annotations

import math
from collections.abc import Iterable

from rareis_torch._utils.normal import SMALLEST_LOG
from rareis_torch._utils.validation import positive_number
from rareis_torch.measures import Reading


def checked_rtol(rtol: float | None) -> float | None:
    if rtol is not None and positive_number("rtol", rtol) >= 1:
        raise ValueError(
            f"rtol is a share of the value and must be below 1; for {rtol:g}%, write {rtol / 100:g}."
        )
    return rtol


def times_too_wide(reading: Reading, rtol: float) -> float:
    if reading.is_exact:
        return 0.0
    if (
        reading.log_value is not None
        and reading.log_ci is not None
        and -math.inf < reading.log_value < SMALLEST_LOG
    ):
        low, high = (min(end - reading.log_value, 700) for end in reading.log_ci)
        return max(-math.expm1(low), math.expm1(high)) / rtol
    half_width = max(reading.value - reading.ci[0], reading.ci[1] - reading.value)
    if half_width == 0:
        return 0.0
    allowed = rtol * abs(reading.value)
    return half_width / allowed if allowed and math.isfinite(half_width) else math.inf


def shortfall(readings: Iterable[Reading], rtol: float) -> float:
    """How many times too wide the widest interval is. One that rests on a few points never will do."""
    return max(
        (math.inf if reading.rests_on_few_points else times_too_wide(reading, rtol) for reading in readings),
        default=math.inf,
    )


def calls_before_next_check(spent: int, too_wide: float) -> int:
    """Long steps keep a run from stopping just because one of many looks at its interval was lucky."""
    return round(spent * min(max(min(too_wide, 2) ** 2 - 1, 0.5), 2))
