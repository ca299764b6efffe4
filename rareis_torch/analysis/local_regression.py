"""Kernel regression along the normal score of a predicted loss."""

from __future__ import annotations

import numpy as np

_FEWEST_NEAR = 12
_N_NODES = 12


class LocalRegression:
    """Fits at some nodes, interpolated to the `n` points.

    A normal tail falls by a factor e over a distance of 1 / score, and the bandwidth is a little less. It is
    wider where the points are few.
    """

    def __init__(self, score: np.ndarray) -> None:
        even = np.linspace(0, 1, _N_NODES)
        self._score = score
        self._nodes = np.unique(np.r_[np.quantile(score, even), score.min() + np.ptp(score) * even])
        self._distance = score - self._nodes[:, None]
        nearest = np.sort(np.abs(self._distance), axis=1)[:, min(_FEWEST_NEAR, len(score) - 1)]
        self._bandwidth = np.maximum(0.7 / np.maximum(self._nodes, 2), nearest)[:, None]
        self._kernel = np.exp(-0.5 * (self._distance / self._bandwidth) ** 2)
        self._own_node = np.abs(self._distance).argmin(0)

    def mean(
        self, values: np.ndarray, weight: np.ndarray, least_size: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Local means `(n,)`, and the effective number of points `(n,)` behind each.

        Where fewer than `least_size` points are near, all the points make up the rest.
        """
        lacking = (least_size - self._kernel.sum(1, keepdims=True)).clip(0)
        kernel = (self._kernel + lacking / len(values)) * weight
        kernel = kernel / kernel.sum(1, keepdims=True)
        return self._at_points(kernel @ values), self._at_points(1 / (kernel**2).sum(1))

    def line(self, values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A local linear fit `(n,)`, and the share `(n,)` of each residual's variance that it takes away."""
        kernel = self._kernel * weight
        kernel = kernel / kernel.sum(1, keepdims=True).clip(1e-300)
        centre = (kernel * self._distance).sum(1, keepdims=True)
        centred = self._distance - centre
        # The slope is shrunk where the points lie too close together to show it.
        spread = (kernel * centred**2).sum(1, keepdims=True) + (0.4 * self._bandwidth) ** 2
        smoother = kernel * (1 - centre * centred / spread)
        leverage = 2 * smoother[self._own_node, np.arange(len(values))] - (smoother**2).sum(1)[self._own_node]
        return self._at_points(smoother @ values), leverage.clip(0, 0.5)

    def _at_points(self, at_nodes: np.ndarray) -> np.ndarray:
        return np.interp(self._score, self._nodes, at_nodes)
