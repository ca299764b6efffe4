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
from rareis_torch.report import cause_sections, event_sections, run_sections
from rareis_torch.report.answers import Answer, described
from rareis_torch.report.content import Job, Section, clipped, tail_probability
from rareis_torch.report.curve_section import tail_curve
from rareis_torch.report.figures import inline_svg
from rareis_torch.report.precision_section import precision
from rareis_torch.report.shell import rendered, write_page
from rareis_torch.result import Estimate

_MOST_CARDS, _MOST_ANSWERS, _MOST_IN_DETAIL = 4, 100, 2
_MOST_WARNINGS, _LONGEST_WARNING = 40, 2000


def write_report(path: str | os.PathLike[str], results: dict[str, Estimate], job: Job | None = None) -> Path:
    """One page for the estimates of one run, by name."""
    job, first = job or Job(), next(iter(results.values()))
    job, doubts = _with_fit(job, first.setup.inputs)
    errors = [extra["fit_error"] for extra in job.extras.values() if extra.get("fit_error")]
    doubts += tuple(f"The error of the fit: {text}" for e in errors for text in e.get("warnings", ()))
    shown = dict(list(results.items())[:_MOST_ANSWERS])
    answers = [Answer.of(result, str(name), job.extras.get(name)) for name, result in shown.items()]
    has_model = formatting.unit(first.diagnostics) in ("model calls", "inner paths")
    byline = [
        clipped(job.problem.get("loss", ""), 200),
        _subject(job.config.get("problem", {})),
        f"{first.n_calls:,} {formatting.unit(first.diagnostics)}",
        f"Written {time.strftime('%Y-%m-%d %H:%M %Z')}",
    ]
    # Infinite losses are allowed, and make differences that are not numbers. Those are left out of the plots.
    with np.errstate(all="ignore"):
        html = rendered(
            "report.html",
            title="Tail risk report" if has_model else "Rare-event report",
            byline=" · ".join(filter(None, byline)),
            answers=answers,
            as_cards=len(answers) <= _MOST_CARDS,
            left_out=len(results) - len(shown),
            warnings=_warnings(results, doubts),
            has_model=has_model,
            is_of_set="set_ci" in first.diagnostics,
            is_nested=first.sample.is_nested,
            resamples=errors[0].get("resamples") if errors else None,
            sections=[s for s in sections(shown, job) if s.panels or s.tables or s.listings or s.warnings],
            svg=inline_svg,
        )
    return write_page(path, html)


def sections(results: dict[str, Estimate], job: Job) -> Iterator[Section]:
    """Some may be empty."""
    every = list(results.values())
    first, detailed = every[0], every[:_MOST_IN_DETAIL]
    calls = (
        calls_of(first.sample, 2 * max(map(tail_probability, detailed))) if first.sample.n_blocks else None
    )
    yield run_sections.failures(every)
    if calls is None:
        yield event_sections.worst_case(first.diagnostics, first.value)
        yield event_sections.geometry(first.diagnostics, len(first.input_names))
        yield event_sections.exits(first.diagnostics, first.value)
        yield event_sections.calibration(first.diagnostics, first.value)
    else:
        yield tail_curve(calls.curve, every[:_MOST_CARDS])
        yield from cause_sections.drivers_and_scenarios(calls, first)
        if first.part_names:
            yield cause_sections.parts_of(calls, detailed)
    yield run_sections.fit_to_data(job)
    yield run_sections.input_distributions(first)
    yield precision(calls, detailed)
    yield run_sections.repeated(dict(list(results.items())[:_MOST_CARDS]), job)
    yield run_sections.to_repeat(every, job)
    yield run_sections.diagnostics(detailed)


def _with_fit(job: Job, inputs: Inputs | None) -> tuple[Job, tuple[str, ...]]:
    """For inputs that were fitted to a table, the job with that fit, and the fit's warnings."""
    if not isinstance(inputs, FittedInputs):
        return job, ()
    plots = [
        fit.tail_plot(name) for name, fit in list(inputs.marginals.items())[: run_sections.MOST_TAIL_PLOTS]
    ]
    return replace(job, problem={**job.problem, "summary": str(inputs), "tail_plots": plots}), inputs.warnings


def _subject(problem: dict[str, Any]) -> str:
    """The problem's name, and that of the file which it comes from."""
    files = [
        os.path.basename(str(problem[key]))
        for key in ("model", "inputs", "scenarios", "prices", "claims")
        if problem.get(key)
    ]
    return ", ".join(map(clipped, [f"Problem: {problem['name']}", *files])) if "name" in problem else ""


def _warnings(results: dict[str, Estimate], doubts: tuple[str, ...]) -> list[str]:
    """Each once, with the measures that it concerns unless it concerns them all."""
    concerned: dict[str, list[str]] = {}
    for result in results.values():
        for text in dict.fromkeys([*doubts, *result.warnings]):
            concerned.setdefault(text, []).append(described(result)[0])
    texts = [
        clipped(
            text if len(titles) == len(results) else f"{formatting.listed(titles)}: {text}", _LONGEST_WARNING
        )
        for text, titles in concerned.items()
    ]
    more = len(texts) - _MOST_WARNINGS
    return texts[:_MOST_WARNINGS] + [f"There are {more:,} more, in the result itself."] * (more > 0)
