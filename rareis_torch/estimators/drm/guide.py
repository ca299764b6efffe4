"""What `DRM` knows of one quantity's tail, and the points that it would call next for it."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from rareis_torch._utils.normal import LARGEST_SCORE
from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm import design
from rareis_torch.estimators.drm.blocks import blind_blocks, blind_mixture, guided_blocks
from rareis_torch.estimators.drm.outlook import FINAL, LEARNING, Effort, Outlook, explore
from rareis_torch.measures import Measure
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.sample import Batch, Sample
from rareis_torch.surrogates.base import Focus, TrainingSet
from rareis_torch.surrogates.committee import EXACT_ERROR, Committee
from rareis_torch.surrogates.features import FeatureMap

# How far, in widths of the tail, a model may have moved since its borrowed calls, until new ones tell.
_ASSUMED_DRIFT = 0.7


class Guide:
    def __init__(
        self, measures: list[Measure], choices: tuple[Any, ...], features: FeatureMap, device: torch.device
    ) -> None:
        self.measures, self.device, self.dim = measures, device, features.inputs.dim
        self.scales = design.opening_scales(measures, self.dim)
        self.committee = Committee(choices, features)
        self.outlook: Outlook | None = None
        self.aimed_at, self.focus = measures, Focus(0.0, 1.0)

    def opening(self, n: int, random: Random) -> Batch:
        return Batch(design.opening_points(n, self.dim, self.scales, random).cpu())

    def learn(self, known: Sample, sample: Sample, random: Random) -> None:
        """Fit to the `known` calls, which are the head of the run's own `sample` and any borrowed ones."""
        z, loss = known.z.to(self.device), known.loss.to(self.device)
        self.aimed_at = [design.between_atoms(measure, loss) for measure in self.measures]
        if self.outlook is None:
            self.focus = design.first_focus(z, loss, self.aimed_at, self.scales)
        else:
            self.focus = self.outlook.next_focus()
        self.focus = self.focus.on_atoms_of(loss)
        one_sided = len(self.measures) > 1 or isinstance(self.measures[0], DistortionMeasure)
        height = _finite(self.focus.height(loss), loss)
        self.committee.fit(
            TrainingSet(self.committee.feature_map(z), height, self._relevance(z), one_sided), random
        )

        last, is_stale = _foreseen(sample.batches[-1]) if sample.batches else None, len(known) > len(sample)
        if last and last.predicted is not None and last.loss is not None:
            foreseen, found = (
                self.focus.height(column.to(self.device)) for column in (last.predicted, last.loss)
            )
            self.committee.allow_for(foreseen, found, in_full=is_stale)
        elif is_stale:
            self.committee.noise = max(self.committee.noise, _ASSUMED_DRIFT)

    def learning_batch(self, known: Sample, n: int, has_borrowed: bool, random: Random) -> Batch:
        if self.committee.is_blind:
            if len(known.loss.unique()) == 1:
                self.scales = design.wider(self.scales)
            return self.opening(n, random)
        outlook = self._explore(known, LEARNING, random)
        is_known = self.committee.error < EXACT_ERROR or has_borrowed
        z = design.learning_points(outlook, known.z.to(self.device), n, self.scales[-1], is_known, random)
        return Batch(z.cpu(), predicted=self.focus.loss(outlook.forecast(z).mean).cpu())

    def final_batch(self, known: Sample, sample: Sample, sizes: list[int], random: Random) -> Batch:
        if self.outlook is None and not self.committee.is_blind:
            # So far the tail's place is only a guess from the calls. Find it, and learn again around it.
            self._explore(known, LEARNING, random)
            further = self.aimed_at[len(self.measures) :]
            self.learn(known, sample, random)
            self.aimed_at += further
        if self.committee.is_blind:
            return blind_blocks(self.dim, self.scales, sizes, random)
        return guided_blocks(self._explore(known, FINAL, random), sizes, random)

    def log_density_ratio(self, z: Tensor) -> Tensor:
        """The log density `(n,)` of the final sample's proposal over the inputs' own."""
        is_blind = self.committee.is_blind or self.outlook is None
        mixture = blind_mixture(self.dim, self.scales, self.device) if is_blind else self.outlook.proposal  # type: ignore[union-attr]
        return mixture.log_ratio(z.to(self.device), mixture.share / mixture.share.sum()).cpu().double()

    def tail_mass(self) -> float | None:
        """The probability of the narrowest tail aimed at, as far as the surrogates can tell."""
        return None if self.outlook is None else min(aim.mass for aim in self.outlook.aims)

    def contradicts_earlier(self, check: Batch) -> bool:
        """Whether the tail has moved far since the borrowed calls, or has gained a region."""
        check = _foreseen(check)
        if self.outlook is None or not check or check.predicted is None or check.loss is None:
            return False
        focus = self.outlook.next_focus()
        foreseen, found = focus.height(check.predicted), focus.height(check.loss)
        near = foreseen.abs().argsort()[: (len(check) + 2) // 3]
        allowed = 3 * (1 + self.committee.error * self.focus.scale / focus.scale)
        has_moved = (found - foreseen)[near].abs().median() > allowed
        return bool(has_moved or ((found > 0) & (foreseen < -2 * allowed)).any())

    def _explore(self, known: Sample, effort: Effort, random: Random) -> Outlook:
        # An inexact surrogate is followed only a little further out each round.
        is_exact = self.committee.error < EXACT_ERROR
        index = LARGEST_SCORE - 2 if is_exact else min(4 + 3 * len(known.batches), 16)
        deepest = 0.5 * math.erfc(index / math.sqrt(2))
        seen = design.telling_calls(known.z, known.loss, self.focus.centre).to(self.device)
        self.outlook = explore(self.committee, self.focus, self.aimed_at, deepest, seen, effort, random)
        return self.outlook

    def _relevance(self, z: Tensor) -> Tensor:
        radius = z.double().square().sum(1)
        if self.outlook is None:
            return torch.ones_like(radius)
        reach = max(self.outlook.squared_radius(0.995), float(radius.quantile(0.7)))
        return 1 / (1 + ((radius - reach).clamp(min=0) / (4 + self.dim)) ** 2)


def _foreseen(batch: Batch) -> Batch:
    return batch if batch.predicted is None else batch.rows(~batch.predicted.isnan())


def _finite(height: Tensor, loss: Tensor) -> Tensor:
    """An infinite loss is learnt as one a little beyond all the others."""
    others = torch.cat([height[loss.isfinite()], height.new_zeros(1)])
    return height.clamp(others.min() - 1, others.max() + 1)
