"""The section with the tail curve both ways, and VaR at the usual levels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from rareis_torch.analysis.calls import Quantity
from rareis_torch.analysis.curves import TailCurve
from rareis_torch.measures import Exceedance, ExpectedShortfall, ValueAtRisk
from rareis_torch.report import plots
from rareis_torch.report.content import Panel, Rows, Section, Table, headed, number, percent, with_interval
from rareis_torch.result import Estimate

_TABLE_TAILS = (0.1, 0.05, 0.01, 0.005, 0.001, 1e-4)
_N_LEVELS = 90
_TEXT = (
    "The same run shows the loss at other levels. The line is solid, with its 95% band, where enough "
    "of its calls fell. Where it is dashed, too few did, and it is only a rough guide."
)


def tail_curve(curve: TailCurve, results: Sequence[Estimate], currency: str) -> Section:
    marks = [mark for result in results if (mark := _mark(curve, result))]
    tails = _tails_shown(curve, [mark.probability for mark in marks] or [0.1])
    quantiles = curve.value_at_risk(tails)
    losses = np.unique(quantiles.value[np.isfinite(quantiles.value)])
    if len(losses) < 2:
        return Section("")
    draw_exceedance = partial(
        plots.exceedance,
        curve=curve.exceedance(losses),
        marks=marks,
        shown=(tails[-1] / 1.5, 2 * tails[0]),
        has_atoms=bool(np.count_nonzero(np.isin(curve.losses.loss, losses)) > 2 * len(losses)),
        label=headed("Loss", currency),
    )
    draw_quantiles = partial(
        plots.value_at_risk,
        tails=tails,
        curve=quantiles,
        marks=marks,
        label=headed("Value at risk", currency),
    )
    panels = [
        Panel("How likely is a given loss?", "The chance that the loss is larger.", draw_exceedance),
        Panel("How large is the loss at a given level?", "The value at risk.", draw_quantiles),
    ]
    return Section("The tail of the loss", _TEXT, panels, _level_table(curve, results, currency))


def _tails_shown(curve: TailCurve, marked: list[float]) -> np.ndarray:
    """Falling probabilities: a little past the calls' reach, always past the answers, and never far past."""
    reached, rarest, commonest = curve.probability[curve.reached], min(*marked, 0.1), max(marked)
    deepest = max(reached.min(initial=0.1) / 10, curve.probability[1])
    shallowest = 30 * reached[reached < 1e4 * commonest].max(initial=commonest)
    top = 0.5 if commonest > 1e-4 else min(shallowest, 0.5)
    return np.geomspace(top, np.clip(deepest, rarest / 1000, rarest / 2), _N_LEVELS)


def _mark(curve: TailCurve, result: Estimate) -> plots.Mark | None:
    """Where an answer lies on the curve."""
    measure, loss, probability, label = result.setup.measure, result.value, 0.0, ""
    if isinstance(measure, Exceedance):
        loss, probability, label = measure.threshold, result.value, "Threshold"
    elif isinstance(measure, ValueAtRisk):
        probability, label = measure.alpha, f"VaR {percent(measure.level)}"
    elif isinstance(measure, ExpectedShortfall):
        probability, label = curve.exceedance(np.array([loss])).value[0], f"ES {percent(measure.level)}"
    return (
        plots.Mark(loss, probability, label) if math.isfinite(loss) and 1e-290 < probability <= 0.5 else None
    )


def _level_table(curve: TailCurve, results: Sequence[Estimate], currency: str) -> list[Table]:
    """Only the levels that the sample reaches. One that was asked for is shown as it was answered."""
    answered = {
        round(result.setup.measure.alpha, 12): Quantity(result.value, result.ci)
        for result in results
        if isinstance(result.setup.measure, ValueAtRisk)
    }
    found = curve.value_at_risk(np.array(_TABLE_TAILS))
    rows: Rows = []
    for k, tail in enumerate(_TABLE_TAILS):
        if found.reached[k] or tail in answered:
            cell = with_interval(
                answered.get(tail) or Quantity(found.value[k], (found.low[k], found.high[k]))
            )
            rows.append(
                [
                    percent(1 - tail),
                    f"1 in {number(1 / tail)}",
                    cell.text,
                    cell.below or f"{cell.text} to {cell.text}",
                ]
            )
    return (
        [Table("", ("Level", "Odds", headed("Value at risk", currency), "95% interval"), rows)]
        if len(rows) > 1
        else []
    )
