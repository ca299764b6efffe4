"""A row for each estimate and each setting of the keys that varied, pooled over seeds."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from typing import Any

from rareis_torch.cli.grid.jobs import DONE, Job
from rareis_torch.cli.grid.runs import NAN, RATIOS, Runs, number

DEFAULT = "default"
FIGURES = (
    *("runs", "failed", "mean", "spread", "stderr", "truth", "bias", "rmse", "relative_rmse", "coverage"),
    *("warned", "calls", "seconds"),
)


@dataclass
class Row:
    """`keys` has the values of the keys that varied. `failed` counts the jobs without a result."""

    keys: dict[str, str]
    estimate: str
    jobs: list[Job] = field(default_factory=list)
    failed: int = 0
    figures: dict[str, Decimal] = field(default_factory=dict)

    @property
    def entries(self) -> list[dict[str, Any]]:
        return [job.estimates[self.estimate] for job in self.jobs]

    @property
    def description(self) -> str:
        """Such as "ValueAtRisk(level=0.995)"."""
        return self.jobs[0].estimates[self.estimate]["measure"] if self.jobs else ""


@dataclass(frozen=True)
class Grid:
    """`varied` has each key's values in order, and `fixed` the keys that were set alike for all jobs."""

    jobs: list[Job]
    varied: dict[str, list[str]]
    fixed: dict[str, str]
    rows: list[Row]
    notes: list[str]

    @property
    def stopped(self) -> list[Job]:
        return [job for job in self.jobs if job.state != DONE]

    @property
    def columns(self) -> list[str]:
        """The figures that some row has."""
        names = (*FIGURES, *RATIOS)
        return [name for name in names if any(not row.figures[name].is_nan() for row in self.rows)]


def grouped(jobs: list[Job]) -> Grid:
    """The rows, still without their figures."""
    # A job whose settings are lost has no place in the table.
    placed = [job for job in jobs if job.keys or job.state == DONE] or jobs
    names = dict.fromkeys(key for job in placed for key in job.keys)
    values = {key: _in_order(job.keys.get(key, DEFAULT) for job in placed) for key in names}
    varied = {key: found for key, found in values.items() if len(found) > 1}
    ranks = {key: {value: rank for rank, value in enumerate(found)} for key, found in varied.items()}
    cells: dict[tuple[int, ...], list[Job]] = {}
    for job in placed if varied else jobs:
        cells.setdefault(tuple(ranks[key][job.keys.get(key, DEFAULT)] for key in varied), []).append(job)
    rows: list[Row] = []
    repeated: list[str] = []
    for place, members in sorted(cells.items()):
        keys = {key: varied[key][rank] for key, rank in zip(varied, place, strict=True)}
        done = [job for job in members if job.state == DONE]
        counted = _independent(done)
        repeated += [job.name for job in done if job.name not in counted]
        for name in dict.fromkeys(name for job in counted.values() for name in job.estimates) or [""]:
            own = [job for job in counted.values() if name in job.estimates]
            rows.append(Row(keys, name, own, len(members) - len(done)))
    notes = [_left_out(repeated)] if repeated else []
    # Like is compared with like, so an estimate's rows stand together.
    order = {name: rank for rank, name in enumerate(dict.fromkeys(row.estimate for row in rows))}
    rows.sort(key=lambda row: order[row.estimate] if row.estimate else len(order))
    return Grid(
        jobs, varied, {key: found[0] for key, found in values.items() if len(found) == 1}, rows, notes
    )


def score(row: Row, truth: Decimal) -> None:
    """Fill in the row's figures. One value that is not finite leaves the mean unknown, and is not dropped."""
    runs = [Runs.of(entry) for entry in row.entries]
    count = sum(run.count for run in runs)
    row.figures = dict.fromkeys((*FIGURES, *RATIOS), NAN)
    row.figures.update(runs=Decimal(count), failed=Decimal(row.failed))
    if not runs:
        return

    def average(figure: Callable[[Runs], Decimal | int]) -> Decimal:
        return sum((run.count * Decimal(figure(run)) for run in runs), Decimal(0)) / count

    mean = average(lambda run: run.mean)
    variance = average(lambda run: run.scatter / run.count + (run.mean - mean) ** 2)
    rmse = (variance + (mean - truth) ** 2).sqrt()
    row.figures.update(
        mean=mean,
        spread=(variance * count / (count - 1)).sqrt() if count > 1 else NAN,
        stderr=average(lambda run: run.stderr**2).sqrt(),
        truth=truth,
        bias=mean - truth,
        rmse=rmse,
        relative_rmse=rmse / abs(truth) if truth else NAN,
        coverage=average(lambda run: run.held(truth)),
        warned=average(lambda run: run.warned),
        calls=average(lambda run: run.calls),
        seconds=number(statistics.median(run.seconds for run in runs)),
    )
    if len(runs) == 1:
        row.figures.update(
            {name: number((row.entries[0].get("repeated") or {}).get(name)) for name in RATIOS}
        )


def as_number(text: str) -> Decimal | None:
    try:
        value = Decimal(text)
    except InvalidOperation:
        return None
    return value if value.is_finite() else None


def _in_order(values: Iterable[str]) -> list[str]:
    """Words as they were typed, and then numbers by size."""
    return sorted(dict.fromkeys(values), key=lambda text: (as_number(text) is not None, as_number(text) or 0))


def _independent(jobs: Sequence[Job]) -> dict[str, Job]:
    """By name, without jobs that repeat another's seeds and would count the same run twice."""
    kept: dict[str, Job] = {}
    next_free_seed = 0
    for job in sorted(jobs, key=lambda job: int(job.seed) if job.seed.isdecimal() else -1):
        if job.seed.isdecimal():
            if int(job.seed) < next_free_seed:
                continue
            next_free_seed = int(job.seed) + Runs.of(next(iter(job.estimates.values()))).count
        kept[job.name] = job
    return kept


def _left_out(names: list[str]) -> str:
    shown = ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")
    return f"Left out, since another job with the same keys used the same seeds: job {shown}."
