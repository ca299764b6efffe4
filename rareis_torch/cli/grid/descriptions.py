"""The summary in words and rounded figures, for the terminal and the page."""

from __future__ import annotations

import re
from collections import Counter
from decimal import Decimal

from rareis_torch.cli.grid.jobs import Job
from rareis_torch.cli.grid.table import Grid, Row

MEANINGS = {
    "runs": "Independent runs behind the row: its seeds, times any repeats.",
    "failed": "Jobs of the row without a result. The figures are of the others.",
    "mean": "The mean of the runs' values.",
    "spread": "Their standard deviation.",
    "stderr": "The root mean square of the runs' own standard errors, which should match the spread.",
    "truth": "The true answer.",
    "bias": "The mean less the truth.",
    "rmse": "The root mean square error against the truth.",
    "relative_rmse": "That error over the size of the truth.",
    "coverage": "The share of the 95% intervals that held the truth.",
    "warned": "The share of the runs that warned.",
    "calls": "The mean number of model calls, points or paths in a run.",
    "seconds": "The median time of a run.",
    "ratio": "The RMSE of crude Monte Carlo with as many calls, over the row's.",
    "variance_ratio": "The variance of crude Monte Carlo with as many points, over the row's.",
    "efficiency_ratio": "The variance ratio, for equal time.",
}
_PRINTED = ("runs", "failed", "mean", "spread", "truth", "rmse", "coverage", "warned", "calls", "seconds")
_FEW_RUNS = 20
_MOST_WARNINGS = 20
_MOST_NAMED_JOBS = 12


def headline(grid: Grid) -> str:
    states = Counter(job.state for job in grid.jobs)
    counts = ", ".join(f"{count:,} {state}" for state, count in sorted(states.items()))
    return f"{len(grid.jobs):,} job{'s' * (len(grid.jobs) != 1)}: {counts}."


def cautions(grid: Grid) -> list[str]:
    """Reasons not to take the table at face value."""
    filled = [row.figures for row in grid.rows if row.jobs]
    notes = []
    if any(figures["failed"] for figures in filled):
        notes.append("Rows that lost jobs may be biased, if a job's failure depends on what it drew.")
    if any(figures["mean"].is_nan() for figures in filled):
        notes.append("A row without a mean has a run whose value is not finite.")
    judged = [figures["runs"] for figures in filled if not figures["rmse"].is_nan()]
    if judged and (fewest := min(judged)) < _FEW_RUNS:
        notes.append(
            f"With {fewest} run{'s' * (fewest != 1)} in a row, its RMSE is good to about "
            f"±{(2 * int(fewest)) ** -0.5:.0%} and its coverage says little. Sweep more seeds."
        )
    if filled and not judged:
        notes.append("No truth is known, so there is no RMSE or coverage. --truth gives one.")
    return notes


def stopped_by_cause(grid: Grid) -> list[tuple[str, str, str]]:
    """The state, the jobs with their keys, and the cause that they share."""
    groups: dict[tuple[str, str], list[Job]] = {}
    for job in grid.stopped:
        groups.setdefault((job.state, job.cause), []).append(job)
    return [(state, _described(jobs, grid), cause) for (state, cause), jobs in groups.items()]


def usual_warnings(grid: Grid) -> list[tuple[str, int]]:
    """The most frequent, with their numbers of jobs. Texts that differ only in figures count as one."""
    examples: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for job in grid.jobs:
        texts = [str(text) for entry in job.estimates.values() for text in entry["warnings"]]
        kinds = {re.sub(r"\d[\d.,e+-]*", "", text): text for text in texts}
        examples = kinds | examples
        counts.update(list(kinds))
    return [(examples[kind], count) for kind, count in counts.most_common(_MOST_WARNINGS)]


def cells(row: Row, columns: list[str]) -> list[str]:
    return [*row.keys.values(), row.estimate or "none", *(_rounded(row, name) for name in columns)]


def shown_columns(grid: Grid) -> list[str]:
    return [name for name in grid.columns if name != "failed" or grid.stopped]


def as_text(grid: Grid, most_rows: int) -> str:
    columns = [name for name in shown_columns(grid) if name in _PRINTED]
    table = [[*grid.varied, "estimate", *columns], *(cells(row, columns) for row in grid.rows[:most_rows])]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    sides = "<" * (len(grid.varied) + 1) + ">" * len(columns)
    lines = [headline(grid)]
    for texts in table:
        lines.append("  ".join(f"{t:{s}{w}}" for t, s, w in zip(texts, sides, widths, strict=True)).rstrip())
    if len(grid.rows) > most_rows:
        lines.append(f"and {len(grid.rows) - most_rows:,} more rows")
    lines += [f"{state}: {jobs}: {cause}" for state, jobs, cause in stopped_by_cause(grid)[:most_rows]]
    return "\n".join([*lines, *(f"note: {note}" for note in grid.notes)])


def _described(jobs: list[Job], grid: Grid) -> str:
    names = ", ".join(job.name for job in jobs[:_MOST_NAMED_JOBS])
    if len(jobs) > _MOST_NAMED_JOBS:
        names += f" and {len(jobs) - _MOST_NAMED_JOBS:,} more"
    settings = [{key: job.keys.get(key, "") for key in grid.varied} | {"seed": job.seed} for job in jobs]
    shared = [f"{k}={v}" for k, v in settings[0].items() if v and all(own[k] == v for own in settings)]
    return f"job{'s' * (len(jobs) > 1)} {names}" + (f" ({' '.join(shared)})" if shared else "")


def _rounded(row: Row, name: str) -> str:
    value = row.figures[name]
    if value.is_nan():
        return ""
    if name in ("runs", "failed", "calls"):
        return f"{value:,.0f}"
    if name in ("coverage", "warned"):
        # 199 of 200 must not read as all.
        return (
            f"{value:.0%}"
            if value in (0, 1) or Decimal("0.01") <= value <= Decimal("0.99")
            else f"{value:.2%}"
        )
    return _digits(value, _digits_earned(row) if name in ("mean", "truth") else 3 if "ratio" in name else 2)


def _digits_earned(row: Row) -> int:
    """Down to the second digit of the runs' error."""
    errors = [row.figures[name] for name in ("spread", "stderr") if row.figures[name].is_normal()]
    if not errors or not row.figures["mean"].is_normal():
        return 6
    return min(max(row.figures["mean"].adjusted() - max(errors).adjusted() + 2, 3), 10)


def _digits(value: Decimal, digits: int) -> str:
    if not value:
        return "0"
    if -4 <= value.adjusted() < max(digits, 6):
        return f"{value:,.{max(digits - 1 - value.adjusted(), 0)}f}"
    return f"{value:.{digits - 1}e}"
