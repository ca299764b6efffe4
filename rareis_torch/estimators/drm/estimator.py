"""`DRM`: learn, explore, pool, thin, weigh."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from rareis_torch.errors import whole_number
from rareis_torch.estimators.base import Allowance, Estimator, Proposer
from rareis_torch.estimators.drm import design
from rareis_torch.estimators.drm.blocks import draw_blocks
from rareis_torch.estimators.drm.outlook import FINAL, LEARNING, Effort, Outlook, explore
from rareis_torch.measures import Exceedance, Measure, Reading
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
            return Batch(design.opening_points(n_learning, self.dim, self.scales, random).cpu())
        if n_learning:
            outlook = self._learn_and_explore(sample, LEARNING, random)
            is_known = self.committee.error < EXACT_ERROR
            z = design.learning_points(outlook, sample.z.to(self.device), n_learning, is_known, random)
            return Batch(z.cpu(), predicted=outlook.focus.loss(outlook.forecast(z).mean).cpu())
        outlook = self._learn_and_explore(sample, FINAL, random)
        left = allowance.stop - len(sample)
        n = left // math.ceil(left * self.dim / _MOST_VALUES_PER_BATCH)
        n_blocks = sample.n_blocks or min(max(n // 10, 8), 16)
        # A later batch counts for more, since its surrogates have learnt from more calls.
        share = n * min(len(sample), _MOST_TRAINING_POINTS) ** 0.5
        return draw_blocks(outlook, n, n_blocks, share, random)

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        reading.diagnostics["surrogate_tail_error"] = self.committee.error
        reading.diagnostics.update(
            {f"{name}_tail_error": error for name, error in self.committee.errors.items()}
        )
        reading.warnings += self.committee.failures

    def _next_learning_size(self, sample: Sample, allowance: Allowance) -> int:
        """The size of the next learning batch, or 0 once it is time for the final sample."""
        if allowance.learn_only:
            total = allowance.calls
        elif allowance.start:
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

    def _learn_and_explore(self, sample: Sample, effort: Effort, random: Random) -> Outlook:
        z, loss = (column.to(self.device) for column in _training_rows(sample))
        focus = self._focus(z, loss)
        height = focus.height(loss)
        one_sided = (
            any(isinstance(measure, DistortionMeasure) for measure in self.measures) or len(self.measures) > 1
        )
        self.committee.fit(
            TrainingSet(self.committee.feature_map(z), height, self._relevance(z), one_sided), random
        )
        # An inexact surrogate is followed only a little further out each round.
        index = (
            LARGEST_SCORE - 2 if self.committee.error < EXACT_ERROR else min(4 + 3 * len(sample.batches), 20)
        )
        deepest = 0.5 * math.erfc(index / math.sqrt(2))
        self.outlook = explore(self.committee, focus, self.measures, self.dim, deepest, effort, random)
        return self.outlook

    def _focus(self, z: Tensor, loss: Tensor) -> Focus:
        if self.outlook is None:
            return design.first_focus(z, loss, self.measures, self.scales)
        return self.outlook.next_focus()

    def _relevance(self, z: Tensor) -> Tensor:
        radius = z.double().square().sum(1)
        if self.outlook is None:
            return torch.ones_like(radius)
        reach = max(self.outlook.squared_radius(0.995), float(radius.quantile(0.7)))
        return 1 / (1 + ((radius - reach).clamp(min=0) / (4 + self.dim)) ** 2)


def _starts(sample: Sample) -> list[int]:
    sizes = [len(batch) for batch in sample.batches]
    return [sum(sizes[:k]) for k in range(len(sizes))]


def _training_rows(sample: Sample) -> tuple[Tensor, Tensor]:
    """The earliest calls, `z` and loss. A final batch is cut at a block's scale, so any part of it is fair."""
    batches, left = [], _MOST_TRAINING_POINTS
    for batch in sample.batches:
        batches.append(batch.head(left))
        left -= len(batches[-1])
    rows = Sample(tuple(batches))
    return rows.z, rows.loss
