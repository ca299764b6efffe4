"""Ending what a model started, also when this process is killed and can do nothing more itself.

The processes of a run are known by a marker in their environment, which their children inherit even after
leaving their process group. A watchdog runs this file as a script, so it imports nothing of the package.
"""

from __future__ import annotations

import os
import secrets
import select
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

_PREFIX = "RAREIS_RUN_"
# A marker's value. Processes that the run owns end with it. Others end only if the run is killed, since a
# model in this process may keep a server for later.
OWNED, BORROWED = "owned", "borrowed"
_POLL_SECONDS = 0.2
# Arguments of `Popen` for a process that the terminal's Ctrl-C does not reach. Windows has no sessions.
if sys.platform == "win32":
    DETACHED: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    DETACHED: dict[str, Any] = {"start_new_session": True}

_ended_markers: set[str] = set()


@dataclass(frozen=True)
class RunMarker:
    """The environment variable `name` of a run, and the process that watches over it on `machine`."""

    name: str
    machine: str = ""
    watchdog: int | None = None

    @property
    def has_ended(self) -> bool:
        """Whether the run is over, as far as a worker can tell."""
        import psutil

        if self.name in _ended_markers or self.watchdog is None or self.machine != _machine():
            return self.name in _ended_markers
        try:
            return psutil.Process(self.watchdog).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    def end(self) -> None:
        """End the run's own processes on this machine, and have this process start no more."""
        _ended_markers.add(self.name)
        end_processes(self.name, (OWNED,))

    @contextmanager
    def on_children(self) -> Iterator[None]:
        """Mark the processes that are started meanwhile."""
        os.environ[self.name] = BORROWED
        try:
            yield
        finally:
            os.environ.pop(self.name, None)


def new_marker() -> RunMarker:
    return RunMarker(_PREFIX + secrets.token_hex(8).upper())


@contextmanager
def watched_run(owns_processes: bool) -> Iterator[RunMarker]:
    """A new marker, whose processes end if this one is killed. Those that it owns also end on leaving."""
    marker = new_marker()
    try:
        with watchdog(marker=marker.name) as pid:
            yield RunMarker(marker.name, _machine(), pid)
    finally:
        if owns_processes:
            marker.end()


@contextmanager
def watchdog(marker: str = "", session: int = 0) -> Iterator[int | None]:
    """A process that, if ours dies, ends those with this marker or of this session. It yields its id."""
    import psutil

    process = None
    # On Windows, a virtual environment's executable only starts the real one, which would outlive a kill.
    python = getattr(sys, "_base_executable", sys.executable) if sys.platform == "win32" else sys.executable
    if python and not getattr(sys, "frozen", False):
        libraries = os.path.dirname(os.path.dirname(psutil.__file__))
        with suppress(OSError):
            process = subprocess.Popen(
                [python, "-I", "-S", __file__, str(os.getpid()), marker, str(session), libraries],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env={name: value for name, value in os.environ.items() if not name.startswith(_PREFIX)},
                **DETACHED,
            )
    try:
        yield None if process is None else process.pid
    finally:
        if process is not None:
            with process:
                process.kill()


def end_processes(marker: str = "", values: tuple[str, ...] = (OWNED, BORROWED), session: int = 0) -> None:
    """Kill the processes whose `marker` has one of these `values`, those of a session, and their children.

    `session` is the id of the session's leader. On Windows it stands for that one process.
    """
    import psutil

    def is_meant(process: psutil.Process) -> bool:
        if session and (
            process.pid == session or (hasattr(os, "getsid") and os.getsid(process.pid) == session)
        ):
            return True
        # Python's tracker of shared resources ends by itself, once it has cleaned up.
        is_marked = bool(marker) and process.environ().get(marker) in values
        return is_marked and "resource_tracker" not in " ".join(process.cmdline())

    ended = {os.getpid()}
    while True:
        found = []
        for pid in set(psutil.pids()) - ended:
            with suppress(psutil.Error, OSError):
                if is_meant(process := psutil.Process(pid)):
                    found += [process, *process.children(recursive=True)]
        if not found:
            return
        # A process may start another before it is killed, so the search is repeated.
        for process in found:
            ended.add(process.pid)
            with suppress(psutil.Error):
                process.kill()


def _machine() -> str:
    """Containers can share a host name without sharing their process ids."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace}"


def _watch(parent: int, marker: str, session: int) -> None:
    if sys.platform == "win32":
        # There, `select` takes only sockets, and the parent's id never changes.
        sys.stdin.buffer.read()
    else:
        # A forked worker holds the pipe open after the parent's death, so the parent's id is checked too.
        while os.getppid() == parent and not select.select([sys.stdin], [], [], _POLL_SECONDS)[0]:
            pass
    end_processes(marker, session=session)


if __name__ == "__main__":
    sys.path.append(sys.argv[4])
    _watch(int(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
