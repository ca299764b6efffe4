"""The weights of one scenario from each stratum, and the replicates that show their error.

Neighbouring strata are paired, and each replicate moves weight from one of a pair to the other. That is
balanced repeated replication with collapsed strata (Wolter, "Introduction to Variance Estimation").
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.sample import Batch, Sample

N_REPLICATES = 32


def paired_strata(stratum_mass: np.ndarray, mass: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's block `(n,)`, and the signed weight `(n,)` that a replicate adds to it or takes away.

    `mass` is the probability of the scenario that was drawn. One that fills its stratum has no error.
    """
    variance = stratum_mass * (stratum_mass - mass)
    sampled = np.flatnonzero(variance > 0)
    pairs = sampled[: len(sampled) // 2 * 2].reshape(-1, 2)
    size = np.minimum(np.sqrt(variance[pairs].mean(1)), 0.999 * stratum_mass[pairs].min(1))
    block, moved = np.full(len(variance), N_REPLICATES - 1), np.zeros(len(variance))
    block[pairs], signs = (own[:, None] for own in balanced_groups(len(pairs)))
    moved[pairs] = size[:, None] * signs * [1, -1]
    return block, moved


def balanced_groups(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Blocks `(n,)` and signs `(n,)` for independent errors. Block 0 is unused, as it never changes sign."""
    # Random signs keep a trend along the strata from adding up. The seed is fixed, so a run has one answer.
    return N_REPLICATES - 1 - np.arange(n) % (N_REPLICATES - 1), np.random.default_rng(0).choice([-1, 1], n)


def with_least_perturbation(
    losses: WeightedLosses, mass: np.ndarray, floor: np.ndarray | float = 0.0
) -> WeightedLosses:
    """A point that the replicates hardly move gets the error of an independent draw from its stratum.

    `mass` `(n,)` is each scenario's own probability, and no relative error is less than `floor` `(n,)`.
    """
    assert losses.perturbation is not None
    least = np.maximum(floor, 0.999 * np.sqrt((1 - mass / losses.weight).clip(0)))
    block, signs = balanced_groups(len(losses))
    is_still = np.abs(losses.perturbation) < least / 2
    return replace(
        losses,
        block=np.where(is_still, block, losses.block),
        perturbation=np.where(is_still, signs * least, losses.perturbation),
    )


def stage_shares(sample: Sample) -> np.ndarray:
    """How much each batch's estimate counts. A batch that leaves no scenario of a set unrun counts alone."""
    shares = np.array([batch.share * (batch.stratum_mass is not None) for batch in sample.batches])
    if is_full_run(sample):
        shares[:-1] = 0
    return shares / shares.sum()


def is_full_run(sample: Sample) -> bool:
    """Whether every scenario of a set has run, so that no further call could add anything."""
    if not sample.is_of_set:
        return False
    last = sample.batches[-1]
    return (
        last.paths is None
        and last.mass is not None
        and last.stratum_mass is not None
        and bool((last.stratum_mass == last.mass).all())
    )


def with_set_batch(sample: Sample, batch: Batch) -> Sample:
    """The sample of a scenario set with one more batch, and with the weights of all its calls.

    Each weighted batch gives an unbiased estimate, in which the scenarios that ran before it count with
    their own probabilities. These estimates are averaged (Raj, "Some estimators in sampling with varying
    probabilities without replacement").
    """
    sample = sample.extended(batch)
    if batch.stratum_mass is None:
        return sample
    shares, batches = stage_shares(sample), []
    for number, own in enumerate(sample.batches):
        mass = own.tensors()["mass"].numpy()
        stratum_mass = mass if own.stratum_mass is None else own.stratum_mass.numpy()
        block, moved = paired_strata(stratum_mass, mass)
        weight = shares[number] * stratum_mass + shares[number + 1 :].sum() * mass
        columns = {
            "log_weight": np.log(weight),
            "block": block,
            "perturbation": shares[number] * moved / weight,
        }
        batches.append(replace(own, **{name: torch.from_numpy(value) for name, value in columns.items()}))  # type: ignore[arg-type]
    return Sample(tuple(batches))
