"""The worst case of a black-box model at 4,000 calls, beside its true value.

The figures are in docs/benchmarks/model_risk.md.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

import rareis_torch as rt
from benchmarks import scored_runs
from benchmarks.cases.worst_cases import WORST_CASES
from benchmarks.log import Job, Record, Task
from benchmarks.markdown import number, percent, share, table

_BUDGET, _SEEDS, _SEEDS_OF_SEARCHED = 4000, 8, 3


def main(arguments: Sequence[str] | None = None) -> None:
    options = scored_runs.parser_for("worst_cases", __doc__, WORST_CASES).parse_args(arguments)
    jobs = [
        Job(Task((name,), _BUDGET), "drm", options.first_seed + k)
        for name, case in WORST_CASES.items()
        for k in range(options.seeds or (_SEEDS if case.is_exact else _SEEDS_OF_SEARCHED))
    ]
    print(_report(scored_runs.records_of(run_job, jobs, options)))


def run_job(job: Job) -> Record:
    problem = WORST_CASES[job.task.cases[0]].problem()
    model = scored_runs.TimedModel(problem.model.fn)
    problem = problem.with_model(problem.model.with_settings(fn=model))

    def solve() -> Record:
        found = rt.estimate(problem, budget=job.task.budget, seed=job.seed, progress=False)
        return {
            "value": found.value,
            "ci": found.ci,
            "nominal_ci": found.diagnostics["nominal"]["ci"],
            "tightness": found.diagnostics["tightness"],
            "warnings": found.warnings,
        }

    return scored_runs.timed(job, model, solve)


def _report(records: list[Record]) -> str:
    rows, finished, held = [], [run for run in records if "value" in run], []
    for name, case in WORST_CASES.items():
        if not (runs := [run for run in finished if run["cases"][0] == name]):
            continue
        nominal, worst = case.truth()
        value, tightness = (np.array([run[key] for run in runs]) for key in ("value", "tightness"))
        errors, holds = (
            value / worst - 1,
            [(run["ci"][0] <= worst or not case.is_exact) and worst <= run["ci"][1] for run in runs],
        )
        held += holds * case.is_exact
        rows.append(
            [
                f"`{name}`",
                f"{nominal:.4g}",
                f"{worst:.4g}",
                percent(float(errors.mean())),
                percent(float(errors[np.abs(errors).argmax()])),
                percent(float((value.mean() - nominal) / (worst - nominal))),
                percent(float(tightness.mean())),
                f"{sum(holds)} of {len(runs)}",
                sum(bool(run["warnings"]) for run in runs),
                number(max(run["seconds"] for run in runs)),
            ]
        )
    header = [
        "Case",
        "Nominal",
        "Worst case",
        "Mean error",
        "Largest error",
        "Rise found",
        "Stated tightness",
    ]
    return "\n".join(
        [
            table([*header, "Held", "Warned", "Most seconds"], rows),
            "",
            f"Intervals that held an exact answer: {share(sum(held), len(held))}.",
            *scored_runs.costs_and_failures(records),
        ]
    )
