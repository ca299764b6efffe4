"""The lock that keeps a second run out of a store.

SQLite's own lock is not enough: POSIX drops it when the process closes any handle of the file, as a model
does that copies or reads its own folder. An `flock` on a file beside the store has no such flaw.
"""

from __future__ import annotations

import os
import sys
from contextlib import suppress

SUFFIX = "-lock"
# The real path of each store that this process holds, and the handle of its lock file if it has one.
_held: dict[str, list[int]] = {}


def acquire(store: str) -> bool:
    """Take the lock of the store with this real path, or return False if another run has it."""
    handles: list[int] = []
    if _held.setdefault(store, handles) is not handles:
        return False
    try:
        while sys.platform != "win32" and not handles:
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


def is_held(store: str) -> bool:
    return store in _held


def _lock_file(path: str, handles: list[int]) -> None:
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
