"""Start-up time, growth with size, large runs, and refusals past the limits (Linux).

The figures are in docs/benchmarks/time_and_memory.md.
"""

from __future__ import annotations

import multiprocessing
import resource
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np
import torch
from scipy import stats

import rareis_torch as rt
from benchmarks.arguments import add_parts, parser_of
from benchmarks.convex_cases import above, standard
from benchmarks.markdown import number, table
from benchmarks.methods import peak_megabytes, reset_peak_memory
from rareis_torch.events import limits
from rareis_torch.models.alm import alm
from rareis_torch.models.convex_examples import asian_put, bridge, robust_bridge

_MEMORY_CAP = 4 * 2**30
_REFUSAL_CAP = 2**28
_IMPORTS = {
    "torch and `scipy.stats`": "import torch, scipy.stats",
    "`rareis_torch`": "import rareis_torch",
    "`rareis_torch`, and every public name": "from rareis_torch import *",
}
ES = rt.ExpectedShortfall(level=0.99)


def lognormal_sum(d: int) -> rt.Risk:
    return rt.Risk(rt.BlackBox(lambda x: x.sum(1), rt.Inputs([stats.lognorm(0.5)] * d)), ES)


def drawdown(steps: int) -> rt.Risk:
    def largest(shocks: np.ndarray) -> np.ndarray:
        walk = shocks.cumsum(1) / steps**0.5
        return (np.maximum.accumulate(walk.clip(0), axis=1) - walk).max(1)

    return rt.Risk(rt.BlackBox(largest, rt.Inputs({"shock": rt.TimeSeries(stats.norm(), steps=steps)})), ES)


def cone(rows: int, d: int = 20) -> rt.Polyhedron:
    """Faces that all lean towards the first axis."""
    normals = np.random.default_rng(0).normal(size=(rows, d)) / d**0.5
    normals[:, 0] = 1
    return above(normals, 3)


def sublevel(columns: int, d: int = 20) -> rt.Sublevel:
    faces = cone(columns, d)
    rows, bounds = torch.tensor(faces.A), torch.tensor(faces.b)
    return rt.Sublevel(lambda x: x @ rows.T - bounds)


def union(members: int, d: int = 20) -> Any:
    normals = np.random.default_rng(0).normal(size=(members, d))
    return reduce(or_, (above(row / np.linalg.norm(row), 5) for row in normals))


def ball(d: int) -> rt.Ball:
    return rt.Ball((d**0.5 + 6) * np.eye(1, d)[0], d**0.5)


def worst(event: Any, d: int = 20) -> rt.WorstCase:
    return rt.WorstCase(event, rt.Inputs.normal(d), radius=0.01)


def by_budget(problem: Callable[[], Any], estimator: Any) -> Callable[[int], Any]:
    return lambda budget: rt.estimate(problem(), estimator, budget=budget, seed=0)


def by_size(problem: Callable[[int], Any], estimator: Any, budget: int = 10_000) -> Callable[[int], Any]:
    return lambda size: rt.estimate(problem(size), estimator, budget=budget, seed=0)


