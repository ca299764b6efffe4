"""The law of a year of claims by Panjer's recursion: a truth that shares no code with the claims model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import integrate, stats


@dataclass(frozen=True)
class Truth:
    """The probabilities of the `totals` on a lattice that ends short of the far tail, and the whole mean."""

    totals: np.ndarray
    masses: np.ndarray
    mean: float

    def value_at_risk(self, level: float) -> float:
        assert self.masses.sum() > level, "the lattice is too short"
        return float(np.interp(level, np.cumsum(self.masses), self.totals + self.totals[1] / 2))

    def limited_mean(self, limit: float) -> float:
        return float(limit - self.masses @ (limit - self.totals).clip(0))

    def expected_shortfall(self, level: float) -> float:
        edge = self.value_at_risk(level)
        return edge + (self.mean - self.limited_mean(edge)) / (1 - level)


def panjer(
    amounts: np.ndarray,
    fit: dict,
    top: float,
    n_cells: int = 20_000,
    net: Callable[[np.ndarray], np.ndarray] = lambda x: x,
) -> Truth:
    """For the `amounts` up to the threshold, and the count and tail in `fit`. `net` is what a claim costs."""
    own, rate, variance = fit["tail"], fit["count"]["mean"], fit["count"]["variance"]
    tail = stats.genpareto(own["shape"], own["threshold"], own["scale"])
    body, step = amounts[amounts <= own["threshold"]], top / n_cells
    edges = np.geomspace(1, 1e-13, 300_001)
    sizes = net(np.r_[body, tail.isf(np.sqrt(edges[1:] * edges[:-1]))])
    chances = np.r_[
        np.full(len(body), 1 - own["probability"]) / len(body), -np.diff(edges) * own["probability"]
    ]
    beyond = integrate.quad(lambda t: net(tail.isf(math.exp(-t))) * math.exp(-t), -math.log(edges[-1]), 600)[
        0
    ]
    mean = rate * (sizes @ chances + own["probability"] * beyond)
    cell, part = np.divmod(np.minimum(sizes / step, n_cells), 1)
    cell = cell.astype(int)
    claim = np.bincount(cell, chances * (1 - part), n_cells + 2) + np.bincount(
        cell + 1, chances * part, n_cells + 2
    )
    a, b, log_first = 0.0, rate, rate * (claim[0] - 1)
    if variance > rate:
        shape, a = rate**2 / (variance - rate), 1 - rate / variance
        b, log_first = (shape - 1) * a, shape * math.log((1 - a) / (1 - a * claim[0]))
    masses = np.zeros(n_cells)
    masses[0] = math.exp(log_first)
    plain, weighted = claim[:0:-1].copy(), (np.arange(len(claim)) * claim)[:0:-1].copy()
    for k in range(1, n_cells):
        masses[k] = b / k * (weighted[-k:] @ masses[:k]) + (a and a * (plain[-k:] @ masses[:k]))
        masses[k] /= 1 - a * claim[0]
    return Truth(step * np.arange(n_cells), masses, float(mean))
