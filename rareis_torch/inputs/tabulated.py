"""A fast, approximate copy of the map from z to x, on the device. Surrogates use it; the model never does."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.normal import LARGEST_SCORE
from rareis_torch.inputs.curves import N_CELLS, SCORE_RANGE, Curves, through_few_knots
from rareis_torch.inputs.joint import Inputs
from rareis_torch.inputs.marginal import Marginal
from rareis_torch.inputs.univariate import quiet

# Squares and products of these must still fit in float32.
LARGEST_VALUE = 1e9
_MOST_FAR_STEPS = 20_000


@dataclass(frozen=True)
class _Steps:
    columns: Tensor
    edges: Tensor
    values: Tensor


class TabulatedInputs:
    """Maps z to the random inputs' normal scores, and those to the inputs, centred and scaled.

    Attributes:
        curved: The random inputs that are not Gaussian, in the order of `physical`'s columns.
    """

    def __init__(self, inputs: Inputs, device: torch.device) -> None:
        def on_device(values: object, dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.tensor(values, dtype=dtype, device=device)

        self._scores = None if inputs.copula is None else inputs.copula.on_device(device)
        curved = [
            (marginal, members) for marginal, members in inputs.groups if marginal.distribution.normal is None
        ]
        smooth = [(marginal, members) for marginal, members in curved if marginal.steps is None]
        self.curved = [j for _, members in smooth for j in members]
        self._smooth_columns = on_device(self.curved, torch.long)
        tables = np.array([_standardised_curve(marginal) for marginal, _ in smooth]).reshape(-1, N_CELLS + 1)
        curve_of_column = [k for k, (_, members) in enumerate(smooth) for _ in members]
        self._curves = Curves(tables, SCORE_RANGE, curve_of_column, device)
        self._steps = []
        for marginal, members in curved:
            if marginal.steps is not None:
                atoms, edges = _far_steps(marginal)
                values = on_device(_standardised(marginal, atoms))
                self._steps.append(_Steps(on_device(members, torch.long), on_device(edges[:-1]), values))
                self.curved += members

    def scores(self, z: Tensor) -> Tensor:
        """`(n, dim)` to `(n, random inputs)`."""
        return z if self._scores is None else self._scores(z)

    def without_copula(self) -> TabulatedInputs:
        own = copy.copy(self)
        own._scores = None
        return own

    def physical(self, scores: Tensor) -> Tensor:
        """`(n, random inputs)` to `(n, len(curved))`."""
        pieces = [self._curves(scores.index_select(1, self._smooth_columns))]
        for step in self._steps:
            pieces.append(step.values[torch.bucketize(scores.index_select(1, step.columns), step.edges)])
        return torch.cat(pieces, 1) if self._steps else pieces[0]


def _far_steps(marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
    """`marginal.steps`, continued to the largest score, so that a far threshold is not on a plateau."""
    assert marginal.steps is not None
    atoms, edges = marginal.steps
    if marginal.distribution.atoms is not None or (atoms[0], atoms[-1]) == marginal.distribution.support:
        return atoms, edges
    low, high = marginal.quantile(np.array([-LARGEST_SCORE, LARGEST_SCORE]))
    counts = [round(min(distance, _MOST_FAR_STEPS)) for distance in (atoms[0] - low, high - atoms[-1])]
    below, above = atoms[0] - np.arange(counts[0], 0, -1), atoms[-1] + np.arange(1, counts[1] + 1)
    with quiet():
        edges = np.r_[marginal.upper_edge(below), edges, marginal.upper_edge(above)]
    return np.r_[below, atoms, above], np.fmax.accumulate(edges)


def _standardised(marginal: Marginal, x: np.ndarray) -> np.ndarray:
    low, median, high = marginal.quantile(np.array([-1.5, 0.0, 1.5]))
    scale = (high - low) / 3 or np.abs(x - median)[x != median].min(initial=np.inf)
    with np.errstate(over="ignore"):
        return ((x - median) / scale).clip(-LARGEST_VALUE, LARGEST_VALUE)


def _standardised_curve(marginal: Marginal) -> np.ndarray:
    return np.sinh(
        through_few_knots(lambda score: np.arcsinh(_standardised(marginal, marginal.quantile(score))))
    )
