"""A point's inputs as a path: the series that the user declared, or else a guess at them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rareis_torch.inputs import Inputs
from rareis_torch.surrogates.base import TrainingSet
from rareis_torch.surrogates.features import Features, standardised_inputs

FEWEST_STEPS = 8
_MOST_GUESSED_SERIES = 12


@dataclass(frozen=True)
class PathLayout:
    """Which of the model's columns make up the path.

    Attributes:
        series: The column `(k, steps)` of each series at each step. A series with fewer steps repeats its
            own.
        static: The other random columns `(m,)`.
    """

    series: Tensor
    static: Tensor

    @classmethod
    def of(cls, data: TrainingSet) -> PathLayout:
        inputs, columns = data.features.map.inputs, data.features.map.random_columns
        declared = [own for own in inputs.series.values() if own[0] not in inputs.fixed]
        if not declared:
            values = data.features[standardised_inputs][:, columns]
            k = _period_of_distributions(inputs) or _period(values, data.scaled_loss)
            n_static = len(columns) % k
            return cls(columns[n_static:].view(-1, k).T, columns[:n_static])
        steps = max(map(len, declared))
        series = columns.new_tensor([[own[t * len(own) // steps] for t in range(steps)] for own in declared])
        return cls(series, columns[~torch.isin(columns, series)])

    def __call__(self, features: Features) -> tuple[Tensor, Tensor]:
        """The paths `(n, k, steps)` and the static inputs `(n, m)`, standardised."""
        columns = features[standardised_inputs]
        path = columns.index_select(1, self.series.flatten()).view(-1, *self.series.shape)
        return path, columns.index_select(1, self.static)


def _period_of_distributions(inputs: Inputs) -> int | None:
    """The number of series, if nearly all the inputs take their distributions in turn from several."""
    kind = np.empty(len(inputs.random_columns), int)
    for number, (_, members) in enumerate(inputs.groups):
        kind[members] = number
    periods = range(1, min(_MOST_GUESSED_SERIES, len(kind) // FEWEST_STEPS) + 1)
    period = next((k for k in periods if (kind[k:] == kind[:-k]).mean() > 0.9), 1)
    return period if period > 1 else None


def _period(columns: Tensor, loss: Tensor) -> int:
    """The likeliest number of series, if the columns `(n, d)` run through the steps of a path.

    A series has much the same effect on the loss at neighbouring steps, so the effects of the columns
    repeat with that period.
    """
    d, rank = columns.shape[1], loss.argsort().argsort().float()
    rank = (rank - rank.mean()) / rank.std()
    moments = torch.stack([columns, columns.square()])
    effects = rank @ (moments - moments.mean(1, keepdim=True)) / moments.std(1).clamp(min=1e-9)
    periods = range(1, max(min(_MOST_GUESSED_SERIES, d // FEWEST_STEPS), 1) + 1)
    roughness = [float((effects[:, k:] - effects[:, :-k]).square().mean()) if k < d else 0.0 for k in periods]
    # A multiple of the period is as smooth as the period itself, and noise alone gives ratios up to 1.4.
    return next(k for k in periods if roughness[k - 1] <= 1.6 * min(roughness))
