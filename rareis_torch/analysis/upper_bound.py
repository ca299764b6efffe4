"""A one-sided confidence bound, from an estimate's two-sided interval."""

from __future__ import annotations

import math

from scipy import special

from rareis_torch._utils.validation import finite_number
from rareis_torch.likelihood_ratio.intervals import CONFIDENCE


def upper_bound(value: float, high: float, bias: float, confidence: float) -> float:
    """`high` ends the 95% interval, so it is a bound at 97.5%. Only a negative `bias` moves the bound."""
    confidence, known = finite_number("confidence", confidence), (1 + CONFIDENCE) / 2
    if not 0.5 <= confidence < 1:
        hint = f" For {confidence:g}%, write {confidence / 100:.10g}." if 50 <= confidence < 100 else ""
        raise ValueError(f"confidence must be at least 0.5 and below 1, not {confidence:g}.{hint}")
    if math.isinf(high):
        return high
    centre = min(value + max(-bias, 0), high)
    # An error may be normal, or skewed like an exponential one. The larger of the two bounds holds for both.
    normal = float(special.ndtri(confidence) / special.ndtri(known))
    skewed = math.log(2 * (1 - confidence)) / math.log(2 * (1 - known))
    return centre + (high - centre) * max(normal, skewed)
