"""An ensemble of surrogates, each weighted by its cross-validated error near the threshold."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from rareis_torch.surrogates.choice import build
from rareis_torch.surrogates.features import FeatureMap, Features
from rareis_torch.surrogates.outputs import OutputSurrogate
from rareis_torch.surrogates.paths import FEWEST_STEPS
from rareis_torch.surrogates.scoring import ErrorGrowth, has_skill, shortfall, surprises, tail_errors

# Errors are in tail scales. Below this one, no other surrogate is worth its time.
_EXACT_ERROR = 2e-3
# Below this error, a neural network is not worth its time.
_GOOD_ERROR = 0.08
# Above this error, the portfolio networks and a guess at a path are worth a try.
_POOR_ERROR = 0.5
_CLEAR_LEAD = 0.8
# A member with less weight than this, beside the best one's, is not worth predicting with.
_LEAST_WEIGHT = 0.08
# With fewer calls, or after its first fit, a surrogate that is far behind may yet catch up.
_ENOUGH_TO_JUDGE = 400


@dataclass(frozen=True)
class _Member:
    surrogate: Surrogate
    cross_validated: Tensor
    error: float


class Ensemble:
    """The chosen surrogates, or by default those that are worth their time.

    Attributes:
        errors: Each surrogate's cross-validated error near the threshold at its last fit, in tail scales.
        error: The same for the ensemble.
        noise: The part of that error to expect anywhere, whether or not the members disagree.
        has_skill: Whether it tells large losses from others better than chance would.
        surprise: For each point `(n,)` near the tail that was predicted well below it, by how much; else 0.
        floor: The scaled loss just above a floor under the loss. Below it, predictions are made up.
        failures: Why any surrogate was dropped.
    """

    def __init__(self, choices: tuple[Any, ...], feature_map: FeatureMap) -> None:
        self.feature_map = feature_map
        self._chosen = [build(choice) for choice in choices]
        names = [surrogate.name for surrogate in self._chosen]
        for k, surrogate in enumerate(self._chosen):
            if n_before := names[:k].count(surrogate.name):
                surrogate.name += f"_{n_before + 1}"
        self._defaults: dict[str, Surrogate] = {}
        self._members: list[_Member] = []
        self._weights: list[tuple[Surrogate, float]] = []
        self._dropped: set[int] = set()
        self.errors: dict[str, float] = {}
        self.failures: list[str] = []
        self.error = self.noise = math.inf
        self.has_skill = False
        self.floor: float | None = None
        self.surprise = torch.zeros(0, device="cpu")
        self._bandwidth = 1.0
        self._growth: ErrorGrowth | None = None

    @property
    def cost(self) -> float:
        return sum(surrogate.cost for surrogate, _ in self._weights)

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
        return self.error < _EXACT_ERROR

    def fit(self, data: TrainingSet, random: Random) -> None:
        self._members, self._weights, self.has_skill = [], [], False
        if data.scaled_loss.min() == data.scaled_loss.max():
            return
        data, self.floor = with_floor_removed(data, random)
        self._bandwidth = data.bandwidth
        for surrogate in self._chosen or self._worth_trying(data):
            if id(surrogate) not in self._dropped:
                self._try(surrogate, data, random)
        if not self._members:
            return
        data = self._compared_alike(data)
        newcomers = {member.surrogate.name for member in self._members} - set(self.errors)
        self.errors.update({member.surrogate.name: member.error for member in self._members})
        best = min(self._members, key=lambda member: member.error)
        cross_validated = self._weigh_members(best.error)
        self.error, self.noise = tail_errors(cross_validated, data)
        self._growth = ErrorGrowth.fitted(cross_validated, data) if self.error > _GOOD_ERROR else None
        validated = data.relevance > 0
        if len(data.scaled_loss[validated].unique()) < 2:
            # The few losses that differ were all trained on.
            validated = torch.ones_like(validated)
        self.has_skill = has_skill(cross_validated[validated], data.scaled_loss[validated])
        self.surprise = surprises(cross_validated, data, self.noise)
        # The polynomial is cheap, and can jump from poor to exact, so it always stays.
        for member in [] if self._chosen else self._members[1:]:
            n_calls = (
                min(len(data), _ENOUGH_TO_JUDGE - 1) if member.surrogate.name in newcomers else len(data)
            )
            if member.error > _tolerated_ratio(member.surrogate, best.surrogate, n_calls) * best.error:
                self._dropped.add(id(member.surrogate))

    def _compared_alike(self, data: TrainingSet) -> TrainingSet:
        """Judge the members on the points that all the good ones held out. Other points lose relevance."""
        least = min(member.error for member in self._members) / _LEAST_WEIGHT**0.25
        masks = [m.surrogate.validated for m in self._members if m.error <= least]
        for mask in masks:
            data = data if mask is None else replace(data, relevance=data.relevance * mask)
        if any(mask is not None for mask in masks):
            self._members = [replace(m, error=tail_errors(m.cross_validated, data)[0]) for m in self._members]
        return data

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
        """`predict`, with the cross-validated error in the spread. That error grows into the tail."""
        forecast = self.predict(z)
        noise = self.noise_at(z) * (1 + 0.25 * forecast.mean.clamp(min=0))
        return Forecast(forecast.mean, forecast.spread.hypot(noise))

    def noise_at(self, z: Tensor) -> Tensor | float:
        """The noise `(n,)` at `z` `(n, dim)`, or one number if it is the same everywhere."""
        noise, growth = min(self.noise, 1e6), self._growth
        if growth is None:
            return noise
        return noise * in_chunks(lambda chunk: growth(self.feature_map(chunk)), rows_per_chunk(z.shape[1]), z)

    def gradient(self, z: Tensor) -> Tensor:
        """The gradient `(n, dim)` of the prediction of the best member that is differentiable."""
        surrogate = max(self._weights, key=lambda pair: (pair[0].is_differentiable, pair[1]))[0]
        return in_chunks(lambda chunk: surrogate.checked_gradient(self.feature_map, chunk), 256, z)

    def highest_prediction(self, z: Tensor) -> Tensor:
        """The greatest scaled loss `(n,)` that any member predicts, those without weight included."""
        features = self.feature_map(z)
        means = [member.surrogate.checked_predict(features).mean for member in self._members]
        return torch.stack(means).amax(0)

    def drop(self, failure: SurrogateFailed) -> None:
        self._dropped.add(id(failure.surrogate))
        self.failures.append(str(failure))

    def _weigh_members(self, best: float) -> Tensor:
        """Weigh by the inverse fourth power of the error. Returns the cross-validated predictions `(n,)`."""
        weighted = [(member, (best / member.error) ** 4) for member in self._members]
        weighted = [(member, weight) for member, weight in weighted if weight >= _LEAST_WEIGHT]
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

    def _worth_trying(self, data: TrainingSet) -> Iterator[Surrogate]:
        """The default: cheap surrogates first, and a dearer one only while it may still help."""

        def default(name: str) -> Surrogate:
            if name not in self._defaults:
                self._defaults[name] = build(name)
            return self._defaults[name]

        def best() -> float:
            return min((member.error for member in self._members), default=math.inf)

        def may_help(name: str, error: float) -> bool:
            return best() > error or self.errors.get(name, math.inf) < best()

        n_inputs, series = self.feature_map.n_inputs, self.feature_map.inputs.series
        steps = max(map(len, series.values()), default=0)
        has_path = steps >= FEWEST_STEPS
        yield default("polynomial")
        for name in _for_outputs(data, n_inputs, steps if has_path else None):
            if may_help(name, _GOOD_ERROR / 2):
                yield default(name)
        leader = min(self._members, key=lambda member: member.error, default=None)
        if leader and leader.surrogate.name == "history":
            # It has learnt the recursion from far more numbers than any other surrogate sees.
            return
        if has_path and len(data) >= 60 and may_help("sequence", _GOOD_ERROR / 2):
            yield default("sequence")
        if best() > _EXACT_ERROR and n_inputs <= 64:
            yield default("gaussian_process")
        if may_help("neural", _GOOD_ERROR) and n_inputs > 1 and len(data) >= 60 + n_inputs:
            yield default("neural")
        if not has_path and len(data) >= 200:
            if 12 <= n_inputs <= 64 and may_help("ridge_functions", _POOR_ERROR):
                yield default("ridge_functions")
            if n_inputs >= 32 and may_help("deep_sets", _POOR_ERROR):
                yield default("deep_sets")
        # Many columns are often a path, also where the user did not say so.
        if not series and n_inputs >= 32 and len(data) >= 200 and may_help("sequence", _POOR_ERROR):
            yield (guess := default("sequence"))
            # It is so slow that a guess must keep up at once, and clearly lead from its second fit on.
            ratio = _CLEAR_LEAD if guess.name in self.errors else 1 / _CLEAR_LEAD
            if len(data) >= _ENOUGH_TO_JUDGE and not self._is_within(ratio, guess, data):
                self._members = [member for member in self._members if member.surrogate is not guess]
                self._dropped.add(id(guess))

    def _is_within(self, ratio: float, surrogate: Surrogate, data: TrainingSet) -> bool:
        """Whether the surrogate was just fitted, and errs under `ratio` times as much as the others."""
        if not self._members or self._members[-1].surrogate is not surrogate or surrogate.validated is None:
            return False
        held_out = replace(data, relevance=data.relevance * surrogate.validated)
        errors = [tail_errors(member.cross_validated, held_out)[0] for member in self._members[:-1]]
        return self._members[-1].error < ratio * min(errors, default=math.inf)

    def _try(self, surrogate: Surrogate, data: TrainingSet, random: Random) -> None:
        try:
            cross_validated = surrogate.checked_fit(data, random)
        except SurrogateFailed as failure:
            self.drop(failure)
            return
        if surrogate.validated is not None:
            data = replace(data, relevance=data.relevance * surrogate.validated)
        self._members.append(_Member(surrogate, cross_validated, tail_errors(cross_validated, data)[0]))


def _for_outputs(data: TrainingSet, n_inputs: int, steps: int | None) -> Iterator[str]:
    """The surrogates that suit a model's several outputs, cheapest first."""
    if data.outputs is None:
        return
    k = data.outputs.values.shape[1]
    if not data.outputs.add_up and k * n_inputs <= 2**22:
        yield "linear_outputs"
    if steps and k % steps == 0 and len(data) >= 60:
        yield "history"
    elif k <= 6:
        yield "polynomial_outputs"
    elif k * n_inputs <= 2**18 and len(data) >= 60:
        yield "index_models"


def _tolerated_ratio(surrogate: Surrogate, best: Surrogate, n_calls: int) -> float:
    """How many times the best one's error a surrogate may have, and still be worth another fit."""
    if n_calls < _ENOUGH_TO_JUDGE:
        # The outputs of a portfolio hardly vary until the calls reach its tail.
        is_judged = surrogate.training_cost and not isinstance(surrogate, OutputSurrogate)
        return 3 if is_judged and n_calls >= _ENOUGH_TO_JUDGE / 2 else math.inf
    return 1.7 if surrogate.training_cost or best.training_cost else 4
