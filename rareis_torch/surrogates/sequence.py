"""A surrogate for a model that steps through a path: networks that share their weights over time."""

from __future__ import annotations

from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import TrainingSet
from rareis_torch.surrogates.features import Features
from rareis_torch.surrogates.paths import PathLayout
from rareis_torch.surrogates.sequence_network import SequenceNetworks
from rareis_torch.surrogates.small_networks import Members, SmallNetworks
from rareis_torch.surrogates.training import Training


class Sequence(SmallNetworks):
    name = "sequence"
    is_sequential = True
    training = Training(updates=(300, 200, 600), rows=48, learning_rate=0.025, weight_decay=0.15)

    def _built(self, data: TrainingSet, target: Tensor, random: Random) -> Members:
        self._layout = PathLayout.of(data)
        return SequenceNetworks(*self._layout(data.features), data.effort, random)

    def _inputs(self, features: Features) -> tuple[Tensor, ...]:
        return self._layout(features)
