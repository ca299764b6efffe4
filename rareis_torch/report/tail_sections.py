"""The sections that ask further questions of a run's model calls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rareis_torch.analysis.calls import Calls, Quantity, Tail
from rareis_torch.analysis.contributions import contributions
from rareis_torch.analysis.drivers import drivers
from rareis_torch.analysis.scenarios import Scenario, scenarios
from rareis_torch.measures import Exceedance, ValueAtRisk
from rareis_torch.measures.base import LevelMeasure, QuantileMeasure
from rareis_torch.report import plots
from rareis_torch.report.answers import described
from rareis_torch.report.content import (
    Cell,
    Panel,
    Rows,
    Section,
    Table,
    clipped,
    number,
    percent,
    share_with_interval,
    with_interval,
)

if TYPE_CHECKING:
    from rareis_torch.result import Estimate

_TABLE_TAILS = (0.1, 0.05, 0.01, 0.005, 0.001, 1e-4)
_MOST_DRIVERS, _MOST_REGIONS, _MOST_SCENARIO_INPUTS, _MOST_PARTS, _MOST_DOTS = 8, 6, 5, 20, 700
# The drivers and scenarios of a larger tail come from an even part of its calls.
_MOST_TAIL_CALLS, _MOST_TAIL_VALUES, _FEWEST_THINNED = 20_000, 10**6, 1000
_NOTABLE_SHIFT = 0.3


def tail_curve(calls: Calls, results: Sequence[Estimate]) -> Section:
    section, curve = Section("The tail of the loss"), calls.curve
    marks = [mark for result in results if (mark := _mark(result))]
    asked = [getattr(result.setup.measure, "alpha", 1.0) for result in results] + [tail for _, tail in marks]
    deepest = curve.probability[curve.reached].min(initial=0.1) / 10
    least = min(max(deepest, curve.probability[1], min(*asked, 0.1) / 1000, 1e-300), min(*asked, 0.1) / 2)
    tails = np.geomspace(0.5, least, 90)
    quantiles = curve.value_at_risk(tails)
    losses = np.unique(quantiles.value[np.isfinite(quantiles.value)])
    if len(losses) < 2:
        section.text = "The calls show at most one finite loss in the tail, so there is no curve to draw."
        return section
    section.text = (
        "The same calls show the loss at other levels. The line is solid, with its 95% band, where "
        "enough of them "
        "fell. Where it is dashed, too few did, and it is only a rough guide."
    ) + " Orange dots mark the answers above." * bool(marks)
    has_atoms = bool(
        np.isin(losses, calls.losses.loss[1:][calls.losses.loss[1:] == calls.losses.loss[:-1]]).mean() > 0.5
    )
    section.panels = [
        Panel(
            "How likely is a given loss?",
            "The probability that the loss is larger than each amount.",
            partial(
                plots.exceedance,
                curve=curve.exceedance(losses),
                marks=marks,
                least=least / 1.5,
                has_atoms=has_atoms,
            ),
        ),
        Panel(
            "How large is the loss at a given level?",
            "Value at risk against its level.",
            partial(plots.value_at_risk, tails=tails, curve=quantiles, marks=marks),
        ),
    ]
    section.tables = _level_table(calls, results)
    return section


def _mark(result: Estimate) -> tuple[float, float] | None:
    measure = result.setup.measure
    if isinstance(measure, ValueAtRisk) and math.isfinite(result.value) and measure.alpha <= 0.5:
        return result.value, measure.alpha
    return (
        (measure.threshold, result.value)
        if isinstance(measure, Exceedance) and result.value > 1e-300
        else None
    )


def _level_table(calls: Calls, results: Sequence[Estimate]) -> list[Table]:
    """VaR at the usual levels that the sample reaches. One that was asked for is shown as it was answered."""
    answered = {
        round(r.setup.measure.alpha, 12): Quantity(r.value, r.ci)
        for r in results
        if isinstance(r.setup.measure, ValueAtRisk)
    }
    curve = calls.curve.value_at_risk(np.array(_TABLE_TAILS))
    rows: Rows = [
        [
            percent(1 - tail),
            f"1 in {number(1 / tail)}",
            with_interval(answered.get(tail) or Quantity(curve.value[k], (curve.low[k], curve.high[k]))),
        ]
        for k, tail in enumerate(_TABLE_TAILS)
        if curve.reached[k] or tail in answered
    ]
    return [Table("", ("Level", "Passed in", "Value at risk"), rows)] if len(rows) > 1 else []


def tail_of(calls: Calls, result: Estimate) -> Tail:
    if result.setup.measure is None:
        raise ValueError(
            f"A file cannot hold {result.measure}. Give it again: result.read(measure).report()."
        )
    tail = Tail(calls, result.setup.measure)
    most = max(min(_MOST_TAIL_CALLS, _MOST_TAIL_VALUES // len(result.input_names)), _FEWEST_THINNED)
    step = math.ceil(len(tail) / most)
    return tail if step == 1 else Tail(calls.thinned(step), result.setup.measure)


def _tail_in_words(result: Estimate) -> str:
    measure = result.setup.measure
    if isinstance(measure, Exceedance):
        return f"the outcomes with a loss above {number(measure.threshold, 6)}"
    if isinstance(measure, LevelMeasure) and type(measure).__name__ in ("ValueAtRisk", "ExpectedShortfall"):
        return f"the worst {number(100 * measure.alpha, 6)}% of outcomes"
    return f"the outcomes as {clipped(result.measure)} weighs them"


def what_drives_it(tail: Tail, result: Estimate) -> Section:
    found = drivers(tail, result.setup, result.input_names, _MOST_DRIVERS)
    # Past the first, an input is listed only if its share can be told from none.
    found = {
        name: d
        for k, (name, d) in enumerate(found.items())
        if not k or (d.share.value >= 0.002 and d.share.ci[0] > 0)
    }
    rows: Rows = [
        [
            Cell(
                clipped(name),
                "at both extremes" if d.two_sided else "when high" if d.shift.value > 0 else "when low",
            ),
            share_with_interval(d.share),
            number(d.median),
            with_interval(d.tail_mean),
        ]
        for name, d in found.items()
    ]
    others = len(result.setup.medians or ()) - len(found)
    note = (
        f"Not listed: {others:,} of the random inputs, with smaller shares or with shares that may be 0."
        * bool(others)
    )
    return Section(
        "What drives the tail",
        f"How far each input is from its usual values in {_tail_in_words(result)}, as a share of the "
        "total. An "
        "input also counts if it only moves together with one that causes the loss.",
        tables=[
            Table(
                "",
                ("Input", "Share", "Usual (median)", "Mean in the tail"),
                rows,
                [d.share for d in found.values()],
                note,
            )
        ],
        warnings=tail.doubts(),
    )


def typical_scenarios(tail: Tail, result: Estimate) -> Section:
    found = scenarios(tail, result.setup, result.input_names, _MOST_SCENARIO_INPUTS)
    names = [result.input_names[column] for column in result.setup.random_columns or ()]
    medians = dict(zip(names, result.setup.medians or (), strict=True))
    text = (
        "The calls show one region of large losses. Its scenario is"
        if len(found) == 1
        else f"The calls show {len(found)} separate regions of large losses. Each scenario is"
    )
    text += (
        " a call that the model really made, near the middle of the region. The inputs that stand "
        "out are listed."
    )
    if len(found) > _MOST_REGIONS:
        text += f" These are the likeliest {_MOST_REGIONS}."
    tables = [
        _scenario_table(k, scenario, medians, len(found) > 1)
        for k, scenario in enumerate(found[:_MOST_REGIONS], 1)
    ]
    return Section("Typical scenarios" if len(found) > 1 else "A typical scenario", text, tables=tables)


def _scenario_table(
    place: int, scenario: Scenario, medians: dict[str, float], is_one_of_several: bool
) -> Table:
    notable = [name for name, shift in scenario.shifts.items() if abs(shift) > _NOTABLE_SHIFT] or list(
        scenario.shifts
    )
    rows: Rows = [
        [
            clipped(name),
            number(scenario.inputs[name]),
            number(medians[name]),
            with_interval(scenario.means[name]),
        ]
        for name in notable
    ]
    title, share = f"A loss of {number(scenario.loss)}", share_with_interval(scenario.share)
    if is_one_of_several:
        title = f"{place}. {title}, typical of {share.text} of the tail ({share.below})"
    return Table(title, ("Input", "In this scenario", "Usual (median)", "Mean in the region"), rows)


def parts_of(calls: Calls, results: Sequence[Estimate]) -> Section:
    section = Section(
        "What each part contributes", "Each part's mean over the outcomes that make up the measure."
    )
    for result in results:
        measure, title = result.setup.measure, described(result)[0]
        if measure is None:
            continue
        try:
            found = contributions(Tail(calls, measure), measure, result.part_names)
        except ValueError as reason:
            section.warnings.append(f"{title}: {reason}")
            continue
        if isinstance(measure, Exceedance):
            title = f"Mean loss in {_tail_in_words(result)}"
        ranked = sorted(found.items(), key=lambda pair: -abs(pair[1].amount.value))
        shown, rest = ranked[:_MOST_PARTS], ranked[_MOST_PARTS:]
        rows: Rows = [
            [clipped(name), with_interval(c.amount), share_with_interval(c.share)] for name, c in shown
        ]
        for name, parts in ((f"The other {len(rest):,}", rest), ("Total", ranked)):
            if parts:
                amount, share = np.sum([(c.amount.value, c.share.value) for _, c in parts], axis=0)
                rows.append(
                    [name, number(amount, 5), share_with_interval(Quantity(share, (share, share))).text]
                )
        section.tables.append(Table(title, ("Part", "Amount", "Share"), rows, [c.amount for _, c in shown]))
    return section


def surrogate_panel(calls: Calls, result: Estimate) -> list[Panel]:
    if all(batch.predicted is None for batch in calls.sample.batches):
        return []
    measure, losses = result.setup.measure, calls.losses
    edge = measure.threshold if isinstance(measure, Exceedance) else -math.inf
    if isinstance(measure, QuantileMeasure) and measure.alpha < 1:
        edge = calls.curve.value_at_risk(np.array([measure.alpha])).value[0]
    predicted = calls.column("predicted")
    rows = np.flatnonzero(np.isfinite(predicted) & np.isfinite(losses.loss))
    if not len(rows):
        return []
    rows = rows[:: math.ceil(len(rows) / _MOST_DOTS)]
    caption = (
        "Each dot is a call, beside what was forecast before it. The surrogate only chooses where "
        "the model is "
        "called, so a poor one widens the interval and does not bias the answer."
    )
    draw = partial(
        plots.forecasts, predicted=predicted[rows], loss=losses.loss[rows], in_tail=losses.loss[rows] > edge
    )
    return [Panel("The surrogate against the true model.", caption, draw)]
