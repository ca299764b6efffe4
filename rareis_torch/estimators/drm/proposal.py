"""From the surrogates to a proposal that covers their tail. No model call is made here."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.normal import LARGEST_SCORE
from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.influence import (
    InfluenceFunction,
    capped_weight,
    shoulder_weight,
    usual_tail_weight,
)
from rareis_torch.estimators.drm.settings import SETTINGS, ProposalEffort
from rareis_torch.likelihood_ratio.diagnostics import effective_size_of_logs
from rareis_torch.measures import Measure
from rareis_torch.sample import Sample
from rareis_torch.sampling.metropolis import Particles, subset_simulation
from rareis_torch.sampling.mixture import Mixture, MixturePool
from rareis_torch.sampling.mixture_fit import fit_mixture
from rareis_torch.sampling.shifted import ShiftedMixture
from rareis_torch.surrogates.base import Forecast, LossScaler
from rareis_torch.surrogates.ensemble import Ensemble, with_noise


@dataclass(frozen=True)
class CheckSample:
    """The points `z` of the subset simulation.

    Attributes:
        weight, target_weight: Their weights `(n,)` under the inputs, and under the ideal proposal.
        predicted: Their predicted scaled losses `(n,)`.
    """

    z: Tensor
    weight: Tensor
    target_weight: Tensor
    predicted: Tensor


@dataclass(frozen=True)
class FittedProposal:
    """A proposal, and the tail as the surrogates see it from a pilot sample of that proposal.

    Attributes:
        scaler: The scale that `influences` and `pilot_forecast` are on.
        influences: One influence function for each target.
        target_weight: The weights `(m,)` that turn the pilot into a sample of the ideal proposal.
    """

    mixture: Mixture | ShiftedMixture
    scaler: LossScaler
    pilot: Particles
    pilot_forecast: Forecast
    influences: list[InfluenceFunction]
    target_weight: Tensor
    check: CheckSample

    @property
    def efficiency(self) -> float:
        """The pilot's effective size as a sample of the ideal proposal, over its size."""
        return effective_size_of_logs(self.target_weight.log()) / len(self.target_weight)

    def pool_error(self, n: int) -> float:
        """The relative error to expect of `n` draws in all, from their variance and from what they miss.

        The chains' points show the regions where the proposal is too thin, which its own draws cannot.
        """
        by_pilot = (1 / self.efficiency - 1) / n
        share, weight = self._on_chains
        is_missed = weight > SETTINGS.missed_weight * n
        by_chains = float(share[~is_missed] @ weight[~is_missed]) / n + float(share[is_missed].sum()) ** 2
        return math.sqrt(max(by_pilot, by_chains))

    @cached_property
    def _on_chains(self) -> tuple[Tensor, Tensor]:
        """Each of the chains' points' share of the ideal proposal, and its density over the proposal's."""
        check = self.check
        share = check.target_weight / check.target_weight.sum()
        return share, share / check.weight * (-self.mixture.log_ratio(check.z).double()).exp()

    @property
    def tail_mass(self) -> float:
        """The predicted probability of the narrowest tail."""
        return min(function.mass for function in self.influences)

    def next_scaler(self) -> LossScaler:
        """The scale about the lowest of the thresholds, for the next fit of the surrogates."""
        first, old = min(self.influences, key=lambda function: function.threshold), self.scaler
        return LossScaler(old.threshold + old.tail_scale * first.threshold, old.tail_scale * first.tail_scale)

    def squared_radius(self, share: float) -> float:
        """The squared distance from the origin within which this share of the tail lies."""
        radius, order = self.pilot.z.square().sum(1).sort()
        running = self.target_weight[order].cumsum(0)
        return float(radius[torch.searchsorted(running, share * running[-1]).clamp(max=len(radius) - 1)])


