"""The sections on input distributions that may be off: a model's worst case, and its sensitivities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from rareis_torch.analysis.calls import Quantity
from rareis_torch.analysis.sensitivities import Sensitivity
from rareis_torch.analysis.worst_case import tightness_in_words
from rareis_torch.report import plots
from rareis_torch.report.answers import described, is_amount
from rareis_torch.report.content import Panel, Rows, Section, Table, clipped, headed, number, with_interval
from rareis_torch.result import Estimate
from rareis_torch.result.printing import moves_in_words
from rareis_torch.transport.ball import radius_in_words

_MOST_INPUTS, _MOST_BARS, _MOST_ROWS, _LEAST_SHARE = 8, 8, 12, 0.005
# The tornado shows changes of this size, for which a derivative is still a fair guide.
_STEP = 0.1
_TORNADO = "What a change of the inputs would do"


def worst_case(result: Estimate, currency: str) -> Section:
    found, (title, _) = result.diagnostics, described(result, currency)
    section, curve = Section(title), found["curve"]
    if not found["radius"] or not math.isfinite(result.value):
        return section
    section.text = (
        f"The radius of {found['radius']:g} {radius_in_words(found['radius'], found['order'])}. The worst "
        f"distribution found spends it where it does the most harm: it moves {moves_in_words(result)}. "
        f"The answer is a lower bound: {tightness_in_words(found['tightness'])}."
    )
    label = headed("Worst case", currency if is_amount(result) else "")
    draw = partial(plots.by_radius, curve=curve, radius=found["radius"], label=label)
    caption = (
        "Each dot is a lower bound from the same calls, with its 95% band. Radius 0 is the nominal value."
    )
    section.panels.append(Panel("The worst case against the radius.", caption, draw))
    by_radius: Rows = [
        [number(radius, 3), with_interval(Quantity(value, (low, high)))]
        for radius, value, low, high in zip(
            *(curve[k] for k in ("radius", "value", "low", "high")), strict=True
        )
    ]
    unbounded = "An interval has no upper end where a few far moves could carry the figure."
    section.tables.append(
        Table("", ("Radius", label), by_radius, note=unbounded * (math.inf in curve["high"]))
    )
    changes = {name: own for name, own in found["adverse_change"].items() if own["share"] >= _LEAST_SHARE}
    shown = list(changes.items())[:_MOST_INPUTS]
    rows: Rows = [
        [
            clipped(name),
            f"{own['share']:.1%}",
            *(number(own[key]) for key in ("before", "after", "equal_shift")),
        ]
        for name, own in shown
    ]
    note = (
        "The means are over the outcomes that move. The last column says how far the input's mean over all "
        "outcomes could be shifted with the same radius."
    )
    header = ("Input", "Share", "Mean before", "Mean after", "Equal shift")
    bars = [Quantity(own["share"], (own["share"],) * 2) for _, own in shown]
    section.tables += [Table("The adverse change", header, rows, bars, note)] * bool(rows)
    return section


def nominal_heading(result: Estimate) -> Section:
    note = "The sections below describe the nominal value, under the inputs' own distribution."
    return Section("The nominal risk", notes=[note] * result.is_worst_case)


def tornado(results: Sequence[Estimate], currency: str) -> Section:
    """Empty where the run has no sensitivities, as for a scenario set."""
    section = Section(_TORNADO)
    section.text = (
        "The derivatives in each continuous input's location and scale, from the same calls. A location "
        "moves the input by a constant, and a scale stretches it about its median. A time series moves as "
        "a whole. The tables use the input's own units, in which 1 is 100 points of a rate."
    )
    for result in results:
        found = result._shown_sensitivities()
        if effects := _notable_effects(found):
            title, unit = described(result, currency)[0], currency if is_amount(result) else ""
            section.panels.append(_tornado_panel(title, effects, unit))
            names = list(dict.fromkeys([*(name for name, _ in effects), *found]))[:_MOST_ROWS]
            rows: Rows = [
                [clipped(n), with_interval(found[n].location), with_interval(found[n].scale)] for n in names
            ]
            note = f"Not listed: {len(found) - len(names):,} more." * (len(found) > len(names))
            header = ("Input", "Per unit of location", "Per 100% of scale")
            section.tables.append(Table(title, header, rows, note=note))
    return section


def _notable_effects(found: dict[str, Sensitivity]) -> dict[tuple[str, str], Quantity]:
    """The largest changes of the measure whose sign is known, by input and kind of change."""
    effects = {
        (name, kind): Quantity(step * own.value, (step * own.ci[0], step * own.ci[1]))
        for name, both in found.items()
        for kind, own, step in (
            ("location", both.location, _STEP * both.spread),
            ("scale", both.scale, _STEP),
        )
        if step and (own.ci[0] > 0 or own.ci[1] < 0)
    }
    ranked = sorted(effects.items(), key=lambda pair: -abs(pair[1].value))[:_MOST_BARS]
    return {key: own for key, own in ranked if abs(own.value) >= _LEAST_SHARE * abs(ranked[0][1].value)}


def _tornado_panel(title: str, effects: dict[tuple[str, str], Quantity], currency: str) -> Panel:
    names = [f"{clipped(name, 15)}, {kind}" for name, kind in effects]
    draw = partial(
        plots.tornado, names=names, effects=list(effects.values()), label=headed("Change", currency)
    )
    caption = (
        f"The change, to first order, as a location moves by {_STEP:g} standard deviations or a scale by "
        f"{_STEP:.0%}, with its 95% interval. It shows up to {_MOST_BARS} of the largest effects whose sign "
        "is known."
    )
    return Panel(f"{title}: tornado chart.", caption, draw)
