"""`rareis summarize` and `rareis export`, which read what earlier runs left and run no model."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import NoReturn

from rareis_torch.errors import EstimateWarning

NAMES = ("summarize", "export")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def run(arguments: list[str]) -> None:
    (_summarize if arguments[0] == "summarize" else _export)(arguments[1:])


def _summarize(arguments: list[str]) -> None:
    parser = _Parser(
        "rareis summarize",
        description="Turn the jobs of a sweep into summary.csv, summary.html and summary.png.",
    )
    parser.add_argument("folders", nargs="+", type=_path, metavar="FOLDER", help="a sweep's folder")
    parser.add_argument(
        "--truth",
        action="append",
        default=[],
        help="the true answer: a number, ESTIMATE=NUMBER, or a table with keys and a column named truth",
    )
    parser.add_argument("--x", metavar="KEY", help="the key on the plot's horizontal axis")
    parser.add_argument("--out", type=_path, metavar="FOLDER", help="where to write (default: first FOLDER)")
    given = parser.parse_intermixed_args(arguments)
    from rareis_torch.cli.grid.summary import summarize

    summarize(given.folders, given.out or given.folders[0], given.truth, given.x)


def _export(arguments: list[str]) -> None:
    parser = _Parser("rareis export", description="Write every model call of a store to a CSV file.")
    parser.add_argument("store", type=_path, help="the file that was given as store=")
    parser.add_argument("csv", type=_path, help="the file to write")
    given = parser.parse_args(arguments)
    from rareis_torch.runs.export import export_calls

    with warnings.catch_warnings(action="always", category=EstimateWarning):
        print(f"Wrote {export_calls(given.store, given.csv):,} calls to {given.csv}")


def _path(text: str) -> Path:
    return Path(text).expanduser()
