"""A measure under changed input laws, from the same calls with new weights."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rareis_torch.analysis.calls import Calls
from rareis_torch.analysis.curves import TailCurve
from rareis_torch.analysis.reach import widened_for_reach
from rareis_torch.analysis.reweighting import Change
from rareis_torch.likelihood_ratio import WeightedLosses, effective_sample_size
from rareis_torch.measures import Exceedance, Measure, Reading
from rareis_torch.measures.base import QuantileMeasure

_FEWEST_EFFECTIVE = 30
_MOST_UNSAMPLED = 0.03
_OUTERMOST = 10


def what_if(calls: Calls, measure: Measure, change: Change) -> Reading:
    log_ratio = change.log_ratio(calls.column("z"), x := calls.column("x"))
    possible, old = log_ratio > -np.inf, calls.losses
    new = WeightedLosses(
        old.loss[possible], (old.log_weight + log_ratio)[possible], old.block[possible], old.n_blocks
    )
    if np.count_nonzero(new.weight) < 4:
        raise ValueError("Almost none of the calls is possible under the new laws. Run again with them.")
    reading = measure.read(new)
    is_reached = widened_for_reach(TailCurve(new), measure, reading)

    in_tail = _in_tail(new, measure)
    size = effective_sample_size(new.weight[in_tail])
    size_before = effective_sample_size(old.weight[_in_tail(old, measure)])
    unsampled = _unsampled_share(
        change, x[possible][in_tail], new.weight[in_tail], log_ratio[possible][in_tail]
    )
    reading.diagnostics.update(tail_calls=size, tail_calls_before=size_before, unsampled_share=unsampled)
    reading.diagnostics.pop("equivalent_crude_calls", None)
    if unsampled > 0:
        more = measure.read(replace(new, log_weight=new.log_weight + math.log1p(unsampled)))
        reading.ci = (reading.ci[0], reading.ci[1] + max(more.value - reading.value, 0))
        if reading.log_ci is not None:
            reading.set_log_ci(reading.log_ci[0], reading.log_ci[1] + math.log1p(unsampled))

    reasons = [
        (
            size < min(_FEWEST_EFFECTIVE, size_before / 2),
            f"{size:.0f} effective calls are left of {size_before:.0f}",
        ),
        (not is_reached, "the new tail lies where few calls were made"),
        (unsampled > _MOST_UNSAMPLED, "a notable part of the new tail lies beyond every call"),
    ]
    if any(holds for holds, _ in reasons):
        reading.rests_on_few_points = True
        reading.warnings.insert(
            0,
            "The change is too large for this sample "
            f"({'; '.join(text for holds, text in reasons if holds)}), "
            "so the value and its interval may be far off. Run again with the new inputs.",
        )
    return reading


def _in_tail(losses: WeightedLosses, measure: Measure) -> np.ndarray:
    if isinstance(measure, Exceedance):
        return losses.loss > measure.threshold
    alpha = measure.alpha if isinstance(measure, QuantileMeasure) else 1.0
    return losses.loss >= losses.loss[:-1][: np.searchsorted(np.cumsum(losses.weight), alpha) + 1][-1]


def _unsampled_share(change: Change, x: np.ndarray, weight: np.ndarray, log_ratio: np.ndarray) -> float:
    """What the new laws add to the tail beyond its outermost calls `x` `(m, d)`, as a share of that tail.

    No weight can show this, since there is no call to carry it. The outermost few calls tell how often such
    values of an input lead into the tail, and the laws tell how much likelier they have become.
    """
    if len(x) <= _OUTERMOST or not weight.any():
        return 0.0
    added, old_weight = 0.0, weight * np.exp(-log_ratio.clip(-700))
    for column, (old, new) in change.pairs().items():
        for sign, function in ((1, "log_sf"), (-1, "log_cdf")):
            order = np.argsort(-sign * x[:, column])[: _OUTERMOST + 1]
            # Just inside the inner one and outside the outer one, for the sake of atoms.
            inner, outer = x[order[[-1, 0]], column]
            ends = np.array([inner, outer]) - old.law.discrete * np.array([sign > 0, sign < 0]) * 1e-4
            before, after = (np.exp(getattr(marginal.law, function)(ends)) for marginal in (old, new))
            beyond = sign * x[:, column] >= sign * inner
            chance = min(old_weight[beyond].sum() / max(before[0], 1e-300), 1)
            added += chance * max(after[1] - before[1] * weight.sum() / old_weight.sum(), 0)
    return float(added / weight.sum())