@dataclass(frozen=True)
class Search:
    """The search of an ensemble's tail for some measures."""

    ensemble: Ensemble
    scaler: LossScaler
    targets: Sequence[Measure]
    effort: ProposalEffort

    def subset_simulation(self, deepest: float, random: Random, keeps_all_levels: bool = False) -> Particles:
        """Weighted points that reach each target's tail, or else the probability `deepest`."""

        def upper_bound(z: Tensor) -> Tensor:
            # Optimism leads the chains also to where the surrogates are unsure.
            forecast = self.ensemble.predict(z)
            return forecast.mean + forecast.spread.minimum(0.5 * forecast.mean.abs() + 1)

        def is_high_enough(level: float, mass: float) -> bool:
            loss = self.scaler.threshold + self.scaler.tail_scale * level
            return all(_is_reached(measure, loss, mass, deepest) for measure in self.targets)

        start = random.normal(self.effort.chains, self.ensemble.feature_map.inputs.dim)
        return subset_simulation(
            upper_bound, start, is_high_enough, self.effort.sweeps, random, keeps_all_levels
        )

    def check_sample(self, particles: Particles, random: Random) -> CheckSample:
        forecast, _, weight = self._weighed(particles, random)
        return CheckSample(particles.z, particles.weight, weight, forecast.mean)

    def defensive_mixture(self, particles: Particles, calls: Sample, random: Random) -> FittedProposal:
        """A mixture fitted to the particles and the tail's `calls`, and refitted to its own draws."""
        check = self.check_sample(particles, random)
        z, weight = check.z, check.target_weight
        if len(seeds := _seeds(calls, self.scaler.threshold, random)):
            z = torch.cat([z, seeds])
            weight = torch.cat([weight, (0.1 * weight.sum() / len(seeds)).expand(len(seeds))])
        for refit in range(self.effort.refits + 1):
            mixture = fit_mixture(z, weight, self.effort.fit_points, random, correlated=refit == 0)
            pilot = MixturePool(mixture, self.effort.pilot_points, random).draw(random)
            z, (forecast, influences, weight) = pilot.z, self._weighed(pilot, random)
        fitted = FittedProposal(mixture, self.scaler, pilot, forecast, influences, weight, check)
        # Even weights do not show a region that the fit lost, so shifts are always tried in the end.
        is_even = fitted.efficiency > SETTINGS.even_enough
        may_gain = z.shape[1] > SETTINGS.most_seeded_inputs and (self.effort.refits or not is_even)
        return (
            self._with_shifts(fitted, mixture, random)
            if may_gain and self.ensemble.is_differentiable
            else fitted
        )

    def _with_shifts(self, fitted: FittedProposal, mixture: Mixture, random: Random) -> FittedProposal:
        """The same with unit normals about design points, if those make the weights more even."""
        tail = found = Particles(fitted.check.z, fitted.check.target_weight)
        for _ in range(self.effort.refits + 1):
            means = torch.cat([self._design_points(tail, random), self._extrapolated(fitted, random)])
            shifted = ShiftedMixture(mixture, means, 0.75)
            pilot = shifted.pool(self.effort.pilot_points, random).draw(random)
            forecast, influences, weight = self._weighed(pilot, random)
            # The chains' points stay in, so that a region which one pilot misses is not lost for good.
            tempered = [own**0.7 / (own**0.7).sum() for own in (weight, found.weight)]
            tail = Particles(torch.cat([pilot.z, found.z]), torch.cat([0.7 * tempered[0], 0.3 * tempered[1]]))
        # The second moment of the weights under each share, as the pilot estimates it.
        ratios, shares = (
            (mixture.log_ratio(pilot.z), shifted.shifted_log_ratio(pilot.z)),
            SETTINGS.shifted_shares,
        )
        square = weight.square() / pilot.weight
        moments = [float(square @ (-shifted.mixed(*ratios, share)).double().exp()) for share in (0, *shares)]
        if min(moments) > 0.7 * moments[0]:
            return fitted
        shifted = replace(shifted, share=shares[moments.index(min(moments)) - 1])
        return FittedProposal(shifted, self.scaler, pilot, forecast, influences, weight, fitted.check)

    def _design_points(self, tail: Particles, random: Random) -> Tensor:
        """Points of the tail, each projected on the surrogates' gradient there.

        Where the loss is linear nearby, that is the nearest point of the half-space that the point lies in.
        """
        z = tail.z[random.resample(tail.weight, SETTINGS.shifted_means)]
        direction = torch.nn.functional.normalize(self.ensemble.gradient(z), dim=1)
        means = direction * (direction * z).sum(1, keepdim=True)
        # Nearer copies cover the losses that the surrogates underestimate.
        return torch.cat([means, 0.6 * means[::5]])

    def _extrapolated(self, fitted: FittedProposal, random: Random) -> Tensor:
        """Design points that are extrapolated along the gradient from the chains' first levels.

        Each level loses some regions, so only the first ones still lead to all of them.
        """
        check, n = fitted.check, SETTINGS.shifted_means
        # The heaviest points are the plain draws that never left the body.
        rows = random.distinct(
            check.weight.where(check.weight < check.weight.max(), 1e-300).log(), min(n, len(check.z))
        )
        z, gradient = check.z[rows], self.ensemble.gradient(check.z[rows])
        slope = gradient.norm(dim=1).clamp(min=1e-20)
        shortfall = min(own.threshold for own in fitted.influences) - check.predicted[rows]
        distance = (((gradient * z).sum(1) + shortfall) / slope).clamp(-LARGEST_SCORE, LARGEST_SCORE)
        # Nearer regions are likelier, but a few very near ones are more likely errors of the extrapolation.
        excess = (distance.square() - distance.square().quantile(0.25)).clamp(min=0)
        return (gradient * (distance / slope)[:, None])[random.resample((-excess / 4).exp(), n // 2)]

    def _weighed(self, points: Particles, random: Random) -> tuple[Forecast, list[InfluenceFunction], Tensor]:
        """The forecast at the points, the influence functions, and the ideal proposal's weights `(n,)`.

        The ideal proposal is the inputs' density times the size of the influence.
        """
        ensemble, trust = self.ensemble, self.effort.trust
        noise = ensemble.noise_at(points.z)
        forecast = with_noise(ensemble.predict(points.z), noise)
        # The predicted losses include the noise, or a weak surrogate would put its quantiles too low.
        noise = noise * random.normal(len(points.z)).clamp_(-3, 3)
        scaled_loss, order = (forecast.mean + noise).double().sort(descending=True)
        influences = [
            InfluenceFunction.of(
                measure, scaled_loss, points.weight[order], self.scaler, ensemble.floor, ensemble.noise
            )
            for measure in self.targets
        ]
        total = torch.zeros_like(points.weight)
        for function in influences:
            moments = function.moments(forecast)
            limit = SETTINGS.weight_caps.proposal * usual_tail_weight(points.weight, moments.depth)
            capped = capped_weight(points.weight, moments.depth, limit)
            for share, density in (
                (trust, (moments.depth > -1) * moments.size),
                (0.7 * (1 - trust), moments.mean),
                (0.3 * (1 - trust), moments.size),
            ):
                weight = capped * density
                total += share * weight / weight.sum().clamp(min=math.ulp(0.0))
        if share := shoulder_share(ensemble, influences):
            weight = shoulder_weight(points.weight, forecast.mean, max(own.mass for own in influences))
            total += 0.6 * share * len(influences) * weight / weight.sum().clamp(min=math.ulp(0.0))
        return forecast, influences, total + 1e-12 * points.weight


def shoulder_share(ensemble: Ensemble, influences: Sequence[InfluenceFunction]) -> float:
    """The part of the sample that looks for gross errors of a network, among predictions below the tail."""
    if not ensemble.training_cost or any(function.is_broad or function.is_step for function in influences):
        return 0.0
    return float(np.interp(ensemble.noise, SETTINGS.shoulder_errors, SETTINGS.shoulder_shares))


def _is_reached(measure: Measure, loss: float, mass: float, deepest: float) -> bool:
    if measure.fixed_threshold is not None:
        return loss > measure.fixed_threshold or mass < deepest
    # A distortion also weighs the losses far beyond its quantile.
    return mass < min(measure.tail_probability, 0.1) * (0.5 if measure.has_step_influence else 1e-3)


def _seeds(calls: Sample, threshold: float, random: Random) -> Tensor:
    """Points around the nearer half of the tail's calls, which carry its probability, and its largest."""
    z, loss = calls.z[calls.loss > threshold], calls.loss[calls.loss > threshold]
    if not len(z):
        return z.to(random.device)
    nearer = z.norm(dim=1).argsort()[: (len(z) + 1) // 2]
    # One huge loss, as from a rare switch, may carry more of a mean than all the others.
    excess, largest = (loss - threshold).clamp(max=1e300).topk(min(len(z), 4))
    largest = largest[random.resample(excess.to(random.device), 4 + len(nearer) // 2).cpu()]
    centres = z[torch.cat([nearer, largest])].to(random.device)
    centres = centres.repeat(SETTINGS.seed_points // len(centres) + 1, 1)
    noise = random.normal(*centres.shape)
    is_kept = (centres.abs() > 3) | (z.shape[1] <= SETTINGS.most_seeded_inputs)
    return noise.where(~is_kept, centres + 0.3 * noise)
