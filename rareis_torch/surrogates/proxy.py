"""A cheap approximate model that the user already has, as a surrogate."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.blackbox import BlackBox
from rareis_torch.inputs import Scenarios
from rareis_torch.io.scenarios import read_values_by_id
from rareis_torch.surrogates.base import TrainingSet
from rareis_torch.surrogates.features import Features, continuous_scores, group_sums, physical_values
from rareis_torch.surrogates.polynomial import Polynomial
from rareis_torch.surrogates.scenario_features import ScenarioFeatures


class ProxyValues:
    """A proxy's value for every scenario of a set, as the user gave them, and how to read a file of them."""

    def __init__(self, source: Any, **reading: Any) -> None:
        self.source, self.reading = source, reading

    def __repr__(self) -> str:
        return "proxy values"

    @staticmethod
    def are_given(choice: Any) -> bool:
        if isinstance(choice, (list, tuple)):
            return bool(choice) and isinstance(choice[0], (int, float))
        is_file = isinstance(choice, os.PathLike) or (isinstance(choice, str) and "." in choice)
        return (
            is_file or isinstance(choice, Mapping) or (hasattr(choice, "__array__") and not callable(choice))
        )


class Proxy(Polynomial):
    """The proxy's output is one more feature of a polynomial, which mends its sign, scale and smooth bias."""

    def __init__(self, given: Callable[[Any], Any] | ProxyValues) -> None:
        super().__init__(degree=3, blocks=(self._output_and_sums, continuous_scores, physical_values))
        self.name, self._given = "proxy", given
        self._values: Tensor | None = None

    def values_on(self, scenarios: Scenarios) -> Tensor:
        """The proxy's output `(N,)` for every scenario of the run's set. It is worked out once."""
        if self._values is None and isinstance(self._given, ProxyValues):
            self._values = torch.from_numpy(
                np.array(read_values_by_id(self._given.source, scenarios.ids, **self._given.reading))
            )
        elif self._values is None:
            self._values = self._model_on(scenarios)(scenarios.values)
        return self._values

    def output(self, features: Features) -> Tensor:
        """The proxy's output as a feature block `(n, 1)`."""
        if isinstance(features, ScenarioFeatures) and self._values is not None:
            return self._values[features.rows.cpu()].to(features.z.device)[:, None]
        return self._model_on(features.map.inputs)(features.x.cpu()).to(features.z.device)[:, None]

    def fit(self, data: TrainingSet, random: Random) -> Tensor:
        output = data.features[self.output]
        self._centre = float(output.median())
        distance = (output - self._centre).abs()
        self._scale = float(distance.median()) or float(distance.mean()) or 1.0
        cross_validated = super().fit(data, random)
        if self._values is None:
            self.cost += (1 + 0.2 * len(data.features.map.inputs)) * (
                1 if getattr(self._given, "vectorized", True) else 20
            )
        return cross_validated

    def _model_on(self, inputs: Any) -> BlackBox:
        assert not isinstance(self._given, ProxyValues)
        return self._given if isinstance(self._given, BlackBox) else BlackBox(self._given, inputs)

    def _output_and_sums(self, features: Features) -> Tensor:
        standardised = ((features[self.output] - self._centre) / self._scale).clamp(-1e9, 1e9).float()
        return torch.cat([standardised, features[group_sums]], 1)
