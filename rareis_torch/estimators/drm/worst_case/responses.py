"""The worst moves of some weighted points, as the surrogates forecast them.

Each is a plan of `transport.plans`, among moves that the surrogates propose. Where the model has been called
nearby, the forecast is corrected by the surrogates' error at that call.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from rareis_torch.estimators.drm.worst_case.surface import Projection, Surface, unit
from rareis_torch.transport.plans import EventPlan, ShortfallPlan

# For points (n, dim): the surrogates' error (n,) at the nearest call, and the distance (n,) to that call.
Correction = Callable[[Tensor], tuple[Tensor, Tensor]]
_NEWTON_STEPS = 3
# Where all lengths gain alike, as for a linear loss and order 1, the plan takes even moves and not rounding.
_EXTRA_ORDER = 0.02
_REFINEMENTS = [2 ** (sign / parts) for parts in (8, 16, 32, 64) for sign in (-1, 1)]


def uncorrected(y: Tensor) -> tuple[Tensor, Tensor]:
    return y.new_zeros(len(y), dtype=torch.float64), y.new_zeros(len(y), dtype=torch.float64)


@dataclass(frozen=True)
class Sources:
    """Points `z` `(n, dim)` with their `loss` `(n,)` and `weight` `(n,)`, and how they may be moved."""

    z: Tensor
    loss: Tensor
    weight: np.ndarray
    surface: Surface
    order: int
    cap: float
    correction: Correction = uncorrected

    def projected(
        self, level: float, last: Projection | None = None, margin: Tensor | float = 0.0
    ) -> Projection:
        """The moves to a true loss of `level` + `margin`, as far as the nearest calls tell."""
        if last is None and self.correction is not uncorrected:
            last = self.surface.project(self.z, level - self.correction(self.z)[0])
        error = torch.zeros_like(self.loss) if last is None else self.correction(last.y)[0]
        return self.surface.project(self.z, level + margin - error, None if last is None else last.y)

    def verified(self, found: Projection, level: float) -> Tensor:
        """The distances `(n,)`, lengthened by whatever the corrected forecast still lacks at their ends."""
        shortfall = level - self.surface.loss(found.y) - self.correction(found.y)[0]
        return (found.y - self.z).double().norm(dim=1) + (shortfall / found.slope).clamp(min=0)

    def cost(self, distance: Tensor, level: float) -> np.ndarray:
        """The cost `(n,)` of going these distances to `level`. A point's own loss says if it is there."""
        length = distance.clamp(min=1e-6).masked_fill(self.loss >= level, 0).cpu().numpy()
        return np.where(length <= self.cap, length**self.order, np.inf)

    def quantile(self, start: float, alpha: float, radius: float) -> tuple[float, Projection]:
        """The highest level to which the radius lifts the probability `alpha`, by Newton's method."""
        level, found = start, None
        for _ in range(_NEWTON_STEPS):
            found = self.projected(level, found)
            level += self._affordable_rise(found, alpha, radius)
        return level, self.projected(level, found)

    def _affordable_rise(self, found: Projection, alpha: float, radius: float) -> float:
        distance, slope = found.distance.cpu().numpy(), found.slope.cpu().numpy()
        plan = EventPlan.of_probability(distance, self.weight, alpha)
        usual = float(np.quantile(slope, 0.5, weights=plan.mass, method="inverted_cdf"))

        def excess(length: float) -> float:
            reach = (distance + length * usual / slope.clip(0.1 * usual)).clip(0)
            plan = EventPlan.of_probability(reach, self.weight, alpha)
            return (
                max(
                    plan.spent(reach**self.order) ** (1 / self.order) / radius,
                    plan.marginal_cost / self.cap if plan.marginal_cost < math.inf else 0,
                )
                - 1
            )

        if excess(-40) * excess(40) >= 0:
            return 0.0
        return usual * optimize.brentq(excess, -40, 40, xtol=1e-9)

    def rays(self, anchors: list[float], ratio: float) -> Rays:
        """Forecasts at lengths a `ratio` apart, along the steepest directions for the lengths `anchors`."""
        anchors = sorted({min(length, self.cap) for length in anchors})
        steps = np.arange(math.floor(math.log(1 / 8, ratio)), math.log(self.cap / anchors[0], ratio) - 0.1)
        # A hair short of the cap, so that rounding cannot carry a call beyond it.
        lengths = np.append(anchors[0] * ratio**steps, self.cap * (1 - 1e-5))
        directions = [unit(self.surface.loss_and_gradient(self.z)[1])]
        for length in anchors:
            directions.append(self.surface.steepest(self.z, length, directions[-1]))
        nearest = np.abs(np.log(lengths[:, None] / np.array(anchors))).argmin(1)
        return Rays(self, lengths.tolist(), [directions[1 + k] for k in nearest])


class Rays:
    """Each source's moves: to stay, and then one of each length. `loss` and `length` are `(n, 1 + k)`."""

    def __init__(self, sources: Sources, lengths: list[float], directions: list[Tensor]) -> None:
        self._sources, self._lengths, self._directions = sources, lengths, directions
        ends = (self._end(length * own) for length, own in zip(lengths, directions, strict=True))
        columns = [(sources.loss.cpu().numpy(), np.zeros(len(sources.z))), *map(self._loss_and_length, ends)]
        self.loss, self.length = (np.column_stack(own) for own in zip(*columns, strict=True))

    def plan(self, alpha: float, radius: float) -> ShortfallPlan:
        order, weight = self._sources.order, self._sources.weight
        cost = self._cost(self.length, radius / alpha ** (1 / order))
        return ShortfallPlan.within_budget(self.loss, cost, weight, alpha, radius**order)

    def net_losses(self, price: float, even: float) -> np.ndarray:
        return self.loss - price * self._cost(self.length, even)

    def best_moves(self, price: float, even: float) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """Where each source would go `(n, dim)` if it had to move, the loss there and the length `(n,)`.

        The best of the lengths is refined, since a kink or a cliff lies between two of them.
        """
        z, columns = self._sources.z, self.net_losses(price, even)[:, 1:].argmax(1)
        move = torch.zeros_like(z)
        for column in np.unique(columns):
            rows = torch.from_numpy(np.flatnonzero(columns == column)).to(z.device)
            move[rows] = self._lengths[column] * self._directions[column][rows]
        loss, length = self._loss_and_length(self._end(move))
        for factor in _REFINEMENTS:
            trial_loss, trial_length = self._loss_and_length(self._end(factor * move))
            gain = trial_loss - loss - price * (self._cost(trial_length, even) - self._cost(length, even))
            is_better = (gain > 0) & (trial_length <= self._lengths[-1])
            loss, length = np.where(is_better, trial_loss, loss), np.where(is_better, trial_length, length)
            move = (factor * move).where(torch.from_numpy(is_better).to(z.device)[:, None], move)
        return self._end(move), loss, length

    def _cost(self, length: np.ndarray, even: float) -> np.ndarray:
        return length**self._sources.order * (length / even) ** _EXTRA_ORDER

    def _end(self, move: Tensor) -> Tensor:
        return self._sources.surface.shortened(self._sources.z, self._sources.z + move)

    def _loss_and_length(self, y: Tensor) -> tuple[np.ndarray, np.ndarray]:
        sources = self._sources
        loss, length = (
            sources.surface.loss(y) + sources.correction(y)[0],
            (y - sources.z).double().norm(dim=1),
        )
        return loss.cpu().numpy(), length.cpu().numpy()
