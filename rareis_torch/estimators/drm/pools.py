"""Where the final sample's candidates come from, and the check of the proposal that decides it."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.proposal import CheckSample, FittedProposal
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State
from rareis_torch.sampling.mixture import Pool
from rareis_torch.sampling.splitting import SPLIT, SplittingPool, splitting_variance

PoolSource = Callable[[State, list[int], Random], Pool]


def checked_pool(state: State, sizes: list[int], random: Random) -> Pool:
    """Draws of the proposal, unless it covers the tail so badly that subset simulation is more precise."""
    proposal = state.proposal
    assert proposal is not None
    size, most = pool_size(state, sizes, state.ensemble.cost)
    levels = _levels(proposal.check, _middle_of_tail(proposal.check))
    n = size * len(sizes)
    is_better = proposal.pool_error(n) ** 2 > splitting_variance(len(levels) or 1) / n
    if not is_better or _share_out_of_reach(proposal, len(levels)) > SETTINGS.most_out_of_reach:
        return proposal.mixture.pool(size, random)
    return _splitting_pool(state, levels, sizes, max(size, round(most)))


def pool_size(state: State, sizes: list[int], cost: float, work: float = 1.0) -> tuple[int, float]:
    """The points of one block's pool, and the most that it could have, at `cost` microseconds a forecast.

    `work` is a factor on the size that the pool starts from.
    """
    assert state.proposal is not None
    microseconds = 0.6 + 0.02 * state.dim + cost
    size = _usual_size(state, sizes, microseconds / work)
    most = min(state.effort * SETTINGS.most_pool_microseconds / microseconds, 2**22, 2**27 / state.dim)
    while (
        2 * size * len(sizes) <= most
        and state.proposal.pool_error(size * len(sizes)) > SETTINGS.good_pool_error
    ):
        size *= 2
    return size, most / len(sizes)


def cautious_pool(state: State, sizes: list[int], depth: float) -> Pool:
    """As many points in each decade of predicted rarity, down to the probability `depth`."""
    assert state.proposal is not None
    n = min(round(state.effort * SETTINGS.cautious_pool_points), 2**27 // state.dim) // len(sizes)
    return _splitting_pool(state, _levels(state.proposal.check, depth), sizes, n)


def _splitting_pool(state: State, levels: list[float], sizes: list[int], n: int) -> Pool:
    def evaluate(z: Tensor) -> Tensor:
        forecast = state.ensemble.predict_with_noise(z)
        return torch.stack([forecast.mean, forecast.spread], 1)

    # A draw can end at its first level, and must still have a candidate for each call.
    return SplittingPool(evaluate, levels, state.dim, max(n, 2 * max(sizes) * (len(levels) + 1)))


def _usual_size(state: State, sizes: list[int], microseconds: float) -> int:
    """The points of one block's pool: as many as a little work buys, and more for a large budget."""
    work = SETTINGS.pool_microseconds * max(sum(sizes) / 1000, 0.25) ** 0.5 * (1 + min(state.dim, 100) / 50)
    work = state.effort * work + SETTINGS.pool_share_of_training * state.ensemble.training_cost
    affordable = 2 ** round(math.log2(min(work / microseconds, 2**22, 2**27 / state.dim) / len(sizes)))
    return max(affordable, 2 ** math.ceil(math.log2(3 * max(sizes))), 1024)


def _middle_of_tail(check: CheckSample) -> float:
    """The probability of the predictions that make up the upper half of the ideal proposal."""
    order = check.predicted.argsort(descending=True)
    covered = check.target_weight[order].cumsum(0)
    return float(check.weight[order][covered < 0.5 * covered[-1]].sum())


def _levels(check: CheckSample, depth: float) -> list[float]:
    """Predictions that each leave one point in `SPLIT`, down to the probability `depth`."""
    predicted, order = check.predicted.sort(descending=True)
    survival = check.weight[order].cumsum(0)
    n_levels = int(math.log(max(depth, float(survival[0]))) / -math.log(SPLIT))
    at = torch.searchsorted(survival, SPLIT ** -survival.new_tensor(range(1, n_levels + 1)))
    return sorted(set(predicted[at.clamp(max=len(order) - 1)].tolist()))


def _share_out_of_reach(proposal: FittedProposal, n_levels: int) -> float:
    """The ideal proposal's share on points a hundred times rarer than the last level, as of a rare huge loss.

    Chains above that level would seldom meet them.
    """
    order = proposal.pilot_forecast.mean.argsort(descending=True)
    is_too_rare = proposal.pilot.weight[order].cumsum(0) < SPLIT**-n_levels / 100
    return float(proposal.target_weight[order][is_too_rare].sum() / proposal.target_weight.sum())
