"""One call of an external program: its folder, its process and its outputs. Workers import this module."""

from __future__ import annotations

import csv
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rareis_torch.errors import ProgramError

_PLACEHOLDER = re.compile(r"\{\{(?!\{)(.+?)\}\}")
_MOST_ERROR_BYTES = 400
_WATCHDOG = "import os, sys; sys.stdin.read(); os.killpg(int(sys.argv[1]), 9)"


def placeholders(text: str) -> list[str]:
    return _PLACEHOLDER.findall(text)


@dataclass
class ProgramCall:
    """Maps inputs `(m, d)` to outputs `(m, k)`, or raises `ProgramError`. See `Program` for the fields."""

    command: tuple[str, ...]
    template: str | None
    encoding: str
    input_file: str
    output_file: str | None
    files: tuple[Path, ...]
    timeout: float | None
    folder: Path | None
    names: tuple[str, ...]
    parts: tuple[str, ...]
    _running: set[int] = field(default_factory=set)
    _is_closed: bool = False

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="rareis_call_", dir=self.folder))
        try:
            self._execute(self._prepare(folder, x), folder)
            outputs = self._outputs(folder, len(x))
            if np.isnan(outputs).any() and len(x) == 1:
                raise ProgramError("The program wrote NaN.")
        except ProgramError as error:
            if self._is_closed:
                shutil.rmtree(folder, ignore_errors=True)
            raise ProgramError(f"{error}{_last_words(folder)}\nIts files are kept in {folder}") from None
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if not np.isnan(outputs).any():
            shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def close(self) -> None:
        """End the programs that other threads still wait for."""
        self._is_closed = True
        for pid in list(self._running):
            _end_family(pid)

    def filled_in(self, row: Sequence[float]) -> tuple[list[str], str]:
        """The command and the template, with the values of one input `(d,)`."""
        values = dict(zip(self.names, row, strict=True))

        def value(match: re.Match[str]) -> str:
            name, _, layout = match[1].rpartition(":")
            for key, form in ((match[1], ""), (match[1].strip(), ""), (name.strip(), layout.strip())):
                if key in values:
                    try:
                        return format(_plain(values[key]) if form[-1:] in ("", "d") else values[key], form)
                    except ValueError as error:
                        raise ValueError(f"{match[0]} cannot format {values[key]}: {error}.") from None
            raise ValueError(f"{match[0]} names no input. The inputs are {', '.join(self.names[:50])}.")

        arguments = [_PLACEHOLDER.sub(value, part) for part in self.command[1:]]
        return [self.command[0], *arguments], _PLACEHOLDER.sub(value, self.template or "")

    def _prepare(self, folder: Path, x: np.ndarray) -> list[str]:
        for file in self.files:
            (shutil.copytree if file.is_dir() else shutil.copy)(file, folder / file.name)
        if self.output_file is not None:
            (folder / self.output_file).parent.mkdir(parents=True, exist_ok=True)
            # One that came with a copied folder would pass for this call's result.
            (folder / self.output_file).unlink(missing_ok=True)
        command, text = self.filled_in(x[0].tolist())
        path = folder / self.input_file
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", encoding=self.encoding, newline="") as stream:
            if self.template is None:
                rows = ([_plain(value) for value in row] for row in x.tolist())
                csv.writer(stream, lineterminator="\n").writerows([self.names, *rows])
            else:
                stream.write(text)
        return command

    def _execute(self, command: list[str], folder: Path) -> None:
        with (folder / "stdout.txt").open("wb") as out, (folder / "stderr.txt").open("wb") as err:
            process = subprocess.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True
            )
        self._running.add(process.pid)
        try:
            with _watched(process.pid):
                status = process.wait(0 if self._is_closed else self.timeout)
        except BaseException as error:
            _end_family(process.pid)
            process.wait()
            if isinstance(error, subprocess.TimeoutExpired):
                raise ProgramError(f"The program was ended at its timeout of {error.timeout:g} s.") from None
            raise
        finally:
            self._running.discard(process.pid)
        if status:
            how = f"signal {-status}" if status < 0 else f"status {status}"
            raise ProgramError(f"The program ended with {how}.")

    def _outputs(self, folder: Path, n: int) -> np.ndarray:
        source = self.output_file or "its standard output"
        path = folder / (self.output_file or "stdout.txt")
        if not path.is_file():
            raise ProgramError(f"The program wrote no {source}. Set output_file to the file that it writes.")
        lines = [line.strip() for line in _text(path.read_bytes()).splitlines() if line.strip()]
        lines = lines if self.output_file else lines[-n:]
        separator = next((mark for mark in ";\t," if lines and mark in lines[-1]), None)
        rows = (
            [line.split() for line in lines]
            if separator is None
            else [*csv.reader(lines, delimiter=separator)]
        )
        header = rows.pop(0) if len(rows) == n + 1 and _number(rows[0][-1], separator) is None else None
        if len(rows) != n:
            raise ProgramError(f"The program wrote {len(lines)} lines to {source}, for {n} rows of inputs.")
        if len({len(row) for row in rows}) > 1:
            raise ProgramError(f"The rows of {source} differ in length.")
        columns = self._columns(header, len(rows[0]), source)
        cells = [row[column] for row in rows for column in columns]
        numbers = [_number(cell, separator) for cell in cells]
        if None in numbers:
            raise ProgramError(
                f"The program wrote {cells[numbers.index(None)]!r:.60} to {source}, not a number."
            )
        return np.array(numbers).reshape(n, -1)

    def _columns(self, header: list[str] | None, width: int, source: str) -> list[int]:
        wanted = [name.strip().casefold() for name in self.parts or ["loss"]]
        if header is not None and len(header) == width:
            found = [name.strip().casefold() for name in header]
            if all(found.count(name) == 1 for name in wanted):
                return [found.index(name) for name in wanted]
        if width == len(wanted) and (header is None or width == 1):
            return list(range(width))
        raise ProgramError(
            f"{source} has {width} numbers in a row. It needs {len(wanted)} without a header, or a header "
            f"that names {', '.join(self.parts or ['loss'])}."
        )


def _plain(value: float) -> float | int:
    """A count is written as 3, which a program that reads an integer accepts, and one that reads 3.0 too."""
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _number(cell: str, separator: str | None) -> float | None:
    """Also in Fortran's 1.5D+03, and with a decimal comma between semicolons."""
    cell = cell.strip().strip('"').lower()
    if cell in ("", "na"):
        return np.nan
    try:
        return float(cell.replace("d", "e").replace(",", "." if separator == ";" else ","))
    except ValueError:
        return None


def _text(data: bytes) -> str:
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")


def _last_words(folder: Path) -> str:
    with suppress(OSError), (folder / "stderr.txt").open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _MOST_ERROR_BYTES, 0))
        if words := _text(file.read()).strip():
            return f" It said: {words.splitlines()[-1].strip()}"
    return ""


@contextmanager
def _watched(pid: int) -> Iterator[None]:
    """A program has its own session, which no signal to ours reaches. This ends it if we are killed."""
    if not hasattr(os, "killpg"):
        yield
        return
    quiet = subprocess.DEVNULL
    command = [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(pid)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
    ) as watchdog:
        try:
            yield
        finally:
            watchdog.kill()


def _end_family(pid: int) -> None:
    """Kill a program, its process group, and the children that left the group."""
    import psutil

    family = []
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        family = [parent, *parent.children(recursive=True)]
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    for process in family:
        with suppress(psutil.Error):
            process.kill()
