"""`DRM`: learn, explore, pool, thin, weigh."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rareis_torch.errors import whole_number
from rareis_torch.estimators.base import Allowance, Estimator, Proposer
from rareis_torch.estimators.drm import design
from rareis_torch.estimators.drm.blocks import blind_blocks, guided_blocks
from rareis_torch.estimators.drm.outlook import FINAL, LEARNING, Effort, Outlook, explore
from rareis_torch.estimators.drm.review import judge_search, judge_surprises
from rareis_torch.measures import Measure, Reading
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.normal import LARGEST_SCORE
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch, Sample
from rareis_torch.sampling.random import Random
from rareis_torch.surrogates.base import Focus, TrainingSet
from rareis_torch.surrogates.choice import checked_choices
from rareis_torch.surrogates.committee import EXACT_ERROR, Committee
from rareis_torch.surrogates.features import FeatureMap

_DEFAULT_ROUNDS = 5
_LEAST_BUDGET = 64
_LEARNING_SHARE = 0.5
_OPENING_SHARE = 0.3
_MOST_TRAINING_POINTS = 6000
_MOST_VALUES_PER_BATCH = 2**24


class DRM(Estimator):
    """Importance sampling guided by surrogates, after Bettels and Weber. The answer rests on true calls only.

    Args:
        surrogate: `"linear"`, `"polynomial"`, `"svm"`, `"knn"`, `"gaussian_process"`, `"neural"`, a
            scikit-learn regressor, or a list of these. By default, cheap ones are tried first.
        rounds: The most batches of model calls that one budget is spent in, the final sample included.
    """

    learns = True

    def __init__(self, surrogate: Any = None, *, rounds: int | None = None) -> None:
        self.choices = checked_choices(surrogate)
        self.rounds = _DEFAULT_ROUNDS if rounds is None else whole_number("rounds", rounds, 2)

    def __repr__(self) -> str:
        settings = [f"surrogate={list(self.choices)!r}"] * bool(self.choices)
        settings += [f"rounds={self.rounds}"] * (self.rounds != _DEFAULT_ROUNDS)
        return f"DRM({', '.join(settings)})"

    def start(self, problem: Risk, device: torch.device) -> Proposer:
        return _Run(self, problem, device)

    def least_budget(self, sample: Sample) -> int:
        return max(_LEAST_BUDGET, 6 * sample.n_blocks)

    def opening_budget(self, problem: Risk) -> int:
        return 400 + 10 * problem.model.inputs.dim


class _Run(Proposer):
    def __init__(self, settings: DRM, problem: Risk, device: torch.device) -> None:
        self.rounds, self.device = settings.rounds, device
        self.measures = list(problem.measures.values())
        self.dim = problem.model.inputs.dim
        self.scales = design.opening_scales(self.measures, self.dim)
        self.committee = Committee(settings.choices, FeatureMap(problem.model.inputs, device))
        self.outlook: Outlook | None = None

    @torch.no_grad()
    def propose(self, sample: Sample, allowance: Allowance, random: Random) -> Batch:
        n_learning = self._next_learning_size(sample, allowance)
        if not sample.batches:
            return self._opening(n_learning, random)
        measures, focus = self._learn(sample, random)
        is_hopeless = self.committee.is_blind and self._has_given_up(sample) and not allowance.learn_only
        if n_learning and not is_hopeless:
            if self.committee.is_blind:
                return self._opening(n_learning, random)
            outlook = self._explore(sample, measures, focus, LEARNING, random)
            z = design.learning_points(outlook, sample.z.to(self.device), n_learning, self.scales[-1], random)
            return Batch(z.cpu(), predicted=focus.loss(outlook.forecast(z).mean).cpu())

        sizes = self._block_sizes(sample, allowance)
        if self.committee.is_blind:
            batch = blind_blocks(self.dim, self.scales, sizes, random)
        else:
            batch = guided_blocks(self._explore(sample, measures, focus, FINAL, random), sizes, random)
        # A later batch counts for more, since its surrogates have learnt from more calls.
        return replace(batch, share=len(batch) * min(len(sample), _MOST_TRAINING_POINTS) ** 0.5)

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        reading.diagnostics["surrogate_tail_error"] = self.committee.error
        reading.diagnostics.update(
            {f"{name}_tail_error": error for name, error in self.committee.errors.items()}
        )
        reading.warnings += self.committee.failures
        judge_surprises(sample, measure, reading)
        if self.outlook is not None:
            judge_search(sample, self.outlook, self.outlook.aims[self.measures.index(measure)], reading)

    def _opening(self, n: int, random: Random) -> Batch:
        return Batch(design.opening_points(n, self.dim, self.scales, random).cpu())

    def _has_given_up(self, sample: Sample) -> bool:
        """Whether a blind committee has had calls enough. A constant loss may yet show a tail."""
        return len(sample.batches) > 1 and len(sample) > 100 + 3 * self.dim and len(sample.loss.unique()) > 1

    def _block_sizes(self, sample: Sample, allowance: Allowance) -> list[int]:
        left = allowance.stop - len(sample)
        n = left // math.ceil(left * self.dim / _MOST_VALUES_PER_BATCH)
        n_blocks = sample.n_blocks or min(max(n // 10, 8), 16)
        return [(n + block) // n_blocks for block in range(n_blocks)]

    def _next_learning_size(self, sample: Sample, allowance: Allowance) -> int:
        """The size of the next learning batch, or 0 once it is time for the final sample."""
        if allowance.learn_only:
            total = allowance.calls
        elif allowance.start or sample.n_blocks:
            return 0
        else:
            total = round(
                min(
                    _LEARNING_SHARE * allowance.calls,
                    1000 + 20 * self.dim + allowance.calls / 30,
                    _MOST_TRAINING_POINTS,
                )
            )
        left = allowance.start + total - len(sample)
        rounds_done = sum(start >= allowance.start for start in _starts(sample))
        rounds_left = max(min(self.rounds - 1, total // 8) - rounds_done, 1)
        if not sample.batches and rounds_left > 1:
            return round(total * _OPENING_SHARE)
        return max(math.ceil(left / rounds_left), 0)

    def _learn(self, sample: Sample, random: Random) -> tuple[list[Measure], Focus]:
        z, loss = (column.to(self.device) for column in _training_rows(sample))
        measures = [design.between_atoms(measure, loss) for measure in self.measures]
        focus = (
            design.first_focus(z, loss, measures, self.scales)
            if self.outlook is None
            else self.outlook.next_focus()
        )
        one_sided = len(measures) > 1 or isinstance(measures[0], DistortionMeasure)
        features = self.committee.feature_map(z)
        self.committee.fit(
            TrainingSet(features, _finite(focus.height(loss), loss), self._relevance(z), one_sided), random
        )
        last = sample.batches[-1]
        if last.predicted is not None and last.loss is not None:
            foreseen, found = (focus.height(column.to(self.device)) for column in (last.predicted, last.loss))
            self.committee.allow_for(foreseen, found)
        return measures, focus

    def _explore(
        self, sample: Sample, measures: list[Measure], focus: Focus, effort: Effort, random: Random
    ) -> Outlook:
        # An inexact surrogate is followed only a little further out each round.
        index = (
            LARGEST_SCORE - 2 if self.committee.error < EXACT_ERROR else min(4 + 3 * len(sample.batches), 16)
        )
        deepest = 0.5 * math.erfc(index / math.sqrt(2))
        self.outlook = explore(self.committee, focus, measures, self.dim, deepest, effort, random)
        return self.outlook

    def _relevance(self, z: Tensor) -> Tensor:
        radius = z.double().square().sum(1)
        if self.outlook is None:
            return torch.ones_like(radius)
        reach = max(self.outlook.squared_radius(0.995), float(radius.quantile(0.7)))
        return 1 / (1 + ((radius - reach).clamp(min=0) / (4 + self.dim)) ** 2)


def _finite(height: Tensor, loss: Tensor) -> Tensor:
    """An infinite loss is learnt as one a little beyond all the others."""
    others = torch.cat([height[loss.isfinite()], height.new_zeros(1)])
    return height.clamp(others.min() - 1, others.max() + 1)


def _starts(sample: Sample) -> list[int]:
    sizes = [len(batch) for batch in sample.batches]
    return [sum(sizes[:k]) for k in range(len(sizes))]


def _training_rows(sample: Sample) -> tuple[Tensor, Tensor]:
    """The earliest calls, `z` and loss. Blocks are alike, so the head of a final batch is a fair part of it."""
    batches, left = [], _MOST_TRAINING_POINTS
    for batch in sample.batches:
        batches.append(batch.head(left))
        left -= len(batches[-1])
    rows = Sample(tuple(batches))
    return rows.z, rows.loss
