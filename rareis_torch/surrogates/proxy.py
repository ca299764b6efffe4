"""A cheap approximate model that the user already has, as a surrogate."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.blackbox import BlackBox
from rareis_torch.surrogates.base import Forecast, TrainingSet
from rareis_torch.surrogates.features import Features
from rareis_torch.surrogates.polynomial import Polynomial


class Proxy(Polynomial):
    """The proxy's output is one more atom of a polynomial, which mends its sign, scale and smooth errors."""

    def __init__(self, model: Callable[[Any], Any]) -> None:
        super().__init__(degree=3)
        self.name, self._given = "proxy", model

    def fit(self, data: TrainingSet, random: Random) -> Tensor:
        inputs = data.features.map.inputs
        self._model = self._given if isinstance(self._given, BlackBox) else BlackBox(self._given, inputs)
        output = self._output(data.features)
        self._centre = float(output.median())
        distance = (output - self._centre).abs()
        self._scale = float(distance.median()) or float(distance.mean()) or 1.0
        features = _WithProxy(data.features, self._standardised(output))
        held_out = super().fit(TrainingSet(features, data.height, data.relevance, data.one_sided), random)
        self.cost += (1 + 0.2 * len(inputs)) * (1 if self._model.vectorized else 20)
        return held_out

    def predict(self, features: Features) -> Forecast:
        return super().predict(_WithProxy(features, self._standardised(self._output(features))))

    def _output(self, features: Features) -> Tensor:
        x = features.map.inputs.from_normal(features.z)
        return self._model(torch.from_numpy(x)).to(features.z.device)

    def _standardised(self, output: Tensor) -> Tensor:
        return ((output - self._centre) / self._scale).clamp(-1e9, 1e9).float()


class _WithProxy(Features):
    def __init__(self, features: Features, proxy: Tensor) -> None:
        super().__init__(features.map, features.z)
        self._plain, self._proxy = features, proxy

    @cached_property
    def sums(self) -> Tensor:
        return torch.cat([self._proxy[:, None], self._plain.sums], 1)
