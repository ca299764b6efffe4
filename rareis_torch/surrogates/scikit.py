"""Surrogates fitted by scikit-learn. The SVM and kNN predict in torch, so that chains stay on the device."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rareis_torch.sampling.random import Random
from rareis_torch.surrogates.base import Forecast, Surrogate, TrainingSet
from rareis_torch.surrogates.features import Features

Predictor = Callable[[Tensor], Tensor]

_N_FOLDS = 4
_VALUES_PER_CHUNK = 2**18


class _CrossFitted(Surrogate):
    """Held-out errors come from one fit for each fold, and predictions from one fit to all the points."""

    most_points = 1000

    def fit(self, data: TrainingSet, random: Random) -> Tensor:
        points = data.features.tame
        self._width = 3 * data.near
        target = (data.height / self._width).asinh()
        rows = data.most_useful(self.most_points, random)
        held_out = torch.zeros_like(target)
        for fold in data.folds(_N_FOLDS):
            kept = rows[~fold[rows]]
            held_out[fold] = self._fitted(points[kept], target[kept], random)(points[fold]).double()
        self._predictor = self._fitted(points[rows], target[rows], random)
        return held_out.clamp(-28, 28).sinh() * self._width

    def predict(self, features: Features) -> Forecast:
        mean = self._predictor(features.tame)
        return Forecast(mean, torch.zeros_like(mean)).unwarped(self._width)

    @abstractmethod
    def _fitted(self, points: Tensor, target: Tensor, random: Random) -> Predictor: ...


class SupportVectors(_CrossFitted):
    """Support vector regression with a Gaussian kernel."""

    name = "svm"

    def _fitted(self, points: Tensor, target: Tensor, random: Random) -> Predictor:
        from sklearn.svm import SVR

        gamma, scale = 0.3 / (float(points.var(0).sum()) + 1e-12), float(target.std()) + 1e-12
        machine = SVR(gamma=gamma, C=30 * scale, epsilon=0.01 * scale, tol=1e-3 * scale, max_iter=10**6)
        machine.fit(points.cpu().numpy(), target.cpu().numpy())
        vectors, weights = (
            points.new_tensor(machine.support_vectors_),
            points.new_tensor(machine.dual_coef_[0]),
        )
        intercept = float(machine.intercept_[0])
        return _in_chunks(
            lambda chunk: (
                torch.cdist(chunk, vectors).square_().mul_(-gamma).clamp_(min=-60).exp_() @ weights
                + intercept
            ),
            len(vectors),
        )


class NearestNeighbours(_CrossFitted):
    """The mean of the nearest few points, by inverse squared distance."""

    name = "knn"
    cost = 3.0

    def _fitted(self, points: Tensor, target: Tensor, random: Random) -> Predictor:
        def predict(chunk: Tensor) -> Tensor:
            nearest = torch.cdist(chunk, points).topk(min(5, len(points)), largest=False)
            weight = 1 / (nearest.values.square() + 1e-6)
            return (weight * target.float()[nearest.indices]).sum(1) / weight.sum(1)

        return _in_chunks(predict, len(points))


class Regressor(_CrossFitted):
    """A user's scikit-learn regressor. It is cloned, never changed, and predicts on the CPU."""

    most_points = 5000
    cost = 5.0

    def __init__(self, regressor: Any) -> None:
        self.regressor, self.name = regressor, type(regressor).__name__

    def _fitted(self, points: Tensor, target: Tensor, random: Random) -> Predictor:
        from sklearn.base import clone

        copy = clone(self.regressor, safe=False)
        settings = copy.get_params() if hasattr(copy, "get_params") else {}
        unseeded = [key for key, value in settings.items() if key.endswith("random_state") and value is None]
        if unseeded:
            copy.set_params(**dict.fromkeys(unseeded, random.seed() % 2**32))
        copy.fit(points.double().cpu().numpy(), target.cpu().numpy())
        return _in_chunks(
            lambda chunk: chunk.new_tensor(np.ravel(copy.predict(chunk.double().cpu().numpy()))), 32
        )


def _in_chunks(predict: Predictor, values_per_point: int) -> Predictor:
    size = max(_VALUES_PER_CHUNK // max(values_per_point, 1), 64)
    return lambda points: torch.cat([predict(chunk) for chunk in points.split(size)])
