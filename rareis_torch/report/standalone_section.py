"""The section on each part's standalone capital and the diversification benefit."""

from __future__ import annotations

import math

from rareis_torch._utils.formatting import listed, unit
from rareis_torch.analysis.standalone import NESTED, Standalone, has_standalone
from rareis_torch.report.answers import described
from rareis_torch.report.content import (
    Job,
    Rows,
    Section,
    Table,
    clipped,
    headed,
    runs_elsewhere,
    typeset,
    with_interval,
)
from rareis_torch.result import Estimate

_MOST_PARTS, _MOST_TABLES = 20, 4
# Every part's losses are sorted anew, which nobody should wait for unasked.
_MOST_VALUES_UNASKED = 2 * 10**6
_TITLE = "Standalone capital and diversification"
_TOO_LARGE = "A run of this size leaves these figures out. Estimate.standalone() reads them from its calls."
_TEXT = (
    "A part's standalone capital is the same measure of that part's loss alone, with no mean deducted. The "
    "diversification benefit is the sum of these less the measure of the total."
)


def read_unasked(results: dict[str, Estimate]) -> dict[str, Standalone]:
    """The figures that the calls already made give at little cost."""
    asked = [(name, own) for name, own in results.items() if _has_question(own)][:_MOST_TABLES]
    return {
        name: own.standalone()
        for name, own in asked
        if not own.sample.is_nested and len(own.sample) * len(own.part_names) <= _MOST_VALUES_UNASKED
    }


def standalone_capital(results: dict[str, Estimate], job: Job, currency: str) -> Section:
    asked = {name: result for name, result in results.items() if _has_question(result)}
    if not asked:
        return Section("")
    section, any_result = Section(_TITLE, _TEXT), next(iter(asked.values()))
    advice = _advice(any_result, job)
    shown = [
        (described(own)[0], job.standalone[name]) for name, own in asked.items() if name in job.standalone
    ]
    if not shown:
        section.notes.append(f"{NESTED if any_result.sample.is_nested else _TOO_LARGE} {advice}")
        return section
    section.tables = [
        _table(title, own, currency)
        for title, own in shown[:_MOST_TABLES]
        if len(own.unreached) < len(own.parts)
    ]
    if unreached := list(dict.fromkeys(clipped(name) for _, own in shown for name in own.unreached)):
        section.notes.append(
            f"This run has too few calls where these parts have their own large losses: {listed(unreached)}. "
            "The figures that would rest on them are left out, which does not affect the answer above. "
            + advice
        )
    if (first := shown[0][1]).calls:
        section.text += (
            f" Each part had a run of its own. These took {first.n_calls:,} further {first.unit} in all."
        )
    elif section.tables:
        section.text += " The figures are read from the calls already made."
    return section


def _advice(result: Estimate, job: Job) -> str:
    if runs_elsewhere(result):
        return "To get them, run each part as a problem of its own, with outputs and combine."
    how = "set standalone_budget=N" if job.config else "call Pipeline.standalone(budget=N)"
    return f"To spend N further {unit(result.diagnostics)} on each part, {how}."


def _has_question(result: Estimate) -> bool:
    if result.is_worst_case:
        return False
    return bool(result.part_names and result.sample.n_blocks and has_standalone(result.setup.measure))


def _table(title: str, found: Standalone, currency: str) -> Table:
    ranked = sorted((own for own in found.parts.items() if own[1].reached), key=lambda own: -own[1].value)
    shown, notes = ranked[:_MOST_PARTS], []
    rows: Rows = [
        [clipped(name), with_interval(part), *[f"{found.calls.get(name, 0):,}"] * bool(found.calls)]
        for name, part in shown
    ]
    if len(ranked) > len(shown):
        notes.append(f"The {len(ranked) - len(shown):,} smallest parts are not listed.")
    if found.sum.reached:
        ends = {
            "Sum of the parts": found.sum,
            "Less the total": found.total,
            "Diversification benefit": found.benefit,
        }
        rows += [[name, with_interval(own), *[""] * bool(found.calls)] for name, own in ends.items()]
        if found.benefit.ci[1] < 0 and title.startswith("Value at risk"):
            notes.append("The benefit is negative: the value at risk of a sum can exceed that of its parts.")
        elif found.benefit.ci[0] > 0 and found.sum.ci[0] > 0 and math.isfinite(found.sum.value):
            share = typeset(f"{found.benefit.value / found.sum.value:.0%}")
            notes.append(f"The benefit is about {share} of the sum.")
    header = ["Part", headed("Standalone", currency), *[f"Further {found.unit}"] * bool(found.calls)]
    return Table(title, header, rows, [part for _, part in shown], " ".join(notes))
