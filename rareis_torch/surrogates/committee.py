"""Several surrogates, judged by held-out error in the tail and heard in proportion."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import LARGEST_HEIGHT, Forecast, Surrogate, SurrogateFailed, TrainingSet
from rareis_torch.surrogates.choice import build
from rareis_torch.surrogates.features import FeatureMap, Features
from rareis_torch.surrogates.plateau import with_floor_removed

# Errors are in widths of the tail. Below this one, no other surrogate is worth its time.
EXACT_ERROR = 2e-3
_GOOD_ERROR = 0.08
_LEAST_VOICE = 0.08
_ENOUGH_TO_JUDGE = 400
_VALUES_PER_CHUNK = 2**19


@dataclass(frozen=True)
class _Member:
    surrogate: Surrogate
    held_out: Tensor
    error: float


class Committee:
    """The chosen surrogates, or by default those that are worth their time.

    Attributes:
        errors: Each surrogate's held-out error in the tail at its last fit, in widths of the tail.
        error: The same for the committee.
        noise: The part of that error to expect anywhere, whether or not the members disagree.
        is_blind: Whether it cannot tell large losses from others, beyond what chance would give.
        surprise: For each point `(n,)` near the tail that was predicted well below it, by how much; else 0.
        floor: The height just above a floor under the loss. Below it, predictions are made up.
        failures: Why any surrogate was dropped.
    """

    def __init__(self, choices: tuple[Any, ...], feature_map: FeatureMap) -> None:
        self.feature_map = feature_map
        self._chosen = [build(choice) for choice in choices]
        self._defaults: dict[str, Surrogate] = {}
        self._members: list[_Member] = []
        self._voices: list[tuple[Surrogate, float]] = []
        self._dropped: set[Surrogate] = set()
        self.errors: dict[str, float] = {}
        self.failures: list[str] = []
        self.error = self.noise = math.inf
        self.is_blind = True
        self.floor: float | None = None
        self.surprise = torch.zeros(0, device="cpu")
        self._near = 1.0

    @property
    def cost(self) -> float:
        return sum(surrogate.cost for surrogate, _ in self._voices)

    def fit(self, data: TrainingSet, random: Random) -> None:
        self._members, self._voices, self.is_blind = [], [], True
        if data.height.min() == data.height.max():
            return
        data, self.floor = with_floor_removed(data, random)
        self._near = data.near
        for surrogate in self._chosen or self._worth_trying(data):
            if surrogate not in self._dropped:
                self._try(surrogate, data, random)
        self.errors.update({member.surrogate.name: member.error for member in self._members})
        if not self._members:
            return
        best = min(member.error for member in self._members)
        heard = [(member, (best / member.error) ** 4) for member in self._members]
        heard = [(member, voice) for member, voice in heard if voice >= _LEAST_VOICE]
        total = sum(voice for _, voice in heard)
        self._voices = [(member.surrogate, voice / total) for member, voice in heard]
        held_out = (
            torch.stack([member.held_out.asinh() * (voice / total) for member, voice in heard]).sum(0).sinh()
        )
        self.error, self.noise = _tail_errors(held_out, data)
        self.is_blind = not _has_skill(held_out, data.height)
        shortfall = (data.height / data.near).asinh() - (held_out / data.near).asinh()
        is_lead = (
            (data.height > -data.near / 2)
            & (held_out < -2 * self.noise)
            & (shortfall > 1 + 2 * self.noise / data.near)
        )
        self.surprise = shortfall * is_lead
        if not self._chosen and len(data) >= _ENOUGH_TO_JUDGE:
            # The polynomial is cheap, and can jump from poor to exact, so it always stays.
            self._dropped |= {member.surrogate for member in self._members[1:] if member.error > 4 * best}

    def allow_for(self, foreseen: Tensor, found: Tensor, in_full: bool) -> None:
        """Raise the noise towards the error of forecasts `(n,)` that were made before their calls.

        Held-out errors flatter a surrogate whose form was chosen on all the points. Those forecasts cannot
        flatter, but come from a committee that knew less.
        """
        if self.floor is not None:
            foreseen, found = foreseen.clamp(min=self.floor), found.clamp(min=self.floor)
        miss = ((foreseen / self._near).asinh() - (found / self._near).asinh()).abs() * self._near
        nearest = foreseen.abs().topk((len(miss) + 1) // 2, largest=False).indices
        seen = 1.25 * float(miss[nearest].mean())
        self.noise = max(self.noise, seen if in_full else math.sqrt(self.noise * seen))

    def predict(self, z: Tensor) -> Forecast:
        """The forecast at `z` `(n, dim)`. Its spread holds the members' own doubts and their disagreement."""
        chunks = z.split(max(_VALUES_PER_CHUNK // max(z.shape[1], 32), 256))
        forecasts = [self._combined(self.feature_map(chunk)) for chunk in chunks]
        mean, spread = torch.cat([f.mean for f in forecasts]), torch.cat([f.spread for f in forecasts])
        # Far from the edge, errors are relative: being off by a third does not bring a point a third nearer.
        return Forecast(mean, spread / mean.clamp(max=0).div_(-self._near).log1p_().add_(1))

    def boldest(self, z: Tensor) -> Tensor:
        """The greatest height `(n,)` that any member predicts, the outvoted ones included."""
        features = self.feature_map(z)
        heights = [member.surrogate.checked_predict(features).mean for member in self._members]
        return torch.stack(heights).amax(0)

    def drop(self, failure: SurrogateFailed) -> None:
        self._dropped.add(failure.surrogate)
        self.failures.append(str(failure))

    def _combined(self, features: Features) -> Forecast:
        forecasts = [surrogate.checked_predict(features) for surrogate, _ in self._voices]
        if len(forecasts) == 1:
            return forecasts[0]
        voice = forecasts[0].mean.new_tensor([voice for _, voice in self._voices])
        means, spreads = torch.stack([f.mean for f in forecasts]), torch.stack([f.spread for f in forecasts])
        # Averaged on a log-like scale, so that one member's wild extrapolation cannot swamp the others.
        warped = means.abs().log1p_().copysign_(means)
        centre = voice @ warped
        variance = voice @ ((warped - centre).square_() + (spreads / (1 + means.abs())).square_())
        mean = centre.abs().expm1_().copysign_(centre)
        return Forecast(mean, variance.sqrt_().mul_(1 + mean.abs()).clamp_(max=LARGEST_HEIGHT))

    def _worth_trying(self, data: TrainingSet) -> Iterator[Surrogate]:
        """The default: cheap surrogates first, and a dearer one only while it may still help."""

        def default(name: str) -> Surrogate:
            if name not in self._defaults:
                self._defaults[name] = build(name)
            return self._defaults[name]

        def best() -> float:
            return min((member.error for member in self._members), default=math.inf)

        n_inputs = self.feature_map.n_inputs
        yield default("polynomial")
        if best() > EXACT_ERROR and n_inputs <= 64:
            yield default("gaussian_process")
        is_proven = self.errors.get("neural", math.inf) < best()
        if (best() > _GOOD_ERROR or is_proven) and n_inputs > 1 and len(data) >= 60 + n_inputs:
            yield default("neural")

    def _try(self, surrogate: Surrogate, data: TrainingSet, random: Random) -> None:
        try:
            held_out = surrogate.checked_fit(data, random)
        except SurrogateFailed as failure:
            self.drop(failure)
            return
        self._members.append(_Member(surrogate, held_out, _tail_errors(held_out, data)[0]))


def _tail_errors(held_out: Tensor, data: TrainingSet) -> tuple[float, float]:
    """The root mean square and the typical error, over points that are in the tail or said to be."""
    weight = data.relevance * data.closeness(held_out).maximum(data.closeness(data.height)) ** 2
    weight = weight / weight.sum()
    miss = ((held_out / data.near).asinh() - (data.height / data.near).asinh()).abs() * data.near
    return float(weight @ miss**2) ** 0.5 + 1e-12, 1.25 * float(weight @ miss) + 1e-12


def _has_skill(held_out: Tensor, height: Tensor) -> bool:
    """A rank-sum test of whether the largest quarter of the losses were predicted above the others."""
    is_large = height > height.quantile(0.75)
    if not is_large.any():
        is_large = height == height.max()
    large, others = held_out[is_large], held_out[~is_large].sort().values
    if len(large) < 8 and len(others) > 3 * len(large) + 3:
        # A few peaks over a flat loss cannot be predicted from each other, but show where to look.
        return True
    wins = (torch.searchsorted(others, large) + torch.searchsorted(others, large, right=True)).float() / 2
    chance = 2 * math.sqrt(len(height) / (12 * len(large) * len(others)))
    return float(wins.mean()) / len(others) > 0.5 + max(chance, 0.08)
