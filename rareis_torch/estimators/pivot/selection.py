"""Line 15 of the algorithm: the surrogate with the least held-out mean square error."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.problems import Risk
from rareis_torch.surrogates.base import Focus, Surrogate, SurrogateFailed, TrainingSet
from rareis_torch.surrogates.choice import build
from rareis_torch.surrogates.features import FeatureMap

MODEL = "model"
# The paper's Table 3, cheapest first.
PAPER_SURROGATES = ("linear", "polynomial", "linear_svm", "polynomial_svm", "svm", "knn")
# With a held-out error this small, in widths of the tail, a better surrogate would give the same tilts.
_NEGLIGIBLE_ERROR = 0.01
_VALUES_PER_CHUNK = 2**19


@dataclass(frozen=True)
class Candidate:
    """A fitted surrogate: `predict` maps z `(n, dim)` to heights `(n,)`, and `held_out` is `(pivots,)`."""

    name: str
    predict: Callable[[Tensor], Tensor]
    held_out: Tensor
    error: float

    def score(self, z: Tensor) -> Tensor:
        """The predicted heights `(n,)`, in chunks."""
        return torch.cat(
            [self.predict(chunk) for chunk in z.split(max(_VALUES_PER_CHUNK // max(z.shape[1], 16), 256))]
        )


class Selection:
    """Fits the offered surrogates and ranks them.

    Attributes:
        ranked: The candidates that are left, best first.
        errors: Each one's held-out root mean square error, in the loss's units.
        failures: Why any was dropped.
        model_calls, model_seconds: What the model cost as its own surrogate, apart from the budget.
    """

    def __init__(self, choices: tuple[Any, ...], problem: Risk, device: torch.device) -> None:
        self.problem, self.uses_model = problem, choices == (MODEL,)
        self._surrogates = (
            [] if self.uses_model else [build(choice) for choice in choices or PAPER_SURROGATES]
        )
        self._feature_map = FeatureMap(problem.model.inputs, device)
        self.ranked: list[Candidate] = []
        self.errors: dict[str, float] = {}
        self.failures: list[str] = []
        self.model_calls, self.model_seconds = 0, 0.0

    def fit(self, z: Tensor, height: Tensor, focus: Focus, random: Random) -> None:
        """Learn from points `(n, dim)` and their heights `(n,)`."""
        self.ranked = []
        if self.uses_model:
            self.ranked = [
                Candidate(MODEL, lambda points: focus.height(self._true_loss(points)), height, 0.0)
            ]
        elif height.min() < height.max():
            data = TrainingSet(self._feature_map(z), height, torch.ones_like(height), one_sided=True)
            for surrogate in list(self._surrogates):
                self._try(surrogate, data, random)
                if self.ranked and self.ranked[-1].error < _NEGLIGIBLE_ERROR:
                    break
        self.ranked.sort(key=lambda candidate: candidate.error)
        self.errors = {candidate.name: candidate.error * focus.scale for candidate in self.ranked}

    def drop_best(self, failure: SurrogateFailed) -> None:
        name = self.ranked.pop(0).name
        self.errors.pop(name, None)
        self._note(failure)

    def _try(self, surrogate: Surrogate, data: TrainingSet, random: Random) -> None:
        try:
            held_out = surrogate.checked_fit(data, random)
        except SurrogateFailed as failure:
            self._surrogates.remove(surrogate)
            self._note(failure)
            return
        rmse = float((held_out - data.height).square().mean().sqrt())
        self.ranked.append(
            Candidate(
                surrogate.name, lambda z: surrogate.checked_predict(self._feature_map(z)).mean, held_out, rmse
            )
        )

    def _note(self, failure: SurrogateFailed) -> None:
        if str(failure) not in self.failures:
            self.failures.append(str(failure))

    def _true_loss(self, z: Tensor) -> Tensor:
        x = self.problem.model.inputs.from_normal(z)
        started = time.perf_counter()
        self.model_calls += len(x)
        output = self.problem.model(torch.from_numpy(x))
        self.model_seconds += time.perf_counter() - started
        return self.problem.sign * output.to(z.device)
