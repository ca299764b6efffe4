"""The weights of Markov chains that carry a weighted batch further into the tail.

A weighted batch estimates the distribution above any level of the loss. A Metropolis step that keeps that
distribution turns points resampled from it into another such estimate, and the two are averaged. A chain
stays in the block that it began in, so the blocks' spread also shows how few ancestors the tail has (Chan and
Lai, "A general theory of particle filters in hidden Markov models and some applications").
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from rareis_torch.likelihood_ratio.stratum_weights import with_set_batch
from rareis_torch.sample import Batch, Sample, joined


def lineages(sample: Sample) -> list[Sample]:
    """Each weighted batch that is no step of chains, with the steps that follow it."""
    found: list[Sample] = []
    for batch in sample.batches:
        if batch.parent is not None:
            found[-1] = found[-1].extended(batch)
        elif batch.log_weight is not None:
            found.append(Sample((batch,)))
    return found


def lineage_weights(calls: Sample) -> Tensor:
    """The weights `(n,)` with which the calls of a lineage stand for the distribution by themselves."""
    total = sum(batch.share for batch in calls.batches)
    return joined(batch.tensors()["log_weight"].exp() * (batch.share / total) for batch in calls.batches)


def chain_states(calls: Sample) -> Tensor:
    """The rows `(n,)` of a lineage at which the chains stand after its last step."""
    step = calls.batches[-1]
    assert step.parent is not None
    rows = torch.arange(len(calls) - len(step), len(calls), device="cpu")
    return rows.where(_is_above(calls, level_of(step))[rows], step.parent)


def level_of(batch: Batch) -> float:
    return -torch.inf if batch.level is None else float(batch.level[0])


def with_batch(sample: Sample, batch: Batch) -> Sample:
    """The sample with one more finished batch. A step of chains takes its weights from earlier calls."""
    if batch.row is not None and batch.paths is None:
        return with_set_batch(sample, batch)
    if batch.parent is None:
        return sample.extended(batch)
    before, level = lineages(sample)[-1], level_of(batch)
    calls = before.extended(batch)
    weight = torch.nn.functional.pad(lineage_weights(before), (0, len(batch)))
    # The calls that were above the level already count as much as one step.
    fraction = 1 / (1 + sum(level_of(own) == level for own in calls.batches))
    moved = fraction * weight * _is_above(calls, level)
    weight = (weight - moved).index_add_(
        0, chain_states(calls), (moved.sum() / len(batch)).expand(len(batch))
    )

    batch = replace(batch, block=joined(own.block for own in before.batches)[batch.parent])
    total = sum(own.share for own in calls.batches)
    weights = weight.split([len(own) for own in calls.batches])
    reweighted = [
        replace(own, log_weight=(its_weight * (total / own.share)).log())
        for own, its_weight in zip((*before.batches, batch), weights, strict=True)
    ]
    return Sample((*sample.batches[: -len(before.batches)], *reweighted))


def _is_above(calls: Sample, level: float) -> Tensor:
    """Failed calls count as above any level, since they may stand for the worst outcome."""
    return (calls.loss > level) | calls.failed
