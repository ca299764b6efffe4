"""`DRM`: learn, explore, pool, thin, weigh."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch

from rareis_torch._utils.random import Random
from rareis_torch._utils.validation import whole_number
from rareis_torch.estimators.base import Allowance, ModelEstimator, Proposer, block_sizes
from rareis_torch.estimators.drm import scouting
from rareis_torch.estimators.drm.guide import Guide
from rareis_torch.estimators.drm.review import Outcome, allow_for_luck, judge_search, judge_surprises
from rareis_torch.measures import Exceedance, Measure, Reading
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch, Sample
from rareis_torch.surrogates.base import SurrogateFailed
from rareis_torch.surrogates.choice import check_widths, checked_choices, described
from rareis_torch.surrogates.features import FeatureMap

_DEFAULT_ROUNDS = 5
_LEAST_BUDGET = 64
_LEARNING_SHARE = 0.5
_OPENING_SHARE = 0.3
_MOST_TRAINING_POINTS = 6000
_MOST_CHECKS = 200
_MOST_VALUES_PER_BATCH = 2**24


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
    """The schedule of rounds. One guide seeks the loss's tail and, once calls fail, a scout seeks those."""

    def __init__(self, settings: DRM, problem: Risk, device: torch.device) -> None:
        self.rounds, self.dim = settings.rounds, problem.model.inputs.dim
        features = FeatureMap(problem.model.inputs, device)
        self.guide = Guide(list(problem.measures.values()), settings.choices, features, device)
        self.scout = Guide([Exceedance(0.5)], (), features, device)
        self.earlier = Sample()
        self.dropped_earlier = False

    @torch.no_grad()
    def propose(self, sample: Sample, allowance: Allowance, random: Random) -> Batch:
        while True:
            try:
                return self._next_batch(sample, allowance, random)
            except SurrogateFailed as failure:
                self.guide.committee.drop(failure)
                self.scout.committee.drop(failure)

    def _next_batch(self, sample: Sample, allowance: Allowance, random: Random) -> Batch:
        guide, own = self.guide, scouting.working_calls(sample)
        if self.earlier.batches and len(sample.batches) == 1 and guide.contradicts_earlier(own.batches[0]):
            self.earlier, guide.outlook, self.dropped_earlier = Sample(), None, True
        n_learning = self._next_learning_size(sample, allowance)
        if not sample.batches and not self.earlier.batches:
            return guide.opening(n_learning, random)
        calls = self._calls_to_learn_from(sample)
        known, flags = scouting.working_calls(calls), scouting.failure_flags(calls)
        guide.learn(known, own, random)
        if flags is not None and (failing := scouting.failing_loss(guide, flags)) is not None:
            guide.aimed_at, flags = [*guide.aimed_at, Exceedance(failing)], None
        if flags is not None:
            self.scout.learn(flags, flags, random)
        is_hopeless = guide.committee.is_blind and self._has_given_up(sample) and not allowance.learn_only
        if n_learning and not is_hopeless:
            n_scouts = 0 if flags is None else scouting.share_of(n_learning, guide, self.scout)
            batch = guide.learning_batch(known, n_learning - n_scouts, bool(self.earlier.batches), random)
            if flags is None or not n_scouts:
                return batch
            return scouting.joined_for_learning(
                batch, self.scout.learning_batch(flags, n_scouts, False, random)
            )
        sizes = self._block_sizes(sample, allowance)
        if flags is None:
            batch = guide.final_batch(known, own, sizes, random)
        else:
            scouts = [scouting.share_of(size, guide, self.scout) for size in sizes]
            batch = scouting.joined_with_weights(
                guide.final_batch(
                    known, own, [size - n for size, n in zip(sizes, scouts, strict=True)], random
                ),
                self.scout.final_batch(flags, flags, scouts, random),
                guide,
                self.scout,
            )
        # A later batch counts for more, since its surrogates have learnt from more calls.
        return replace(batch, share=len(batch) * len(calls) ** 0.5)

    def borrow(self, earlier: Sample) -> None:
        self.earlier = earlier

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        committee, outlook = self.guide.committee, self.guide.outlook
        reading.diagnostics["surrogate_tail_error"] = committee.error
        reading.diagnostics.update({f"{name}_tail_error": error for name, error in committee.errors.items()})
        reading.warnings += committee.failures
        if self.dropped_earlier:
            reading.warnings.append(
                "The model disagrees with the earlier calls, so they were set aside and it was learnt anew. "
                "The answer stands, but check that those calls are of this model, in the same units."
            )
        outcome = Outcome.of(sample, measure)
        allow_for_luck(outcome, measure, reading)
        judge_surprises(outcome, reading)
        if outlook is not None:
            judge_search(sample, outlook, outlook.aims[self.guide.measures.index(measure)], reading)

    def _calls_to_learn_from(self, sample: Sample) -> Sample:
        """The run's own calls, earliest first, and borrowed ones until it has as many of its own."""
        borrowed = self.earlier.batches if len(sample) < min(len(self.earlier), _MOST_TRAINING_POINTS) else ()
        batches, left = [], _MOST_TRAINING_POINTS
        for batch in sample.batches + borrowed:
            # Blocks are alike, so the head of a final batch is a fair part of it.
            batches.append(batch.head(left))
            left -= len(batches[-1])
        return Sample(tuple(batch for batch in batches if len(batch)))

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


def _starts(sample: Sample) -> list[int]:
    sizes = [len(batch) for batch in sample.batches]
    return [sum(sizes[:k]) for k in range(len(sizes))]
