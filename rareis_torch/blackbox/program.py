"""`Program`: a model that is an external command."""

from __future__ import annotations

import codecs
import os
import shutil
from collections.abc import Sequence
from pathlib import Path, PurePath

from rareis_torch._utils.validation import one_of, positive_number
from rareis_torch._worker.program_call import ProgramCall, placeholders
from rareis_torch._worker.program_outputs import OutputReader
from rareis_torch._worker.watchdog import RunMarker, new_marker
from rareis_torch.blackbox.outputs import Outputs
from rareis_torch.blackbox.program_files import files_to_copy, is_stream, modules_beside
from rareis_torch.io.store_files import belongs_to_store

_PathLike = str | os.PathLike[str]


class Program:
    """A command to use as the `fn` of a `BlackBox`. Each call runs in a new folder, and never in a shell.

    Args:
        command: The program and its arguments, as a list. An argument that names an existing file is made
            absolute. `{{name}}` stands for an input, and `{{name:.4e}}` formats it.
        template: A text file with such placeholders. Without one, the inputs go to a CSV file.
        input_file: The name of that file in the call's folder: by default the template's, or inputs.csv.
        output_file: Where the program writes its outputs, a row for each row of inputs. With None, they are
            the last lines of its standard output.
        files: Files and folders to copy into each call's folder.
        timeout: The seconds after which a call fails, and the program and its children are ended.
        folder: Where the calls' folders go. Only those of failed calls are kept.
        decimal: "point" or "comma". It is needed only where an error asks for it.
    """

    def __init__(
        self,
        command: Sequence[_PathLike | float],
        *,
        template: _PathLike | None = None,
        input_file: str | None = None,
        output_file: str | None = "outputs.csv",
        files: Sequence[_PathLike] = (),
        timeout: float | None = None,
        folder: _PathLike | None = None,
        decimal: str | None = None,
    ) -> None:
        for name, given in (("command", command), ("files", files)):
            if isinstance(given, (str, bytes)) or not isinstance(given, Sequence):
                raise TypeError(f"{name} must be a list, such as ['solver', 'deck.inp'], not {given!r}.")
        if not command:
            raise ValueError("command is empty.")
        self.template: str | None
        self.template, self._encoding = (None, "utf-8") if template is None else _template_text(template)
        usual_name = "inputs.csv" if template is None else Path(template).name
        self.input_file = _inside_folder("input_file", input_file or usual_name)
        self.output_file = None if output_file is None else _inside_folder("output_file", output_file)
        if self.input_file == self.output_file:
            raise ValueError("input_file and output_file must differ, or a crash would look like a result.")
        self.files = tuple(_existing(file) for file in files)
        local = {self.input_file, self.output_file, *(file.name for file in self.files)}
        self.command = (_executable(str(command[0])), *(_argument(str(part), local) for part in command[1:]))
        typed = zip(command[1:], self.command[1:], strict=True)
        self.made_absolute = {Path(part) for given, part in typed if str(given) != part}
        self.timeout = None if timeout is None else positive_number("timeout", timeout)
        self.folder = None if folder is None else Path(folder).expanduser().absolute()
        self.decimal = one_of("decimal", decimal, (None, "point", "comma"))

    def __repr__(self) -> str:
        return f"Program({list(self.command)})"

    @property
    def takes_one_row(self) -> bool:
        return self.template is not None or any(map(placeholders, self.command[1:]))

    def check_placeholders(self, names: tuple[str, ...]) -> None:
        if self.template is not None and not placeholders(self.template):
            raise ValueError(f"The template has no placeholder, such as {{{{{names[0]}}}}}.")
        self.bound(names, frozenset(), Outputs(), new_marker()).filled_in([1.0] * len(names))

    def bound(
        self, names: tuple[str, ...], counts: frozenset[str], outputs: Outputs, marker: RunMarker
    ) -> ProgramCall:
        """What calls the program in one run, with columns of these `names`, of which `counts` are whole."""
        source = self.output_file or "its standard output"
        return ProgramCall(
            self.command,
            self.template,
            self._encoding,
            self.input_file,
            self.output_file,
            files_to_copy(self.files),
            self.timeout,
            self.folder,
            names,
            counts,
            OutputReader(
                names,
                outputs.names,
                source,
                self.output_file is None,
                self.decimal,
                outputs.are_counted,
            ),
            marker,
        )

    def dependencies(self) -> dict[str, Path]:
        """The paths that may decide the outputs, by a name that stays the same if the project moves."""
        # An option may carry its file, as in --config=/data/rates.
        words = {
            k: part if os.path.isabs(part) else part.partition("=")[2] for k, part in enumerate(self.command)
        }
        arguments = {
            k: Path(word)
            for k, word in words.items()
            if os.path.isabs(word) and not placeholders(word) and not is_stream(Path(word))
        }
        modules = {
            name: path for script in arguments.values() for name, path in modules_beside(script).items()
        }
        copies = [*files_to_copy(self.files).items(), *modules.items()]
        return {
            f"model.argument {k} ({path.name})": path
            for k, path in arguments.items()
            if not belongs_to_store(path)
        } | {
            f"model.file {name}": path
            for name, path in copies
            if path.is_file() and "__pycache__" not in name
        }


def _template_text(path: _PathLike) -> tuple[str, str]:
    """The text, and an encoding that writes it back byte for byte, whatever its code page and line ends."""
    data = _existing(path).read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16-le" if data.startswith(codecs.BOM_UTF16_LE) else "utf-16-be"
        return data.decode(encoding), encoding
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding), encoding
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1"), "latin-1"


def _existing(path: _PathLike) -> Path:
    found = Path(path).expanduser().absolute()
    if not found.exists():
        raise FileNotFoundError(f"{found} does not exist.")
    return found


def _inside_folder(key: str, name: str) -> str:
    if PurePath(name).anchor or ".." in PurePath(name).parts or not PurePath(name).name:
        raise ValueError(f"{key} must be a name inside the call's own folder, not {name!r}.")
    return os.fspath(name)


def _executable(name: str) -> str:
    name = os.path.expanduser(name)
    found = shutil.which(name) or shutil.which(os.path.abspath(name))
    if found is not None:
        return os.path.abspath(found)
    if os.path.isfile(name):
        raise ValueError(f"{name} is not executable. Put its interpreter first, as in ['python', {name!r}].")
    hint = " Give each argument as an item of its own." if " " in name else ""
    raise FileNotFoundError(f"The program {name!r} was not found.{hint}")


def _argument(text: str, local: set[str | None]) -> str:
    return os.path.abspath(text) if os.path.normpath(text) not in local and os.path.isfile(text) else text
