"""The file that a job of a sweep leaves in place of a result, to say why it stopped."""

from __future__ import annotations

import re
from pathlib import Path

from rareis_torch.io.files import remove, write_text

FAILED, WAITING = "failed", "waiting"
SWEEP_FILE = "multirun.yaml"


def write(folder: Path, state: str, cause: str) -> None:
    write_text(folder / f"{state}.txt", f"{cause}\n")


def read(folder: Path) -> tuple[str, str] | None:
    """The state and its cause, if the job in `folder` stopped."""
    for state in (FAILED, WAITING):
        if (path := folder / f"{state}.txt").is_file():
            return state, path.read_text(encoding="utf-8", errors="replace").strip()
    return None


def clear(folder: Path) -> None:
    for state in (FAILED, WAITING):
        remove(folder / f"{state}.txt")


def of_last_sweep(sweep: Path) -> dict[str, dict[str, list[str]]]:
    """The names of the jobs by state and cause, without those of an earlier sweep in the same folder."""
    started = (sweep / SWEEP_FILE).stat().st_mtime_ns if (sweep / SWEEP_FILE).exists() else 0
    found: dict[str, dict[str, list[str]]] = {FAILED: {}, WAITING: {}}
    for state, jobs in found.items():
        for path in sorted(sweep.rglob(f"{state}.txt"), key=natural_order):
            # The file's own time holds a checksum, and may lie up to a second before it was written.
            if path.parent.stat().st_mtime_ns >= started and (stop := read(path.parent)):
                jobs.setdefault(stop[1], []).append(path.parent.relative_to(sweep).as_posix())
    return found


def natural_order(name: object) -> list[str | int]:
    """A sort key that puts job 9 before job 10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(name)))]
