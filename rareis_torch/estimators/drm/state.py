"""What `DRM` knows between rounds, and the two fits that advance it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from rareis_torch._utils.normal import LARGEST_SCORE
from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.initial_design import design_scales, first_scaler
from rareis_torch.estimators.drm.proposal import FittedProposal, Search
from rareis_torch.estimators.drm.settings import SETTINGS, ProposalEffort
from rareis_torch.inputs.tabulated import LARGEST_VALUE
from rareis_torch.measures import Measure
from rareis_torch.sample import Sample
from rareis_torch.sampling.shifted import ShiftedMixture
from rareis_torch.surrogates.base import LossScaler, ModelOutputs, TrainingSet
from rareis_torch.surrogates.ensemble import Ensemble
from rareis_torch.surrogates.features import FeatureMap, Features, physical_values

_NEGLIGIBLE_SHARE = 1e-4


@dataclass(frozen=True)
class TrainingCalls:
    """The calls that the surrogates learn from.

    Attributes:
        all: The run's earliest calls, up to a limit, followed by any calls of a warm start.
        own: Every call of the run itself.
    """

    all: Sample = field(default_factory=Sample)
    own: Sample = field(default_factory=Sample)

    @cached_property
    def working(self) -> Sample:
        return self.all.without_failures()


@dataclass(frozen=True)
class State:
    """What is known of one quantity's tail.

    Attributes:
        measures: What the user asked for.
        targets: What the calls are aimed at: those measures, moved off any atom, and any further threshold.
        design_scales: The standard deviations of points that are drawn without a surrogate.
        ensemble: The surrogates. They are refitted in place, since each fit starts from the last.
        effort: The user's factor on the estimator's own work.
        scaler: The map from losses to the scaled losses that the surrogates predict.
        calls: What the surrogates were last fitted to.
        cross_validated: The losses `(n,)` that they predict for the working calls, if they have skill.
        proposal: The latest proposal, or None until the surrogates have had skill.
        loss_of: The known map from the model's outputs `(n, k)` to its losses `(n,)`.
    """

    measures: tuple[Measure, ...]
    targets: tuple[Measure, ...]
    design_scales: tuple[float, float, float]
    ensemble: Ensemble
    effort: float
    scaler: LossScaler = field(default=LossScaler(0.0, 1.0))
    calls: TrainingCalls = field(default_factory=TrainingCalls)
    cross_validated: Tensor | None = None
    proposal: FittedProposal | None = None
    loss_of: Callable[[Tensor], Tensor] | None = None

    @classmethod
    def initial(
        cls, measures: tuple[Measure, ...], surrogates: tuple[Any, ...], features: FeatureMap, effort: float
    ) -> State:
        return cls(
            measures,
            measures,
            design_scales(measures, features.inputs.dim),
            Ensemble(surrogates, features),
            effort,
        )

    @property
    def dim(self) -> int:
        return self.ensemble.feature_map.inputs.dim


def fit_surrogates(state: State, calls: TrainingCalls, is_final: bool, random: Random) -> State:
    """Fit the ensemble to the losses, scaled about the latest estimate of the threshold."""
    ensemble = state.ensemble
    z, loss = calls.working.z.to(random.device), calls.working.loss.to(random.device)
    targets = tuple(measure.between_atoms(calls.working.loss.numpy()) for measure in state.measures)
    scaler = (
        state.proposal.next_scaler()
        if state.proposal
        else first_scaler(z, loss, targets, state.design_scales)
    )
    scaler = scaler.on_atoms_of(loss)
    size_matters = len(targets) > 1 or not targets[0].has_step_influence
    features, scaled_loss = ensemble.feature_map(z), finite_scaled_loss(scaler, loss)
    data = TrainingSet(
        features,
        scaled_loss,
        _relevance(features, scaled_loss, state.proposal),
        size_matters,
        is_final,
        state.effort,
        model_outputs(state.loss_of, calls.working, scaler, random.device),
    )
    ensemble.fit(data, random)
    calibrate_noise(ensemble, scaler, calls, random.device)
    cross_validated = scaler.inverse(ensemble.cross_validated).cpu() if ensemble.has_skill else None
    return replace(state, targets=targets, scaler=scaler, calls=calls, cross_validated=cross_validated)


def fit_proposal(state: State, effort: ProposalEffort, random: Random) -> State:
    """Find the tail by subset simulation on the surrogates, and fit a defensive mixture to it."""
    calls, deepest = state.calls.working, deepest_probability(state)
    search = Search(
        state.ensemble, state.scaler, state.targets, effort.scaled(state.effort, state.ensemble.cost)
    )
    proposal = search.defensive_mixture(search.subset_simulation(deepest, random), calls, random)
    if (
        effort.refits
        and isinstance(proposal.mixture, ShiftedMixture)
        and proposal.efficiency < SETTINGS.suspect
    ):
        # Shifts that came from the chains cover those very points too well, so fresh chains must check them.
        proposal = replace(
            proposal, check=search.check_sample(search.subset_simulation(deepest, random), random)
        )
    return replace(state, proposal=proposal)


def deepest_probability(state: State) -> float:
    """An inexact surrogate is followed only three standard deviations further out each round."""
    index = (
        LARGEST_SCORE - 2 if state.ensemble.is_exact else min(4 + 3 * len(state.calls.working.batches), 16)
    )
    return 0.5 * math.erfc(index / math.sqrt(2))


def calibrate_noise(
    ensemble: Ensemble, scaler: LossScaler, calls: TrainingCalls, device: torch.device
) -> None:
    """Hold the ensemble's error against the last round's predictions, which were made before the calls."""
    own = calls.own.without_failures()
    last = own.batches[-1].with_forecasts() if own.batches else None
    uses_warm_start = len(calls.working) > len(own)
    if last and last.predicted is not None and last.loss is not None:
        predicted, found = (scaler.transform(column.to(device)) for column in (last.predicted, last.loss))
        ensemble.calibrate_noise(predicted, found, has_drifted=uses_warm_start)
    elif uses_warm_start:
        ensemble.raise_noise(SETTINGS.assumed_drift)


def model_outputs(
    loss_of: Callable[[Tensor], Tensor] | None, calls: Sample, scaler: LossScaler, device: torch.device
) -> ModelOutputs | None:
    """The calls' outputs, if the model has several and every call kept them."""
    if loss_of is None or not calls.batches:
        return None
    if all(batch.parts is not None for batch in calls.batches):
        found = ModelOutputs(calls.parts.to(device), lambda parts: scaler.transform(parts.sum(1)), True)
    elif all(batch.outputs is not None for batch in calls.batches):
        found = ModelOutputs(calls.outputs.to(device), lambda own: scaler.transform(loss_of(own)), False)
    else:
        return None
    return found if found.values.shape[1] > 1 else None


