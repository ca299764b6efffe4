"""Worker processes that survive a run which hangs, crashes or runs out of memory."""

from __future__ import annotations

import math
import multiprocessing
import os
import signal
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from unittest.mock import patch

from benchmarks.log import Job, Record

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENTURNS_NUM_THREADS")


def run_in_workers(
    run: Callable[[Job], Record],
    jobs: Iterable[Job],
    *,
    workers: int,
    threads: int,
    time_limit: Callable[[Job], float],
    deadline: float = math.inf,
) -> Iterator[Record]:
    """Yield a record for each job as it ends. None starts after `deadline`, a `time.monotonic()` reading."""
    waiting, pool = deque(jobs), [_Worker(run, threads) for _ in range(workers)]
    try:
        while True:
            for worker in pool:
                if worker.job is None and waiting and time.monotonic() < deadline:
                    worker.begin(waiting[0], time_limit(waiting.popleft()))
            busy = [worker for worker in pool if worker.job is not None]
            if not busy:
                return
            ready = wait([worker.pipe for worker in busy], timeout=0.5)
            for worker in busy:
                if worker.pipe in ready or time.monotonic() > worker.due:
                    yield worker.finish()
    finally:
        for worker in pool:
            worker.stop()


class _Worker:
    pipe: Connection

    def __init__(self, run: Callable[[Job], Record], threads: int) -> None:
        self.run, self.threads = run, threads
        self.process: multiprocessing.process.BaseProcess | None = None
        self.job: Job | None = None
        self.due = math.inf

    def begin(self, job: Job, time_limit: float) -> None:
        if self.process is None:
            self._start()
        self.job, self.due = job, time.monotonic() + time_limit
        self.pipe.send(job)

    def finish(self) -> Record:
        assert self.job is not None
        job, self.job = self.job, None
        try:
            record = self.pipe.recv() if self.pipe.poll() else None
            fault = "The run passed its time limit."
        except (EOFError, OSError):
            record, fault = None, "The worker died."
        if record is None or job.task.alone:
            self.stop()
        return record or job.record(error=fault)

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.pipe.close()
            self.process = None

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(self.run, far_end), daemon=True)
        # Numerical libraries read these as they load, which is before the child runs any code of ours.
        with patch.dict(os.environ, dict.fromkeys(_THREAD_VARIABLES, str(self.threads))):
            self.process.start()
        far_end.close()


def _serve(run: Callable[[Job], Record], pipe: Connection) -> None:
    # Ctrl-C is for the parent to handle; here it would be recorded as a failed run.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # Standard output carries the report alone.
    while True:
        try:
            job = pipe.recv()
        except EOFError:
            return
        pipe.send(run(job))
