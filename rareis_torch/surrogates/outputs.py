"""Surrogates that learn each of a model's outputs, and apply the known rule that combines them.

Each output is often simple where their combination is not: a linear structure's displacement at one instant
is linear in the loads, while its peak over time has a kink for every instant.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import Forecast, Surrogate, TrainingSet
from rareis_torch.surrogates.features import Features, standardised_inputs
from rareis_torch.surrogates.polynomial import Polynomial


class OutputSurrogate(Surrogate):
    """It learns the outputs after each is centred and scaled."""

    def fit(self, data: TrainingSet, random: Random) -> Tensor:
        if data.outputs is None:
            raise ValueError("it needs a model with several outputs, and calls that kept them")
        is_finite = data.outputs.values.isfinite().all(1)
        values = data.outputs.values.where(is_finite[:, None], data.outputs.values[is_finite].mean(0))
        if not hasattr(self, "_centre"):
            # They stay fixed, so that a fit can start from the last. An output may not have varied yet.
            self._centre, deviation = values.mean(0), values.std(0)
            self._scale = deviation.maximum(0.1 * deviation.mean()).clamp(min=1e-300)
        self._combine = data.outputs.scaled_loss_of
        self.is_differentiable = self.is_differentiable and data.outputs.is_differentiable
        self._has_autograd = data.outputs.is_differentiable
        target = (values - self._centre) / self._scale
        return self._scaled_loss(
            self._fit(replace(data, relevance=data.relevance * is_finite), target, random)
        )

    def predict(self, features: Features) -> Forecast:
        mean = self._scaled_loss(self._predict(features))
        return Forecast(mean, torch.zeros_like(mean))

    def _scaled_loss(self, outputs: Tensor) -> Tensor:
        # The user's rule may be undefined where the predictions leave the outputs' range.
        return self._combine(torch.addcmul(self._centre, outputs.double(), self._scale)).nan_to_num(0.0)

    @abstractmethod
    def _fit(self, data: TrainingSet, target: Tensor, random: Random) -> Tensor:
        """Learn `target` `(n, k)`, and return its cross-validated predictions."""

    @abstractmethod
    def _predict(self, features: Features) -> Tensor: ...


class LinearOutputs(OutputSurrogate):
    """Ridge regression of each output, with the penalty that has the least leave-one-out error."""

    name = "linear_outputs"
    is_differentiable = True

    def _fit(self, data: TrainingSet, target: Tensor, random: Random) -> Tensor:
        design = _with_constant(data.features[standardised_inputs].double())
        root_weight = data.relevance.clamp(min=1e-12).sqrt()[:, None]
        left, singular, right = torch.linalg.svd(design * root_weight, full_matrices=False)
        projected, fits = left.T @ (target * root_weight), []
        for penalty in singular[0] ** 2 * 10.0 ** singular.new_tensor([-12, -6, -4, -3, -2, -1, 0]):
            shrinkage = singular**2 / (singular**2 + penalty)
            leverage = left.square() @ shrinkage
            residual = target * root_weight - (left * shrinkage) @ projected
            fits.append((residual / (1 - leverage).clamp(min=1e-14)[:, None], penalty))
        residual, penalty = min(fits, key=lambda fit: float(fit[0].square().sum()))
        self._slopes = (right.T * (singular / (singular**2 + penalty)) @ projected).float()
        self.cost = 0.1 + 4e-5 * self._slopes.numel() + 0.004 * target.shape[1]
        return target - residual / root_weight

    def _predict(self, features: Features) -> Tensor:
        return torch.addmm(self._slopes[-1], features[standardised_inputs], self._slopes[:-1])


class PolynomialOutputs(OutputSurrogate):
    """A sparse polynomial for each of a few outputs, such as the limit states of a system."""

    name = "polynomial_outputs"

    def _fit(self, data: TrainingSet, target: Tensor, random: Random) -> Tensor:
        self._polynomials = getattr(self, "_polynomials", None) or [Polynomial() for _ in target.T]
        # Each output matters most where the loss is near the threshold.
        near = data.relevance * data.closeness(data.scaled_loss).sqrt()
        predicted = [
            polynomial.fit(replace(data, scaled_loss=own, relevance=near / near.max()), random)
            for polynomial, own in zip(self._polynomials, target.T, strict=True)
        ]
        self.cost = sum(polynomial.cost for polynomial in self._polynomials)
        return torch.stack(predicted, 1)

    def _predict(self, features: Features) -> Tensor:
        return torch.stack([polynomial.predict(features).mean for polynomial in self._polynomials], 1)


def _with_constant(columns: Tensor) -> Tensor:
    return torch.nn.functional.pad(columns, (0, 1), value=1.0)
