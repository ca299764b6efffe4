"""`Case`: a model, a measure and the true answer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import rareis_torch as rt
from rareis_torch.inputs.copulas import Copula
from rareis_torch.measures import Measure

Loss = Callable[[np.ndarray], np.ndarray]
Model = Callable[[], rt.BlackBox]

# For published values that state no error of their own.
UNSTATED_RELATIVE_ERROR = 1e-5


@dataclass(frozen=True)
class Case:
    """One question with a known answer.

    Attributes:
        model: Builds a fresh black box, so that no run inherits state from another.
        truth_error: The absolute error of `truth`.
        smooth: Whether the loss is differentiable and has at most 6 inputs.
    """

    name: str
    group: str
    model: Model
    measure: Measure
    truth: float
    truth_error: float
    smooth: bool = False

    @property
    def is_probability(self) -> bool:
        return isinstance(self.measure, rt.Exceedance)

    def problem(self) -> rt.Risk:
        return rt.Risk(self.model(), self.measure)


def model_of(loss: Loss, marginals: Sequence[Any], copula: Callable[[], Copula] | None = None) -> Model:
    return lambda: rt.BlackBox(loss, rt.Inputs(marginals, copula and copula()))


def name_of(model_name: str, measure: Measure) -> str:
    """Such as "alm:es99" or "normal:power0.5@0.002". A probability goes by its model's name alone."""
    if isinstance(measure, rt.ValueAtRisk | rt.ExpectedShortfall):
        kind = "var" if isinstance(measure, rt.ValueAtRisk) else "es"
        return f"{model_name}:{kind}{100 * (1 - measure.alpha):g}"
    if isinstance(measure, rt.PowerTail):
        return f"{model_name}:power{measure.gamma:g}@{measure.alpha:g}"
    return model_name
