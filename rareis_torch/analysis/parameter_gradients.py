"""A measure's gradient in the parameters of a differentiable model.

It is the Euler contribution of the loss's gradient: its mean over the outcomes that make up the measure
(Hong, "Estimating quantile sensitivities"; Tamar et al., "Optimizing the CVaR via sampling").
"""

from __future__ import annotations

import numpy as np
import torch

from rareis_torch.analysis.calls import Calls, Tail
from rareis_torch.analysis.contributions import at_quantile
from rareis_torch.blackbox.differentiation import check_differentiable, weighted_gradient
from rareis_torch.errors import warn_user
from rareis_torch.likelihood_ratio.diagnostics import effective_sample_size
from rareis_torch.measures import Measure, ValueAtRisk
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.problems import Risk

# VaR's gradient comes from the calls whose tail probabilities are within this factor of its own. A loss's
# gradient may jump at a kink nearby, so the window is narrower than that of the contributions.
_WINDOW = 1.15
_FEWEST_EFFECTIVE = 20


def add_gradient(calls: Calls, measure: Measure, problem: Risk) -> int:
    """Returns the number of model calls that it took."""
    check_differentiable(problem.model)
    if not isinstance(measure, ValueAtRisk | DistortionMeasure):
        raise TypeError(
            f"backward is for VaR and distortion measures, not {measure}. To lower a probability, lower the "
            "VaR or the expected shortfall at about that level."
        )
    if isinstance(measure, ValueAtRisk):
        is_near, weights = at_quantile(calls, measure, _WINDOW)
        rows, weight = np.flatnonzero(is_near), weights[0]
    else:
        mass = Tail(calls, measure).mass
        rows, weight = np.flatnonzero(mass), mass[mass > 0]
    loss, n = calls.losses.loss[rows], rows[-1] + 1
    if (calls.column("failed", n)[rows] == 1).any() or not np.isfinite(loss).all():
        raise ValueError(
            "Calls failed or gave an infinite loss where this measure looks, so it has no gradient."
        )

    outputs, gradients = weighted_gradient(problem.model, calls.column("x", n)[rows], problem.sign * weight)
    # Another batch size rounds differently, most of all in float32.
    if not np.allclose(
        problem.sign * outputs, loss, rtol=1e-4, atol=1e-3 * np.ptp(loss) + 1e-5 * np.abs(loss).max()
    ):
        raise ValueError(
            "The model no longer returns the losses of this estimate. Call backward before the optimiser's "
            "step, and estimate again after it. A model that draws random numbers must take them as inputs."
        )
    if (size := effective_sample_size(weight)) < _FEWEST_EFFECTIVE and not calls.sample.is_of_set:
        warn_user(
            [
                f"The gradient rests on about {size:.0f} effective calls, and is rough. "
                "Raise the budget, or run for this measure."
            ]
        )
    if not any(gradient.any() for gradient in gradients.values()):
        warn_user(
            ["The gradient is exactly 0. If the model rounds or compares, autograd cannot see its steps."]
        )
    # Through autograd, so that hooks on the parameters run as they do in any backward pass.
    torch.autograd.backward(list(gradients), list(gradients.values()))
    return len(rows)
