"""Separate regions of weighted points in standard normal coordinates.

A standard normal that is confined to a convex set has a variance of at most 1 in every direction. So a
mixture of unit normals fits one such region with one centre, however many it starts with. A curved region
takes several, and those with no valley between them are joined again.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import special

from rareis_torch.likelihood_ratio.diagnostics import effective_sample_size

_MOST_POINTS = 3000
_MOST_CENTRES = 32
_FEWEST_EFFECTIVE = 6
_STEPS = 25
# Two unit normals that are nearer than this have one peak.
_NEAREST_PEAKS = 2.0
# A valley is under this share of the lower peak, by so many standard errors, in windows of this half-width.
_DEEP_VALLEY, _CLEAR, _WINDOW = 0.5, 2.0, 0.17


def region_labels(z: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The region `(m,)`, from 0, of each of the points `z` `(m, dim)`. `mass` `(m,)` adds up to 1."""
    # One heavy point must not pass for a region, nor hide one.
    weight = np.minimum(mass, 3 * mass @ mass)
    rows = np.flatnonzero(weight)
    rows = rows[:: math.ceil(len(rows) / _MOST_POINTS)]
    weight = weight[rows] / weight[rows].sum()
    basis = _telling_directions(z[rows], weight)
    if not basis.size:
        return np.zeros(len(z), int)
    points = z[rows] @ basis
    centres, shares, region = _regions(points, weight, *_unit_mixture(points, weight))
    return np.unique(region[_log_fit(z @ basis, centres, shares).argmax(1)], return_inverse=True)[1]


def _telling_directions(z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Orthonormal columns `(dim, k)` along which the points are displaced by more than chance."""
    size, dim = effective_sample_size(weight), z.shape[1]
    if dim <= size / 20:
        return np.eye(dim)
    mean = weight @ z
    evidence = np.maximum(np.abs(mean), (weight @ z**2 - 1) / math.sqrt(2)) * math.sqrt(size)
    axes = np.argsort(-evidence)[: min(np.count_nonzero(evidence > 3), int(size / 6))]
    basis = np.zeros((dim, len(axes)))
    basis[axes, np.arange(len(axes))] = 1
    # Regions may also differ a little in each of many coordinates. Subspace iteration finds those directions.
    rest = (z - mean) * np.sqrt(weight)[:, None]
    rest[:, axes] = 0
    directions = np.random.default_rng(0).standard_normal((dim, min(dim, 8)))
    for _ in range(6):
        directions = np.linalg.qr(rest.T @ (rest @ directions))[0]
    _, deviations, rotation = np.linalg.svd(rest @ directions, full_matrices=False)
    # Marchenko and Pastur's edge: the largest deviation that noise has.
    is_wide = deviations > 1.1 * (1 + math.sqrt(dim / size))
    return np.hstack([basis, directions @ rotation[is_wide].T])


def _unit_mixture(points: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres `(k, p)` and shares `(k,)` by EM. Centres that meet, or hold too few points, are dropped."""
    centres = _spread_out(points, weight, int(np.clip(effective_sample_size(weight) / 5, 1, _MOST_CENTRES)))
    shares, steps = np.ones(len(centres)), _STEPS
    while True:
        for _ in range(steps):
            held = special.softmax(_log_fit(points, centres, shares), axis=1) * weight[:, None]
            shares = held.sum(0).clip(1e-300)
            centres = held.T @ points / shares[:, None]
        sizes = shares**2 / (weight @ held).clip(1e-300)
        kept: list[int] = []
        for k in np.argsort(-shares):
            gaps = np.linalg.norm(centres[kept] - centres[k], axis=1)
            if not kept or gaps.min() > _NEAREST_PEAKS:
                kept.append(k)
            else:
                shares[kept[gaps.argmin()]] += shares[k]
        if len(kept) == len(centres):
            if len(kept) == 1 or sizes.min() >= _FEWEST_EFFECTIVE:
                return centres, shares
            kept.remove(sizes.argmin())
        centres, shares, steps = centres[kept], shares[kept], 5


def _spread_out(points: np.ndarray, weight: np.ndarray, k: int) -> np.ndarray:
    """`k` of the points, each drawn far from those before it. The seed is fixed, so a run has one answer."""
    chosen: list[int] = []
    rng, nearest = np.random.default_rng(0), np.full(len(points), 1e6)
    while len(chosen) < k and nearest.any():
        chance = np.sqrt(weight) * nearest**2
        chosen.append(rng.choice(len(points), p=chance / chance.sum()))
        nearest = np.minimum(nearest, ((points - points[chosen[-1]]) ** 2).sum(1))
    return points[chosen]


def _log_fit(points: np.ndarray, centres: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each centre's log density `(m, k)` at each point, but for a term of the point alone."""
    return points @ centres.T - (centres**2).sum(1) / 2 + np.log(shares)


def _regions(
    points: np.ndarray, weight: np.ndarray, centres: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centres that are kept, their shares, and their regions, any two of which a clear valley parts."""
    owner, region = _log_fit(points, centres, shares).argmax(1), np.arange(len(centres))
    pairs = itertools.combinations(range(len(centres)), 2)
    for a, b in sorted(pairs, key=lambda pair: np.linalg.norm(centres[pair[0]] - centres[pair[1]])):
        if region[a] == region[b]:
            continue
        own = (owner == a) | (owner == b)
        verdict = _valley(points[own], weight[own], owner[own] == b)
        if verdict == "none":
            region[region == region[b]] = region[a]
        elif verdict == "in doubt":
            # Joining instead would let a faint centre chain all the regions together.
            faint = a if shares[a] < shares[b] else b
            return _regions(points, weight, np.delete(centres, faint, 0), np.delete(shares, faint))
    return centres, shares, region


def _valley(points: np.ndarray, weight: np.ndarray, is_second: np.ndarray) -> str:
    """Whether the density has a "clear" valley on the line between two groups, "none", or is "in doubt"."""
    if min(is_second.sum(), (~is_second).sum()) < 3:
        return "in doubt"
    # Each point is left out of the means that it is projected on, or noise would part them.
    start, end = (
        (own @ points - own[:, None] * points) / (own.sum() - own)[:, None].clip(1e-300)
        for own in (weight * ~is_second, weight * is_second)
    )
    along = ((points - start) * (end - start)).sum(1) / ((end - start) ** 2).sum(1)
    windows = np.abs(along - np.linspace(0, 1, 11)[:, None]) < _WINDOW
    masses, variances = windows @ weight, windows @ weight**2
    valley = 3 + int(masses[3:8].argmin())
    peak = min(masses[:valley].argmax(), valley + 1 + masses[valley + 1 :].argmax(), key=lambda k: masses[k])
    depth, noise = masses[peak] - masses[valley], math.sqrt(variances[peak] + variances[valley])
    if masses[valley] < _DEEP_VALLEY * masses[peak]:
        return "clear" if depth > _CLEAR * noise else "in doubt"
    return "none" if masses[valley] ** 2 > _FEWEST_EFFECTIVE * variances[valley] else "in doubt"
