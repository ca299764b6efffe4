"""Lines 6 to 16 of the algorithm: from the pivot sample to a mixture that can be drawn from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rareis_torch.estimators.pivot.law import Law, pooled_weights
from rareis_torch.estimators.pivot.levels import Levels
from rareis_torch.estimators.pivot.mixture import TiltedMixture, spots
from rareis_torch.estimators.pivot.sampler import Sampler
from rareis_torch.estimators.pivot.selection import Candidate
from rareis_torch.estimators.pivot.tilts import Survey, Tilt, allocate, tilt_for
from rareis_torch.sample import Sample
from rareis_torch.sampling.random import Random
from rareis_torch.surrogates.base import Focus

_FOCUS_POINTS = 20


@dataclass(frozen=True)
class Pivots:
    """The calls to learn from: `z` `(n, dim)` and `height` `(n,)`, on the device.

    Attributes:
        weight: `(n,)`; 0 for a call whose law is unknown, which teaches the surrogate but sets no tilt.
    """

    z: Tensor
    height: Tensor
    weight: Tensor
    focus: Focus

    @classmethod
    def of(cls, sample: Sample, device: torch.device) -> Pivots:
        learning = [batch for batch in sample.batches if batch.log_weight is None]
        drawn = [batch for batch in learning if batch.tilt_log_weight is not None]
        calls = Sample((*drawn, *(batch for batch in learning if batch.tilt_log_weight is None)))
        loss = _finite(calls.loss.numpy())
        weight = pooled_weights(
            np.split(loss, np.cumsum([len(batch) for batch in drawn]))[:-1],
            [batch.tilt_log_weight.exp().numpy() for batch in drawn if batch.tilt_log_weight is not None],
        )
        focus = _focus(loss[: len(weight)])
        loss_and_weight = np.stack([loss, np.pad(weight, (0, len(loss) - len(weight)))])
        columns = torch.tensor(loss_and_weight, dtype=torch.float64, device=device)
        return cls(calls.z.to(device), focus.height(columns[0]), columns[1], focus)

    def law(self) -> Law:
        drawn = self.weight > 0
        return Law.of(self.height[drawn].cpu().numpy(), self.weight[drawn].cpu().numpy())


def design(
    levels: Levels,
    pivots: Pivots,
    surrogate: Candidate,
    allocation: str,
    threshold: float | None,
    random: Random,
) -> tuple[list[Tilt], Sampler]:
    """Each level's tilt, and a sampler of their mixture, conditioned on the height `threshold` if any."""
    dim = pivots.z.shape[1]
    survey = Survey.of(surrogate.score, dim, levels, pivots.focus, random)
    law = pivots.law()
    tilts = [tilt_for(level, law, survey, pivots.focus) for level in levels.all()]
    shares, floor = allocate(levels, tilts, allocation), float(survey.law.height[-1])
    mixture = TiltedMixture.of(tilts, shares, floor, threshold, dim, pivots.z.device)
    particles = survey.particles
    mixture = mixture.normalised(spots(particles.z, surrogate.score(particles.z)), particles.weight)
    mixture = mixture.defended(spots(pivots.z, surrogate.held_out), _stakes(levels, tilts, pivots))
    return tilts, Sampler(surrogate.score, mixture, particles, random)


def _stakes(levels: Levels, tilts: list[Tilt], pivots: Pivots) -> Tensor:
    """Each pivot's weight times its squared influence `(n,)` on the relative errors of the levels' tails."""
    influence = torch.zeros_like(pivots.height)
    for level, tilt in zip(levels.all(), tilts, strict=True):
        beyond = pivots.height >= tilt.height if tilt.tail <= 0.5 else pivots.height <= tilt.height
        influence.add_(beyond, alpha=level.rise / min(tilt.tail, 1 - tilt.tail))
    return pivots.weight * influence**2


def _finite(loss: np.ndarray) -> np.ndarray:
    """An infinite loss is learnt as one a little beyond all the others."""
    others = loss[np.isfinite(loss)] if np.isfinite(loss).any() else np.zeros(1)
    margin = 0.1 * np.ptp(others) or 1.0
    return loss.clip(others.min() - margin, others.max() + margin)


def _focus(loss: np.ndarray) -> Focus:
    """Heights start among the largest pivots, in units of those pivots' median distance from there."""
    loss = np.sort(loss)[::-1]
    centre = loss[min(max(_FOCUS_POINTS, len(loss) // 50), len(loss) // 2)]
    distance = loss[loss > centre] - centre if loss[0] > centre else centre - loss[loss < centre]
    return Focus(float(centre), float(np.median(distance)) if len(distance) else 1.0)
