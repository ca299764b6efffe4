"""What every surrogate is given and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.surrogates.features import Features

# Squares of heights must fit in float32.
LARGEST_HEIGHT = 1e12


@dataclass(frozen=True)
class Focus:
    """Where the tail begins and how wide it is. A loss's *height* is (loss - centre) / scale.

    For a loss with an atom there, `grain` is half the gap to its next value: no tail is narrower than that.
    """

    centre: float
    scale: float
    grain: float = 0.0

    def on_atoms_of(self, loss: Tensor) -> Focus:
        values, counts = loss[loss.isfinite()].unique(return_counts=True)
        if len(values) < 2:
            return self
        nearest = int((values - self.centre).abs().argmin())
        if counts[max(nearest - 1, 0) : nearest + 2].max() < 2:
            return self
        grain = float(values.diff()[min(nearest, len(values) - 2)]) / 2
        return Focus(self.centre, max(self.scale, grain), grain)

    def height(self, loss: Tensor) -> Tensor:
        return ((loss - self.centre) / self.scale).clamp(-LARGEST_HEIGHT, LARGEST_HEIGHT)

    def loss(self, height: Tensor) -> Tensor:
        return self.centre + self.scale * height.double()


@dataclass(frozen=True)
class TrainingSet:
    """The calls to learn from.

    Attributes:
        height: `(n,)`, float64.
        relevance: `(n,)`, from 1 down to near 0 for points too far out to carry any probability.
        one_sided: Whether the measure cares how large a loss in the tail is, not only that it is there.
    """

    features: Features
    height: Tensor
    relevance: Tensor
    one_sided: bool

    def __len__(self) -> int:
        return len(self.height)

    @cached_property
    def near(self) -> float:
        """The distance from the tail's edge within which a fair part of the points lie."""
        return max(float(self.height.abs().quantile(0.2)), 1.0)

    def closeness(self, height: Tensor) -> Tensor:
        """How much each of the heights `(n,)` matters to the answer, in (0, 1]."""
        distance = height.where(height < 0, height / 4) if self.one_sided else height
        return 1 / (1 + (distance / self.near) ** 2)

    def folds(self, n_folds: int) -> Tensor:
        """Masks `(n_folds, n)` of held-out points. A point keeps its fold as the sample grows."""
        fold = torch.arange(len(self), device=self.height.device).float() * 0.6180339887 % 1 * n_folds
        return fold.long() == torch.arange(n_folds, device=fold.device)[:, None]

    def most_useful(self, n: int, random: Random) -> Tensor:
        """At most `n` rows, drawn with a lean towards the tail."""
        return random.distinct(
            (self.relevance * self.closeness(self.height) ** 0.25).log(), min(n, len(self))
        )


def unwarp(warped: Tensor, width: float) -> Tensor:
    """The heights whose asinh(height / width) is `warped`, stopping at about `LARGEST_HEIGHT` widths."""
    return warped.clamp(-28, 28).sinh() * width


@dataclass(frozen=True)
class Forecast:
    """Predicted heights `(n,)`, and how far each may be off `(n,)`."""

    mean: Tensor
    spread: Tensor

    @classmethod
    def of_members(cls, members: Tensor) -> Forecast:
        """From the predictions `(k, n)` of copies that each left out one fold."""
        mean = members.mean(0)
        return cls(mean, (members - mean).square_().sum(0).sqrt_())

    def unwarped(self, width: float) -> Forecast:
        """From a forecast of asinh(height / width)."""
        mean = unwarp(self.mean, width)
        return Forecast(mean, (mean * mean).add_(width * width).sqrt_().mul_(self.spread))


class Surrogate(ABC):
    """A regression of height on features. It may start each fit from its last.

    Attributes:
        cost: Its rough time per predicted point, in microseconds on one core. It sizes chunks and pools,
            and is a formula and not a timing, so that a seed fixes the result.
    """

    name: str
    cost = 1.0

    @abstractmethod
    def fit(self, data: TrainingSet, random: Random) -> Tensor:
        """Fit, and return each point's height `(n,)` as predicted without that point."""

    @abstractmethod
    def predict(self, features: Features) -> Forecast: ...

    def checked_fit(self, data: TrainingSet, random: Random) -> Tensor:
        """`fit`, with finite results or a `SurrogateFailed`."""
        with self._blamed():
            return _bounded(self.fit(data, random))

    def checked_predict(self, features: Features) -> Forecast:
        """`predict`, with finite results or a `SurrogateFailed`."""
        with self._blamed():
            forecast = self.predict(features)
            return Forecast(_bounded(forecast.mean), _bounded(forecast.spread.nan_to_num(LARGEST_HEIGHT)))

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Whatever a surrogate does, the paid calls must survive it.
            raise SurrogateFailed(self, error) from error


class SurrogateFailed(Exception):
    """A surrogate raised or predicted NaN. The run goes on without it, and this text is its warning."""

    def __init__(self, surrogate: Surrogate, reason: object) -> None:
        super().__init__(f"The {surrogate.name} surrogate was dropped: {reason}")
        self.surrogate = surrogate


def _bounded(height: Tensor) -> Tensor:
    if height.isnan().any():
        raise ValueError("it predicted NaN")
    return height.clamp(-LARGEST_HEIGHT, LARGEST_HEIGHT)
