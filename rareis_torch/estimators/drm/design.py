"""Where to call the model while learning. These points carry no weights, so they can go anywhere."""

from __future__ import annotations

import math

import torch
from scipy import special
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.aims import exposure, usual_tail_weight
from rareis_torch.estimators.drm.outlook import Outlook
from rareis_torch.measures import Exceedance, Measure
from rareis_torch.measures.base import QuantileMeasure
from rareis_torch.sampling.sobol import SobolNormals
from rareis_torch.sampling.spacing import spaced_choice
from rareis_torch.surrogates.base import Focus, Forecast

_SEARCH_SHARE = 0.3
_MOST_LEAD_SHARE = 0.25
# The parts of the opening drawn at each of its scales.
_OPENING_SHARES = (0.22, 0.28, 0.5)
# A probability's rarity is unknown at first, so the opening reaches for one of this reliability index.
_ASSUMED_INDEX = 4.5
_WIDEST_SCALE = 3.0
_EXTREME_SCORE = 5.2
_MOST_EXTREMES_PER_ROW = 4


def opening_scales(measures: list[Measure], dim: int) -> tuple[float, float, float]:
    """The deviations of the first round: the inputs' own, and two wider ones that reach the tail."""
    index = max(
        0.7 - float(special.ndtri(min(measure.alpha, 0.05)))
        if isinstance(measure, QuantileMeasure)
        else _ASSUMED_INDEX
        for measure in measures
    )
    widest = 1 + max(min(index, 7) / 1.6 - 1, 0.3) * min(1, (4 / dim) ** 0.35)
    return 1.0, (1 + widest) / 2, widest


def opening_points(n: int, dim: int, scales: tuple[float, ...], random: Random) -> Tensor:
    z = SobolNormals(n, dim, random).draw(random)
    ends = z.new_tensor(_OPENING_SHARES).cumsum(0)[:-1]
    z = _widened(
        z, z.new_tensor(scales)[torch.bucketize(torch.arange(n, device=z.device).float() / n, ends), None]
    )
    return _with_extremes(z, random)


