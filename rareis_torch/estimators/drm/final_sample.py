"""The final sample: independent blocks, each a stratified subsample of a large pool of candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.influence import (
    InfluenceMoments,
    capped_weight,
    shoulder_weight,
    usual_tail_weight,
)
from rareis_torch.estimators.drm.pools import cautious_pool
from rareis_torch.estimators.drm.proposal import shoulder_share
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State
from rareis_torch.sample import Batch
from rareis_torch.sampling.mixture import Mixture, MixturePool, Pool
from rareis_torch.sampling.stratified import Allocation, stratified_subsample
from rareis_torch.surrogates.base import Forecast, SurrogateFailed


def stratified_blocks(
    state: State, pool: Pool, sizes: list[int], random: Random, others: Sequence[State] = ()
) -> Batch:
    """Blocks of these sizes. Each point's weight is its weight in the pool over its inclusion probability.

    The sample may also serve the tails of `others`, which are further quantities. They then set its order.
    """
    states = [state, *others]
    usual_weights, blocks = [_usual_weights(own, pool.n) for own in states], []
    for size in sizes:
        candidates = pool.draw(random)
        known = candidates.values
        forecasts = [
            own.ensemble.predict_with_noise(candidates.z) if known is None else Forecast(*known.T)
            for own in states
        ]
        order = _order_by_rarity(forecasts[1:], candidates.weight) if others else _order(state, forecasts[0])
        weight, allocations = candidates.weight[order], []
        for own, forecast, usual in zip(states, forecasts, usual_weights, strict=True):
            allocations += _allocations(
                own, weight, Forecast(forecast.mean[order], forecast.spread[order]), usual
            )
        chosen, inclusion = stratified_subsample(allocations, size, random)
        rows = order[chosen]
        blocks.append((candidates.z[rows], weight[chosen] / inclusion, forecasts[0].mean[rows]))
    return _with_forecasts(state, blocks)


def cautious_blocks(state: State, sizes: list[int], random: Random) -> Batch:
    """Blocks with as many calls in each decade of predicted rarity, from the body to near the tail.

    The best allocation for a poor surrogate lies within a few of those decades, but nobody knows which.
    """
    assert state.proposal is not None
    depth = 10 * max(state.proposal.tail_mass, 1e-9)
    pool, blocks = cautious_pool(state, sizes, depth), []
    for size in sizes:
        candidates = pool.draw(random)
        assert candidates.values is not None
        predicted, order = candidates.values[:, 0].sort(descending=True, stable=True)
        weight = candidates.weight[order]
        density = weight / weight.cumsum(0).clamp(min=depth)
        chosen, inclusion = stratified_subsample([Allocation(1.0, density, weight)], size, random)
        blocks.append((candidates.z[order[chosen]], weight[chosen] / inclusion, predicted[chosen]))
    return _with_forecasts(state, blocks)


def unguided_blocks(state: State, sizes: list[int], random: Random) -> Batch:
    """Blocks for surrogates without skill, in which the model is called at every point of the pool."""
    mixture = unguided_mixture(state, random.device)
    pools = {size: MixturePool(mixture, size, random) for size in sorted(set(sizes))}
    blocks = [pools[size].draw(random) for size in sizes]
    return _batch([block.z for block in blocks], [block.weight for block in blocks])


def unguided_mixture(state: State, device: torch.device) -> Mixture:
    columns = [state.design_scales, SETTINGS.unguided_shares]
    return Mixture.about_origin(state.dim, *torch.tensor(columns, dtype=torch.float32, device=device))


def with_gradients(state: State, batch: Batch, device: torch.device) -> Batch:
    """The batch with the gradients of its forecasts, from which sensitivities take a control variate."""
    ensemble, scaler = state.ensemble, state.scaler
    is_affordable = len(batch) * ensemble.gradient_cost < state.effort * SETTINGS.most_gradient_microseconds
    fits_float32 = 1e-20 < scaler.tail_scale < 1e20
    if batch.predicted is None or batch.predicted.isnan().any() or not (is_affordable and fits_float32):
        return batch
    scores = ensemble.feature_map.table.scores(batch.z.to(device))
    # A user's surrogate may read the coordinates behind a copula, and is then no function of the scores.
    try:
        mean, gradient = ensemble.mean_and_gradient(scores, ensemble.feature_map.on_scores())
    except SurrogateFailed:
        return batch
    if (
        not torch.isclose(mean.cpu().double(), scaler.transform(batch.predicted), 0.01, 0.01).float().mean()
        > 0.9
    ):
        return batch
    return replace(batch, predicted_gradient=(scaler.tail_scale * gradient).cpu())


def _with_forecasts(state: State, blocks: list[tuple[Tensor, Tensor, Tensor]]) -> Batch:
    z, weights, predicted = zip(*blocks, strict=True)
    return replace(_batch(z, weights), predicted=state.scaler.inverse(torch.cat(predicted)).cpu())


def _batch(z: Sequence[Tensor], weights: Sequence[Tensor]) -> Batch:
    log_weight = torch.cat(list(weights)).clamp(min=1e-320).log() - math.log(len(z))
    block = torch.cat([torch.full((len(points),), k, device="cpu") for k, points in enumerate(z)])
    return Batch(torch.cat(list(z)).cpu(), log_weight.cpu(), block)


def _usual_weights(state: State, n: int) -> list[Tensor]:
    """For each measure, the usual weight in its tail of one of `n` draws of the proposal."""
    proposal = state.proposal
    assert proposal is not None
    return [
        usual_tail_weight(proposal.pilot.weight, function.depth(proposal.pilot_forecast))
        * len(proposal.pilot.z)
        / n
        for function in proposal.influences
    ]


def _order(state: State, forecast: Forecast) -> Tensor:
    """Neighbours in this order have a like influence, so one of them can stand for the others."""
    assert state.proposal is not None
    influences = state.proposal.influences
    is_one_step = len(influences) == 1 and influences[0].is_step
    return (influences[0].margin(forecast) if is_one_step else forecast.mean).argsort(stable=True)


def _order_by_rarity(forecasts: list[Forecast], weight: Tensor) -> Tensor:
    """For several quantities: by the product of the probabilities of a larger value of each."""
    total = torch.zeros_like(weight)
    for forecast in forecasts:
        falling = forecast.mean.argsort(descending=True, stable=True)
        total.index_add_(0, falling, weight[falling].cumsum(0).clamp(min=1e-300).log())
    return total.argsort(descending=True, stable=True)


def _allocations(
    state: State, weight: Tensor, forecast: Forecast, usual_weights: list[Tensor]
) -> list[Allocation]:
    """For each measure and each purpose of `AllocationShares`, where its calls should go."""
    assert state.proposal is not None
    influences = state.proposal.influences
    moments = [function.moments(forecast) for function in influences]
    # Within a stratum, points are chosen in proportion to their weight, which keeps its mass exact. Far into
    # a heavy tail the influence varies more than the weight, so there the choice follows both. That starts
    # one tail scale out, or six if other measures share the sample and need the exact masses.
    growth, far_out = torch.ones_like(weight), 1 if len(influences) == 1 else 6
    for function, its_moments in zip(influences, moments, strict=True):
        if not function.is_step:
            growth = growth.maximum(its_moments.mean_in_tail / function.at(far_out * function.tail_scale))
    widest = min(range(len(influences)), key=lambda k: influences[k].threshold)
    is_broad = any(function.is_broad for function in influences)
    capped = capped_weight(
        weight, moments[widest].depth, SETTINGS.weight_caps.allocation * usual_weights[widest]
    )
    by_weight = growth * (weight if is_broad else capped * moments[widest].probability.sqrt())

    allocations, shares = [], vars(SETTINGS.allocation_shares)
    for k in range(len(influences)):
        densities, safeguards = _densities(moments[k], weight, usual_weights[k], growth)
        within = {} if is_broad or k != widest else safeguards
        allocations += [
            Allocation(shares[name], densities[name], within.get(name, by_weight)) for name in shares
        ]
    if share := shoulder_share(state.ensemble, influences):
        shoulder = shoulder_weight(weight, forecast.mean, max(function.mass for function in influences))
        allocations.append(Allocation(len(influences) * share / (1 - share), shoulder, shoulder))
    return allocations


def _densities(
    moments: InfluenceMoments, weight: Tensor, usual_weight: Tensor, growth: Tensor
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """One measure's density for each purpose, and how its safeguards choose within a stratum."""
    capped = capped_weight(weight, moments.depth, SETTINGS.weight_caps.allocation * usual_weight)
    tightly_capped = capped_weight(weight, moments.depth, SETTINGS.weight_caps.robust * usual_weight)
    # The variance and the mean of the tail's indicator, if the error is Student's with 2 degrees of freedom.
    heavy_variance = 0.5 / (2 + moments.margin**2)
    heavy_probability = (0.5 + moments.margin * (heavy_variance / 2).sqrt()).clamp_(min=0)
    floors = {"proposal": 1 - moments.probability, "body": weight * (1 - moments.probability)}
    densities = {
        "variance": capped * moments.deviation,
        "robust_variance": tightly_capped * moments.mean_in_tail * heavy_variance.sqrt(),
        "resolution": (capped * moments.mean.diff(prepend=moments.mean[:1]).abs()).sqrt(),
        "importance": capped * moments.size,
    }
    return densities | floors, {
        "robust_variance": tightly_capped * heavy_probability.sqrt() * growth,
        **floors,
    }
