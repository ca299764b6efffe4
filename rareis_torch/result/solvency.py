"""An insurer's solvency ratio: today's own funds over the VaR 99.5% of their loss."""

from __future__ import annotations

import math

from rareis_torch.analysis.calls import Quantity
from rareis_torch.measures import ValueAtRisk
from rareis_torch.result.estimate import Estimate


def own_funds(result: Estimate) -> float | None:
    text = result.setup.facts.get("own_funds")
    return None if text is None else float(text)


def solvency_ratio(result: Estimate) -> Quantity | None:
    """None unless the result is a VaR 99.5% above 0, of a problem that has own funds."""
    funds, measure = own_funds(result), result.setup.measure
    is_capital = isinstance(measure, ValueAtRisk) and math.isclose(measure.level, 0.995)
    if funds is None or not is_capital or not 0 < result.value < math.inf:
        return None
    low, high = sorted(funds / end if end > 0 else math.copysign(math.inf, funds) for end in result.ci)
    return Quantity(funds / result.value, (low, high))
