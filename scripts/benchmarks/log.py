"""Jobs, and the append-only JSONL file of their results from which a benchmark resumes."""

from __future__ import annotations

import json
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Record = dict[str, Any]


@dataclass(frozen=True)
class Task:
    """What is asked of a method.

    Attributes:
        cases: Measures of one model, which share its calls.
        alone: Whether it runs in a fresh process with the machine to itself, to measure time and memory.
    """

    cases: tuple[str, ...]
    budget: int
    rtol: float | None = None
    alone: bool = False


@dataclass(frozen=True)
class Job:
    task: Task
    method: str
    seed: int

    def record(self, **results: Any) -> Record:
        return {**vars(self.task), "method": self.method, "seed": self.seed, **results}

    @classmethod
    def of(cls, record: Record) -> Job:
        task = Task(tuple(record["cases"]), record["budget"], record["rtol"], record["alone"])
        return cls(task, record["method"], record["seed"])


class RunLog:
    """One line for each run. Numbers that are not finite are written as Python's `json` writes them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.records: dict[Job, Record] = {}
        text = path.read_text(encoding="utf-8") if path.exists() else ""
        self._ends_mid_line = bool(text) and not text.endswith("\n")
        for line in text.splitlines():
            try:
                self._apply(json.loads(line))
            except json.JSONDecodeError:
                continue  # Cut short by a kill, so its job runs again.

    def append(self, record: Record) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write("\n" * self._ends_mid_line + json.dumps(record, default=str) + "\n")
        self._ends_mid_line = False
        self._apply(record)

    def forget(self, methods: Collection[str]) -> None:
        """Void the runs so far of these methods. Their lines stay in the file."""
        self.append({"forget": sorted(methods)})

    def _apply(self, record: Record) -> None:
        if "forget" in record:
            self.records = {
                job: run for job, run in self.records.items() if job.method not in record["forget"]
            }
        else:
            self.records[Job.of(record)] = record
