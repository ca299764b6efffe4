"""One call of an external program: its folder, its input and its process."""

from __future__ import annotations

import csv
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rareis_torch._worker.model_call import Doubted
from rareis_torch._worker.program_outputs import OutputReader, decoded
from rareis_torch._worker.watchdog import DETACHED, OWNED, RunMarker, end_processes, watchdog
from rareis_torch.errors import ProgramError

CALL_FOLDER_PREFIX = "rareis_call_"
_PLACEHOLDER = re.compile(r"\{\{(?!\{)(.+?)\}\}")
_MOST_ERROR_BYTES = 400


def placeholders(text: str) -> list[str]:
    return _PLACEHOLDER.findall(text)


@dataclass
class ProgramCall:
    """Maps inputs `(m, d)` to outputs `(m, k)`, or raises `ProgramError`. See `Program` for most fields.

    Attributes:
        copies: What to copy, by its place in the call's folder. A folder comes before its files.
        counts: The names of the inputs that are whole numbers by their nature.
    """

    command: tuple[str, ...]
    template: str | None
    encoding: str
    input_file: str
    output_file: str | None
    copies: dict[str, Path]
    timeout: float | None
    folder: Path | None
    names: tuple[str, ...]
    counts: frozenset[str]
    reader: OutputReader
    marker: RunMarker

    def __call__(self, x: np.ndarray) -> np.ndarray | Doubted:
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=CALL_FOLDER_PREFIX, dir=self.folder))
        try:
            self._execute(self._prepare(folder, x), folder)
            path = folder / (self.output_file or "stdout.txt")
            if not path.is_file():
                raise ProgramError(
                    f"The program wrote no {self.output_file}. Set output_file to the file that it writes."
                )
            outputs, doubt = self.reader.read(decoded(path.read_bytes()), x)
            if np.isnan(outputs).any() and len(x) == 1:
                raise ProgramError("The program wrote NaN.")
        except ProgramError as error:
            if self.marker.has_ended:
                shutil.rmtree(folder, ignore_errors=True)
            raise type(error)(f"{error}{_last_words(folder)}\nIts files are kept in {folder}") from None
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if not np.isnan(outputs).any():
            shutil.rmtree(folder, ignore_errors=True)
        return outputs if doubt is None else Doubted(outputs, doubt)

    def filled_in(self, row: Sequence[float]) -> tuple[list[str], str]:
        """The command and the template, with the values of one input `(d,)`."""
        values = dict(zip(self.names, row, strict=True))

        def value(match: re.Match[str]) -> str:
            name, _, layout = match[1].rpartition(":")
            for key, form in ((match[1], ""), (match[1].strip(), ""), (name.strip(), layout.strip())):
                if key in values:
                    try:
                        return _written(values[key], key in self.counts, form)
                    except ValueError as error:
                        raise ValueError(f"{match[0]} cannot format {values[key]}: {error}.") from None
            raise ValueError(f"{match[0]} names no input. The inputs are {', '.join(self.names[:50])}.")

        arguments = [_PLACEHOLDER.sub(value, part) for part in self.command[1:]]
        return [self.command[0], *arguments], _PLACEHOLDER.sub(value, self.template or "")

    def _prepare(self, folder: Path, x: np.ndarray) -> list[str]:
        for name, source in self.copies.items():
            if source.is_dir():
                (folder / name).mkdir(exist_ok=True)
            elif source.exists():
                shutil.copy2(source, folder / name)
        if self.output_file is not None:
            (folder / self.output_file).parent.mkdir(parents=True, exist_ok=True)
            # One that came with a copied folder would pass for this call's result.
            (folder / self.output_file).unlink(missing_ok=True)
        command, text = self.filled_in(x[0].tolist())
        path = folder / self.input_file
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", encoding=self.encoding, newline="") as stream:
            if self.template is None:
                are_counts = [name in self.counts for name in self.names]
                rows = (map(_written, row, are_counts) for row in x.tolist())
                csv.writer(stream, lineterminator="\n").writerows([self.names, *rows])
            else:
                stream.write(text)
        return command

    def _execute(self, command: list[str], folder: Path) -> None:
        if self.marker.has_ended:
            raise ProgramError("The run has ended.")
        with (folder / "stdout.txt").open("wb") as out, (folder / "stderr.txt").open("wb") as err:
            process = subprocess.Popen(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env=os.environ | {self.marker.name: OWNED},
                **DETACHED,
            )
        try:
            # The run's own watchdog sees neither a worker's death nor a program that clears its environment.
            with watchdog(session=process.pid):
                status = process.wait(0 if self.marker.has_ended else self.timeout)
        except BaseException as error:
            end_processes(session=process.pid)
            process.wait()
            if isinstance(error, subprocess.TimeoutExpired):
                raise ProgramError(f"The program was ended at its timeout of {error.timeout:g} s.") from None
            raise
        if status:
            how = f"signal {-status}" if status < 0 else f"status {status}"
            raise ProgramError(f"The program ended with {how}.")


def _written(value: float, is_count: bool, form: str = "") -> str:
    """A count as 3, which a program reads as an integer or a real. Any other number has a point.

    Fortran's F10.3 reads 210000 as 210, and 1e-05 as 1e-08. A `form` that names a type is followed as it is.
    """
    has_type = form[-1:].isalpha() or form.endswith("%")
    if value.is_integer() and abs(value) < 1e15 and (form.endswith("d") or (is_count and not has_type)):
        return format(value if "." in form else int(value), form)
    text = format(value, form)
    if has_type or "." in text:
        return text
    # The two new characters take the place of padding, so that a field keeps its width.
    return text.replace("e", ".0e").replace("  ", "", 1)


def _last_words(folder: Path) -> str:
    with suppress(OSError), (folder / "stderr.txt").open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _MOST_ERROR_BYTES, 0))
        if words := decoded(file.read()).strip():
            return f" It said: {words.splitlines()[-1].strip()}"
    return ""