def _relevance(features: Features, scaled_loss: Tensor, proposal: FittedProposal | None) -> Tensor:
    """1 for the calls within the tail's radius, and less for those beyond it."""
    radius = features.z.double().square().sum(1)
    if proposal is None:
        return torch.ones_like(radius)
    reach = max(proposal.squared_radius(0.995), float(radius.quantile(0.7)))
    relevance = 1 / (1 + ((radius - reach).clamp(min=0) / (4 + features.z.shape[1])) ** 2)
    # No formula fits a call whose heavy-tailed input is clipped, and a few such calls spoil the whole fit.
    # They stay where they may carry some of the answer, which a fit without them would overlook.
    is_clipped = (features[physical_values].abs() > LARGEST_VALUE / 2).any(1)
    probability = 0.5 * torch.erfc(features.scores.double().abs().amax(1) / math.sqrt(2))
    carried = probability * scaled_loss.clamp(min=1) * is_clipped
    is_negligible = float(carried.max()) < _NEGLIGIBLE_SHARE * proposal.tail_mass
    return relevance.masked_fill(is_clipped, 1e-12) if is_negligible else relevance


def finite_scaled_loss(scaler: LossScaler, loss: Tensor) -> Tensor:
    """The scaled losses. An infinite loss is learnt as one a little beyond all the others."""
    scaled = scaler.transform(loss)
    others = torch.cat([scaled[loss.isfinite()], scaled.new_zeros(1)])
    return scaled.clamp(others.min() - 1, others.max() + 1)
