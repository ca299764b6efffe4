"""A measure under changed input distributions, from the same calls with new weights."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rareis_torch.analysis.calls import Calls
from rareis_torch.analysis.curves import TailCurve
from rareis_torch.analysis.few_chains import allow_for_few_chains
from rareis_torch.analysis.reach import widened_for_reach
from rareis_torch.analysis.reweighting import Change
from rareis_torch.estimators.drm.review import allow_for_overlooked
from rareis_torch.inputs.univariate import quiet
from rareis_torch.likelihood_ratio.diagnostics import effective_sample_size
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure, Reading
from rareis_torch.sample import Sample

_FEWEST_EFFECTIVE = 30
# Shares of the tail. Where the weights have no variance, even a small one is the sign of a larger.
_MOST_UNSAMPLED, _MOST_UNSAMPLED_IF_HEAVIER = 0.05, 0.005
_OUTERMOST = 5
# At 1 the ratio would have no mean, and it has one.
_LARGEST_INDEX = 0.8


def what_if(
    sample: Sample, calls: Calls, measure: Measure, change: Change, overlooked_share: float | None
) -> Reading:
    x, old = calls.column("x"), calls.losses
    log_ratio = change.log_ratio(calls.column("z"), x)
    possible = log_ratio > -np.inf
    x, log_ratio = x[possible], log_ratio[possible]
    new = WeightedLosses(
        old.loss[possible], old.log_weight[possible] + log_ratio, old.block[possible], old.n_blocks
    )
    if np.count_nonzero(new.weight) < 4:
        raise ValueError(
            "Almost none of the calls is possible under the new distributions. Run again with them."
        )
    reading = measure.read(new)
    if overlooked_share:
        allow_for_overlooked(overlooked_share, new, measure, reading)
    allow_for_few_chains(sample, new, measure, reading)
    if not change.names():
        return reading
    is_reached = widened_for_reach(TailCurve(new), measure, reading)
    measure.clip_interval(reading, new)

    n = measure.tail_length(new)
    unsampled = _unsampled_mass(change, x[:n], old.weight[possible][:n], new.weight[:n])
    allowed_for = unsampled
    if change.copula is not change.old.copula:
        # Too rough a figure to warn by: it is large also for some ratios that are bounded.
        allowed_for = unsampled + _unsampled_by_copula(
            log_ratio[:n], old.weight[possible][:n], new.weight[:n]
        )
    if allowed_for.any():
        with np.errstate(divide="ignore"):
            log_added = np.log(np.append(allowed_for, np.zeros(len(new) - n)))
        more = measure.read(replace(new, log_weight=np.logaddexp(new.log_weight, log_added)))
        _raise_upper_end(reading, more.value - reading.value)

    size = effective_sample_size(new.weight[:n])
    size_before = effective_sample_size(old.weight[: measure.tail_length(old)])
    share = float(unsampled.sum() / new.weight[:n].sum()) if unsampled.any() else 0.0
    reading.diagnostics.update(tail_calls=size, tail_calls_before=size_before, unsampled_share=share)
    reading.diagnostics.pop("equivalent_crude_calls", None)
    reasons = []
    if size < min(_FEWEST_EFFECTIVE, size_before / 2):
        reasons.append(f"{size:.0f} effective calls are left of {size_before:.0f}")
    if not is_reached:
        reasons.append("the new tail lies where few calls were made")
    if share > max(_MOST_UNSAMPLED, 0.7 / math.sqrt(size_before or 1)):
        reasons.append("a notable part of the new tail lies beyond every call")
    elif share > _MOST_UNSAMPLED_IF_HEAVIER and change.is_much_heavier():
        reasons.append("a new distribution has a much heavier tail than the one that was sampled")
    if reasons:
        reading.warnings.insert(
            0,
            f"The change is too large for this sample ({'; '.join(reasons)}), so the value and its interval "
            "may be far off. Run again with the new inputs.",
        )
    return reading


def _unsampled_mass(change: Change, x: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """What the change adds to the tail beyond its calls `x` `(m, d)`, laid `(m,)` on the outermost of them.

    No weight can show this, since there is no call to carry it. Under the old distributions, about one call's
    weight lies beyond the last call in any direction, and the distributions tell how much likelier that
    stretch has become.
    """
    added = np.zeros(len(x))
    if len(x) <= _OUTERMOST or not before.any():
        return added
    growth = after.sum() / before.sum()
    # The direction of the loss itself.
    added[:_OUTERMOST] = (after - growth * before)[:_OUTERMOST].clip(0) / _OUTERMOST
    for column, (old, new) in change.pairs().items():
        for sign, function in ((1, "log_sf"), (-1, "log_cdf")):
            outermost = np.argsort(-sign * x[:, column], kind="stable")[:_OUTERMOST]
            # A distribution function includes the atom at its argument, which is not beyond it.
            end = x[outermost[:1], column] - 0.5 * (old.distribution.discrete and sign < 0)
            with quiet():
                was, now = (
                    math.exp(getattr(marginal.distribution, function)(end)[0]) for marginal in (old, new)
                )
            chance = min(before[outermost].mean() / was, 1) if was else 0.0
            added[outermost] += chance * max(now - growth * was, 0) / _OUTERMOST
    return added


def _unsampled_by_copula(log_ratio: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The same `(m,)` for a new copula, whose direction is that in which `log_ratio` `(m,)` rises.

    The ratio is taken to have a Pareto tail, whose index Hill's estimator reads from its largest values.
    """
    added = np.zeros(len(before))
    if len(before) <= 2 * _OUTERMOST or not before.any():
        return added
    order = np.argsort(-log_ratio, kind="stable")
    outermost, largest = order[:_OUTERMOST], log_ratio[order[: 2 * _OUTERMOST + 1]]
    index = min(float(np.mean(largest[:-1] - largest[-1])), _LARGEST_INDEX)
    mean_beyond, growth = math.exp(largest[0]) / (1 - index), after.sum() / before.sum()
    added[outermost] = before[outermost].mean() * max(mean_beyond - growth, 0) / _OUTERMOST
    return added


def _raise_upper_end(reading: Reading, amount: float) -> None:
    if not amount > 0:
        return
    if reading.log_ci is None:
        reading.ci = (reading.ci[0], reading.ci[1] + amount)
    else:
        reading.set_log_ci(reading.log_ci[0], math.log(reading.ci[1] + amount))
