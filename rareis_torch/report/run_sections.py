"""The sections on the run itself: its failed calls, its fit to data, and how to repeat it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import yaml

from rareis_torch._utils import formatting
from rareis_torch.io import json_files
from rareis_torch.report import plots
from rareis_torch.report.answers import described, is_amount
from rareis_torch.report.content import (
    Job,
    Panel,
    Rows,
    Section,
    Table,
    clipped,
    headed,
    number,
    quantity,
    runs_elsewhere,
    with_interval,
)
from rareis_torch.result import Estimate
from rareis_torch.result.background import loss_in_words

MOST_TAIL_PLOTS, _LONGEST_LISTING, _MOST_DIAGNOSTICS = 6, 20_000, 30
_SCORES = {
    "repeats": "Runs",
    "truth": "True value",
    "mean": "Mean of the runs",
    "rmse": "Their root mean square error",
    "spread": "Their standard deviation",
    "stderr": "Their own standard error",
    "crude_rmse": "Root mean square error of crude Monte Carlo",
    "coverage": "Share of intervals that held the truth",
    "variance_ratio": "Variance of crude Monte Carlo over this",
    "efficiency_ratio": "The same, allowing for time",
}


def repeated(results: dict[str, Estimate], job: Job) -> Section:
    section = Section("Repeated runs", "The answer above is that of the first of these runs.")
    for name, result in results.items():
        if scores := job.extras.get(name, {}).get("repeated"):
            rows = [
                [words, number(scores[key], 5)]
                for key, words in _SCORES.items()
                if scores.get(key) is not None
            ]
            section.tables.append(Table(described(result)[0], (), rows))
    return section


def failures(results: Sequence[Estimate], currency: str) -> Section:
    failed = [(result, found) for result in results if (found := result.diagnostics.get("failures"))]
    if not failed or not failed[0][1]["calls"]:
        return Section("")
    first = failed[0][1]
    chance = with_interval(quantity(first["probability"]))
    text = (
        f"The model failed on {first['calls']:,} calls. The inputs on which it fails have a probability of "
        f"{chance.text} ({chance.below or 'exactly'}). The answer counts them by the rule "
        f"on_failure={first['policy']!r}, "
        "and the table shows how much that choice matters."
    )
    rows: Rows = [
        [
            headed(described(result, currency)[0], currency * is_amount(result)),
            *(with_interval(quantity(found[side])) for side in ("best", "worst")),
        ]
        for result, found in failed
    ]
    header = ("Measure", "If failures are harmless", "If they are the worst losses")
    note = f"The first cause: {clipped(first['first_cause'], 500)}" if first.get("first_cause") else ""
    return Section("Calls that failed", text, tables=[Table("", header, rows, note=note)])


def fit_to_data(job: Job) -> Section:
    section, tail_plots = Section("The fit to the data"), job.problem.get("tail_plots") or []
    if summary := job.problem.get("summary"):
        section.listings.append(clipped(summary, _LONGEST_LISTING))
    drawn = [
        plot
        for plot in tail_plots
        if all(np.any(np.greater(plot[k]["survival"], 0)) for k in ("observed", "fitted"))
    ]
    for plot in drawn[:MOST_TAIL_PLOTS]:
        draw = partial(plots.tail_fit, observed=plot["observed"], fitted=plot["fitted"])
        section.panels.append(Panel(clipped(plot["name"]), "", draw))
    if drawn:
        section.text = (
            "Each plot sets the data's tail beside the fitted distribution. Beyond the last dot, the answer "
            "rests on that distribution alone."
        )
        section.text += f" These are the first {MOST_TAIL_PLOTS} of {len(drawn):,}." * (
            len(drawn) > MOST_TAIL_PLOTS
        )
    return section


def input_distributions(result: Estimate) -> Section:
    if scenarios := result.setup.facts.get("scenarios"):
        text = "The answer refers to a full run of these scenarios."
        if share := result.diagnostics.get("run_share"):
            text += f" Those that were run hold {number(100 * share, 3)}% of their probability."
        return Section("The scenario set", text, listings=[clipped(scenarios, _LONGEST_LISTING)])
    facts, text = result.setup.facts, "The answer holds only as far as these do."
    text += " They are those before the what-if." * ("changed" in result.diagnostics)
    return Section(
        "The distributions of the inputs",
        text,
        listings=[
            clipped(facts[key], _LONGEST_LISTING) for key in ("moments", "cells", "laws") if key in facts
        ],
    )


def to_repeat(results: Sequence[Estimate], job: Job) -> Section:
    first = results[0]
    facts, found = first.setup.facts, first.diagnostics
    rows = {
        "Question" if len(results) == 1 else "Questions": formatting.listed(
            [result.measure for result in results], 12
        ),
        "Calls were drawn for": found.get("drawn_for"),
        "Model": None if facts.get("model", "_")[0] in "_<" or runs_elsewhere(first) else facts["model"],
        "The loss is": loss_in_words(facts, first.part_names) if "output" in facts else None,
        "Inputs": formatting.listed([clipped(name) for name in first.input_names], 12),
        "Dependence": facts.get("dependence"),
        "Estimator": first.estimator,
        "Seed": str(first.seed),
        formatting.unit(found).capitalize(): f"{first.n_calls:,}",
        "Time": f"{first.seconds:,.1f} s",
        "Software": facts.get("software"),
    }
    section = Section(
        "To repeat this run",
        "The same problem, settings and seed give the same answer on the same machine and thread "
        "count. Elsewhere "
        "they may give another, equally valid one.",
        tables=[Table("", (), [[name, clipped(text, 2000)] for name, text in rows.items() if text])],
    )
    if job.command:
        section.listings.append(clipped(job.command, _LONGEST_LISTING))
    if job.config:
        heading = {key: text for key, text in (job.config.get("report") or {}).items() if text is not None}
        given = job.config | {"report": heading or None}
        config = json_files.plain({k: v for k, v in given.items() if v is not None}, tagged=False)
        text = yaml.safe_dump(
            config, sort_keys=False, allow_unicode=True, default_flow_style=None, width=math.inf
        )
        section.listings.append(clipped(text.strip(), _LONGEST_LISTING))
    return section


def diagnostics(results: Sequence[Estimate]) -> Section:
    def shown(value: Any) -> str:
        return number(value, 3) if isinstance(value, int | float) and not math.isnan(value) else ""

    columns = [{"stderr": result.stderr, **result.diagnostics} for result in results]
    keys = [
        key
        for key in dict.fromkeys(key for column in columns for key in column)
        if any(shown(c.get(key)) for c in columns)
    ]
    rows = [
        [clipped(key.replace("_", " ").capitalize()), *(shown(c.get(key)) for c in columns)]
        for key in keys[:_MOST_DIAGNOSTICS]
    ]
    header = ["", *(described(result)[0] for result in results)]
    return Section(
        "Diagnostics",
        "For whoever checks the run. The manual explains each.",
        tables=[Table("", header, rows)],
    )
