"""What the benchmarks that score seeded runs against true values share: their arguments, runs and table."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable, Collection, Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import rareis_torch as rt
from benchmarks.arguments import parser_of, positive
from benchmarks.log import Job, Record, RunLog
from benchmarks.markdown import number, percent, share, table
from benchmarks.methods import peak_megabytes, reset_peak_memory
from benchmarks.pool import run_in_workers
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses

# Development used seeds below this.
FIRST_SEED = 70_000
_MOST_SECONDS = 900


def parser_for(name: str, description: str | None, cases: Collection[str]) -> argparse.ArgumentParser:
    parser = parser_of(name, description)
    parser.add_argument("--cases", nargs="+", default=["*"], metavar="PATTERN", help=", ".join(cases))
    parser.add_argument("--seeds", type=positive, help="runs of each case, in place of its own number")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--workers", type=positive, default=2, help="each gets one thread")
    parser.add_argument("--output", type=Path, default=Path("benchmark_runs", f"{name}.jsonl"))
    parser.add_argument("--report-only", action="store_true", help="run nothing")
    return parser


def records_of(
    run: Callable[[Job], Record], jobs: Iterable[Job], options: argparse.Namespace
) -> list[Record]:
    """Run the chosen jobs that the file lacks, seed by seed, so that a stopped benchmark has some of each."""
    log = RunLog(options.output)
    jobs = [job for job in jobs if any(fnmatchcase(job.task.cases[0], pattern) for pattern in options.cases)]
    left = (
        []
        if options.report_only
        else sorted((job for job in jobs if job not in log.records), key=lambda job: job.seed)
    )
    runs = run_in_workers(run, left, workers=options.workers, threads=1, time_limit=lambda _: _MOST_SECONDS)
    for record in tqdm(runs, total=len(left), unit="run", smoothing=0, disable=None):
        log.append(record)
    return [log.records[job] for job in jobs if job in log.records]


class TimedModel:
    """Adds up the processor time that a model takes, which is not the estimator's own."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn, self.seconds = fn, 0.0

    def __call__(self, *arguments: Any) -> Any:
        started = time.process_time()
        outputs = self.fn(*arguments)
        self.seconds += time.process_time() - started
        return outputs


def timed(job: Job, model: TimedModel, solve: Callable[[], Record]) -> Record:
    """What `solve` returns, or its error, with the run's own processor time and peak memory."""
    reset_peak_memory()
    started = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            found = solve()
    except Exception as error:
        return job.record(error=f"{type(error).__name__}: {error}"[:300])
    seconds = time.process_time() - started - model.seconds
    return job.record(**found, seconds=seconds, peak_mb=peak_megabytes())


def measured(
    job: Job, model: TimedModel, solve: Callable[[], dict[str, rt.Estimate]], truths: dict[str, float]
) -> Record:
    """The run's answers relative to the `truths`, and its own processor time and peak memory."""

    def scored(found: rt.Estimate, truth: float) -> Record:
        value, low, high, bound = (
            (own - truth) / abs(truth) for own in (found.value, *found.ci, found.upper_bound())
        )
        return {"error": value, "ci": [low, high], "bound": bound, "warnings": found.warnings}

    return timed(job, model, lambda: {"answers": {k: scored(own, truths[k]) for k, own in solve().items()}})


def equally_likely(losses: np.ndarray) -> WeightedLosses:
    return WeightedLosses.of_distribution(losses, np.full(len(losses), 1 / len(losses)))


def rms(errors: Iterable[float]) -> float:
    return float(np.sqrt(np.mean(np.square(list(errors)))))


def report(records: list[Record], baselines: dict[str, str]) -> str:
    """A row for each case, budget and measure. `baselines` names the columns of the baselines' errors."""
    groups: dict[tuple[str, int, str], list[tuple[Record, Record]]] = {}
    for run in records:
        for name, answer in run.get("answers", {}).items():
            groups.setdefault((run["cases"][0], run["budget"], name), []).append((run, answer))
    rows = []
    for (case, budget, name), runs in groups.items():
        answers = [answer for _, answer in runs]
        errors = np.array([answer["error"] for answer in answers])
        rows.append(
            [
                f"`{case}`",
                name,
                f"{budget:,}",
                percent(rms(errors)),
                percent(float(np.abs(errors).max())),
                *(_baseline(answers, key) for key in baselines),
                percent(float(np.median([np.ptp(answer["ci"]) / 2 for answer in answers]))),
                f"{sum(map(_holds, answers))} of {len(answers)}",
                sum(bool(answer["warnings"]) for answer in answers),
                number(float(np.median([run["seconds"] for run, _ in runs]))),
            ]
        )
    header = [
        "Case",
        "Measure",
        "Budget",
        "RMSE",
        "Worst",
        *baselines.values(),
        "Half-width",
        "Held",
        "Warned",
        "Seconds",
    ]
    answers = [answer for runs in groups.values() for _, answer in runs]
    summary = [
        f"Intervals that held: {share(sum(map(_holds, answers)), len(answers))}.",
        f"Upper bounds that held: {share(sum(answer['bound'] >= 0 for answer in answers), len(answers))}.",
        f"Answers with a warning: {share(sum(bool(own['warnings']) for own in answers), len(answers))}.",
        *costs_and_failures(records),
    ]
    return "\n".join([table(header, rows), "", *summary])


def costs_and_failures(records: list[Record]) -> list[str]:
    finished = [run for run in records if "error" not in run]
    return [
        f"Longest run: {number(max((run['seconds'] for run in finished), default=np.nan))} s.",
        f"Most memory: {number(max((run['peak_mb'] for run in finished), default=np.nan))} MB.",
        *(
            f"Failed: {run['cases'][0]}, seed {run['seed']}: {run['error']}"
            for run in records
            if "error" in run
        ),
    ]


def _holds(answer: Record) -> bool:
    return answer["ci"][0] <= 0 <= answer["ci"][1]


def _baseline(answers: list[Record], key: str) -> str:
    """The RMSE of a baseline. Where it has several settings, that of the best one in hindsight."""
    errors = [answer[key] for answer in answers if key in answer]
    return percent(min(map(rms, np.reshape(errors, (len(errors), -1)).T))) if errors else ""