def _with_extremes(z: Tensor, random: Random) -> Tensor:
    """Let a few rows, between them, take each coordinate far out both ways: one rare input may act alone."""
    dim = z.shape[1]
    n_rows = min(len(z) // 5, 2 * dim)
    if n_rows == 0:
        return z
    ends = random.uniform(2 * dim).argsort()[: n_rows * _MOST_EXTREMES_PER_ROW]
    column, is_upper = ends % dim, ends >= dim
    # The two ends of one coordinate go to different rows.
    row = (column + is_upper * (n_rows // 2)) % n_rows
    extremes = random.normal(n_rows, dim)
    extremes[row, column] = _EXTREME_SCORE * (2 * is_upper.float() - 1)
    return torch.cat([z[:-n_rows], extremes])


def wider(scales: tuple[float, float, float]) -> tuple[float, float, float]:
    """The next scales to try while every call has returned the same loss."""
    return 1.0, scales[2], min(1.35 * scales[2], max(scales[2], _WIDEST_SCALE))


def telling_calls(z: Tensor, loss: Tensor, edge: float) -> Tensor:
    """Of the calls in the tail, the nearer half, which carry its probability, and the largest losses."""
    z, loss = z[loss > edge], loss[loss > edge]
    nearer = z.norm(dim=1).argsort()[: (len(z) + 1) // 2]
    largest = loss.argsort(descending=True)[:4]
    return z[torch.cat([nearer, largest.repeat(1 + len(nearer) // 16)])]


def _widened(z: Tensor, scale: Tensor) -> Tensor:
    # Models tend to break on absurd inputs, and those teach nothing about a tail this near.
    return (z * scale).where(z.abs() * scale < (2.3 * scale).clamp(min=4.5), z)


def first_focus(z: Tensor, loss: Tensor, measures: list[Measure], scales: tuple[float, ...]) -> Focus:
    """A rough place and width of the tail, taking the points for draws like the opening's."""
    finite = loss.isfinite()
    if not finite.any():
        return Focus(0.0, 1.0)
    loss, order = loss[finite].sort(descending=True)
    radius, scale = z[finite][order].double().square().sum(1), loss.new_tensor(scales)[:, None]
    log_ratio = (
        0.5 * radius * (1 - scale**-2)
        - z.shape[1] * scale.log()
        + loss.new_tensor(_OPENING_SHARES).log()[:, None]
    ).logsumexp(0)
    running = (-log_ratio).softmax(0).cumsum(0)

    def edge(measure: Measure) -> float:
        if isinstance(measure, Exceedance):
            return measure.edge
        assert isinstance(measure, QuantileMeasure)
        at = int(torch.searchsorted(running, min(measure.alpha, 0.5)))
        return float(loss[min(max(at, 2), len(loss) - 1)])

    centre = min(map(edge, measures))
    distance = (loss - centre).abs()
    distance = distance[distance > 0].sort().values
    return Focus(centre, float(distance[len(distance) // 10]) / 2 if len(distance) else 1.0)


def between_atoms(measure: Measure, loss: Tensor) -> Measure:
    """For a loss that takes few values, the same event with its threshold midway between two of them."""
    if not isinstance(measure, Exceedance):
        return measure
    below, above = loss[loss <= measure.edge], loss[loss > measure.edge]
    if not len(below) or not len(above):
        return measure
    low, high = float(below.max()), float(above.min())
    is_atom = (below == low).sum() > 1 and (measure.threshold in (low, high) or (above == high).sum() > 1)
    return Exceedance((low + high) / 2) if is_atom and math.isfinite(high - low) else measure


def learning_points(
    outlook: Outlook, known: Tensor, n: int, widest: float, is_known: bool, random: Random
) -> Tensor:
    """Most of `n` points go where the answer is in doubt, and the rest search for regions not yet seen.

    Where the tail `is_known` already, most search.
    """
    n_search = round(n * (0.7 if is_known else _SEARCH_SHARE))
    leads = _leads(outlook, known, int(n * _MOST_LEAD_SHARE), random)
    focused = spaced_choice(outlook.pilot.z, _doubt(outlook), known, n - n_search - len(leads), random)
    chosen = torch.cat([leads, focused])
    n_candidates, dim = max(12 * n_search, 256), known.shape[1]
    # Far points fall into an unseen region much more often than those that are only just far enough.
    far = _widened(random.normal(n_candidates, dim), known.new_tensor(widest))
    for candidates, size in (
        (far, n_search // 2),
        (_shell(outlook, n_candidates, dim, random), (n_search + 1) // 2),
    ):
        forecast, edge = outlook.forecast(candidates), min(aim.edge for aim in outlook.aims)
        # A region that an outvoted surrogate believes in is cheap to check.
        disputed = (outlook.committee.boldest(candidates) > edge) & (forecast.mean < edge)
        importance = (1 + 4 * disputed.double()) / (1 + 9 * (forecast.mean > edge))
        chosen = torch.cat(
            [chosen, spaced_choice(candidates, importance, torch.cat([known, chosen]), size, random)]
        )
    return chosen


def _leads(outlook: Outlook, known: Tensor, most: int, random: Random) -> Tensor:
    """Points between the origin and each surprisingly large loss, to find how near its region comes."""
    surprise = outlook.committee.surprise
    rows = surprise.topk(min(int((surprise > 0).sum()), (most + 2) // 3)).indices.repeat(3)[:most]
    return known[rows] * (0.6 + 0.35 * random.uniform(len(rows), 1)) + 0.5 * random.normal(
        len(rows), known.shape[1]
    )


def _doubt(outlook: Outlook) -> Tensor:
    """How much each pilot point `(m,)` would teach. Tempered, so that minor regions are learnt too."""
    weight, forecast = outlook.pilot.weight, outlook.pilot_forecast
    total = torch.zeros_like(weight)
    for aim in outlook.aims:
        # Points on both sides of the edge teach its slope as well as its place.
        spread = forecast.spread.clamp(max=3 * aim.width).hypot(forecast.spread.new_tensor(0.3 * aim.width))
        influence = aim.influence(
            Forecast(forecast.mean, spread if aim.curve is None else spread.maximum(forecast.spread))
        )
        exposed = exposure(weight, influence.margin, 30 * usual_tail_weight(weight, influence.margin))
        doubt = influence.deviation * exposed.sqrt() * (forecast.spread / spread).clamp(0.05, 1)
        total += doubt / doubt.sum().clamp(min=1e-300)
    return total


def _shell(outlook: Outlook, n: int, dim: int, random: Random) -> Tensor:
    """Points in all directions, about as far out as the known tail: another region there would matter."""
    inner = math.sqrt(outlook.squared_radius(0.1))
    outer = math.sqrt(max(outlook.squared_radius(0.99), dim + 3 * math.sqrt(dim)) + 4)
    radius = 0.8 * inner + (outer - 0.8 * inner) * random.uniform(n, 1).sqrt()
    return torch.nn.functional.normalize(random.normal(n, dim), dim=1) * radius
