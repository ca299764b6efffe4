"""Which surrogates to fit: the user's, or by default those that are worth their time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.surrogates.base import Surrogate, SurrogateFailed, TrainingSet
from rareis_torch.surrogates.choice import build
from rareis_torch.surrogates.features import FeatureMap
from rareis_torch.surrogates.outputs import OutputSurrogate
from rareis_torch.surrogates.paths import FEWEST_STEPS
from rareis_torch.surrogates.scoring import tail_errors

# Errors are in tail scales. Below this one, no other surrogate is worth its time.
EXACT_ERROR = 2e-3
# Below this error, a neural network is not worth its time.
GOOD_ERROR = 0.08
# Above this error, the portfolio networks and a guess at a path are worth a try.
_POOR_ERROR = 0.5
_CLEAR_LEAD = 0.8
# From this many inputs on, a general surrogate can miss whole kinds of scenario.
MANY_INPUTS = 32
# A member with less weight than this, beside the best one's, is not worth predicting with.
LEAST_WEIGHT = 0.08
# With fewer calls, or after its first fit, a surrogate that is far behind may yet catch up.
_ENOUGH_TO_JUDGE = 400


@dataclass(frozen=True)
class Member:
    surrogate: Surrogate
    cross_validated: Tensor
    error: float


class Selection:
    """Fits surrogates round by round, and drops those that fail or stay far behind.

    Attributes:
        chosen: The surrogates that the user chose, if any.
        members: The surrogates of the last fit.
        errors: Each surrogate's cross-validated error near the threshold at its last fit, in tail scales.
        failures: Why any surrogate was dropped.
    """

    def __init__(self, choices: tuple[Any, ...], feature_map: FeatureMap) -> None:
        self._feature_map = feature_map
        self.chosen = [build(choice) for choice in choices]
        names = [surrogate.name for surrogate in self.chosen]
        for k, surrogate in enumerate(self.chosen):
            if n_before := names[:k].count(surrogate.name):
                surrogate.name += f"_{n_before + 1}"
        self._defaults: dict[str, Surrogate] = {}
        self._dropped: set[int] = set()
        self.members: list[Member] = []
        self.errors: dict[str, float] = {}
        self.failures: list[str] = []

    def fit(self, data: TrainingSet, random: Random) -> TrainingSet:
        """Fit the members anew. Returns the data, with relevance only where the members were compared."""
        self.members = []
        for surrogate in self.chosen or self._worth_trying(data):
            if id(surrogate) not in self._dropped:
                self._try(surrogate, data, random)
        if self.members:
            data = self._compared_alike(data)
            if not self.chosen:
                self._drop_those_far_behind(len(data))
            self.errors.update({member.surrogate.name: member.error for member in self.members})
        return data

    def drop(self, failure: SurrogateFailed) -> None:
        self._dropped.add(id(failure.surrogate))
        self.failures.append(str(failure))

    def _worth_trying(self, data: TrainingSet) -> Iterator[Surrogate]:
        """The default: cheap surrogates first, and a dearer one only while it may still help."""

        def default(name: str) -> Surrogate:
            if name not in self._defaults:
                self._defaults[name] = build(name)
            return self._defaults[name]

        def best() -> float:
            return min((member.error for member in self.members), default=math.inf)

        def may_help(name: str, error: float) -> bool:
            return best() > error or self.errors.get(name, math.inf) < best()

        n_inputs, series = self._feature_map.n_inputs, self._feature_map.inputs.series
        steps = max(map(len, series.values()), default=0)
        has_path = steps >= FEWEST_STEPS
        yield default("polynomial")
        for name in _for_outputs(data, n_inputs, steps if has_path else None):
            if may_help(name, GOOD_ERROR / 2):
                yield default(name)
        leader = min(self.members, key=lambda member: member.error, default=None)
        if leader and leader.surrogate.name == "history":
            # It has learnt the recursion from far more numbers than any other surrogate sees.
            return
        if has_path and len(data) >= 60 and may_help("sequence", GOOD_ERROR / 2):
            yield default("sequence")
        if best() > EXACT_ERROR and n_inputs <= 64:
            yield default("gaussian_process")
        if may_help("neural", GOOD_ERROR) and n_inputs > 1 and len(data) >= 60 + n_inputs:
            yield default("neural")
        if not has_path and len(data) >= 200:
            if 12 <= n_inputs <= 64 and may_help("ridge_functions", _POOR_ERROR):
                yield default("ridge_functions")
            if n_inputs >= MANY_INPUTS and may_help("deep_sets", _POOR_ERROR):
                yield default("deep_sets")
        # Many columns are often a path, also where the user did not say so.
        if not series and n_inputs >= MANY_INPUTS and len(data) >= 200 and may_help("sequence", _POOR_ERROR):
            yield (guess := default("sequence"))
            # It is so slow that a guess must keep up at once, and clearly lead from its second fit on.
            ratio = _CLEAR_LEAD if guess.name in self.errors else 1 / _CLEAR_LEAD
            if len(data) >= _ENOUGH_TO_JUDGE and not self._is_within(ratio, guess, data):
                self.members = [member for member in self.members if member.surrogate is not guess]
                self._dropped.add(id(guess))

    def _is_within(self, ratio: float, surrogate: Surrogate, data: TrainingSet) -> bool:
        """Whether the surrogate was just fitted, and errs under `ratio` times as much as the others."""
        if not self.members or self.members[-1].surrogate is not surrogate or surrogate.validated is None:
            return False
        held_out = replace(data, relevance=data.relevance * surrogate.validated)
        errors = [tail_errors(member.cross_validated, held_out)[0] for member in self.members[:-1]]
        return self.members[-1].error < ratio * min(errors, default=math.inf)

    def _try(self, surrogate: Surrogate, data: TrainingSet, random: Random) -> None:
        try:
            cross_validated = surrogate.checked_fit(data, random)
        except SurrogateFailed as failure:
            self.drop(failure)
            return
        if surrogate.validated is not None:
            data = replace(data, relevance=data.relevance * surrogate.validated)
        self.members.append(Member(surrogate, cross_validated, tail_errors(cross_validated, data)[0]))

    def _compared_alike(self, data: TrainingSet) -> TrainingSet:
        """Judge the members on the points that all the good ones held out. Other points lose relevance."""
        least = min(member.error for member in self.members) / LEAST_WEIGHT**0.25
        masks = [m.surrogate.validated for m in self.members if m.error <= least]
        for mask in masks:
            data = data if mask is None else replace(data, relevance=data.relevance * mask)
        if any(mask is not None for mask in masks):
            self.members = [replace(m, error=tail_errors(m.cross_validated, data)[0]) for m in self.members]
        return data

    def _drop_those_far_behind(self, n_calls: int) -> None:
        best = min(self.members, key=lambda member: member.error)
        # The polynomial is cheap, and can jump from poor to exact, so it always stays.
        for member in self.members[1:]:
            n_judged = n_calls if member.surrogate.name in self.errors else min(n_calls, _ENOUGH_TO_JUDGE - 1)
            if member.error > _tolerated_ratio(member.surrogate, best.surrogate, n_judged) * best.error:
                self._dropped.add(id(member.surrogate))


def _for_outputs(data: TrainingSet, n_inputs: int, steps: int | None) -> Iterator[str]:
    """The surrogates that suit a model's several outputs, cheapest first."""
    if data.outputs is None:
        return
    k = data.outputs.values.shape[1]
    if not data.outputs.add_up and k * n_inputs <= 2**22:
        yield "linear_outputs"
    if steps and k % steps == 0 and len(data) >= 60:
        yield "history"
    elif k <= 6:
        yield "polynomial_outputs"
    elif k * n_inputs <= 2**18 and len(data) >= 60:
        yield "index_models"


def _tolerated_ratio(surrogate: Surrogate, best: Surrogate, n_calls: int) -> float:
    """How many times the best one's error a surrogate may have, and still be worth another fit."""
    if n_calls < _ENOUGH_TO_JUDGE:
        # The outputs of a portfolio hardly vary until the calls reach its tail.
        is_judged = surrogate.training_cost and not isinstance(surrogate, OutputSurrogate)
        return 3 if is_judged and n_calls >= _ENOUGH_TO_JUDGE / 2 else math.inf
    return 1.7 if surrogate.training_cost or best.training_cost else 4
