"""What later questions need to know of a run's problem, in a form that can be saved without the model."""

from __future__ import annotations

import ast
import platform
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy
import torch

import rareis_torch
from rareis_torch import measures
from rareis_torch.analysis.calls import Calls
from rareis_torch.inputs import Inputs, Scenarios
from rareis_torch.inputs.descriptions import distributions_in_words, moments_table
from rareis_torch.inputs.joint import mismatch
from rareis_torch.io import json_files
from rareis_torch.measures import Measure
from rareis_torch.problems import Risk
from rareis_torch.sample import Sample, joined

GIVE_PROBLEM = "Load it with its problem, rt.load(path, problem); the model is not called."
_ROWS_CHECKED = 8


@dataclass(frozen=True)
class Setup:
    """Each attribute is None where it is not known.

    Attributes:
        facts: Texts for a reader: the `output`, `model`, `laws`, `moments` and `dependence` or else the
            `scenarios`, and the `software`.
        random_columns, medians: The columns of x that vary, and the median of each.
        scores: Under a copula, those columns' normal scores for the weighted calls, `(n, len(medians))`.
        series: Each random time series' places among the random columns, in the order of its steps.
    """

    measure: Measure | None = None
    inputs: Inputs | None = None
    facts: dict[str, str] = field(default_factory=dict)
    random_columns: list[int] | None = None
    medians: list[float] | None = None
    scores: torch.Tensor | None = None
    series: dict[str, list[int]] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Any, key: str | None) -> Setup:
        facts = {"software": _software()}
        if not isinstance(problem, Risk):
            return cls(facts=facts)
        inputs, fn = problem.model.inputs, problem.model.fn
        facts |= {"output": problem.output, "model": getattr(fn, "__qualname__", type(fn).__name__)}
        if isinstance(inputs, Scenarios):
            medians = np.median(inputs.typical(), axis=0)[inputs.random_columns]
            facts["scenarios"] = "\n".join([f"{inputs!r}, checksum {inputs.digest}", *inputs.notes])
        else:
            medians = np.empty(len(inputs.random_columns))
            for marginal, members in inputs.groups:
                medians[members] = marginal.quantile(np.zeros(1))
            facts["dependence"] = "independent" if inputs.copula is None else repr(inputs.copula)
            facts |= {"laws": distributions_in_words(inputs), "moments": moments_table(inputs)}
        measure = None if key is None else problem.measures.get(key)
        place = {column: j for j, column in enumerate(inputs.random_columns)}
        series = {
            name: steps
            for name, own in inputs.series.items()
            if (steps := [place[j] for j in own if j in place])
        }
        distribution = inputs if isinstance(inputs, Inputs) else None
        return cls(measure, distribution, facts, inputs.random_columns, medians.tolist(), series=series)

    def known_measure(self, label: str) -> Measure:
        if self.measure is None:
            raise ValueError(f"A file cannot hold {label}. Give it again: result.read(measure).")
        return self.measure

    def normal_scores(self, calls: Calls, n: int) -> np.ndarray:
        """Φ⁻¹(F(x)) of each random input, for the `n` largest losses."""
        if self.scores is not None:
            return self.scores.numpy()[calls.rows[:n]].astype(float)
        if self.random_columns is None:
            raise ValueError(f"This file is too old to hold the dependence of its inputs. {GIVE_PROBLEM}")
        z = calls.column("z", n)
        return z if self.inputs is None or self.inputs.copula is None else self.inputs.copula.scores(z)

    def stored(self, sample: Sample) -> dict[str, Any]:
        scores = self.scores
        if self.inputs is not None and self.inputs.copula is not None and sample.n_blocks:
            scores = torch.from_numpy(self.inputs.copula.scores(sample.weighted().z.double().numpy())).float()
        packed = None if scores is None else json_files.packed(scores)
        return {
            "facts": self.facts,
            "random_columns": self.random_columns,
            "medians": self.medians,
            "scores": packed,
            "series": self.series,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any] | None, label: str, sample: Sample) -> Setup:
        """From what `stored` returned, or from the sample alone for a file that was written without it."""
        measure = rebuilt_measure(label)
        if not sample.n_blocks:
            return cls(measure, facts=dict(stored["facts"]) if stored else {})
        if stored is None or stored["random_columns"] is None:
            return cls(measure, None, {}, *_independent_inputs(sample))
        columns, medians = list(map(int, stored["random_columns"])), list(map(float, stored["medians"]))
        scores = None if stored["scores"] is None else json_files.unpacked(stored["scores"])
        weighted = sample.weighted()
        shape = (len(weighted), weighted.batches[0].z.shape[1]) if scores is None else scores.shape
        width = weighted.batches[0].tensors()["x"].shape[1]
        fits = shape == (len(weighted), len(columns)) and len(medians) == len(columns)
        series = {str(name): list(map(int, own)) for name, own in stored.get("series", {}).items()}
        fits = fits and all(own and 0 <= min(own) <= max(own) < len(columns) for own in series.values())
        if not (fits and all(0 <= column < width for column in columns)):
            raise ValueError("its setup does not fit its sample")
        return cls(measure, None, dict(stored["facts"]), columns, medians, scores, series)


