"""The size of one claim: fitted to a list of claims, or as an event loss table gives it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rareis_torch.inputs.empirical import Pareto

_TAIL_CELLS = 4000
_LEAST_TAIL = 1e-14


@dataclass(frozen=True)
class Severity:
    """One claim: `sizes` `(k,)` with `chances` `(k,)` up to `threshold`, and `tail` beyond."""

    sizes: np.ndarray
    chances: np.ndarray
    threshold: float
    tail_chance: float
    tail: Pareto

    def size(self, chance: np.ndarray | float) -> np.ndarray:
        """The size in the tail that is exceeded with this chance."""
        return self.threshold + self.tail.isf(chance / self.tail_chance)

    @property
    def largest(self) -> float:
        return self.threshold + self.tail.end

    def exceeding(self, size: np.ndarray) -> np.ndarray:
        """The chance that a claim exceeds these sizes in the tail."""
        return self.tail_chance * np.exp(self.tail.log_sf(size - self.threshold))

    def reaching(self, size: np.ndarray) -> np.ndarray:
        return self.exceeding(size)

    def log_density(self, size: np.ndarray) -> np.ndarray:
        return math.log(self.tail_chance) + self.tail.log_density(size - self.threshold)

    def atoms(self, left_out: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Sizes and chances, the tail in narrow cells, without the largest claims of chance `left_out`."""
        edges = np.geomspace(self.tail_chance, left_out or self.tail_chance * _LEAST_TAIL, _TAIL_CELLS + 1)
        low, high = edges[1:], edges[:-1]
        # Simpson's rule for each cell's mean.
        sizes = (self.size(low) + 4 * self.size((low + high) / 2) + self.size(high)) / 6
        sizes, chances = np.r_[self.sizes, sizes], np.r_[self.chances, (high - low).clip(0)]
        if left_out:
            return sizes, chances
        last, shape = self.size(edges[-1]), self.tail.shape
        beyond = (self.tail.scale + shape * (last - self.threshold)) / (1 - shape) if shape < 1 else math.inf
        return np.r_[sizes, last + beyond], np.r_[chances, edges[-1]]


@dataclass(frozen=True)
class EventSeverity:
    """One event of an event loss table: rising `sizes` `(k,)` with their `chances` `(k,)`.

    It has the methods of `Severity`, with all of it as the tail.
    """

    sizes: np.ndarray
    chances: np.ndarray
    tail_chance: float = 1.0

    @classmethod
    def of(cls, losses: np.ndarray, rates: np.ndarray) -> EventSeverity:
        sizes, event = np.unique(losses, return_inverse=True)
        return cls(sizes, np.bincount(event, rates) / rates.sum())

    @property
    def largest(self) -> float:
        return float(self.sizes[-1])

    def size(self, chance: np.ndarray | float) -> np.ndarray:
        return self.sizes[
            np.searchsorted(-self._tails[1:], -np.asarray(chance), "right").clip(max=len(self.sizes) - 1)
        ]

    def exceeding(self, size: np.ndarray) -> np.ndarray:
        return self._tails[np.searchsorted(self.sizes, size, "right")]

    def reaching(self, size: np.ndarray) -> np.ndarray:
        """The chance that an event is at least this large."""
        return self._tails[np.searchsorted(self.sizes, size, "left")]

    def log_density(self, size: np.ndarray) -> np.ndarray:
        return np.full(np.shape(size), -np.inf)

    def atoms(self, left_out: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        chances = -np.diff((self._tails - left_out).clip(0))
        kept = (chances > 0) | (np.arange(len(chances)) == 0)
        return self.sizes[kept], chances[kept]

    @property
    def _tails(self) -> np.ndarray:
        """The chance `(k + 1,)` of each size or a larger one, and then 0."""
        return np.r_[np.cumsum(self.chances[::-1])[::-1], 0]
