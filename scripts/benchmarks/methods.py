"""The methods by name, and one measured run of any of them."""

from __future__ import annotations

import functools
import hashlib
import importlib
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

import rareis_torch as rt
from benchmarks.ablations import ABLATIONS
from benchmarks.cases import CASES
from benchmarks.log import Job, Record

OURS = "drm"
CRUDE = "crude"
WITH_SURROGATE = tuple(
    f"drm:{name}" for name in ("linear", "polynomial", "svm", "knn", "gaussian_process", "neural")
)
PEERS = (
    "ot_form_is",
    "ot_multiform_is",
    "ot_nais",
    "ot_cross_entropy",
    "ot_subset",
    "ot_line",
    "ot_line_fast",
)
ACTIVE_LEARNING = "ot_active_learning"
ABLATED = tuple(f"drm/{name}" for name in ABLATIONS)
WITH_EFFORT = ("drm@0.25", "drm@4")
METHODS = (OURS, *WITH_SURROGATE, *WITH_EFFORT, *ABLATED, CRUDE, *PEERS, ACTIVE_LEARNING)

Solver = Callable[[rt.BlackBox], dict[str, Record]]


def is_peer(method: str) -> bool:
    return method.startswith("ot_")


class CallCounter:
    """Counts the rows that reach a model, whatever the method says that it spent."""

    def __init__(self, fn: Callable[[np.ndarray], Any]) -> None:
        self.fn = fn
        self.calls = 0

    def __call__(self, x: np.ndarray) -> Any:
        self.calls += len(x)
        return self.fn(x)


def run_job(job: Job) -> Record:
    """Run and measure `job`. A failure becomes the record's `error`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return job.record(**_measured(job), threads=torch.get_num_threads(), source=source_digest())
    except Exception as error:
        return job.record(error=f"{type(error).__name__}: {error}"[:300])


@functools.cache
def source_digest() -> str:
    """Tells runs of different versions of the package apart."""
    files = sorted(Path(rt.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def _measured(job: Job) -> Record:
    source_digest()  # Read now, while the files are still those that were imported.
    model = CASES[job.task.cases[0]].model()
    counter = CallCounter(model.fn)
    counted = model.with_settings(fn=counter)
    solve = _peer_solver(job) if is_peer(job.method) else _own_solver(job)
    reset_peak_memory()
    # On one thread, processor time is what a quiet machine would show, whatever else runs.
    clock = time.process_time if os.environ.get("OMP_NUM_THREADS") == "1" else time.perf_counter
    started = clock()
    answers = solve(counted)
    seconds = clock() - started
    for name, answer in answers.items():
        answer.update(truth=CASES[name].truth, truth_error=CASES[name].truth_error)
    return {"answers": answers, "calls": counter.calls, "seconds": seconds, "peak_mb": peak_megabytes()}


def _own_solver(job: Job) -> Solver:
    _warm_up(job.method)
    task = job.task

    def solve(model: rt.BlackBox) -> dict[str, Record]:
        problem = rt.Risk(model, {name: CASES[name].measure for name in task.cases})
        with ABLATIONS.get(job.method.partition("/")[2], nullcontext)():
            estimates = rt.estimate(
                problem,
                _estimator(job.method),
                budget=task.budget,
                rtol=task.rtol,
                seed=job.seed,
                progress=False,
            )
        fields = ("value", "stderr", "ci", "warnings", "diagnostics")
        return {name: {key: getattr(found, key) for key in fields} for name, found in estimates.items()}

    return solve


def _peer_solver(job: Job) -> Solver:
    from benchmarks.peers import prepare

    (name,) = job.task.cases
    solve = prepare(job.method, name, job.task.budget)
    return lambda model: {name: solve(model, job.seed)}


def _estimator(method: str) -> rt.Crude | rt.DRM:
    surrogate, effort = method.partition(":")[2] or None, float(method.partition("@")[2] or 1)
    return rt.Crude() if method == CRUDE else rt.DRM(surrogate, effort=effort)


@functools.cache
def _warm_up(method: str) -> None:
    """Keep imports and first-call costs out of the first run's time."""
    if method != CRUDE:
        importlib.import_module("lightning")
    rt.estimate(CASES["RP22"].problem(), _estimator(method), budget=500, seed=0, progress=False)


def reset_peak_memory() -> None:
    # Only Linux can. Elsewhere the peak is that of all the worker's runs so far.
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_megabytes() -> float:
    """The process's peak resident memory, imports included."""
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )
