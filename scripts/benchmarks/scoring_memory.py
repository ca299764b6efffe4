"""The memory that a surrogate takes to score a million points (Linux).

The figures are in docs/benchmarks/time_and_memory.md.
"""

from __future__ import annotations

import time
from collections.abc import Sequence

import torch

import rareis_torch as rt
from benchmarks.arguments import parser_of
from benchmarks.methods import peak_megabytes, reset_peak_memory
from rareis_torch._utils.random import Random
from rareis_torch.estimators.pivot.selection import Selection
from rareis_torch.models.case_studies import CASE_STUDIES
from rareis_torch.surrogates.base import LossScaler


def main(arguments: Sequence[str] | None = None) -> None:
    parser_of("scoring_memory", __doc__).parse_args(arguments)
    problem = rt.Risk(CASE_STUDIES["sum_of_squares"].model(), rt.ExpectedShortfall(level=0.99))
    random, scaler = Random(torch.device("cpu"), 0), LossScaler(12.0, 2.0)
    pivots, points = random.normal(2000, 4), random.normal(10**6, 4)
    print("| Surrogate | Seconds for a million points | Rise of the peak memory, MB |\n|---|---|---|")
    for name in ("gaussian_process", "svm", "polynomial_svm", "knn"):
        selection = Selection((name,), problem, random.device)
        selection.fit(pivots, scaler.transform(problem.model(pivots)), scaler, random)
        reset_peak_memory()
        before, started = peak_megabytes(), time.perf_counter()
        selection.ranked[0].score(points)
        print(f"| `{name}` | {time.perf_counter() - started:.1f} | {peak_megabytes() - before:.0f} |")


if __name__ == "__main__":
    main()
