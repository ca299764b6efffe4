"""A fast, approximate copy of the map from z to x, on the device. Surrogates use it; the model never does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from rareis_torch.inputs.copulas import StudentCopula
from rareis_torch.inputs.joint import Inputs
from rareis_torch.inputs.marginal import Marginal

_SCORE_RANGE = 9.0
# In asinh(t). A Cauchy variable gets this far at the end of the range of scores.
_STUDENT_RANGE = 45.0
_N_CELLS = 4096
# Few exact knots, since some quantile functions take 10 ms a point.
_N_EXACT_KNOTS = 289
# Squares and products of these must still fit in float32.
_LARGEST_VALUE = 1e9


class _Curves:
    """Piecewise-linear functions `values` `(k, cells + 1)` on an even grid over ±`span`, straight beyond."""

    def __init__(
        self, values: np.ndarray, span: float, curve_of_column: list[int], device: torch.device
    ) -> None:
        self.values = torch.tensor(values[:, :-1].ravel(), dtype=torch.float32, device=device)
        self.slopes = torch.tensor(np.diff(values).ravel(), dtype=torch.float32, device=device)
        self.offset = torch.tensor(curve_of_column, dtype=torch.int32, device=device) * _N_CELLS
        self.span = span

    def __call__(self, points: Tensor) -> Tensor:
        position = (points * (_N_CELLS / (2 * self.span))).add_(_N_CELLS / 2)
        cell = position.clamp(0, _N_CELLS - 1).floor_()
        index = cell.int().add_(self.offset).flatten()
        slope = self.slopes.index_select(0, index).view_as(points)
        return self.values.index_select(0, index).view_as(points).addcmul_(slope, position.sub_(cell))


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

        copula = inputs.copula
        self._factor = None if copula is None else on_device(copula.factor.T)
        self._student: tuple[_Curves, _Curves] | None = None
        if isinstance(copula, StudentCopula):
            log_scale = _smooth(np.log(copula.shared_scale(_grid(_SCORE_RANGE, _N_EXACT_KNOTS))))
            scores = copula.student_scores(np.sinh(_grid(_STUDENT_RANGE)))
            self._student = (
                _Curves(log_scale[None], _SCORE_RANGE, [0], device),
                _Curves(scores[None], _STUDENT_RANGE, [0], device),
            )

        curved = [(marginal, members) for marginal, members in inputs.groups if marginal.law.normal is None]
        smooth = [(marginal, members) for marginal, members in curved if marginal.steps is None]
        self.curved = [j for _, members in smooth for j in members]
        self._smooth_columns = on_device(self.curved, torch.long)
        tables = np.array([_standardised_curve(marginal) for marginal, _ in smooth]).reshape(-1, _N_CELLS + 1)
        curve_of_column = [k for k, (_, members) in enumerate(smooth) for _ in members]
        self._curves = _Curves(tables, _SCORE_RANGE, curve_of_column, device)
        self._steps = []
        for marginal, members in curved:
            if marginal.steps is not None:
                atoms, edges = marginal.steps
                values = on_device(_standardised(marginal, atoms))
                self._steps.append(_Steps(on_device(members, torch.long), on_device(edges[:-1]), values))
                self.curved += members

    def scores(self, z: Tensor) -> Tensor:
        """`(n, dim)` to `(n, random inputs)`."""
        if self._factor is None:
            return z
        if self._student is None:
            return z @ self._factor
        log_scale, to_score = self._student
        return to_score((z[:, :-1] @ self._factor * log_scale(z[:, -1:]).clamp_(max=40).exp_()).asinh_())

    def physical(self, scores: Tensor) -> Tensor:
        """`(n, random inputs)` to `(n, len(curved))`."""
        pieces = [self._curves(scores.index_select(1, self._smooth_columns))]
        for step in self._steps:
            pieces.append(step.values[torch.bucketize(scores.index_select(1, step.columns), step.edges)])
        return torch.cat(pieces, 1) if self._steps else pieces[0]


def _grid(span: float, n: int = _N_CELLS + 1) -> np.ndarray:
    return np.linspace(-span, span, n)


def _smooth(exact: np.ndarray) -> np.ndarray:
    return PchipInterpolator(_grid(_SCORE_RANGE, len(exact)), exact)(_grid(_SCORE_RANGE))


def _standardised(marginal: Marginal, x: np.ndarray) -> np.ndarray:
    low, median, high = marginal.quantile(np.array([-1.5, 0.0, 1.5]))
    scale = (high - low) / 3 or np.abs(x - median)[x != median].min(initial=np.inf)
    with np.errstate(over="ignore"):
        return ((x - median) / scale).clip(-_LARGEST_VALUE, _LARGEST_VALUE)


def _standardised_curve(marginal: Marginal) -> np.ndarray:
    exact = _standardised(marginal, marginal.quantile(_grid(_SCORE_RANGE, _N_EXACT_KNOTS)))
    return np.sinh(_smooth(np.arcsinh(exact)))
