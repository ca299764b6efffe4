"""Line 15 of the algorithm: the surrogate with the least cross-validated mean square error."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rareis_torch._utils.chunks import in_chunks, rows_per_chunk
from rareis_torch._utils.random import Random
from rareis_torch.inputs import Inputs
from rareis_torch.problems import Risk
from rareis_torch.surrogates.base import LossScaler, Surrogate, SurrogateFailed, TrainingSet
from rareis_torch.surrogates.choice import build, check_choices
from rareis_torch.surrogates.features import FeatureMap

MODEL = "model"
# The paper's Table 3, cheapest first.
PAPER_SURROGATES = ("linear", "polynomial", "linear_svm", "polynomial_svm", "svm", "knn")
# With a cross-validated error this small, in tail scales, a better surrogate would give the same tilts.
_NEGLIGIBLE_ERROR = 0.01


@dataclass(frozen=True)
class Candidate:
    """A fitted surrogate. `predict` maps z `(n, dim)` to scaled losses `(n,)`."""

    name: str
    predict: Callable[[Tensor], Tensor]
    cross_validated: Tensor
    error: float

    def score(self, z: Tensor) -> Tensor:
        """The predicted scaled losses `(n,)`, in chunks."""
        return in_chunks(self.predict, rows_per_chunk(max(z.shape[1], 16), least_rows=256), z)


class Selection:
    """Fits the offered surrogates and ranks them.

    Attributes:
        ranked: The candidates that are left, best first.
        errors: Each one's cross-validated root mean square error, in the loss's units.
        failures: Why any was dropped.
        model_calls, model_seconds: What the model cost as its own surrogate, apart from the budget.
    """

    def __init__(self, choices: tuple[Any, ...], problem: Risk, device: torch.device) -> None:
        self.problem, self.uses_model = problem, choices == (MODEL,)
        self._surrogates = (
            [] if self.uses_model else [build(choice) for choice in choices or PAPER_SURROGATES]
        )
        assert isinstance(problem.model.inputs, Inputs)
        self._inputs = problem.model.inputs
        self._feature_map = FeatureMap(self._inputs, device)
        check_choices(choices, self._feature_map)
        self.ranked: list[Candidate] = []
        self.errors: dict[str, float] = {}
        self.failures: list[str] = []
        self.model_calls, self.model_seconds = 0, 0.0

    def fit(self, z: Tensor, scaled_loss: Tensor, scaler: LossScaler, random: Random) -> None:
        """Learn from points `(n, dim)` and their scaled losses `(n,)`."""
        self.ranked = []
        if self.uses_model:
            self.ranked = [
                Candidate(MODEL, lambda points: scaler.transform(self._true_loss(points)), scaled_loss, 0.0)
            ]
        elif scaled_loss.min() < scaled_loss.max():
            data = TrainingSet(
                self._feature_map(z), scaled_loss, torch.ones_like(scaled_loss), size_matters=True
            )
            for surrogate in list(self._surrogates):
                self._try(surrogate, data, random)
                if self.ranked and self.ranked[-1].error < _NEGLIGIBLE_ERROR:
                    break
        self.ranked.sort(key=lambda candidate: candidate.error)
        self.errors = {candidate.name: candidate.error * scaler.tail_scale for candidate in self.ranked}

    def drop_best(self, failure: SurrogateFailed) -> None:
        name = self.ranked.pop(0).name
        self.errors.pop(name, None)
        self._note(failure)

    def _try(self, surrogate: Surrogate, data: TrainingSet, random: Random) -> None:
        try:
            cross_validated = surrogate.checked_fit(data, random)
        except SurrogateFailed as failure:
            self._surrogates.remove(surrogate)
            self._note(failure)
            return
        rmse = float((cross_validated - data.scaled_loss).square().mean().sqrt())
        self.ranked.append(
            Candidate(
                surrogate.name,
                lambda z: surrogate.checked_predict(self._feature_map(z)).mean,
                cross_validated,
                rmse,
            )
        )

    def _note(self, failure: SurrogateFailed) -> None:
        if str(failure) not in self.failures:
            self.failures.append(str(failure))

    def _true_loss(self, z: Tensor) -> Tensor:
        x = self._inputs.from_normal(z)
        started = time.perf_counter()
        self.model_calls += len(x)
        output = self.problem.model(torch.from_numpy(x))
        self.model_seconds += time.perf_counter() - started
        return self.problem.sign * output.to(z.device)
