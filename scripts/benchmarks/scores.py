"""Error, coverage and cost, from the records of many runs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from benchmarks.log import Job, Record, Task
from benchmarks.methods import is_peer

_FAR_OFF_STDERRS = 5
_MOST_PEER_OVERSPEND = 1.25


def covers(answer: Record) -> bool:
    low, high = answer["ci"]
    return low - answer["truth_error"] <= answer["truth"] <= high + answer["truth_error"]


def silently_far_off(answer: Record) -> bool:
    miss = abs(answer["value"] - answer["truth"]) - answer["truth_error"]
    # Written so that a NaN counts as far off.
    return not answer["warnings"] and not miss <= _FAR_OFF_STDERRS * answer["stderr"]


def significantly_under_90(covered: int, runs: int) -> bool:
    """By a one-sided binomial test at 5%."""
    return bool(stats.binom.cdf(covered, runs, 0.9) < 0.05)


def _mean(values: Iterable[float]) -> float:
    values = list(values)
    return float(np.mean(values)) if values else math.nan


@dataclass
class Score:
    """All runs of one method on one case of one task. Its figures are over the runs that gave an answer."""

    task: Task
    case: str
    method: str
    runs: list[Record] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    @property
    def answers(self) -> list[Record]:
        return [run["answers"][self.case] for run in self.runs]

    @property
    def relative_errors(self) -> np.ndarray:
        return np.array([answer["value"] / answer["truth"] - 1 for answer in self.answers])

    @property
    def rmse(self) -> float:
        return math.sqrt(_mean(self.relative_errors**2))

    @property
    def bias(self) -> float:
        return _mean(self.relative_errors)

    @property
    def bias_stderr(self) -> float:
        return float(stats.sem(self.relative_errors)) if len(self.runs) > 1 else math.nan

    @property
    def covered(self) -> int:
        return sum(map(covers, self.answers))

    @property
    def warned(self) -> int:
        return sum(bool(answer["warnings"]) for answer in self.answers)

    @property
    def far_off(self) -> int:
        return sum(map(silently_far_off, self.answers))

    @property
    def calls(self) -> float:
        return _mean(run["calls"] for run in self.runs)

    @property
    def seconds(self) -> float:
        return float(np.median([run["seconds"] for run in self.runs])) if self.runs else math.nan

    @property
    def peak_mb(self) -> float:
        return max((run["peak_mb"] for run in self.runs), default=math.nan)

    @property
    def setting(self) -> str:
        return f"{self.task.budget:,}" + (f", rtol {self.task.rtol:g}" if self.task.rtol else "")


class Scores:
    """A `Score` for each task, case and method that has runs."""

    def __init__(self, records: Iterable[Record]) -> None:
        self._by_case: dict[tuple[Task, str], dict[str, Score]] = defaultdict(dict)
        for record in records:
            job = Job.of(record)
            for case in job.task.cases:
                score = self._by_case[job.task, case].setdefault(
                    job.method, Score(job.task, case, job.method)
                )
                if "error" in record:
                    score.errors.append(record["error"])
                else:
                    score.runs.append(record)

    def __iter__(self) -> Iterator[Score]:
        return (score for methods in self._by_case.values() for score in methods.values())

    def within(self, tasks: Iterable[Task], method: str | None = None) -> list[Score]:
        return [
            score
            for task in tasks
            for case in task.cases
            for name, score in sorted(self._by_case.get((task, case), {}).items())
            if method in (None, name)
        ]

    def get(self, task: Task, case: str, method: str) -> Score:
        """Without runs, a score whose figures are NaN."""
        return self._by_case.get((task, case), {}).get(method) or Score(task, case, method)

    def usable_peers(self, task: Task) -> list[Score]:
        """The OpenTURNS methods that answer at least half the time and keep near the budget."""
        return [
            score
            for score in self.within([task])
            if is_peer(score.method)
            and len(score.runs) >= len(score.errors)
            and score.calls <= _MOST_PEER_OVERSPEND * task.budget
        ]

    def best_peer(self, task: Task) -> Score | None:
        return min(self.usable_peers(task), key=lambda score: score.rmse, default=None)
