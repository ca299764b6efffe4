"""An ensemble of surrogates, each weighted by its cross-validated error near the threshold."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from rareis_torch._utils.chunks import in_chunks, rows_per_chunk
from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import (
    LARGEST_SCALED_LOSS,
    Forecast,
    Surrogate,
    SurrogateFailed,
    TrainingSet,
)
from rareis_torch.surrogates.censoring import with_floor_removed
from rareis_torch.surrogates.features import FeatureMap, Features
from rareis_torch.surrogates.scoring import ErrorGrowth, has_skill, shortfall, surprises, tail_errors
from rareis_torch.surrogates.selection import EXACT_ERROR, GOOD_ERROR, LEAST_WEIGHT, Selection


class Ensemble:
    """The combined forecast of the surrogates that `Selection` fits.

    Attributes:
        error: The cross-validated error near the threshold, in tail scales.
        noise: The part of that error to expect anywhere, whether or not the members disagree.
        has_skill: Whether it tells large losses from others better than chance would.
        cross_validated: The cross-validated predictions `(n,)` of the calls of the last fit.
        surprise: For each point `(n,)` near the tail that was predicted well below it, by how much; else 0.
        floor: The scaled loss just above a floor under the loss. Below it, predictions are made up.
    """

    def __init__(self, choices: tuple[Any, ...], feature_map: FeatureMap) -> None:
        self.feature_map = feature_map
        self._selection = Selection(choices, feature_map)
        self._weights: list[tuple[Surrogate, float]] = []
        self.error = self.noise = math.inf
        self.has_skill = False
        self.floor: float | None = None
        self.cross_validated = self.surprise = torch.zeros(0, device="cpu")
        self._bandwidth = 1.0
        self._growth: ErrorGrowth | None = None

    @property
    def errors(self) -> dict[str, float]:
        """Each surrogate's own error at its last fit."""
        return self._selection.errors

    @property
    def chosen(self) -> list[Surrogate]:
        return self._selection.chosen

    @property
    def failures(self) -> list[str]:
        return self._selection.failures

    @property
    def cost(self) -> float:
        return sum(surrogate.cost for surrogate, _ in self._weights)

    @property
    def gradient_cost(self) -> float:
        return sum(surrogate.gradient_cost(self.feature_map.inputs.dim) for surrogate, _ in self._weights)

    @property
    def can_predict(self) -> bool:
        """False while every call has returned the same loss, or every surrogate has failed."""
        return bool(self._weights)

    @property
    def training_cost(self) -> float:
        return sum(surrogate.training_cost for surrogate, _ in self._weights)

    @property
    def is_differentiable(self) -> bool:
        return any(surrogate.is_differentiable for surrogate, _ in self._weights)

    @property
    def is_sequential(self) -> bool:
        return any(surrogate.is_sequential for surrogate, _ in self._weights)

    @property
    def is_exact(self) -> bool:
        return self.error < EXACT_ERROR

    def fit(self, data: TrainingSet, random: Random) -> None:
        self._weights, self.has_skill = [], False
        if data.scaled_loss.min() == data.scaled_loss.max():
            return
        data, self.floor = with_floor_removed(data, random)
        self._bandwidth = data.bandwidth
        data = self._selection.fit(data, random)
        if not self._selection.members:
            return
        self.cross_validated = cross_validated = self._weigh_members()
        self.error, self.noise = tail_errors(cross_validated, data)
        self._growth = ErrorGrowth.fitted(cross_validated, data) if self.error > GOOD_ERROR else None
        validated = data.relevance > 0
        if len(data.scaled_loss[validated].unique()) < 2:
            # The few losses that differ were all trained on.
            validated = torch.ones_like(validated)
        self.has_skill = has_skill(cross_validated[validated], data.scaled_loss[validated])
        self.surprise = surprises(cross_validated, data, self.noise)

    def calibrate_noise(self, predicted: Tensor, found: Tensor, has_drifted: bool) -> None:
        """Raise the noise towards the error of predictions `(n,)` that were made before their calls.

        Cross-validation flatters a surrogate whose form was chosen on all the points. Those predictions
        cannot flatter, but come from an ensemble that knew less, so the noise moves only halfway to their
        error on a log scale. It moves all the way if the model may have drifted since a warm start.
        """
        if self.floor is not None:
            predicted, found = predicted.clamp(min=self.floor), found.clamp(min=self.floor)
        miss = shortfall(predicted, found, self._bandwidth).abs() * self._bandwidth
        nearest = predicted.abs().topk((len(miss) + 1) // 2, largest=False).indices
        seen = 1.25 * float(miss[nearest].mean())
        self.raise_noise(seen if has_drifted else math.sqrt(self.noise * seen))

    def raise_noise(self, least: float) -> None:
        self.noise = max(self.noise, least)

    def predict(self, z: Tensor) -> Forecast:
        """The forecast at `z` `(n, dim)`. Its spread holds the members' own and their disagreement."""
        n_rows = rows_per_chunk(max(z.shape[1], 32), least_rows=256)
        mean, spread = in_chunks(lambda chunk: self._combined(self.feature_map(chunk)), n_rows, z)
        # Far below the threshold, errors are relative: an error of a third brings no point a third nearer.
        return Forecast(mean, spread / mean.clamp(max=0).div_(-self._bandwidth).log1p_().add_(1))

    def predict_with_noise(self, z: Tensor) -> Forecast:
        """`predict`, with the cross-validated error in the spread."""
        return with_noise(self.predict(z), self.noise_at(z))

    def noise_at(self, z: Tensor) -> Tensor | float:
        """The noise `(n,)` at `z` `(n, dim)`, or one number if it is the same everywhere."""
        noise, growth = min(self.noise, 1e6), self._growth
        if growth is None:
            return noise
        return noise * in_chunks(lambda chunk: growth(self.feature_map(chunk)), rows_per_chunk(z.shape[1]), z)

    def gradient(self, z: Tensor) -> Tensor:
        """The gradient `(n, dim)` of the prediction of the best member that is differentiable."""
        surrogate = max(self._weights, key=lambda pair: (pair[0].is_differentiable, pair[1]))[0]
        return in_chunks(lambda chunk: surrogate.checked_gradient(self.feature_map, chunk)[1], 256, z)

    def mean_and_gradient(self, z: Tensor, feature_map: FeatureMap | None = None) -> tuple[Tensor, Tensor]:
        """`predict`'s mean `(n,)` and its own gradient `(n, dim)`, in the coordinates of `feature_map`."""

        def combined(chunk: Tensor) -> tuple[Tensor, Tensor]:
            centre, slope = torch.zeros_like(chunk[:, 0]), torch.zeros_like(chunk)
            for surrogate, weight in self._weights:
                mean, gradient = surrogate.checked_gradient(feature_map or self.feature_map, chunk)
                centre += weight * mean.abs().log1p().copysign(mean)
                slope += gradient * (weight / (1 + mean.abs()))[:, None]
            return centre.abs().expm1().copysign(centre), slope * centre.abs().exp()[:, None]

        return in_chunks(combined, 256 if self.is_sequential else rows_per_chunk(max(z.shape[1], 128)), z)

    def highest_prediction(self, z: Tensor) -> Tensor:
        """The greatest scaled loss `(n,)` that any member predicts, those without weight included."""
        features = self.feature_map(z)
        means = [member.surrogate.checked_predict(features).mean for member in self._selection.members]
        return torch.stack(means).amax(0)

    def drop(self, failure: SurrogateFailed) -> None:
        self._selection.drop(failure)

    def _weigh_members(self) -> Tensor:
        """Weigh by the inverse fourth power of the error. Returns the cross-validated predictions `(n,)`."""
        best = min(member.error for member in self._selection.members)
        weighted = [(member, (best / member.error) ** 4) for member in self._selection.members]
        weighted = [(member, weight) for member, weight in weighted if weight >= LEAST_WEIGHT]
        total = sum(weight for _, weight in weighted)
        self._weights = [(member.surrogate, weight / total) for member, weight in weighted]
        terms = [member.cross_validated.asinh() * (weight / total) for member, weight in weighted]
        return torch.stack(terms).sum(0).sinh()

    def _combined(self, features: Features) -> tuple[Tensor, Tensor]:
        forecasts = [surrogate.checked_predict(features) for surrogate, _ in self._weights]
        if len(forecasts) == 1:
            return forecasts[0].mean, forecasts[0].spread
        weight = forecasts[0].mean.new_tensor([weight for _, weight in self._weights])
        means, spreads = torch.stack([f.mean for f in forecasts]), torch.stack([f.spread for f in forecasts])
        # Averaged on a log-like scale, so that one member's wild extrapolation cannot swamp the others.
        warped = means.abs().log1p_().copysign_(means)
        centre = weight @ warped
        variance = weight @ ((warped - centre).square_() + (spreads / (1 + means.abs())).square_())
        mean = centre.abs().expm1_().copysign_(centre)
        return mean, variance.sqrt_().mul_(1 + mean.abs()).clamp_(max=LARGEST_SCALED_LOSS)


def with_noise(forecast: Forecast, noise: Tensor | float) -> Forecast:
    """The forecast with this noise in its spread. The noise grows into the tail."""
    return Forecast(forecast.mean, forecast.spread.hypot(noise * (1 + 0.25 * forecast.mean.clamp(min=0))))
