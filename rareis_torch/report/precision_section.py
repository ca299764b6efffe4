"""The section on convergence: beside crude Monte Carlo, and with the surrogate that guided it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rareis_torch._utils import formatting
from rareis_torch.analysis.calls import Calls
from rareis_torch.analysis.convergence import convergence
from rareis_torch.measures import Exceedance
from rareis_torch.measures.base import QuantileMeasure
from rareis_torch.report import plots
from rareis_torch.report.answers import described
from rareis_torch.report.content import Panel, Section, tail_probability
from rareis_torch.result import Estimate

_NORMAL_QUANTILE = 1.96
_MOST_DOTS = 700


@dataclass(frozen=True)
class _Path:
    """The value and the ends of its interval `(3, k)` after `counts` `(k,)` of calls, less the final value.

    They and `stderr` are in percent of that value, unless it is near 0. `scale` says which, for a label.
    """

    counts: np.ndarray
    offsets: np.ndarray
    stderr: float
    scale: str


def precision(calls: Calls | None, results: Sequence[Estimate]) -> Section:
    """The first of `results` also shows how its value settled."""
    first, panels, savings = results[0], [], []
    for result in results:
        if path := _path(calls, result):
            panels += _settling(result, path) if result is first else []
            panels += _errors(result, path)
        if gain := formatting.gain_over_crude(result.diagnostics, result.n_calls, result.estimator):
            subject = f" ({described(result)[0]})" if len(results) > 1 else ""
            savings.append(f"{gain} times{subject}")
    text = f"The run took {first.n_calls:,} {formatting.unit(first.diagnostics)}."
    if nested_calls := first.diagnostics.get("nested_calls"):
        text = f"{text[:-1]}, spread over {nested_calls:,} valuations of an outer scenario."
    if savings:
        crude = (
            "a random subset's"
            if first.sample.is_of_set and not first.sample.is_nested
            else "crude Monte Carlo's"
        )
        text += f" With as many, {crude} standard error would be {' or '.join(savings)} as large."
    if stored := formatting.stored_calls(first.diagnostics):
        text += f" {stored}."
    return Section("How precise the answer is", text, panels + (_surrogate(calls, first) if calls else []))


def _path(calls: Calls | None, result: Estimate) -> _Path | None:
    value, ci, stderr = result.value, result.ci, result.stderr
    if formatting.is_below_floats(result.log_value) and result.log_ci is not None:
        low, high = np.exp(np.subtract(result.log_ci, result.log_value or 0).clip(max=700))
        value, ci, stderr = 1.0, (low, high), result.relative_error
    if not (math.isfinite(value) and 0 < stderr < math.inf):
        return None
    steps = np.zeros((4, 0))
    if (
        calls is not None
        and calls.sample.has_independent_blocks
        and result.setup.measure is not None
        and tail_probability(result) < calls.whole_down_to
    ):
        steps = convergence(calls, result.setup.measure, result.n_calls)
    elif found := result.diagnostics.get("convergence"):
        steps = np.array([found["points"], *np.multiply([found[k] for k in ("ratio", "low", "high")], value)])
        steps[2:] = np.sort(steps[2:], axis=0)
    steps = np.column_stack([steps, [result.n_calls, value, *ci]])
    unit, scale = (abs(value) / 100, ", %") if abs(value) > 3 * stderr else (1.0, "")
    return _Path(steps[0], (steps[1:] - value) / unit, stderr / unit, scale)


def _settling(result: Estimate, path: _Path) -> list[Panel]:
    if len(path.counts) < 2 or not np.isfinite(path.offsets[0]).all():
        return []
    draw = partial(
        plots.settling,
        calls=path.counts,
        offsets=path.offsets,
        unit=formatting.unit(result.diagnostics),
        label=f"Gap to the final answer{path.scale}",
    )
    caption = "The answer and its 95% interval, as independent blocks of the final sample are added."
    return [Panel(f"{described(result)[0]}: how it settled.", caption, draw)]


def _errors(result: Estimate, path: _Path) -> list[Panel]:
    margins = (path.offsets[2] - path.offsets[1]) / 2
    saving = result.diagnostics.get("equivalent_crude_calls", math.nan) / result.n_calls
    crude = _NORMAL_QUANTILE * path.stderr * math.sqrt(saving)
    # The error of a random subset does not fall along a straight line.
    has_crude = 0 < crude < 1e300 and result.estimator != "Crude()" and not result.sample.is_of_set
    if not (0 < margins[-1] < math.inf and (len(margins) > 1 or has_crude)):
        return []
    draw = partial(
        plots.errors,
        calls=path.counts,
        margins=margins,
        crude=crude if has_crude else None,
        unit=formatting.unit(result.diagnostics),
        label=f"Half-width of the interval{path.scale}",
    )
    caption = "Lower is better." + " Crude Monte Carlo's line is worked out from this run." * has_crude
    return [Panel(f"{described(result)[0]}: its error.", caption, draw)]


def _surrogate(calls: Calls, result: Estimate) -> list[Panel]:
    if all(batch.predicted is None for batch in calls.sample.batches):
        return []
    predicted, loss, measure = calls.column("predicted"), calls.losses.loss, result.setup.measure
    rows = np.flatnonzero(np.isfinite(predicted) & np.isfinite(loss))
    if not len(rows):
        return []
    rows = rows[:: math.ceil(len(rows) / _MOST_DOTS)]
    edge = measure.edge if isinstance(measure, Exceedance) else -math.inf
    if isinstance(measure, QuantileMeasure) and measure.alpha < 1:
        edge = calls.curve.value_at_risk(np.array([measure.alpha])).value[0]
    caption = (
        "Each dot is a call, beside what was forecast for it. The surrogate only chooses where the model is "
        "called: the answer rests on true losses."
    )
    if calls.sample.is_nested:
        caption = (
            "Each dot is an outer scenario of the final sample, beside what was forecast for it. Its loss is "
            "an estimate from its inner paths, corrected for their noise."
        )
    draw = partial(plots.forecasts, predicted=predicted[rows], loss=loss[rows], in_tail=loss[rows] > edge)
    return [Panel("The surrogate against the true model.", caption, draw)]
