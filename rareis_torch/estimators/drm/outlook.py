"""Exploring the surrogates, at no model call: where they put the tail, and a proposal that covers it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.aims import Aim, aim_at, exposure, usual_tail_weight
from rareis_torch.measures import Exceedance, Measure
from rareis_torch.measures.base import QuantileMeasure
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.sampling.metropolis import Particles, climb
from rareis_torch.sampling.mixture import Mixture, Pool
from rareis_torch.sampling.mixture_fit import fit_mixture
from rareis_torch.surrogates.base import Focus, Forecast
from rareis_torch.surrogates.committee import Committee

_SEEDS = 256
# With more inputs, only a call's extreme coordinates are kept: the others would bend the mixture by noise.
_MOST_SEEDED_INPUTS = 12


@dataclass(frozen=True)
class Effort:
    chains: int
    sweeps: int
    pilot_points: int
    fit_points: int
    refits: int
    # The proposal's part that trusts the forecast as it stands. While learning, the error is so large
    # that allowing for it in full would pull the proposal back into the body.
    trust: float


LEARNING = Effort(chains=1024, sweeps=2, pilot_points=2**13, fit_points=2048, refits=0, trust=0.7)
FINAL = Effort(chains=2048, sweeps=2, pilot_points=2**14, fit_points=6144, refits=1, trust=0.15)


@dataclass(frozen=True)
class Outlook:
    """The tail as the surrogates see it, with a weighted pilot sample from the proposal."""

    committee: Committee
    focus: Focus
    aims: list[Aim]
    proposal: Mixture
    pilot: Particles
    pilot_forecast: Forecast
    tail_weight: Tensor

    def forecast(self, z: Tensor) -> Forecast:
        return _with_noise(self.committee, z)

    def next_focus(self) -> Focus:
        first = min(self.aims, key=lambda aim: aim.edge)
        return Focus(self.focus.centre + self.focus.scale * first.edge, self.focus.scale * first.width)

    def squared_radius(self, share: float) -> float:
        """The squared distance from the origin within which this share of the tail lies."""
        radius, order = self.pilot.z.square().sum(1).sort()
        running = self.tail_weight[order].cumsum(0)
        return float(radius[torch.searchsorted(running, share * running[-1]).clamp(max=len(radius) - 1)])


def explore(
    committee: Committee,
    focus: Focus,
    measures: list[Measure],
    deepest: float,
    seen: Tensor,
    effort: Effort,
    random: Random,
) -> Outlook:
    """Climb the surrogates with chains, then refine a proposal on its own draws, whose weights are exact.

    `deepest` is the least probability to climb to in search of a threshold, and `seen` `(m, dim)` are calls
    that fell in the tail.
    """

    def optimistic_height(z: Tensor) -> Tensor:
        forecast = committee.predict(z)
        return forecast.mean + forecast.spread.minimum(0.5 * forecast.mean.abs() + 1)

    def is_high_enough(level: float, mass: float) -> bool:
        loss = focus.centre + focus.scale * level
        return all(_is_reached(measure, loss, mass, deepest) for measure in measures)

    dim = seen.shape[1]
    particles = climb(
        optimistic_height, random.normal(effort.chains, dim), is_high_enough, effort.sweeps, random
    )
    forecast, aims, tail_weight = _survey(particles, committee, focus, measures, effort, random)
    z = particles.z
    if len(seen):
        # Chains can lose a region on the way up. Draws near known calls let exact weights find it again.
        near = seen.repeat(_SEEDS // len(seen) + 1, 1)
        noise = random.normal(*near.shape)
        is_kept = (near.abs() > 3) | (dim <= _MOST_SEEDED_INPUTS)
        z = torch.cat([z, noise.where(~is_kept, near + 0.3 * noise)])
        tail_weight = torch.cat([tail_weight, (0.1 * tail_weight.sum() / len(near)).expand(len(near))])
    for refit in range(effort.refits + 1):
        proposal = fit_mixture(z, tail_weight, effort.fit_points, random, correlated=refit == 0)
        particles = Pool(proposal, effort.pilot_points, random).draw(random)
        z = particles.z
        forecast, aims, tail_weight = _survey(particles, committee, focus, measures, effort, random)
    return Outlook(committee, focus, aims, proposal, particles, forecast, tail_weight)


def _is_reached(measure: Measure, loss: float, mass: float, deepest: float) -> bool:
    if isinstance(measure, Exceedance):
        return loss > measure.edge or mass < deepest
    assert isinstance(measure, QuantileMeasure)
    # A distortion also weighs the losses far beyond its quantile.
    return mass < min(measure.alpha, 0.1) * (1e-3 if isinstance(measure, DistortionMeasure) else 0.5)


def _with_noise(committee: Committee, z: Tensor) -> Forecast:
    """The forecast, its spread widened by the held-out error, which grows with the height in the tail."""
    forecast = committee.predict(z)
    noise = min(committee.noise, 1e6) * (1 + 0.25 * forecast.mean.clamp(min=0))
    return Forecast(forecast.mean, forecast.spread.hypot(noise))


def _survey(
    particles: Particles,
    committee: Committee,
    focus: Focus,
    measures: list[Measure],
    effort: Effort,
    random: Random,
) -> tuple[Forecast, list[Aim], Tensor]:
    """The forecast at the particles, the measures' aims, and the weights `(n,)` of the law to draw from."""
    forecast = _with_noise(committee, particles.z)
    # The predicted law of the loss includes the noise, or a weak surrogate would put its quantiles too low.
    noise = min(committee.noise, 1e6) * random.normal(len(particles.z)).clamp_(-3, 3)
    height, order = (forecast.mean + noise).double().sort(descending=True)
    law = height.cpu().numpy(), particles.weight[order].cpu().numpy()
    aims = [aim_at(measure, *law, focus, committee.floor, height.device) for measure in measures]
    tail_weight = torch.zeros_like(particles.weight)
    for aim in aims:
        influence = aim.influence(forecast)
        trusted = (influence.margin > -1) * influence.size
        limit = 300 * usual_tail_weight(particles.weight, influence.margin)
        exposed, doubt = exposure(particles.weight, influence.margin, limit), 1 - effort.trust
        for share, density in (
            (effort.trust, trusted),
            (0.7 * doubt, influence.mean),
            (0.3 * doubt, influence.size),
        ):
            weight = exposed * density
            tail_weight += share * weight / weight.sum().clamp(min=math.ulp(0.0))
    return forecast, aims, tail_weight + 1e-12 * particles.weight
