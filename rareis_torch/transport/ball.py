"""The distributions that a worst case ranges over."""

from __future__ import annotations

import math
from dataclasses import dataclass

from rareis_torch._utils.validation import finite_number, positive_number
from rareis_torch.measures import Exceedance, ExpectedShortfall, Measure

# In standard deviations. This much takes an ordinary outcome to about one in a thousand.
_USUAL_MAX_MOVE = 3.0
# Multiples of the radius. For a probability the same moves serve every radius, and so more can be shown.
_CURVE, _CURVE_OF_PROBABILITY = (0.5, 1.0, 2.0), (0.25, 0.5, 0.75, 1.0, 1.5, 2.0)


@dataclass(frozen=True)
class WassersteinBall:
    """All that moves with E[length ** order] ≤ radius ** order reach, none of them longer than `max_move`."""

    radius: float
    order: int
    max_move: float | None = None

    @classmethod
    def checked(cls, radius: float, order: int, max_move: float | None = None) -> WassersteinBall:
        if finite_number("radius", radius) < 0:
            raise ValueError(f"radius must be at least 0, not {radius!r}.")
        if finite_number("order", order) not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {order!r}.")
        return cls(
            float(radius), int(order), None if max_move is None else positive_number("max_move", max_move)
        )

    def __str__(self) -> str:
        cap = "" if self.max_move is None else f", max_move={self.max_move:g}"
        return f"radius={self.radius:g}, order={self.order}{cap}"

    def even_move(self, probability: float) -> float:
        """How far the radius carries this much probability, if all of it moves alike."""
        return self.radius / probability ** (1 / self.order)

    def cap(self, measure: Measure) -> float:
        """The longest move. A shortfall may grow without end as ever less probability goes further."""
        if self.max_move is not None:
            return self.max_move
        if isinstance(measure, ExpectedShortfall):
            return max(_USUAL_MAX_MOVE, _CURVE[-1] * self.even_move(measure.alpha))
        return math.inf

    def radii(self, measure: Measure) -> list[float]:
        """The radii above 0 at which a run gives the worst case."""
        factors = _CURVE_OF_PROBABILITY if isinstance(measure, Exceedance) else _CURVE
        return [factor * self.radius for factor in factors if self.radius]


def radius_in_words(radius: float, order: int) -> str:
    """Scaling a standard normal by 1 + t moves it by t |z|, whose mean is less than its root mean square."""
    volatility = radius if order == 2 else radius * math.sqrt(math.pi / 2)
    return (
        f"is as far as shifting one input's mean by {radius:g} standard deviations, or raising its "
        f"volatility by {100 * volatility:.3g}%"
    )
