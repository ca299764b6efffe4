"""What is known for moving a sample: its calls, and the surrogates as the nearest call corrects them."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State
from rareis_torch.estimators.drm.worst_case.responses import Sources
from rareis_torch.estimators.drm.worst_case.surface import Surface
from rareis_torch.measures import Exceedance, Measure, ValueAtRisk
from rareis_torch.sample import Batch, Sample
from rareis_torch.transport.ball import WassersteinBall
from rareis_torch.transport.calls import CalledPoints, Moves
from rareis_torch.transport.plans import EventPlan, ShortfallPlan
from rareis_torch.transport.worst import source_weights, worst_on_calls


def n_probes(n_calls: int) -> int:
    """A round of moves ends with this many steps in random directions, to test the surrogates' gradient."""
    return int(SETTINGS.probe_share * n_calls)


def move_rounds(sample: Sample) -> list[bool]:
    """Which batches are rounds of moves."""
    has_sampled = itertools.accumulate((batch.block is not None for batch in sample.batches), max)
    return [
        has and b.block is None and b.parent is None
        for has, b in zip(has_sampled, sample.batches, strict=True)
    ]


class Adversary:
    """`z` `(n, dim)` are the sources, in the order of `CalledPoints`."""

    def __init__(self, state: State, sample: Sample, ball: WassersteinBall, device: torch.device) -> None:
        self._points, self._sample = CalledPoints(sample), sample
        self.ball, self.tail_scale = ball, state.scaler.tail_scale
        self.z = torch.from_numpy(self._points.source_z).float().to(device)
        microseconds = state.effort * SETTINGS.move_microseconds / len(self.z) / len(state.measures)
        self.surface = Surface(state, microseconds, *SETTINGS.move_search)
        self.surface.steps = max(self.surface.steps, 1)
        self._errors = self._points.loss - self.surface.loss(sample.z.to(device)).cpu().numpy()
        # On a floor under the loss, any forecast that is no higher is right.
        floor = state.ensemble.floor
        self._floor = -math.inf if floor is None else state.scaler.threshold + self.tail_scale * floor
        self._errors[(self._points.loss < self._floor) & (self._errors > 0)] = 0
        self._usable = np.flatnonzero(np.isfinite(self._errors) & ~sample.failed.numpy())
        self._finite = self._points.loss[np.isfinite(self._points.loss)]

    def sources(self, measure: Measure) -> Sources:
        loss = self._points.sources.loss
        loss = loss if measure.has_step_influence else loss.clip(max=self._finite.max())
        weight, ball = source_weights(self._points, measure), self.ball
        on_device = torch.from_numpy(loss).to(self.z.device)
        return Sources(
            self.z, on_device, weight, self.surface, ball.order, ball.cap(measure), self.correction
        )

    def nominal_quantile(self, alpha: float) -> float:
        return float(np.clip(self._points.sources.edge(alpha), self._finite.min(), self._finite.max()))

    def known_cost(self, level: float, sources: Sources) -> np.ndarray:
        """Each source's cost `(n,)` of reaching a call with a loss of at least `level`."""
        return self._points.to_level(level, sources.cap).length[:, 0] ** sources.order

    def known_moves(self, alpha: float, sources: Sources) -> Moves:
        """The sources' moves to calls in the tail."""
        moves = self._points.above(self.nominal_quantile(alpha), sources.cap)
        return Moves(moves.target, moves.length, moves.loss.clip(max=self._finite.max()))

    def correction(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The surrogates' error `(m,)` at the call nearest to each of `y` `(m, dim)`, and its distance."""
        rows, distance = self._points.nearest(y.double().cpu().numpy(), self._usable)
        return torch.from_numpy(self._errors[rows]).to(y.device), torch.from_numpy(distance).to(y.device)

    def error_at(self, y: Tensor) -> Tensor:
        """How far `(m,)` the losses at `y` may be from their corrected forecasts, as the last round shows."""
        return self._usual_error_slope * self.correction(y)[1]

    def forecast(self, measure: Measure) -> tuple[float, float]:
        """The worst case if every move landed as forecast, and the larger radius at which it is forecast.

        The loss is steeper than along the surrogates' gradient, by the slope that they leave unexplained. A
        steeper loss acts like a larger radius.
        """
        sources, alpha = self.sources(measure), measure.tail_probability
        moved = worst_on_calls(self._points, measure, [self.ball.radius], sources.order, sources.cap)[0].plan
        radius = self.ball.radius * math.hypot(1, self._unexplained_slope(moved.source, moved.probability))
        budget = radius**sources.order
        if isinstance(measure, Exceedance):
            level = measure.least_loss
            cost = sources.cost(sources.verified(sources.projected(level), level), level)
            plan = EventPlan.within_budget(
                np.minimum(cost, self.known_cost(level, sources)), sources.weight, budget
            )
            return min(float(plan.mass.sum()), 1.0), radius
        if isinstance(measure, ValueAtRisk):
            return sources.quantile(self.nominal_quantile(alpha), alpha, radius)[0], radius
        even = self.ball.even_move(alpha)
        rays, known = sources.rays([even, sources.cap], SETTINGS.ray_ratio), self.known_moves(alpha, sources)
        _, best_loss, best_length = rays.best_moves(rays.plan(alpha, radius).price, even)
        loss = np.column_stack([rays.loss, best_loss, known.loss])
        length = np.column_stack([rays.length, best_length, known.length])
        return ShortfallPlan.within_budget(
            loss, length**sources.order, sources.weight, alpha, budget
        ).value, radius

    @cached_property
    def _error_slopes(self) -> list[np.ndarray]:
        """For each of the latest rounds of moves, its errors over the distances from earlier calls."""
        slopes: list[np.ndarray] = []
        ends = itertools.accumulate(map(len, self._sample.batches))
        for batch, end, is_of_moves in zip(
            self._sample.batches, ends, move_rounds(self._sample), strict=True
        ):
            if not is_of_moves:
                slopes = []
            elif batch.predicted is not None:
                earlier = self._usable[self._usable < end - len(batch)]
                distance = self._points.nearest(batch.z.double().numpy(), earlier)[1]
                slopes.append(_forecast_errors(batch, self._floor) / distance.clip(1e-6))
        return slopes

    @property
    def _usual_error_slope(self) -> float:
        if not self._error_slopes:
            return 0.0
        last = self._error_slopes[-1]
        return float(np.quantile(np.nan_to_num(np.abs(last[: len(last) - n_probes(len(last))])), 0.7))

    def _unexplained_slope(self, rows: np.ndarray, probability: np.ndarray) -> float:
        """The root mean square gradient of the surrogates' error at these sources, over their own.

        A step in a random direction shows one part in `dim` of its square. It is also at least the error's
        variance, by Poincaré's inequality.
        """
        if not probability.any():
            return 0.0
        weight, z = probability / probability.sum(), torch.from_numpy(self._points.z[rows]).float()
        slope = (self.surface.loss_and_gradient(z.to(self.z.device))[1] / self.tail_scale).norm(dim=1)
        errors = np.nan_to_num(
            np.concatenate([_forecast_errors(own, self._floor) for own in self._sample.batches])
        )
        error = errors[rows] / self.tail_scale
        square = weight @ (error - weight @ error) ** 2
        probed = np.concatenate([[], *(own[len(own) - n_probes(len(own)) :] for own in self._error_slopes)])
        if len(probed := probed[np.isfinite(probed)] / self.tail_scale):
            square = max(square, z.shape[1] * np.mean(probed**2))
        return math.sqrt(square / max(weight @ slope.cpu().numpy() ** 2, 1e-12))


def _forecast_errors(batch: Batch, floor: float) -> np.ndarray:
    """`(n,)`. NaN where there was no forecast, or no finite loss to compare it with."""
    calls = Sample((batch,))
    errors = calls.loss.clamp(min=floor) - (
        math.nan if batch.predicted is None else batch.predicted.clamp(min=floor)
    )
    return errors.masked_fill(calls.failed | errors.isinf(), math.nan).numpy()
