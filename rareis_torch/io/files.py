"""The one way to write or remove a file in a user's folder. It never destroys what the user put there.

To recognise its own files without keeping a list of them, it sets the microseconds of a file's modification
time to a checksum of the content. Any edit breaks that match. So does a copy, which errs on the safe side.
"""

from __future__ import annotations

import filecmp
import hashlib
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rareis_torch.errors import FileKeptWarning, warn_user


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file, which takes the place of `path` once it is written in full.

    If the file at `path` is not as this function left it, that file is kept under another name.
    """
    path = Path(path).expanduser()
    if path.exists() and not path.is_file():
        # A device or a pipe cannot be replaced, and a folder is refused by whoever opens it.
        yield path
        return
    path = path.resolve() if path.is_symlink() else path
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        _mark(partial)
        _replace(path, partial)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as partial:
        # A file name from the system may hold bytes that are no Unicode.
        partial.write_text(text, encoding="utf-8", errors="replace")


def remove(path: Path) -> None:
    """Remove a file that `replacing` wrote. A file that was changed since is kept under another name."""
    if is_changed(path):
        _keep_aside(path)
    path.unlink(missing_ok=True)


def is_changed(path: Path) -> bool:
    """Whether `path` holds anything other than what `replacing` wrote there."""
    if not path.is_file() or not path.stat().st_size:
        return False
    return path.stat().st_mtime_ns // 1000 % 10**6 != _checksum(path)


def unused_name(path: Path) -> Path:
    """`path` if there is no such file, and otherwise the first free one of name_2, name_3 and so on."""
    numbered = (path.with_stem(f"{path.stem}_{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], numbered) if not name.exists())


def _replace(path: Path, partial: Path) -> None:
    try:
        if is_changed(path) and not filecmp.cmp(path, partial, shallow=False):
            _keep_aside(path)
        partial.replace(path)
    except PermissionError:
        # Windows lets nobody replace a file that Excel has open.
        with suppress(OSError):
            if filecmp.cmp(path, partial, shallow=False):
                return
        raise PermissionError(
            f"{path} cannot be replaced. Close it in Excel or any other program, and try again."
        ) from None


def _keep_aside(path: Path) -> None:
    kept = path.rename(unused_name(path.with_name(f"kept_{path.name}")))
    warn_user([f"{path} may hold your own changes, so it was kept as {kept.name}."], FileKeptWarning)


def _mark(path: Path) -> None:
    now = path.stat().st_mtime_ns
    # The mark goes back by under a second, since tools distrust a time in the future.
    marked = now - (now - 1000 * _checksum(path)) % 10**9
    with suppress(OSError):
        os.utime(path, ns=(now, marked))


def _checksum(path: Path) -> int:
    with path.open("rb") as file:
        return int.from_bytes(hashlib.file_digest(file, "sha256").digest()) % 10**6
