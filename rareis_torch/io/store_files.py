"""The files of a store: how they are recognised, and the lock that keeps a second run out.

SQLite's own lock is not enough: POSIX drops it when the process closes any handle of the file, as a model
does that copies or reads its own folder. An `flock` on a file beside the store has no such flaw.
"""

from __future__ import annotations

import os
import re
import struct
import sys
from contextlib import suppress
from pathlib import Path

APPLICATION_ID = int.from_bytes(b"RARE", "big")
SUFFIX = "-lock"
_COMPANION = re.compile(f"(-wal|-shm|-journal|{SUFFIX})$")
# The real path of each store that this process holds, and the handle of its lock file if it has one.
_held: dict[str, list[int]] = {}


def acquire(store: str) -> bool:
    """Take the lock of the store with this real path, or return False if another run has it."""
    handles: list[int] = []
    if _held.setdefault(store, handles) is not handles:
        return False
    try:
        while not handles:
            _lock_file(store + SUFFIX, handles)
    except BlockingIOError:
        del _held[store]
        return False
    except OSError:
        # A read-only folder, or a file system without such locks. SQLite's lock remains.
        pass
    return True


def release(store: str) -> None:
    for handle in _held.pop(store):
        with suppress(OSError):
            os.unlink(store + SUFFIX)
        os.close(handle)


def _lock_file(path: str, handles: list[int]) -> None:
    if sys.platform == "win32":
        raise OSError("Windows has no flock, and SQLite's own lock is enough there.")
    import fcntl

    handle = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have removed the file between our opening and our locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(handle), os.stat(path)):
                handles.append(handle)
    finally:
        if not handles:
            os.close(handle)


def _close_in_child() -> None:
    """A forked worker that outlives a killed run must not keep its store locked."""
    for handles in _held.values():
        while handles:
            os.close(handles.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)


def belongs_to_store(path: Path) -> bool:
    """Whether a file is a store, or its log or lock. A store that this process holds is not opened."""
    store = os.path.realpath(_COMPANION.sub("", str(path)))
    with suppress(OSError):
        return store in _held or header_marks(Path(store))[1] == APPLICATION_ID
    return False


def header_marks(path: Path) -> tuple[int, int]:
    """The format version and the application id in a file's header, or zeros if it is no database."""
    with path.open("rb") as file:
        header = file.read(100)
    is_sqlite = len(header) == 100 and header.startswith(b"SQLite format 3\0")
    return struct.unpack_from(">I4xI", header, 60) if is_sqlite else (0, 0)
