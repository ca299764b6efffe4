"""Finding the file in which a user has returned a round's losses, however it was named or saved."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from rareis_torch.cli.running import shortest
from rareis_torch.io.files import is_changed
from rareis_torch.problems import Risk
from rareis_torch.runs.exchange import has_outputs

_FIRST_SUFFIXES = (".csv", ".xlsx", ".txt", ".tsv")
_TABLE_SUFFIXES = (*_FIRST_SUFFIXES, ".xlsm", ".xlsb", ".xls", ".ods", "")
_OF_A_ROUND = re.compile(r"(loss(?:es)?|results?|outputs?|profits?|scenarios?)[ _-]*0*([0-9]+)", re.I)
_OUR_OWN = re.compile(
    r"scenarios_[0-9]+\.csv|calls\.sqlite.*|[.~].*|result\.json|report\.html|.*\.estimate\.json"
)


def returned_file(folder: Path, number: int, problem: Risk, reading: dict[str, Any]) -> Path | None:
    """The name that was asked for comes first, then a like name, and then the scenarios' own file."""
    tables = [path for path in _of_round(folder, number) if path.suffix.lower() in _TABLE_SUFFIXES]
    scenarios = [path for path in tables if path.name.lower().startswith("scenario")]
    as_asked = [
        path for path in tables if path.name.lower() in [f"losses_{number}{s}" for s in _FIRST_SUFFIXES]
    ]
    found = as_asked or [path for path in tables if path not in scenarios]
    found = found or [
        path for path in scenarios if is_changed(path) and has_outputs(path, problem, **reading)
    ]
    if len(found) > 1:
        raise ValueError(f"Both {shortest(found[0])} and {found[1].name} are there. Keep the right one.")
    return found[0] if found else None


def unread_files(folder: Path, read: list[Path], since: float) -> list[str]:
    """The user's files that were not read, and were saved after the time `since` or are named for a round."""
    return [
        path.name
        for path in sorted(folder.glob("*"))
        if path.is_file() and path not in read and not _OUR_OWN.fullmatch(path.name)
        if path.stat().st_mtime >= since or _OF_A_ROUND.match(path.name)
    ]


def _of_round(folder: Path, number: int) -> list[Path]:
    matches = ((path, _OF_A_ROUND.match(path.name)) for path in sorted(folder.glob("*")) if path.is_file())
    return [path for path, match in matches if match and int(match[2]) == number]
