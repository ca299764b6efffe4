"""The files that an external program depends on: which they are, and whether one is edited during a run."""

from __future__ import annotations

import hashlib
import os
import re
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

from rareis_torch._worker.program_call import CALL_FOLDER_PREFIX
from rareis_torch.errors import ModelError
from rareis_torch.io.store_files import belongs_to_store

# A file this young can change again without a change of its time stamp.
_SETTLED_SECONDS = 2
_LOG_NAME = re.compile(r"(.*[._-])?(log|err|errors|warn|warnings?)(\.txt)?", re.I)


def files_to_copy(tops: Sequence[Path]) -> dict[str, Path]:
    """What `tops` hold, by its place in a call's folder. Stores and runs' own folders are left out."""
    found: dict[str, Path] = {}

    def add(path: Path, name: str, above: frozenset[Path]) -> None:
        if not path.is_dir():
            if path.is_file() and not belongs_to_store(path):
                found[name] = path
        elif (real := path.resolve()) not in above:
            found[name] = path
            for inner in sorted(path.iterdir()):
                if not inner.name.startswith(CALL_FOLDER_PREFIX) and not (inner / ".hydra").exists():
                    add(inner, f"{name}/{inner.name}", above | {real})

    for top in tops:
        add(top, top.name, frozenset())
    return found


def is_stream(path: Path) -> bool:
    """Whether a path is a device or a pipe, which must not be opened to see what it holds."""
    is_standard = path.as_posix().startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return is_standard or (os.path.exists(path) and not (path.is_file() or path.is_dir()))


def modules_beside(script: Path) -> dict[str, Path]:
    """The files beside a Python script that it imports, directly or not, by their relative path."""
    found, waiting = dict[str, Path](), [script] if script.suffix == ".py" and script.is_file() else []
    while waiting:
        lines = re.findall(rb"^\s*(?:from\s+(\w+)|import\s+([\w., ]+))", waiting.pop().read_bytes(), re.M)
        for name in {word.decode() for line in lines for word in re.findall(rb"\w+", b" ".join(line))}:
            for path in (script.with_name(f"{name}.py"), *(script.parent / name).glob("**/*.py")):
                if (
                    path.is_file()
                    and path != script
                    and (key := path.relative_to(script.parent).as_posix()) not in found
                ):
                    found[key] = path
                    waiting.append(path)
    return found


def file_digest(path: Path) -> str | None:
    """A digest of the whole content, or None if there is no such file."""
    try:
        found = path.stat()
        # On Windows, st_ctime is when the file was created.
        if time.time() - max(found.st_ctime, found.st_mtime) < _SETTLED_SECONDS:
            return _read_digest(path)
        return _remembered_digest(path, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)
    except OSError:
        return None


def _read_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@lru_cache(maxsize=2**16)
def _remembered_digest(path: Path, *signature: int) -> str:
    return _read_digest(path)


class FileWatch:
    """Tells a user's edit of a program's files from what the program writes to them itself, as to a log.

    A file is the program's own if it is named like a log, if it began empty or absent, or if the first
    call changed it and a later call changes it again.

    Attributes:
        own: The names of the program's own files.
        unsettled: The names of files that changed during the first calls, and may be either.
        n_checks: How many calls have been checked.
    """

    def __init__(self, list_files: Callable[[], dict[str, Path]], own: set[str]) -> None:
        self._list_files, files = list_files, list_files()
        self._files, self.own, self.unsettled, self.n_checks = files, set(own), set[str](), 0
        self._digests = {name: file_digest(path) for name, path in files.items() if name not in own}
        self._writable = {
            name
            for name, path in files.items()
            if _LOG_NAME.fullmatch(path.name) or not (path.exists() and os.path.getsize(path))
        }

    def own_paths(self) -> set[Path]:
        return {path for name, path in self._files.items() if name in self.own}

    def changed(self) -> list[str]:
        """The files, other than the program's own, that differ from when they were last checked."""
        watched = (name for name in self._digests if name not in self.own)
        return [name for name in watched if file_digest(self._files[name]) != self._digests[name]]

    def check(self, checks_at_start: int) -> None:
        """Raise if a file was edited. A call has just finished, which began after this many checks."""
        changed, is_first = self.changed(), self.n_checks == 0
        self.n_checks += 1
        self.own |= {name for name in changed if name in self._writable or name in self.unsettled}
        self.unsettled -= self.own
        edited = [name for name in changed if name not in self.own]
        if is_first:
            self.own |= self._list_files().keys() - self._files.keys()
            self.unsettled.update(edited)
            self._digests.update({name: file_digest(self._files[name]) for name in edited})
        elif edited := edited + sorted(self.unsettled if checks_at_start else ()):
            raise ModelError(
                f"{self._files[edited[0]]} was changed during the run, so later calls would be of another "
                "model. The run was stopped. Undo the change and go on, or start a new run. If the outputs "
                "do not depend on the change, set fingerprint=False."
            )