GROWTH = {
    **{
        f"`{estimator}`, ALM model: calls": (by_budget(lambda: rt.Risk(alm(), ES), estimator), usual)
        for estimator, usual in ((rt.DRM(), 10**4), (rt.PivotDRM(), 22_000), (rt.Crude(), 10**5))
    },
    **{
        f"`{estimator}`, sum of lognormals: inputs": (by_size(lognormal_sum, estimator), 30)
        for estimator in (rt.DRM(), rt.PivotDRM(), rt.Crude())
    },
    "`DRM()`, largest drawdown of a random walk: steps": (by_size(drawdown, rt.DRM()), 100),
    **{
        f"`{estimator}`, bridge: points": (by_budget(bridge, estimator), 10**5)
        for estimator in (rt.CIS(), rt.Twisting(), rt.Crude())
    },
    "`DRIS()`, robust bridge: points": (by_budget(robust_bridge, rt.DRIS()), 10**5),
    **{
        f"`{estimator}`, Asian put: inputs": (by_size(lambda d: asian_put(steps=d), estimator), 100)
        for estimator in (rt.CIS(), rt.Twisting())
    },
    "`DRIS()`, ball: inputs": (by_size(lambda d: worst(ball(d), d), rt.DRIS()), 100),
    "`CIS()`, polyhedron: rows": (by_size(lambda m: standard(cone(m), 20), rt.CIS()), 100),
    "`DRIS()`, polyhedron: rows": (by_size(lambda m: worst(cone(m)), rt.DRIS()), 100),
    "`CIS()`, sublevel set: constraints": (by_size(lambda k: standard(sublevel(k), 20), rt.CIS()), 100),
    "`CIS()`, union: members": (by_size(lambda k: standard(union(k), 20), rt.CIS()), 10),
}
LARGE = {
    "`DRM()`, 1,000 inputs": partial(by_size(lognormal_sum, rt.DRM()), 1000),
    "`CIS()`, ball in 2,000 inputs": lambda: rt.estimate(standard(ball(2000), 2000), seed=0),
    "`CIS()`, half-space in 10,000 inputs": lambda: rt.estimate(standard(cone(1, 10**4), 10**4), seed=0),
    "`CIS()`, 100,000 rows": lambda: rt.estimate(standard(cone(limits.MOST_ROWS), 20), seed=0),
    "`CIS()`, 10,000 constraints": lambda: rt.estimate(standard(sublevel(limits.MOST_COLUMNS), 20), seed=0),
    "`CIS()`, union of 300": lambda: rt.estimate(standard(union(300), 20), seed=0),
}
REFUSED = {
    "A billion inputs": lambda: rt.Inputs.normal(10**9),
    "A budget of 1e15 model calls": lambda: rt.estimate(lognormal_sum(2), budget=10**15),
    "A budget of 1e15 points": lambda: rt.estimate(bridge(), budget=10**15),
    "A half-space in 50,000 inputs": lambda: standard(rt.Sublevel(lambda x: x[:, 0]), 50_000),
    "A ball in a million inputs": lambda: rt.Ball(np.zeros(10**6), 1),
    "A polyhedron of a billion rows": lambda: rt.Polyhedron(np.broadcast_to(1.0, (10**9, 2)), 0),
    "A million constraints": lambda: rt.estimate(standard(rt.Sublevel(lambda x: x.expand(-1, 10**6)), 1)),
    "A union of a million": lambda: reduce(or_, [rt.Ball([0], 1)] * 10**6),
}


def measured(job: Callable[[], Any], cap: int = _MEMORY_CAP) -> tuple[float, float, str]:
    """CPU seconds, the rise of the peak memory in MB, and any error, in a process with `cap` more bytes."""

    def child() -> None:
        with open("/proc/self/statm") as file:
            size = int(file.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (size + cap, size + cap))
        reset_peak_memory()
        before, started, outcome = peak_megabytes(), time.process_time(), ""
        try:
            job()
        except Exception as error:
            outcome = f"{type(error).__name__}: {error}"
        sender.send((time.process_time() - started, peak_megabytes() - before, outcome))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    sender.close()
    found = receiver.recv()
    process.join()
    return found


def imports() -> str:
    timed = "import time; start = time.process_time(); {}; print(time.process_time() - start)"
    rounds = [
        [
            float(subprocess.check_output([sys.executable, "-c", timed.format(code)]))
            for code in _IMPORTS.values()
        ]
        for _ in range(3)
    ]
    medians = (f"{statistics.median(times):.2f}" for times in zip(*rounds, strict=True))
    return table(["Import of", "Seconds"], zip(_IMPORTS, medians, strict=True))


def growth() -> str:
    rows = []
    for name, (job, usual) in GROWTH.items():
        found = [measured(partial(job, size)) for size in (usual, 10 * usual)]
        seconds, megabytes, errors = zip(*found, strict=True)
        costs = [f"{seconds[0]:.2f} → {seconds[1]:.2f}", f"{megabytes[0]:,.0f} → {megabytes[1]:,.0f}"]
        rows.append([name + "".join(errors), f"{usual:,} → {10 * usual:,}", *costs])
    return table(["Estimator, problem: what grows", "Size", "Seconds", "MB"], rows)


def large() -> str:
    found = {name: measured(job) for name, job in LARGE.items()}
    rows = ([name + error, number(seconds), f"{size:,.0f}"] for name, (seconds, size, error) in found.items())
    return table(["Run of 10,000 calls or points", "Seconds", "MB"], rows)


def refusals() -> str:
    found = {name: measured(job, _REFUSAL_CAP) for name, job in REFUSED.items()}
    rows = ([name, f"{seconds:.2f}", error or "not refused"] for name, (seconds, _, error) in found.items())
    return table(["Request", "Seconds", "Answer"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    tables = {made.__name__: made for made in (imports, growth, large, refusals)}
    parser = parser_of("limits", __doc__)
    add_parts(parser, tables)
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", rt.EstimateWarning)
    torch.set_num_threads(1)
    # So that no row pays for an import.
    rt.estimate(lognormal_sum(2), rt.DRM(["neural", "svm"], rounds=2), budget=100, seed=0)
    for name in options.parts:
        print(tables[name](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
