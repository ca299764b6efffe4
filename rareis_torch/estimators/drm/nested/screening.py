"""Screening, for a loss that the proxy cannot learn: a few inner paths on each of many scenarios.

The screened scenarios take the place of the pool, and their noisy means that of the proxy. The final sample
then spends fresh paths on those that may lie in the tail, much as in the sequential method of Broadie, Du and
Moallemi.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from rareis_torch.estimators.drm.nested.learning import FittedProxy, OuterScenarios
from rareis_torch.estimators.drm.nested.pool import Pool, Sensitivity
from rareis_torch.likelihood_ratio.inner_means import InnerMeans
from rareis_torch.measures import Measure
from rareis_torch.sample import Batch, Sample

# With a larger error than this, in decay lengths, the tail depends on the error's shape, which noise hides.
_POOR_ERROR = 0.6
# The noise of a screened scenario's mean, in decay lengths.
_SCREENING_NOISE = 2.0
_N_FOLLOW_UPS = 24
# The mean of fewer inner paths can be too skewed to judge.
_FEWEST_PATHS = 24


def is_needed(proxy: FittedProxy, sample: Sample) -> bool:
    is_poor = proxy.error_variance > (_POOR_ERROR * proxy.sensitivity.decay_length) ** 2
    return is_poor or any(_has_found_jump(proxy, batch) for batch in sample.batches[2:])


def is_screening(batch: Batch) -> bool:
    return batch.stratum_mass is not None and batch.block is None


def suspects(proxy: FittedProxy, batch: Batch) -> Tensor:
    """The points of the scenarios that are predicted in the body, and whose means most suggest the tail.

    A rare jump hardly adds to the residuals' variance. Running these again tells it from noise.
    """
    calls, tail = OuterScenarios.of([batch], proxy.pool.mass.device), proxy.sensitivity
    predicted = proxy.predict(calls.points)
    # The log of how much likelier the mean is for a loss at the threshold than for the predicted one.
    evidence = (calls.mean - predicted).square() - (calls.mean - tail.threshold).clamp(max=0).square()
    evidence = evidence.where(
        (predicted < tail.threshold - 2 * tail.decay_length) & (calls.mean > predicted), -math.inf
    )
    best = evidence.topk(min(_N_FOLLOW_UPS, len(evidence)))
    return calls.points[best.indices[best.values.isfinite()]]


def _has_found_jump(proxy: FittedProxy, batch: Batch) -> bool:
    """Whether a scenario of the batch lies at the tail, and far above what was predicted before it ran."""
    means, tail = InnerMeans.of(batch), proxy.sensitivity
    if means.scenarios.predicted is None or means.paths.min() < _FEWEST_PATHS:
        return False
    predicted = means.scenarios.predicted.numpy()[means.worked]
    in_body = predicted < tail.threshold - 2 * tail.decay_length
    if not in_body.any():
        return False
    usual = math.sqrt(means.noise[in_body].mean() + proxy.error_variance)
    # Skewed noise can throw one call far out, but not all the calls of a scenario.
    is_clear = (means.mean - predicted > 4 * usual) & (
        means.replicates[means.worked].min(1) - predicted > 3 * usual
    )
    return bool((in_body & is_clear & (means.mean > tail.threshold - tail.decay_length)).any())


def n_screened(proxy: FittedProxy, n_paths: int) -> float:
    """So many scenarios leave a noise that still lets the tail stand out."""
    noise = max((_SCREENING_NOISE * proxy.sensitivity.decay_length) ** 2, proxy.error_variance / 2)
    return n_paths * noise / max(proxy.path_variance, 1e-9 * noise)


def screened(proxy: FittedProxy, batch: Batch, measures: list[Measure]) -> FittedProxy:
    """The proxy that a screening batch gives for its own scenarios."""
    means, device = InnerMeans.of(batch), proxy.pool.mass.device
    columns = {name: own.to(device) for name, own in means.scenarios.tensors().items()}
    noise = float(means.noise.mean())
    share = proxy.error_variance / (proxy.error_variance + noise) if noise else 1.0
    # A scenario that failed is ranked first, so that the final sample counts it.
    mean = torch.full_like(columns["predicted"], float(means.mean.max()))
    mean[torch.from_numpy(means.worked).to(device)] = torch.from_numpy(means.mean).to(device)
    residual = mean - columns["predicted"]
    # The shrinkage is limited, so that a jump keeps its size (Efron and Morris).
    predicted, order = (
        columns["predicted"] + (share * residual).maximum(residual - 1.5 * math.sqrt(noise))
    ).sort(descending=True, stable=True)
    pool = Pool(
        (columns["row"][:, None] if "row" in columns else columns["z"])[order],
        predicted,
        columns["stratum_mass"][order],
    )
    return replace(
        proxy, pool=pool, sensitivity=Sensitivity(pool, measures, math.sqrt(noise)), error_variance=noise
    )