def rebuilt_measure(label: str) -> Measure | None:
    """The package's measure that prints as `label`, if there is one. Nothing is evaluated but numbers."""

    def built(node: Any) -> Any:
        if not isinstance(node, ast.Call):
            return ast.literal_eval(node)
        kind = {name: getattr(measures, name) for name in measures.__all__}[ast.unparse(node.func)]
        return kind(*map(built, node.args), **{str(word.arg): built(word.value) for word in node.keywords})

    try:
        measure = built(ast.parse(label[:300], mode="eval").body)
    except (SyntaxError, KeyError, TypeError, ValueError):
        return None
    return measure if isinstance(measure, Measure) else None


def check_inputs_made(inputs: Inputs | Scenarios, names: tuple[str, ...], sample: Sample) -> None:
    """Refuse inputs other than those that the sample was drawn from, since its weights rest on them."""
    if inputs.names != names:
        raise ValueError(f"The problem has {inputs!r}, but the file has the inputs {', '.join(names[:6])}.")
    first = Sample(tuple(batch.head(_ROWS_CHECKED) for batch in sample.batches))
    if isinstance(inputs, Scenarios):
        rows = joined(batch.row for batch in first.batches).numpy() if first.is_of_set else None
        if rows is None or rows.max() >= inputs.n_scenarios or (inputs.values[rows] != first.x.numpy()).any():
            raise ValueError("The problem's scenario set is not that of the saved run.")
    elif first.is_of_set or mismatch(inputs, first.z.double().numpy(), first.x.numpy(), rtol=1e-6):
        raise ValueError(
            "The problem's inputs have other distributions than those of the saved run. Load it with the "
            "original ones, and give the new ones to what_if."
        )


def _independent_inputs(sample: Sample) -> tuple[list[int], list[float]] | tuple[None, None]:
    """The random columns and their medians, if each rises with a normal of its own."""
    z, x = sample.z.numpy(), sample.x.numpy()
    columns, medians = np.flatnonzero(np.ptp(x, axis=0)).tolist(), []
    if len(columns) != z.shape[1]:
        return None, None
    for score, value in zip(z.T, x.T[columns], strict=True):
        order = np.argsort(score)
        if (np.diff(value[order]) < 0).any():
            return None, None
        medians.append(float(value[order][min(np.searchsorted(score[order], 0), len(order) - 1)]))
    return columns, medians


def _software() -> str:
    return (
        f"rareis_torch {rareis_torch.__version__}, Python {platform.python_version()}, "
        f"torch {torch.__version__}, NumPy {np.__version__}, SciPy {scipy.__version__}, "
        f"{platform.system()} {platform.machine()}, threads: {torch.get_num_threads()}"
    )
