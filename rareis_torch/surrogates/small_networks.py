"""The fit that the built-in networks for many inputs share: a few members, each with a fold held out."""

from __future__ import annotations

import math
from abc import abstractmethod

import torch
from torch import Tensor, nn

from rareis_torch._utils.chunks import in_chunks
from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import Forecast, Surrogate, TrainingSet, unwarp
from rareis_torch.surrogates.features import Features, standardised_inputs
from rareis_torch.surrogates.training import Training, train_in_updates

# Each member holds out one of this many folds. The other folds are never validated, and train them all.
_N_FOLDS = 8


def parameter(members: int, rows: int, columns: int, random: Random, gain: float = 0.6) -> nn.Parameter:
    """Random weights in the shape that `Soap` takes. Any bias is the last column."""
    return nn.Parameter(random.normal(members, rows, columns) * (gain / math.sqrt(columns)))


def affine(inputs: Tensor, weights: Tensor) -> Tensor:
    """Each member's layer, from `(members or 1, n, columns - 1)` to `(members, n, rows)`."""
    return inputs @ weights[..., :-1].mT + weights[:, None, :, -1]


class Members(nn.Module):
    """Independent networks, from inputs `(members or 1, n, ...)` to predictions `(members, n)`.

    Attributes:
        cost: The rough time to predict one point, in microseconds.
        rows_per_chunk: So many points at a time stay in the processor's cache.
    """

    n_members: int
    cost: float
    rows_per_chunk: int

    def penalty(self) -> Tensor | float:
        """What is added to the error, relative to that error, if there is one call."""
        return 0.0


class SmallNetworks(Surrogate):
    is_differentiable = True
    training: Training

    def __init__(self) -> None:
        self._networks: Members | None = None

    def fit(self, data: TrainingSet, random: Random) -> Tensor:
        self._width = 6 * data.bandwidth
        target = (data.scaled_loss / self._width).asinh().float()
        self._offset, self._scale = float(target.mean()), float(target.std()) + 1e-12
        target = (target - self._offset) / self._scale
        n_updates = self.training.n_updates(data, is_first=self._networks is None)
        networks = self._networks = self._networks or self._built(data, target, random)
        inputs, folds = self._inputs(data.features), data.folds(_N_FOLDS)[: networks.n_members]
        preference = (data.relevance * data.closeness(data.scaled_loss) ** 0.25).log().float()
        n_rows = min(self.training.rows, len(data) - int(folds.sum(1).max()))

        def error() -> Tensor:
            rows = torch.stack([random.distinct(preference - 1e9 * fold, n_rows) for fold in folds])
            residual = networks(*(own[rows] for own in inputs)) - target[rows]
            # Absolute errors let a jump in the loss stay sharp.
            size = residual.square().add(1e-3).sqrt().mean(1)
            return size.sum() + size.detach().mean() * networks.penalty() / math.sqrt(len(data))

        train_in_updates(networks, error, self.training, n_updates, random)
        self.cost, self.training_cost = networks.cost, self.training.cost(data.effort, networks.cost)
        self.validated = folds.any(0)
        with torch.no_grad():
            members = self._members(data.features)
        return unwarp((members * folds).sum(0).where(self.validated, members.mean(0)), self._width)

    def predict(self, features: Features) -> Forecast:
        members = self._members(features)
        spread = (members.detach() - members.detach().mean(0)).norm(dim=0) / math.sqrt(len(members))
        return Forecast(members.mean(0), spread).unwarped(self._width)

    def _members(self, features: Features) -> Tensor:
        networks = self._networks
        assert networks is not None

        def predict(*inputs: Tensor) -> Tensor:
            return networks(*(own[None] for own in inputs)).T

        return (
            in_chunks(predict, networks.rows_per_chunk, *self._inputs(features)).T * self._scale
            + self._offset
        )

    @abstractmethod
    def _built(self, data: TrainingSet, target: Tensor, random: Random) -> Members: ...

    def _inputs(self, features: Features) -> tuple[Tensor, ...]:
        return (features[standardised_inputs],)
