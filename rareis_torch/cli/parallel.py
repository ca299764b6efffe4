"""How a job of a sweep shares the cores and the terminal with the jobs that run beside it."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from rareis_torch._utils.threads import BLAS_THREAD_VARIABLES

# The last is loky's, and bounds the workers of a model.
_THREAD_VARIABLES = (*BLAS_THREAD_VARIABLES, "LOKY_MAX_CPU_COUNT")


def cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    import loky

    return loky.cpu_count()


@contextmanager
def beside_other_jobs(launcher: Mapping[str, Any], batch_size: int | None) -> Iterator[None]:
    """Keep to this job's share of the cores under the `launcher` of Hydra's config."""
    kind = str(launcher["_target_"]).rpartition(".")[2]
    threads = launcher.get("cpus_per_task")
    with ExitStack() as stack:
        if kind == "JoblibLauncher" and (n_jobs := launcher["n_jobs"]) != 1:
            at_once = n_jobs if n_jobs > 0 else max(cores() + 1 + n_jobs, 1)
            threads = max(cores() // at_once, 1)
            stack.enter_context(_output_in_one_piece())
        elif kind == "LocalLauncher" and threads is None:
            threads = max(cores() // batch_size, 1) if batch_size and batch_size > 0 else 1
        if threads is not None:
            stack.enter_context(_at_most(threads))
        yield


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def _at_most(threads: int) -> Iterator[None]:
    """joblib sets a limit itself only where the shell has none, and clusters often export the whole node."""
    from threadpoolctl import threadpool_limits

    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        threads = max(min(threads, int(asked)), 1)
    # The variables reach libraries that load later and external programs; the calls reach the rest.
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.enter_context(environment(dict.fromkeys(_THREAD_VARIABLES, str(threads))))
        stack.enter_context(threadpool_limits(threads))
        if torch:
            torch.set_num_threads(threads)
        yield


@contextmanager
def _output_in_one_piece() -> Iterator[None]:
    """Hold a job's lines until it ends. Without a terminal it also draws no progress bar."""
    held = {stream: io.StringIO() for stream in (sys.stdout, sys.stderr)}
    try:
        with redirect_stdout(held[sys.stdout]), redirect_stderr(held[sys.stderr]):
            yield
    finally:
        for stream, text in held.items():
            encoding = stream.encoding or "utf-8"
            stream.write(text.getvalue().encode(encoding, "backslashreplace").decode(encoding))
            stream.flush()
