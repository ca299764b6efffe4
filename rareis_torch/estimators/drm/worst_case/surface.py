"""The surrogates' loss as a function to climb. No model call is made here."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from rareis_torch._utils.differences import central_differences
from rareis_torch.estimators.drm.state import State

# A count changes about once in this many standard deviations, so its slope is measured over as many.
_COUNT_STEP = 0.5
_MOST_STEPS_FROM_START = 4
_LONGEST_MOVE = 40.0


@dataclass(frozen=True)
class Projection:
    """The nearest points `y` `(n, dim)` on a level, their `distance` and the loss's `slope` there `(n,)`.

    Beyond the level, `y` is the point itself and the distance is negative, to first order.
    """

    y: Tensor
    distance: Tensor
    slope: Tensor


class Surface:
    """Losses are in the user's units and float64, and points are float32.

    Attributes:
        steps: The most gradients that one search takes for a point. With 0, even one is too dear.
    """

    def __init__(self, state: State, microseconds: float, most_steps: int, tolerance: float) -> None:
        """A search takes about `microseconds` for a point, and stops at this relative `tolerance`."""
        self._ensemble, self._scaler, self._tolerance = state.ensemble, state.scaler, tolerance
        inputs = state.ensemble.feature_map.inputs
        discrete = [(marginal.steps[1], own) for marginal, own in inputs.groups if marginal.steps is not None]
        self._atoms = discrete if inputs.copula is None else []
        self._stepped = (
            [j for _, own in discrete for j in own]
            if inputs.copula is None or not discrete
            else list(range(inputs.dim))
        )
        per_value = self._ensemble.cost + 0.01 * inputs.dim
        self.gradient_cost = 1 + self._ensemble.gradient_cost + 2 * len(self._stepped) * per_value
        self.steps = min(int(microseconds / self.gradient_cost), most_steps)

    def loss(self, z: Tensor) -> Tensor:
        return self._scaler.inverse(self._ensemble.predict(z).mean)

    def loss_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """`(n,)` and `(n, dim)`. A discrete input has no derivative, and gets its mean slope nearby."""
        mean, gradient = self._ensemble.mean_and_gradient(z)
        if self._stepped:
            gradient[:, self._stepped] = central_differences(
                lambda points: self._ensemble.predict(points).mean, z, self._stepped, _COUNT_STEP
            )
        return self._scaler.inverse(mean), self._scaler.tail_scale * gradient.double()

    def shortened(self, z: Tensor, y: Tensor) -> Tensor:
        """The points nearest to `z` that give the same inputs as `y`: within an atom, moving is a waste."""
        y = y.clone() if self._atoms else y
        for edges, columns in self._atoms:
            ends = y.new_tensor([-math.inf, *edges[:-1].tolist(), math.inf])
            atom = torch.bucketize(y[:, columns], ends).clamp(1, len(ends) - 1)
            nearest = z[:, columns].clamp(ends[atom - 1] + 1e-4, ends[atom] - 1e-4)
            y[:, columns] = nearest.where(
                (nearest - z[:, columns]).abs() < (y - z)[:, columns].abs(), y[:, columns]
            )
        return y

    def project(self, z: Tensor, level: Tensor, start: Tensor | None = None) -> Projection:
        """The nearest points with a loss of `level` `(n,)`, by repeated linearisation.

        That is the iteration of Hasofer and Lind. It would swing to and fro across a ridge, so from below the
        level it also keeps the half-space of the last step, as Haugazeau's method does.
        """
        loss, gradient = self.loss_and_gradient(z)
        slope = _norm(gradient).clamp(min=1e-300)
        distance = ((level - loss) / slope).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
        # The trust region starts small and doubles, since a flat start would overshoot a loss that bends up.
        move = gradient / slope[:, None] * distance.clamp(0, _LONGEST_MOVE if self.steps < 3 else 2)[:, None]
        has_start = (z if start is None else start).ne(z).any(1)
        if start is not None:
            move = (start - z).double().where(has_start[:, None], move)
        rows = (has_start | (distance > 0)).nonzero()[:, 0]
        for _ in range(self.steps - 1 if start is None else min(self.steps, _MOST_STEPS_FROM_START)):
            if not len(rows):
                break
            last = move[rows]
            loss, gradient = self.loss_and_gradient(z[rows] + last.float())
            slope[rows], length = _norm(gradient).clamp(min=1e-300), last.norm(dim=1)
            normal, gap = gradient / slope[rows, None], (level[rows] - loss) / slope[rows]
            along = (normal * last).sum(1)
            reach = along + gap.minimum(2 + length)
            # Beyond the level, a half-space that holds the start shows only that the step was too long.
            beyond = (normal * reach[:, None]).where(reach[:, None] > length[:, None] / 2, last / 2)
            # On a ridge, the next linearisation would leave the point that was just found.
            has_landed = gap > -self._tolerance * length
            beyond = (last * (1 + gap / along.maximum(0.1 * length))[:, None]).where(
                has_landed[:, None], beyond
            )
            move[rows] = new = _within_both(normal, reach, last).where(gap[:, None] > 0, beyond)
            # A search that ends unfinished must not pass for a short move.
            distance[rows] = new.norm(dim=1).where(
                gap <= 0, new.norm(dim=1) + (gap - 2 - length).clamp(min=0)
            )
            is_moving = (new - last).norm(dim=1) > self._tolerance * distance[rows]
            rows = rows[is_moving & ((gap > 0) | ~has_landed) & (distance[rows] < _LONGEST_MOVE)]
        length = move.norm(dim=1, keepdim=True).clamp(min=_LONGEST_MOVE)
        return Projection(
            z + (move * (_LONGEST_MOVE / length)).float(), distance.clamp(max=_LONGEST_MOVE), slope
        )

    def steepest(self, z: Tensor, length: float, direction: Tensor) -> Tensor:
        """From a first guess, the unit directions `(n, dim)` that gain most over this `length`."""
        best = z.new_full((len(z),), -math.inf, dtype=torch.float64)
        direction, trial, pull = direction.clone(), direction, torch.zeros_like(z)
        rate, rows = torch.ones_like(z[:, :1]), torch.arange(len(z), device=z.device)
        for _ in range(self.steps):
            loss, gradient = self.loss_and_gradient(z[rows] + length * trial)
            is_better = loss > best[rows]
            won = rows[is_better]
            best[won], direction[won] = loss[is_better], trial[is_better]
            pull[won] = (unit(gradient) - trial)[is_better]
            rate[rows[~is_better]] /= 3
            rows = rows[(rate * pull)[rows].norm(dim=1) > self._tolerance**0.5 / 2]
            trial = normalize((direction + rate * pull)[rows], dim=1)
            if not len(rows):
                break
        return direction


def unit(gradient: Tensor) -> Tensor:
    return (gradient / _norm(gradient).clamp(min=1e-300)[:, None]).float()


def _norm(gradient: Tensor) -> Tensor:
    """Without the overflow or underflow of squares, since a loss may be in any units."""
    largest = gradient.abs().amax(1).clamp(min=1e-300)
    return largest * (gradient / largest[:, None]).norm(dim=1)


def _within_both(normal: Tensor, reach: Tensor, last: Tensor) -> Tensor:
    """The shortest moves that go `reach` along `normal`, and at least as far as `last` along that one."""
    move, length = normal * reach[:, None], last.norm(dim=1).clamp(min=1e-30)
    earlier = last / length[:, None]
    cosine = (earlier * normal).sum(1)
    sine_squared = (1 - cosine**2).clamp(min=1e-6)
    both = (
        earlier * (length - cosine * reach)[:, None] + normal * (reach - cosine * length)[:, None]
    ) / sine_squared[:, None]
    # Nearly opposite half-spaces meet far away, where neither still describes the loss.
    step = both - last
    both = last + step * ((2 + 4 * length) / step.norm(dim=1).clamp(min=1e-30)).clamp(max=1)[:, None]
    return both.where(((move * earlier).sum(1) < length * (1 - 1e-6))[:, None], move)
