"""A round of calls at the ends of moves, by column generation.

The worst case is a linear programme over the moves between calls. The surrogates forecast its prices, and
propose for each source the move that is best at those prices. The moves that would add most to what the calls
already offer are the ones that get a call.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State
from rareis_torch.estimators.drm.worst_case.responses import Sources
from rareis_torch.estimators.drm.worst_case.surface import Projection, Surface
from rareis_torch.measures import Exceedance, ExpectedShortfall, Measure, ValueAtRisk
from rareis_torch.sample import Batch, Sample
from rareis_torch.transport.ball import WassersteinBall
from rareis_torch.transport.calls import CalledPoints
from rareis_torch.transport.plans import EventPlan, ShortfallPlan
from rareis_torch.transport.worst import source_weights, worst_on_calls

# In standard deviations. Rounding to float32 must not leave a move short of its level.
_LEAST_MARGIN = 2e-5
_RAY_RATIO = 2**0.25


@dataclass(frozen=True)
class _Candidates:
    """Each source's proposed end `y` `(n, dim)`, and the forecast gain `(n,)` from a call there."""

    y: Tensor
    gain: np.ndarray
    mass: np.ndarray


class Adversary:
    """The sample's sources, with surrogates that are corrected by the nearest call."""

    def __init__(self, state: State, sample: Sample, ball: WassersteinBall, device: torch.device) -> None:
        self._points, self._ball, self._sample = CalledPoints(sample), ball, sample
        self._z = torch.from_numpy(self._points.source_z).float().to(device)
        microseconds = state.effort * SETTINGS.move_microseconds / len(self._z) / len(state.measures)
        self._surface = Surface(state, microseconds, *SETTINGS.move_search)
        self._surface.steps = max(self._surface.steps, 1)
        self._tail_scale = state.scaler.tail_scale
        self._errors = self._points.loss - self._surface.loss(sample.z.to(device)).cpu().numpy()
        self._usable = np.flatnonzero(np.isfinite(self._errors) & ~sample.failed.numpy())

    def next_calls(self, measures: tuple[Measure, ...], n: int, rounds_left: int, random: Random) -> Batch:
        candidates = [own for measure in measures for own in self._candidates(measure, rounds_left)]
        y, z = torch.cat([own.y for own in candidates]), self._z.repeat(len(candidates), 1)
        gain, mass = (
            np.concatenate(own) for own in zip(*((c.gain, c.mass) for c in candidates), strict=True)
        )
        is_new = self._correction(y)[1].cpu().numpy() > 1e-3 * _LEAST_MARGIN
        gain = np.nan_to_num(gain) * is_new
        best = np.argsort(-gain, kind="stable")[
            : min(n, int((gain > SETTINGS.least_gain / len(self._z)).sum()))
        ]
        # Calls to spare try other directions and lengths at random, which finds what the surrogates blur.
        spare = (
            random.resample(torch.from_numpy(mass + 1e-300).to(y.device), n - len(best))
            if n > len(best)
            else y.new_zeros(0, dtype=torch.long)
        )
        y = torch.cat([y[torch.from_numpy(best).to(y.device)], self._scattered(z[spare], y[spare], random)])
        return Batch(y.cpu(), predicted=(self._surface.loss(y) + self._correction(y)[0]).cpu())

    def forecast(self, measure: Measure) -> float:
        """The worst case if the surrogates' moves landed exactly, and their error had a slope of its own.

        The mean square of a function's gradient is at least its variance (Poincaré's inequality). A steeper
        loss acts like a larger radius.
        """
        sources = self._sources(measure)
        moved = worst_on_calls(self._points, measure, [self._ball.radius], self._ball.order, sources.cap)[
            0
        ].plan
        radius = self._ball.radius * math.hypot(1, self._unexplained_slope(moved.source, moved.probability))
        if isinstance(measure, Exceedance):
            level = math.nextafter(measure.edge, math.inf)
            cost = np.minimum(
                sources.cost(sources.verified(sources.projected(level), level), level),
                self._known_cost(level, sources),
            )
            return min(
                float(EventPlan.within_budget(cost, sources.weight, radius**sources.order).mass.sum()), 1.0
            )
        if isinstance(measure, ValueAtRisk):
            return self._quantile(sources, measure.alpha, radius)[0]
        even = self._ball.even_move(measure.tail_probability)
        known = self._points.above(self._points.sources.edge(measure.tail_probability), sources.cap)
        rays = sources.rays([even, sources.cap], _RAY_RATIO)
        loss, length = (
            np.hstack([rays.loss, np.nan_to_num(known.loss, posinf=rays.loss.max(), neginf=-np.inf)]),
            np.hstack([rays.length, known.length]),
        )
        return ShortfallPlan.within_budget(
            loss, length**sources.order, sources.weight, measure.tail_probability, radius**sources.order
        ).value

    def _candidates(self, measure: Measure, rounds_left: int) -> Iterator[_Candidates]:
        sources, ball = self._sources(measure), self._ball
        if isinstance(measure, Exceedance):
            yield self._into_event(sources, math.nextafter(measure.edge, math.inf), rounds_left)
            return
        if isinstance(measure, ExpectedShortfall):
            found = self._up_the_slope(sources, measure.alpha, ball.radii(measure))
        else:
            found = (
                self._to_quantile(sources, measure.tail_probability, own, rounds_left)
                for own in ball.radii(measure)
            )
        for radius, own in zip(ball.radii(measure), found, strict=True):
            share = 1 if radius == ball.radius else SETTINGS.curve_priority
            yield replace(own, gain=share * own.gain, mass=share * own.mass)

    def _into_event(self, sources: Sources, level: float, rounds_left: int) -> _Candidates:
        found = sources.projected(level)
        error = self._landing_error(found)
        found = sources.projected(
            level, found, SETTINGS.margins[min(rounds_left, 3) - 1] * error + _LEAST_MARGIN * found.slope
        )
        cost, known = sources.cost(sources.verified(found, level), level), self._known_cost(level, sources)
        gain, mass = np.zeros(len(cost)), np.zeros(len(cost))
        for factor, share in ((0.5, SETTINGS.curve_priority), (1, 1), (2, SETTINGS.curve_priority)):
            budget = (factor * self._ball.radius) ** sources.order
            plan = EventPlan.within_budget(np.minimum(cost, known), sources.weight, budget)
            moved = plan.mass * (cost > 0)
            total = max(moved.sum(), 1e-300)
            gain += share * sources.weight / total * _gain(plan.surplus(cost), plan.surplus(known))
            mass += share * moved / total
        return _Candidates(self._surface.shortened(self._z, found.y), gain * (cost > 0), mass)

    def _to_quantile(self, sources: Sources, alpha: float, radius: float, rounds_left: int) -> _Candidates:
        """A quantile is only as high as the lowest of its moves, so they aim at one that all can pass."""
        level, found = self._quantile(sources, alpha, radius * (1 - SETTINGS.quantile_slack))
        error = self._landing_error(found)
        plan = EventPlan.of_probability(sources.cost(found.distance, level), sources.weight, alpha)
        moved = plan.mass * (sources.loss < level).cpu().numpy()
        moved /= max(moved.sum(), 1e-300)
        least = (
            level
            - SETTINGS.margins[0] * float(moved @ error.cpu().numpy())
            - SETTINGS.quantile_slack * abs(level - self._points.sources.edge(alpha))
        )
        cost, known = sources.cost(found.distance, level), self._known_cost(least, sources)
        gain = sources.weight / alpha * _gain(plan.surplus(cost), plan.surplus(known))
        return _Candidates(self._surface.shortened(self._z, found.y), gain * (cost > 0), moved)

    def _up_the_slope(self, sources: Sources, alpha: float, radii: list[float]) -> Iterator[_Candidates]:
        evens = [radius / alpha ** (1 / sources.order) for radius in radii]
        rays, nominal = sources.rays([*evens, sources.cap], _RAY_RATIO), self._points.sources.edge(alpha)
        known = self._points.above(nominal, sources.cap)
        for radius, even in zip(radii, evens, strict=True):
            plan = rays.plan(alpha, radius)
            y, net_loss = rays.best_moves(plan.price, even)
            known_net_loss = (known.loss - plan.price * known.length**sources.order).max(1)
            # The mean price of the moves is about what they add to the shortfall.
            unit = max(plan.price * even**sources.order, 1e-3 * self._tail_scale)
            gain = _gain((net_loss - plan.threshold) / unit, (known_net_loss - plan.threshold) / unit)
            yield _Candidates(y, sources.weight / alpha * gain, plan.mass[:, 1:].sum(1) / alpha)

    def _sources(self, measure: Measure) -> Sources:
        loss = torch.from_numpy(self._points.sources.loss).to(self._z.device)
        weight, cap = source_weights(self._points, measure), self._ball.cap(measure)
        largest = float(self._points.loss[np.isfinite(self._points.loss)].max())
        loss = loss if measure.has_step_influence else loss.clamp(max=largest)
        return Sources(self._z, loss, weight, self._surface, self._ball.order, cap, self._correction)

    def _quantile(self, sources: Sources, alpha: float, radius: float) -> tuple[float, Projection]:
        finite = self._points.loss[np.isfinite(self._points.loss)]
        start = float(np.clip(self._points.sources.edge(alpha), finite.min(), finite.max()))
        return sources.quantile(start, alpha, radius)

    def _known_cost(self, level: float, sources: Sources) -> np.ndarray:
        return self._points.to_level(level, sources.cap).length[:, 0] ** sources.order

    def _correction(self, y: Tensor) -> tuple[Tensor, Tensor]:
        rows, distance = self._points.nearest(y.double().cpu().numpy(), self._usable)
        return torch.from_numpy(self._errors[rows]).to(y.device), torch.from_numpy(distance).to(y.device)

    def _landing_error(self, found: Projection) -> Tensor:
        """How far `(n,)` the losses at the ends may be from their forecasts, judged by the last round of moves."""
        last, n_before = self._sample.batches[-1], len(self._sample) - len(self._sample.batches[-1])
        if last.block is not None or last.predicted is None or last.loss is None:
            return torch.zeros_like(found.distance)
        distance = self._points.nearest(last.z.double().numpy(), np.arange(n_before))[1]
        per_length = np.nan_to_num(
            np.abs((last.loss - last.predicted).numpy()) / distance.clip(1e-6), posinf=0
        )
        return float(np.quantile(per_length, 0.7)) * self._correction(found.y)[1]

    def _scattered(self, z: Tensor, y: Tensor, random: Random) -> Tensor:
        low, high = map(math.log, SETTINGS.scatter)
        size = (low + (high - low) * random.uniform(len(y), 1)).exp() * (y - z).norm(dim=1, keepdim=True)
        noise = torch.nn.functional.normalize(random.normal(*y.shape), dim=1)
        return self._surface.shortened(z, y + size.clamp(min=_LEAST_MARGIN) * noise)

    def _unexplained_slope(self, rows: np.ndarray, probability: np.ndarray) -> float:
        """The deviation of the forecasts' error at these sources, over the surrogates' slope there."""
        predicted = torch.cat(
            [
                Sample((b,)).loss * math.nan if b.predicted is None else b.predicted
                for b in self._sample.batches
            ]
        ).numpy()
        error = (self._points.loss - predicted)[rows] / self._tail_scale
        if not (is_known := np.isfinite(error)).any():
            return 0.0
        z = torch.from_numpy(self._points.z[rows[is_known]]).float().to(self._z.device)
        slope = (self._surface.loss_and_gradient(z)[1] / self._tail_scale).norm(dim=1).cpu().numpy()
        weight, error = probability[is_known] / probability[is_known].sum(), error[is_known]
        return math.sqrt(weight @ (error - weight @ error) ** 2 / max(weight @ slope**2, 1e-12))


def _gain(surplus: np.ndarray, known_surplus: np.ndarray) -> np.ndarray:
    """How much more a move is worth than the best known one. The margin is blurred, as prices are forecasts."""
    blur = SETTINGS.price_blur
    return blur * (np.logaddexp(0, surplus / blur) - np.logaddexp(0, known_surplus / blur))
