"""The sections on what lies behind the tail: its drivers, its typical scenarios and the parts of the loss."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from rareis_torch.analysis.calls import BEYOND_CALLS, Calls, Tail
from rareis_torch.analysis.contributions import Contribution, contributions
from rareis_torch.analysis.drivers import Driver, drivers
from rareis_torch.analysis.scenarios import Scenario, scenarios
from rareis_torch.measures import Exceedance, ExpectedShortfall, ValueAtRisk
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.report import plots
from rareis_torch.report.answers import described
from rareis_torch.report.content import (
    Cell,
    Panel,
    Rows,
    Section,
    Table,
    clipped,
    headed,
    money,
    number,
    share_with_interval,
    tail_probability,
    typeset,
    with_interval,
)
from rareis_torch.result import Estimate

_MOST_DRIVERS, _MOST_REGIONS, _MOST_SCENARIO_INPUTS, _MOST_PARTS = 8, 6, 5, 20
# The drivers and scenarios of a larger tail come from an even part of its calls.
_MOST_TAIL_CALLS, _MOST_TAIL_VALUES, _FEWEST_THINNED = 20_000, 10**6, 1000
_MOST_PATHS, _PATHS_SHOWN = 4, 10
_NOTABLE_SHARE, _NOTABLE_SHIFT = 0.002, 0.3
_DRIVERS = "What drives the tail"


def drivers_and_scenarios(calls: Calls, result: Estimate, currency: str) -> list[Section]:
    try:
        measure = result.setup.known_measure(result.measure)
        tail = Tail(calls, measure)
        if tail.lies_beyond_calls:
            return [Section(_DRIVERS, notes=[BEYOND_CALLS])]
        most = max(min(_MOST_TAIL_CALLS, _MOST_TAIL_VALUES // len(result.input_names)), _FEWEST_THINNED)
        if len(tail) > most:
            tail = Tail(calls.thinned(math.ceil(len(tail) / most)), measure)
        return [_drivers(tail, result, currency), _scenarios(tail, result, currency)]
    except ValueError as reason:
        return [Section(_DRIVERS, warnings=[str(reason)])]


def _tail_in_words(result: Estimate, currency: str) -> str:
    measure = result.setup.measure
    if isinstance(measure, Exceedance):
        side = "of at least" if measure.inclusive else "above"
        return f"the outcomes with a loss {side} {money(number(measure.threshold, 6), currency)}"
    if isinstance(measure, ValueAtRisk | ExpectedShortfall):
        return f"the worst {number(100 * measure.alpha, 6)}% of outcomes"
    if not isinstance(measure, DistortionMeasure):
        return f"the tail of {clipped(result.measure)}"
    return f"the outcomes as {clipped(result.measure)} weighs them"


def _drivers(tail: Tail, result: Estimate, currency: str) -> Section:
    found = drivers(tail, result.setup, result.input_names, _MOST_DRIVERS)
    found = {name: d for name, d in found.items() if _is_notable(d)}
    if not found:
        return Section(
            _DRIVERS, warnings=tail.doubts(), notes=["No input can be told to matter from these calls."]
        )
    rows: Rows = [
        [
            Cell(clipped(name), _side(d)),
            share_with_interval(d.share),
            number(d.median),
            with_interval(d.tail_mean),
        ]
        for name, d in found.items()
    ]
    series = result.setup.series
    others = len(result.setup.medians or ()) - sum(len(own) - 1 for own in series.values()) - len(found)
    note = f"Not listed: {others:,} more, with smaller shares or shares that may be 0." if others else ""
    header = ("Input", "Share", "Usual (median)", "Mean in the tail")
    text = (
        f"How far each input is from its usual values in {_tail_in_words(result, currency)}, as a share of "
        "the total. An input also counts if it only moves together with one that causes the loss."
    )
    table = Table("", header, rows, [driver.share for driver in found.values()], note)
    panels = [_tail_path(tail, result, name) for name in found if name in series][:_MOST_PATHS]
    return Section(_DRIVERS, text, panels, [table], warnings=tail.doubts())


def _tail_path(tail: Tail, result: Estimate, name: str) -> Panel:
    paths = result.setup.normal_scores(tail.calls, len(tail))[:, result.setup.series[name]].cumsum(1)
    typical = np.searchsorted(np.cumsum(tail.mass), (np.arange(_PATHS_SHOWN) + 0.5) / _PATHS_SHOWN)
    caption = (
        "The shocks added up over time, as normal scores: the mean in the tail, and some calls that are "
        "typical of it. With independent shocks, 95% of all paths are within the grey band."
    )
    draw = partial(plots.tail_path, mean=tail.mass @ paths, typical=paths[typical.clip(max=len(paths) - 1)])
    return Panel(f"The path of {clipped(name)} in the tail.", caption, draw)


def _is_notable(driver: Driver) -> bool:
    # Under a copula, a score may move within an atom while the input stays where it is.
    has_stayed = driver.tail_mean.ci == (driver.median, driver.median)
    return driver.share.ci[0] > 0 and driver.share.value >= (0.05 if has_stayed else _NOTABLE_SHARE)


def _side(driver: Driver) -> str:
    if driver.two_sided:
        return "when volatile" if driver.by_step else "at both extremes"
    return "when high" if driver.shift.value > 0 else "when low"


def _scenarios(tail: Tail, result: Estimate, currency: str) -> Section:
    found = scenarios(tail, result.setup, result.input_names, _MOST_SCENARIO_INPUTS)
    names = [result.input_names[column] for column in result.setup.random_columns or ()]
    medians = dict(zip(names, result.setup.medians or (), strict=True))
    tables = []
    for place, scenario in enumerate(found[:_MOST_REGIONS], 1):
        title, share = (
            f"A loss of {money(number(scenario.loss), currency)}",
            share_with_interval(scenario.share),
        )
        if len(found) > 1:
            title = f"{place}. {title}, typical of {share.text} of the tail" + f" ({share.below})" * bool(
                share.below
            )
        if result.sample.is_of_set:
            title = f"{title}: scenario {clipped(str(scenario.id))}"
        header = ("Input", "In this scenario", "Usual (median)", "Mean in the region")
        tables.append(Table(title, header, _scenario_rows(scenario, medians)))
    real = (
        "a call that the model really made"
        if result.sample.has_independent_blocks
        else "one that was really run"
    )
    choice = (
        f"{real}, near the middle of the region. The inputs shown are those whose mean in the region is "
        "unusual."
    )
    if len(found) == 1:
        return Section(
            "A typical scenario",
            f"The calls show one region of large losses. This is {choice}",
            tables=tables,
        )
    text = f"The calls show {len(found)} separate regions of large losses. Each scenario is {choice}"
    if len(found) > _MOST_REGIONS:
        text += f" These are the likeliest {_MOST_REGIONS}."
    return Section("Typical scenarios", text, tables=tables)


def _scenario_rows(scenario: Scenario, medians: dict[str, float]) -> Rows:
    notable = [name for name, shift in scenario.shifts.items() if abs(shift) > _NOTABLE_SHIFT]
    return [
        [
            clipped(name),
            number(scenario.inputs[name]),
            number(medians[name]),
            with_interval(scenario.means[name]),
        ]
        for name in notable or scenario.shifts
    ]


def parts_of(calls: Calls, results: Sequence[Estimate], currency: str) -> Section:
    section = Section(
        "What each part contributes", "Each part's mean in the outcomes that make up the measure."
    )
    for result in results:
        title = described(result)[0]
        try:
            measure = result.setup.known_measure(result.measure)
            tail = Tail(calls, measure)
            found = contributions(tail, measure, result.part_names, result.value)
        except ValueError as reason:
            section.warnings.append(f"{title}: {reason}")
            continue
        section.warnings += [text for text in tail.doubts() if text not in section.warnings]
        if not isinstance(measure, ValueAtRisk | DistortionMeasure):
            title = f"The mean loss in {_tail_in_words(result, currency)}"
        is_whole = tail_probability(result) <= calls.whole_down_to
        note = (
            ""
            if is_whole
            else "From an even part of the calls, so the total may differ a little from the answer."
        )
        section.tables.append(_parts_table(title, found, note, currency))
    return section


def _parts_table(title: str, found: dict[str, Contribution], note: str, currency: str) -> Table:
    ranked = sorted(found.items(), key=lambda pair: -abs(pair[1].amount.value))
    shown, rest = ranked[:_MOST_PARTS], ranked[_MOST_PARTS:]
    rows: Rows = [[clipped(name), with_interval(c.amount), share_with_interval(c.share)] for name, c in shown]
    for name, parts in ((f"The other {len(rest):,}", rest), ("Total", ranked)):
        if parts:
            amount, share = np.sum([(c.amount.value, c.share.value) for _, c in parts], axis=0)
            rows.append([name, number(amount), "" if math.isnan(share) else typeset(f"{share:z,.1%}")])
    return Table(
        title, ("Part", headed("Amount", currency), "Share"), rows, [part.amount for _, part in shown], note
    )
