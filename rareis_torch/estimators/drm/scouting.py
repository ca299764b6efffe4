"""Failed calls as a region of their own: how a guide to the loss and a scout for failures share a batch.

The guide learns the loss from the calls that worked, so failures put no cliff in its surrogates. The scout
learns where calls fail.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from rareis_torch.estimators.drm.guide import Guide
from rareis_torch.likelihood_ratio.diagnostics import are_the_largest
from rareis_torch.sample import Batch, Sample, joined

_LEAST_SHARE, _MOST_SHARE = 0.15, 0.5
_LEAST_FAILING = 0.8


def working_calls(sample: Sample) -> Sample:
    return Sample(
        tuple(batch if batch.failed is None else batch.rows(~batch.failed) for batch in sample.batches)
    )


def failure_flags(calls: Sample) -> Sample | None:
    """The calls with a loss of 1 where they failed and else 0, or None if none failed."""
    if not calls.failed.any():
        return None
    return Sample(tuple(Batch(batch.z, loss=Sample((batch,)).failed.double()) for batch in calls.batches))


def failing_loss(guide: Guide, flags: Sample) -> float | None:
    """The forecast loss above which calls fail, if that tells the failed calls from the others.

    Many models break on their most extreme scenarios. The guide then knows where, and no scout is needed.
    """
    if guide.committee.is_blind:
        return None
    forecast = guide.focus.loss(guide.committee.predict(flags.z.to(guide.device)).mean).cpu().numpy()
    failed = flags.loss.numpy() > 0
    if not are_the_largest(forecast, failed):
        return None
    least = forecast[failed].min()
    if failed[forecast >= least].mean() < _LEAST_FAILING:
        return None
    return float(least + forecast[forecast < least].max()) / 2


def share_of(n: int, guide: Guide, scout: Guide) -> int:
    """How many of `n` calls the scout gets: few where failures are rare beside the tail."""
    tail, failing = guide.tail_mass(), scout.tail_mass()
    ratio = 0.5 if tail is None or failing is None else failing / max(failing + tail, 1e-300)
    return min(math.ceil(n * max(_MOST_SHARE * math.sqrt(ratio), _LEAST_SHARE)), n // 2)


def joined_for_learning(guided: Batch, scouted: Batch) -> Batch:
    return Batch(torch.cat([guided.z, scouted.z]), predicted=_forecasts(guided, scouted))


def joined_with_weights(guided: Batch, scouted: Batch, guide: Guide, scout: Guide) -> Batch:
    """One unbiased batch from two.

    Where the model works, only the guide's points count. Where it fails, both do, each by its share of the
    draws at that place (Veach and Guibas' balance heuristic). So a failure that only one foresaw is kept.
    """
    z, block = torch.cat([guided.z, scouted.z]), joined([guided.block, scouted.block])
    is_scouted = torch.arange(len(z), device="cpu") >= len(guided)
    odds = scout.log_density_ratio(z) - guide.log_density_ratio(z) + math.log(len(scouted) / len(guided))
    log_share = torch.nn.functional.logsigmoid(odds.where(is_scouted, -odds))
    log_weight = joined([guided.log_weight, scouted.log_weight])
    batch = Batch(
        z, log_weight.masked_fill(is_scouted, -math.inf), block, predicted=_forecasts(guided, scouted)
    )
    return replace(batch, log_weight_if_failed=log_weight + log_share).rows(block.argsort(stable=True))


def _forecasts(guided: Batch, scouted: Batch) -> Tensor | None:
    """The guide foresees nothing for the scout's points."""
    if guided.predicted is None:
        return None
    return torch.cat([guided.predicted, guided.predicted.new_full((len(scouted),), math.nan)])
