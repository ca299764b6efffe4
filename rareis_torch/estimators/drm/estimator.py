"""`DRM`: learn, explore, pool, thin, weigh."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from rareis_torch.errors import whole_number
from rareis_torch.estimators.base import Allowance, ModelEstimator, Proposer, block_sizes
from rareis_torch.estimators.drm import design
from rareis_torch.estimators.drm.blocks import blind_blocks, guided_blocks
from rareis_torch.estimators.drm.outlook import FINAL, LEARNING, Effort, Outlook, explore
from rareis_torch.estimators.drm.review import Outcome, allow_for_luck, judge_search, judge_surprises
from rareis_torch.measures import Measure, Reading
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.normal import LARGEST_SCORE
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch, Sample
from rareis_torch.sampling.random import Random
from rareis_torch.surrogates.base import Focus, SurrogateFailed, TrainingSet
from rareis_torch.surrogates.choice import check_widths, checked_choices, described
from rareis_torch.surrogates.committee import EXACT_ERROR, Committee
from rareis_torch.surrogates.features import FeatureMap

_DEFAULT_ROUNDS = 5
_LEAST_BUDGET = 64
_LEARNING_SHARE = 0.5
_OPENING_SHARE = 0.3
_MOST_TRAINING_POINTS = 6000
_MOST_CHECKS = 200
_MOST_VALUES_PER_BATCH = 2**24
# How far, in widths of the tail, a model may have moved since its borrowed calls, until new ones tell.
_ASSUMED_DRIFT = 0.7


class DRM(ModelEstimator):
    """Importance sampling guided by surrogates, after Bettels and Weber. The answer rests on true calls only.

    Args:
        surrogate: A name (`"linear"`, `"polynomial"`, `"svm"`, `"knn"`, `"gaussian_process"`, `"neural"`), a
            scikit-learn regressor, a torch module to train, a `NeuralSurrogate`, a cheap approximate model
            (a function or a `BlackBox`), or a list of these. By default, cheap ones are tried first.
        rounds: The most batches of model calls that one budget is spent in, the final sample included.
    """

    learns = True

    def __init__(self, surrogate: Any = None, *, rounds: int | None = None) -> None:
        self.choices = checked_choices(surrogate)
        self.rounds = _DEFAULT_ROUNDS if rounds is None else whole_number("rounds", rounds, 2)

    def __repr__(self) -> str:
        settings = [f"surrogate={described(self.choices)}"] * bool(self.choices)
        settings += [f"rounds={self.rounds}"] * (self.rounds != _DEFAULT_ROUNDS)
        return f"DRM({', '.join(settings)})"

    def start(self, problem: Risk, device: torch.device) -> Proposer:
        check_widths(self.choices, len(problem.model.inputs))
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
        self.earlier = Sample()
        self.dropped_earlier = False
        self.aimed_at, self.focus = self.measures, Focus(0.0, 1.0)

    @torch.no_grad()
    def propose(self, sample: Sample, allowance: Allowance, random: Random) -> Batch:
        while True:
            try:
                return self._next_batch(sample, allowance, random)
            except SurrogateFailed as failure:
                self.committee.drop(failure)

    def _next_batch(self, sample: Sample, allowance: Allowance, random: Random) -> Batch:
        if self.earlier.batches and len(sample.batches) == 1 and self._contradicts_earlier(sample.batches[0]):
            self.earlier, self.outlook, self.dropped_earlier = Sample(), None, True
        n_learning = self._next_learning_size(sample, allowance)
        if not sample.batches and not self.earlier.batches:
            return self._opening(n_learning, random)
        known = self._calls_to_learn_from(sample)
        self._learn(known, sample, random)
        is_hopeless = self.committee.is_blind and self._has_given_up(sample) and not allowance.learn_only
        if n_learning and not is_hopeless:
            return self._learning_batch(known, n_learning, random)
        batch = self._final_batch(known, sample, self._block_sizes(sample, allowance), random)
        # A later batch counts for more, since its surrogates have learnt from more calls.
        return replace(batch, share=len(batch) * len(known) ** 0.5)

    def borrow(self, earlier: Sample) -> None:
        self.earlier = earlier

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        reading.diagnostics["surrogate_tail_error"] = self.committee.error
        reading.diagnostics.update(
            {f"{name}_tail_error": error for name, error in self.committee.errors.items()}
        )
        reading.warnings += self.committee.failures
        if self.dropped_earlier:
            reading.warnings.append(
                "The model disagrees with the earlier calls, so they were set aside and it was learnt anew. "
                "The answer stands, but check that those calls are of this model, in the same units."
            )
        outcome = Outcome.of(sample, measure)
        allow_for_luck(outcome, measure, reading)
        judge_surprises(outcome, reading)
        if self.outlook is not None:
            judge_search(sample, self.outlook, self.outlook.aims[self.measures.index(measure)], reading)

    def _opening(self, n: int, random: Random) -> Batch:
        return Batch(design.opening_points(n, self.dim, self.scales, random).cpu())

    def _learning_batch(self, known: Sample, n: int, random: Random) -> Batch:
        if self.committee.is_blind:
            if len(known.loss.unique()) == 1:
                self.scales = design.wider(self.scales)
            return self._opening(n, random)
        outlook = self._explore(known, LEARNING, random)
        is_known = self.committee.error < EXACT_ERROR or bool(self.earlier.batches)
        z = design.learning_points(outlook, known.z.to(self.device), n, self.scales[-1], is_known, random)
        return Batch(z.cpu(), predicted=self.focus.loss(outlook.forecast(z).mean).cpu())

    def _final_batch(self, known: Sample, sample: Sample, sizes: list[int], random: Random) -> Batch:
        if self.outlook is None and not self.committee.is_blind:
            # So far the tail's place is only a guess from the calls. Find it, and learn again around it.
            self._explore(known, LEARNING, random)
            self._learn(known, sample, random)
        if self.committee.is_blind:
            return blind_blocks(self.dim, self.scales, sizes, random)
        return guided_blocks(self._explore(known, FINAL, random), sizes, random)

    def _calls_to_learn_from(self, sample: Sample) -> Sample:
        """The run's own calls, earliest first, and borrowed ones until it has as many of its own."""
        borrowed = self.earlier.batches if len(sample) < min(len(self.earlier), _MOST_TRAINING_POINTS) else ()
        batches, left = [], _MOST_TRAINING_POINTS
        for batch in sample.batches + borrowed:
            # Blocks are alike, so the head of a final batch is a fair part of it.
            batches.append(batch.head(left))
            left -= len(batches[-1])
        return Sample(tuple(batch for batch in batches if len(batch)))

    def _contradicts_earlier(self, check: Batch) -> bool:
        """Whether the tail has moved far since the borrowed calls, or has gained a region."""
        if self.outlook is None or check.predicted is None or check.loss is None:
            return False
        focus = self.outlook.next_focus()
        foreseen, found = focus.height(check.predicted), focus.height(check.loss)
        near = foreseen.abs().argsort()[: (len(check) + 2) // 3]
        allowed = 3 * (1 + self.committee.error * self.focus.scale / focus.scale)
        has_moved = (found - foreseen)[near].abs().median() > allowed
        return bool(has_moved or ((found > 0) & (foreseen < -2 * allowed)).any())

    def _has_given_up(self, sample: Sample) -> bool:
        """Whether a blind committee has had calls enough. A constant loss may yet show a tail."""
        return len(sample.batches) > 1 and len(sample) > 100 + 3 * self.dim and len(sample.loss.unique()) > 1

    def _block_sizes(self, sample: Sample, allowance: Allowance) -> list[int]:
        n = allowance.next_batch_size(sample, self.dim, _MOST_VALUES_PER_BATCH)
        return block_sizes(n, sample.n_blocks or min(max(n // 10, 8), 16))

    def _next_learning_size(self, sample: Sample, allowance: Allowance) -> int:
        """The size of the next learning batch, or 0 once it is time for the final sample."""
        if allowance.learn_only:
            total = allowance.calls
        elif allowance.start or sample.n_blocks:
            return 0
        elif len(self.earlier) >= _LEAST_BUDGET:
            # Borrowed calls replace the learning, but for one small check that they still hold.
            return 0 if sample.batches else min(max(allowance.calls // 10, 16), _MOST_CHECKS)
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

    def _learn(self, known: Sample, sample: Sample, random: Random) -> None:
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

        last, is_stale = sample.batches[-1] if sample.batches else None, len(known) > len(sample)
        if last is not None and last.predicted is not None and last.loss is not None:
            foreseen, found = (
                self.focus.height(column.to(self.device)) for column in (last.predicted, last.loss)
            )
            self.committee.allow_for(foreseen, found, in_full=is_stale)
        elif is_stale:
            self.committee.noise = max(self.committee.noise, _ASSUMED_DRIFT)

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


def _finite(height: Tensor, loss: Tensor) -> Tensor:
    """An infinite loss is learnt as one a little beyond all the others."""
    others = torch.cat([height[loss.isfinite()], height.new_zeros(1)])
    return height.clamp(others.min() - 1, others.max() + 1)


def _starts(sample: Sample) -> list[int]:
    sizes = [len(batch) for batch in sample.batches]
    return [sum(sizes[:k]) for k in range(len(sizes))]
