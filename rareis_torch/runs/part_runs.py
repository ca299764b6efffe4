"""How the run of one part derives from the main run: its problem, estimator, seed and head start."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from rareis_torch._utils.validation import whole_number
from rareis_torch.analysis.standalone import check_question, has_standalone, sample_of_part
from rareis_torch.blackbox import NestedModel
from rareis_torch.estimators import DRM, Estimator
from rareis_torch.estimators.base import ModelEstimator
from rareis_torch.measures import Reading
from rareis_torch.problems import Problem, Risk, WorstRisk
from rareis_torch.result import Estimate
from rareis_torch.runs.model import LEAST_PATHS, most_calls
from rareis_torch.sample import Sample
from rareis_torch.surrogates.choice import is_proxy

_RULE_NAMES = ("sum", "max", "min", "max_abs")
_SET_ASIDE = "The model disagrees with the earlier calls"


def checked_budget(problem: Problem, estimator: Estimator, budget: Any, name: str = "budget") -> int:
    """Refuse whatever would keep the parts from being run. This can precede the main run."""
    if not isinstance(problem, Risk) or not isinstance(estimator, ModelEstimator):
        raise ValueError(f"Standalone capital needs a model with parts, which {problem} does not have.")
    model = problem.model
    check_is_nominal(problem)
    check_question(model.returned.parts, list(problem.measures.values()))
    if model.fn is None:
        raise ValueError(
            "A model that runs elsewhere cannot spend further calls on its parts, since each part would need "
            f"rounds of its own. Leave out {name}, or run each part as a problem with outputs and combine."
        )
    least = LEAST_PATHS if isinstance(model, NestedModel) else estimator.least_budget(Sample())
    budget = whole_number(name, budget, least)
    if budget > (most := most_calls(model) or budget):
        raise ValueError(f"{name} can be at most {most:,} for this problem, not {budget:,}.")
    for column in range(model.n_outputs):
        problem_of_part(problem, column)
    return budget


def check_is_nominal(problem: Risk) -> None:
    if isinstance(problem, WorstRisk):
        raise ValueError("Standalone capital is for the nominal risk. Ask it of a run without a worst case.")


def problem_of_part(problem: Risk, column: int) -> Risk:
    model = problem.model
    name, store = model.returned.parts[column], model.store
    if name in _RULE_NAMES and isinstance(model, NestedModel):
        raise ValueError(f"The part {name!r} is named like a rule of combine. Give it another name.")
    own = model.with_settings(
        parts=None,
        outputs=model.outputs or model.parts,
        combine=partial(torch.select, dim=1, index=column) if name in _RULE_NAMES else name,
        store=store and store.with_name(f"{store.stem}.part{column + 1}{store.suffix}"),
    )
    measures = {key: measure for key, measure in problem.measures.items() if has_standalone(measure)}
    return Risk(own, measures, output=problem.output)


def estimator_of_parts(estimator: Estimator) -> Estimator:
    """The same method without the user's proxy, which is one of the total."""
    if not isinstance(estimator, DRM):
        return estimator
    own = copy.copy(estimator)
    own.choices = tuple(choice for choice in estimator.choices if not is_proxy(choice))
    return own


def seed_of_part(seed: int, column: int) -> int:
    return int(np.random.SeedSequence([abs(seed), column + 1]).generate_state(1)[0] >> 1)


def head_start(problem: Risk, sample: Sample, column: int) -> Sample:
    """The main run's calls, as a run of this part would have recorded them."""
    batches = []
    for main, own in zip(sample.batches, sample_of_part(sample, column).batches, strict=True):
        outputs = problem.sign * main.tensors()["parts"]
        if main.failed is not None:
            outputs = outputs.masked_fill(main.failed[:, None], torch.nan)
        batches.append(replace(own, outputs=outputs, parent=None, level=None))
    return Sample(tuple(batches))


def rows_of(sample: Sample) -> set[int]:
    """The scenarios of a set that the sample has run."""
    return {row for batch in sample.batches if batch.row is not None for row in batch.row.tolist()}


def reading_of(part: Estimate, known_warnings: list[str]) -> Reading:
    """A part's estimate, without the warnings that the total has too."""
    # The main calls were aimed elsewhere, so it is no surprise if they prove a poor head start.
    warnings = [own for own in part.warnings if own not in known_warnings and not own.startswith(_SET_ASIDE)]
    return Reading(part.value, part.stderr, part.ci, warnings=warnings, diagnostics=part.diagnostics)
