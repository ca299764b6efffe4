"""The report: the answers first, and then the sections that the run has something for."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rareis_torch._utils import formatting
from rareis_torch.analysis.readers import calls_of
from rareis_torch.fitting.fitted import FittedInputs
from rareis_torch.inputs import Inputs
from rareis_torch.report import cause_sections, event_sections, model_risk, run_sections
from rareis_torch.report.answers import Answer
from rareis_torch.report.caveats import caveats
from rareis_torch.report.content import Job, Section, clipped, money, number, tail_probability
from rareis_torch.report.curve_section import tail_curve
from rareis_torch.report.figures import inline_svg
from rareis_torch.report.precision_section import precision
from rareis_torch.report.shell import rendered, write_page
from rareis_torch.report.standalone_section import standalone_capital
from rareis_torch.result import Estimate
from rareis_torch.result.background import fit_behind, loss_in_words
from rareis_torch.result.solvency import own_funds, solvency_ratio

_MOST_CARDS, _MOST_ANSWERS, _MOST_IN_DETAIL = 4, 100, 2


def write_report(path: str | os.PathLike[str], results: dict[str, Estimate], job: Job | None = None) -> Path:
    """One page for the estimates of one run, by name."""
    first = next(iter(results.values()))
    job = _with_fit(job or Job(), first.setup.inputs)
    errors = [extra["fit_error"] for extra in job.extras.values() if extra.get("fit_error")]
    shown, currency = dict(list(results.items())[:_MOST_ANSWERS]), _currency(first, job)
    answers = [Answer.of(result, str(name), job.extras.get(name), currency) for name, result in shown.items()]
    has_model = formatting.unit(first.diagnostics) in ("model calls", "inner paths")
    further = max((own.n_calls for own in job.standalone.values()), default=0)
    byline = [
        _subject(job.config.get("problem", {})),
        f"{first.n_calls:,} {formatting.unit(first.diagnostics)}"
        + f", and {further:,} more for the parts" * bool(further),
        f"Written {time.strftime('%Y-%m-%d %H:%M %Z')}",
    ]
    # Infinite losses are allowed, and make differences that are not numbers. Those are left out of the plots.
    with np.errstate(all="ignore"):
        filled = [
            s for s in sections(shown, job) if s.panels or s.tables or s.listings or s.warnings or s.notes
        ]
        html = rendered(
            "report.html",
            title=job.heading.title or ("Tail risk report" if has_model else "Rare-event report"),
            byline=" · ".join(filter(None, byline)),
            basis=_basis(list(shown.values()), job, has_model),
            answers=answers,
            as_cards=len(answers) <= _MOST_CARDS,
            left_out=len(results) - len(shown),
            warnings=caveats(results, job, filled),
            has_model=has_model,
            is_of_set="set_ci" in first.diagnostics,
            is_nested=first.sample.is_nested,
            resamples=errors[0].get("resamples") if errors else None,
            sections=filled,
            svg=inline_svg,
        )
    return write_page(path, html)


def sections(results: dict[str, Estimate], job: Job) -> Iterator[Section]:
    """Some may be empty."""
    asked = list(results.values())
    every = [result.nominal for result in asked]
    first, detailed = every[0], every[:_MOST_IN_DETAIL]
    currency = _currency(first, job)
    calls = (
        calls_of(first.sample, 2 * max(map(tail_probability, detailed))) if first.sample.n_blocks else None
    )
    yield run_sections.failures(every, currency)
    if calls is None:
        yield event_sections.worst_case(first.diagnostics, first.value)
        yield event_sections.geometry(first.diagnostics, len(first.input_names))
        yield event_sections.exits(first.diagnostics, first.value)
        yield event_sections.calibration(first.diagnostics, first.value)
    else:
        yield from (model_risk.worst_case(own, currency) for own in asked[:_MOST_CARDS] if own.is_worst_case)
        yield model_risk.nominal_heading(asked[0])
        yield tail_curve(calls.curve, every[:_MOST_CARDS], currency)
        yield from cause_sections.drivers_and_scenarios(calls, first, currency)
        yield model_risk.tornado(detailed, currency)
        if first.part_names:
            yield cause_sections.parts_of(calls, detailed, currency)
            yield standalone_capital(results, job, currency)
    yield run_sections.fit_to_data(job)
    yield run_sections.input_distributions(first)
    yield precision(calls, detailed)
    yield run_sections.repeated(dict(list(results.items())[:_MOST_CARDS]), job)
    yield run_sections.to_repeat(asked, job)
    yield run_sections.diagnostics(detailed)


def _currency(result: Estimate, job: Job) -> str:
    return "" if result.setup.facts.get("loss_unit") == "fraction" else job.heading.currency


def _basis(results: list[Estimate], job: Job, has_model: bool) -> list[tuple[str, str]]:
    """What the figures refer to, as pairs of a name and a text."""
    first, heading = results[0], job.heading
    loss = heading.loss
    if has_model and not loss:
        words = loss_in_words(first.setup.facts, first.part_names)
        loss = f"{words[0].upper()}{words[1:]}."
    rows = {"The loss": loss, "Valuation date": heading.valuation_date, "Currency": heading.currency}
    if heading.currency and not _currency(first, job):
        rows["Currency"] += " (the figures below are fractions, and not amounts)"
    if (funds := own_funds(first)) is not None and not any(map(solvency_ratio, results)):
        amount = money(number(funds), heading.currency)
        rows["Own funds today"] = f"{amount}. A solvency ratio needs a VaR 99.5% above 0 among the measures."
    return [(name, text) for name, text in rows.items() if text]


def _with_fit(job: Job, inputs: Inputs | None) -> Job:
    """For inputs that were fitted to a table, the job with that fit."""
    if (fit := fit_behind(inputs)) is None or "summary" in job.problem:
        return job
    if isinstance(fit, FittedInputs):
        plots = [
            own.tail_plot(name) for name, own in list(fit.marginals.items())[: run_sections.MOST_TAIL_PLOTS]
        ]
    else:
        plots = fit.tail_plots()
    return replace(job, problem={**job.problem, "summary": str(fit), "tail_plots": plots})


def _subject(problem: dict[str, Any]) -> str:
    """The problem's name, and that of the file which it comes from."""
    files = [
        os.path.basename(str(problem[key]))
        for key in ("model", "inputs", "scenarios", "prices", "claims")
        if problem.get(key)
    ]
    return ", ".join(map(clipped, [f"Problem: {problem['name']}", *files])) if "name" in problem else ""
