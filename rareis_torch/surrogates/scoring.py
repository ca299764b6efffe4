"""How good a surrogate's cross-validated predictions `(n,)` are where it matters, near the threshold."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rareis_torch.surrogates.base import TrainingSet
from rareis_torch.surrogates.features import Features, standardised_inputs


def shortfall(predicted: Tensor, found: Tensor, bandwidth: float) -> Tensor:
    """How far predictions fall short: in bandwidths near the threshold, and in relative terms far from it."""
    return (found / bandwidth).asinh() - (predicted / bandwidth).asinh()


def tail_errors(predicted: Tensor, data: TrainingSet) -> tuple[float, float]:
    """The root mean square and the typical error, over points that are in the tail or predicted to be."""
    weight, miss = _weighted_misses(predicted, data)
    # A missed jump into the tail can be far from the threshold at both ends, and must still count in full.
    # Such misses say little about the typical error.
    strict = weight.where((predicted > 0) | (data.scaled_loss < 0), data.relevance)
    return (
        float(strict @ miss**2 / strict.sum()) ** 0.5 + 1e-12,
        1.25 * float(weight @ miss / weight.sum()) + 1e-12,
    )


def surprises(predicted: Tensor, data: TrainingSet, noise: float) -> Tensor:
    short = shortfall(predicted, data.scaled_loss, data.bandwidth)
    is_missed = (data.scaled_loss > -data.bandwidth / 2) & (predicted < -2 * noise)
    return short * (is_missed & (short > 1 + 2 * noise / data.bandwidth))


def has_skill(predicted: Tensor, scaled_loss: Tensor) -> bool:
    """A rank-sum test of whether the largest quarter of the losses were predicted above the others."""
    is_large = scaled_loss > scaled_loss.quantile(0.75)
    if not is_large.any():
        is_large = scaled_loss == scaled_loss.max()
    large, others = predicted[is_large], predicted[~is_large].sort().values
    if len(large) < 8 and len(others) > 3 * len(large) + 3:
        # A few peaks over a flat loss cannot be predicted from each other, but show where to look.
        return True
    wins = (torch.searchsorted(others, large) + torch.searchsorted(others, large, right=True)).float() / 2
    chance = 2 * math.sqrt(len(scaled_loss) / (12 * len(large) * len(others)))
    return float(wins.mean()) / len(others) > 0.5 + max(chance, 0.08)


@dataclass(frozen=True)
class ErrorGrowth:
    """A factor on the error, as a power of the size of the inputs.

    With heavy-tailed inputs, a surrogate errs most where one of them is extreme, whatever it predicts there.
    """

    power: float
    mean: float

    @classmethod
    def fitted(cls, predicted: Tensor, data: TrainingSet) -> ErrorGrowth | None:
        """The power under which Laplace errors are likeliest, or None if it is not significant."""
        weight, miss = _weighted_misses(predicted, data)
        weight, size = weight / weight.sum(), _size(data.features).double()

        def deviance(power: float) -> float:
            return math.log(float(weight @ (miss / size**power)) + 1e-300) + power * float(
                weight @ size.log()
            )

        power = min((0.25, 0.5, 0.75, 1.0), key=deviance)
        is_significant = deviance(0) - deviance(power) > 2 * float(weight @ weight)
        return cls(power, float(weight @ size**power)) if is_significant else None

    def __call__(self, features: Features) -> Tensor:
        return (_size(features) ** self.power / self.mean).clamp(0.3, 4)


def _size(features: Features) -> Tensor:
    """The root mean fourth power `(n,)` of the inputs, which a single extreme one dominates."""
    return features[standardised_inputs].square().square().mean(1).add(1).sqrt()


def _weighted_misses(predicted: Tensor, data: TrainingSet) -> tuple[Tensor, Tensor]:
    weight = data.relevance * data.closeness(predicted).maximum(data.closeness(data.scaled_loss)) ** 2
    return weight, shortfall(predicted, data.scaled_loss, data.bandwidth).abs() * data.bandwidth
