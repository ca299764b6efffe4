"""The moves that a sample offers: from each weighted call to any call that the model really made."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rareis_torch._utils.chunks import rows_per_chunk
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.sample import Sample

# A point keeps its best move of each length. Neighbouring lengths differ by about 7%.
_N_LENGTHS, _SHORTEST = 96, 1 / 600


@dataclass(frozen=True)
class Moves:
    """For each of `n` sources, `k` moves: their `target` call, `length` and `loss`, all `(n, k)`."""

    target: np.ndarray
    length: np.ndarray
    loss: np.ndarray


class CalledPoints:
    """Rows count among all the sample's calls, and lengths are in standard normal coordinates.

    Attributes:
        z, loss: Every call, `(m, dim)` and `(m,)`.
        sources: The `n` weighted calls, which stand for the inputs' own distribution, largest loss first.
        source_rows: Their rows `(n,)`.
    """

    def __init__(self, sample: Sample) -> None:
        self.z, self.loss = sample.z.double().numpy(), sample.loss.numpy()
        self.sources, order = WeightedLosses.with_rows(sample)
        has_weight = [
            np.zeros(len(batch), bool) if batch.log_weight is None else batch.log_weight.numpy() > -np.inf
            for batch in sample.batches
        ]
        self.source_rows = np.flatnonzero(np.concatenate(has_weight))[order]

    @cached_property
    def source_z(self) -> np.ndarray:
        return self.z[self.source_rows]

    def nearest(self, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row `(p,)` among `rows` nearest to each of the `points` `(p, dim)`, and its distance."""
        if not len(rows):
            return np.zeros(len(points), int), np.full(len(points), np.inf)
        found = rows[np.concatenate([squares.argmin(1) for squares in self._squares(points, rows)])]
        return found, np.linalg.norm(points - self.z[found], axis=1)

    def to_level(self, level: float, cap: float = math.inf) -> Moves:
        """Each source's shortest move `(n, 1)` to a loss of at least `level`. It may be infinitely long."""
        target, length = self.source_rows.copy(), np.zeros(len(self.sources))
        if (is_below := self.sources.loss < level).any():
            reaching = np.flatnonzero(self.loss >= level)
            target[is_below], length[is_below] = self.nearest(self.source_z[is_below], reaching)
        length[length > cap] = np.inf
        return Moves(target[:, None], length[:, None], self.loss[target, None])

    def above(self, level: float, cap: float) -> Moves:
        """Each source's moves to losses above `level`: staying, and then the steepest of each length."""
        rows, n = np.flatnonzero((self.loss > level) & (self.loss < np.inf)), len(self.sources)
        target = np.repeat(self.source_rows[:, None], _N_LENGTHS + 1, 1)
        start, edges = 0, cap * np.geomspace(_SHORTEST, 1, _N_LENGTHS)
        for squares in self._squares(self.source_z, rows) if len(rows) else ():
            own = self.sources.loss[start : start + len(squares), None].clip(
                min=self.loss[np.isfinite(self.loss)].min()
            )
            source, column = np.nonzero((squares <= cap**2) & (self.loss[rows] > own))
            length = np.sqrt(squares[source, column].clip(1e-30))
            cell = source * _N_LENGTHS + np.searchsorted(edges, length).clip(max=_N_LENGTHS - 1)
            slope, steepest = (
                (self.loss[rows[column]] - own[source, 0]) / length,
                np.zeros(len(squares) * _N_LENGTHS),
            )
            np.maximum.at(steepest, cell, slope)
            is_best = slope == steepest[cell]
            target[start + source[is_best], 1 + cell[is_best] % _N_LENGTHS] = rows[column[is_best]]
            start += len(squares)
        target = target[:, np.r_[True, (target != target[:, :1]).any(0)[1:]]]
        length = np.column_stack(
            [np.linalg.norm(self.z[column] - self.source_z, axis=1) for column in target.T]
        )
        return Moves(target, length.reshape(n, -1), self.loss[target])

    def _squares(self, points: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The squared distances `(p, len(rows))` to those calls, for a few of the `points` at a time."""
        z, n_rows = self.z[rows], rows_per_chunk(len(rows), 2**21)
        squares = (z * z).sum(1)
        for chunk in (points[start : start + n_rows] for start in range(0, len(points), n_rows)):
            yield (chunk * chunk).sum(1)[:, None] + squares - 2 * chunk @ z.T
