"""What a worst distribution does to the inputs, in their own names and units."""

from __future__ import annotations

from typing import Any

import numpy as np

from rareis_torch.inputs import Inputs
from rareis_torch.sample import Sample
from rareis_torch.transport.worst import TransportPlan

_MOST_INPUTS, _LEAST_SHARE = 20, 1e-3
_SCORES = np.linspace(-4, 4, 161)


def adverse_change(
    sample: Sample, plan: TransportPlan, inputs: Inputs, radius: float
) -> dict[str, dict[str, Any]]:
    """The inputs and whole series that move the most, by name. A series has means over its steps.

    Each has its `share` of the moves' squared length, its mean `before` and `after` among the outcomes that
    move, and the `equal_shift` of its mean over all outcomes that would take the same radius.
    """
    if not plan.probability.any():
        return {}
    ends, weight = np.r_[plan.source, plan.target], plan.probability / plan.probability.sum()
    z = sample.z.numpy()[ends].astype(float)
    before, after = np.split(z if inputs.copula is None else inputs.copula.scores(z), 2)
    squares = weight @ (after - before) ** 2
    means = [weight @ own for own in np.split(sample.x.numpy()[ends][:, inputs.random_columns], 2)]

    series_of = {column: name for name, own in inputs.series.items() for column in own}
    members: dict[str, list[int]] = {}
    for j, column in enumerate(inputs.random_columns):
        members.setdefault(series_of.get(column, inputs.names[column]), []).append(j)
    shares = {name: float(squares[own].sum() / squares.sum().clip(1e-300)) for name, own in members.items()}
    largest = sorted(shares, key=lambda name: -shares[name])[:_MOST_INPUTS]
    return {
        name: {
            "share": shares[name],
            "before": float(means[0][members[name]].mean()),
            "after": float(means[1][members[name]].mean()),
            # All the steps of a series move together, so each goes a shorter way.
            "equal_shift": _mean_shift(inputs, members[name][0], radius / len(members[name]) ** 0.5),
        }
        for name in largest
        if shares[name] >= _LEAST_SHARE
    }


def _mean_shift(inputs: Inputs, j: int, length: float) -> float:
    """How far the mean of random input `j` rises if its normal score always rises by `length`."""
    marginal = next(marginal for marginal, members in inputs.groups if j in members)
    # The density is shifted in place of the scores, which is also smooth for a discrete input.
    centre = _SCORES + length / 2
    shifted, usual = (np.exp(-0.5 * (centre - mean) ** 2) for mean in (length, 0))
    return float((shifted / shifted.sum() - usual / usual.sum()) @ marginal.quantile(centre))
