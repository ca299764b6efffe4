"""Active learning: where to call the model next. These points carry no weights, so they can go anywhere."""

from __future__ import annotations

import math

import torch
from scipy import special
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.influence import capped_weight, usual_tail_weight
from rareis_torch.estimators.drm.initial_design import widened
from rareis_torch.estimators.drm.proposal import FittedProposal
from rareis_torch.estimators.drm.schedule import Plan
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State
from rareis_torch.sample import Batch
from rareis_torch.sampling.metropolis import crank_nicolson
from rareis_torch.sampling.spacing import spaced_choice
from rareis_torch.surrogates.base import Forecast


def acquire(state: State, plan: Plan, random: Random) -> Batch:
    """A learning round. It follows up errors, refines the threshold, and explores for other regions."""
    proposal, ensemble, n = state.proposal, state.ensemble, plan.n_calls
    assert proposal is not None
    known = state.calls.working.z.to(random.device)
    n_exploring = round(n * SETTINGS.exploration_shares[ensemble.is_exact or plan.checks_warm_start])
    z = _follow_ups(ensemble.surprise, known, int(n * SETTINGS.most_follow_up_share), random)
    if ensemble.training_cost:
        n_near = min(int(n * SETTINGS.underestimate_share), n - n_exploring - len(z))
        z = torch.cat([z, _near_underestimates(state, n_near, random)])
    n_refining = n - n_exploring - len(z)
    z = torch.cat([z, spaced_choice(proposal.pilot.z, _acquisition(proposal), known, n_refining, random)])

    n_candidates = max(12 * n_exploring, 256)
    # Far points fall into an unseen region much more often than those that are only just far enough.
    far = widened(random.normal(n_candidates, state.dim), known.new_tensor(_far_scale(state, proposal)))
    shell = _shell(proposal, n_candidates, state.dim, random)
    if ensemble.is_sequential:
        # Among hundreds of steps, such points are all alike. The chains show the ways towards the tail.
        check = proposal.check
        on_the_way = check.z[(check.weight < check.weight.max()) | (check.weight == check.weight.min())]
        shell = on_the_way[random.integers(len(on_the_way), n_candidates)]
        far = _along_gradients(state, shell, random) if ensemble.is_differentiable else far
    threshold = min(function.threshold for function in proposal.influences)
    for candidates, size in ((far, n_exploring // 2), (shell, (n_exploring + 1) // 2)):
        mean = ensemble.predict(candidates).mean
        # A region that only a surrogate without weight believes in is cheap to check.
        disputed = (ensemble.highest_prediction(candidates) > threshold) & (mean < threshold)
        importance = (1 + 4 * disputed.double()) / (1 + 9 * (mean > threshold))
        z = torch.cat([z, spaced_choice(candidates, importance, torch.cat([known, z]), size, random)])
    return Batch(z.cpu(), predicted=state.scaler.inverse(ensemble.predict(z).mean).cpu())


def _far_scale(state: State, proposal: FittedProposal) -> float:
    """A standard deviation at which one draw in 25 would fall into another region like the known tail."""
    distance = -float(special.ndtri(SETTINGS.missed_share * max(proposal.tail_mass, 1e-300) / 2))
    return max(state.design_scales[-1], min(distance / 1.75, 2.3))


def _along_gradients(state: State, z: Tensor, random: Random) -> Tensor:
    """Points near the threshold that go far in any of the directions which matter to the loss at `z`.

    Those directions are the active subspace (Constantine). Another region is likelier there than elsewhere.
    """
    ensemble = state.ensemble
    gradients = torch.nn.functional.normalize(ensemble.gradient(z[:256]), dim=1)
    _, size, directions = torch.linalg.svd(gradients, full_matrices=False)
    spread = (SETTINGS.active_variance * size / size.sum().clamp(min=1e-20)).sqrt()
    z = random.normal(2 * len(z), state.dim) + (random.normal(2 * len(z), len(spread)) * spread) @ directions
    return z[(ensemble.predict(z).mean + 0.5).abs().topk(len(z) // 8, largest=False).indices]


def _acquisition(proposal: FittedProposal) -> Tensor:
    """The acquisition function `(m,)` at the pilot points: how uncertain each one's influence is.

    The weights enter by their square root, so that minor regions are learnt too.
    """
    weight, forecast = proposal.pilot.weight, proposal.pilot_forecast
    total = torch.zeros_like(weight)
    for function in proposal.influences:
        # Points on both sides of the threshold teach its slope as well as its place.
        scale = function.tail_scale
        spread = forecast.spread.clamp(max=3 * scale).hypot(forecast.spread.new_tensor(0.3 * scale))
        moments = function.moments(
            Forecast(forecast.mean, spread if function.is_step else spread.maximum(forecast.spread))
        )
        limit = SETTINGS.weight_caps.acquisition * usual_tail_weight(weight, moments.depth)
        capped = capped_weight(weight, moments.depth, limit)
        score = moments.deviation * capped.sqrt() * (forecast.spread / spread).clamp(0.05, 1)
        total += score / score.sum().clamp(min=1e-300)
    return total


def _follow_ups(surprise: Tensor, known: Tensor, most: int, random: Random) -> Tensor:
    """Points between the origin and each surprisingly large loss, to find how near its region comes."""
    rows = surprise.topk(min(int((surprise > 0).sum()), (most + 2) // 3)).indices.repeat(3)[:most]
    inwards = known[rows] * (0.6 + 0.35 * random.uniform(len(rows), 1))
    return inwards + 0.5 * random.normal(*inwards.shape)


def _near_underestimates(state: State, n: int, random: Random) -> Tensor:
    """Neighbours of the calls near the tail that were predicted furthest too low before they were made."""
    last = state.calls.working.batches[-1].with_forecasts()
    if n < 5 or not last or last.predicted is None or last.loss is None:
        return random.normal(0, state.dim)
    found, predicted = state.scaler.transform(last.loss), state.scaler.transform(last.predicted)
    short = (found.clamp(max=3) - predicted) * (found >= min(-2, float(found.quantile(0.7))))
    parents = last.z[short.topk(min(n // 5, len(short))).indices].to(random.device)
    # Of 24 neighbours of each, the 5 that are predicted nearest to the tail's start are taken.
    z = crank_nicolson(parents.repeat(24, 1), 0.45, random).view(24, len(parents), -1)
    distance = (state.ensemble.predict(z.flatten(0, 1)).mean.view(24, -1) - 0.5).abs()
    return z.take_along_dim(distance.topk(5, 0, largest=False).indices[..., None], 0).flatten(0, 1)


def _shell(proposal: FittedProposal, n: int, dim: int, random: Random) -> Tensor:
    """Points in all directions, about as far out as the known tail: another region there would matter."""
    inner = math.sqrt(proposal.squared_radius(0.1))
    outer = math.sqrt(max(proposal.squared_radius(0.99), dim + 3 * math.sqrt(dim)) + 4)
    radius = 0.8 * inner + (outer - 0.8 * inner) * random.uniform(n, 1).sqrt()
    return torch.nn.functional.normalize(random.normal(n, dim), dim=1) * radius
