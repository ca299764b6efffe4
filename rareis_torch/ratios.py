"""The variance and efficiency ratios of Ahn and Zheng, for repeated runs on a convex problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rareis_torch.result import Estimate


@dataclass(frozen=True)
class Ratios:
    """Repeated runs against crude Monte Carlo with as many points.

    Attributes:
        stderr: The root mean square of the runs' own standard errors, which should match `spread`.
        spread: The standard deviation of their values.
        variance_ratio: The variance of crude Monte Carlo over `stderr`². The runs' own weighted points
            estimate it, since a crude run may never meet the event.
        efficiency_ratio: That times `crude_seconds` / `seconds`.
        seconds: The median time of a run.
    """

    repeats: int
    mean: float
    stderr: float
    spread: float
    variance_ratio: float
    efficiency_ratio: float
    seconds: float
    crude_seconds: float

    @classmethod
    def of(cls, runs: Sequence[Estimate], crude: Estimate) -> Ratios:
        values, variances = np.array([(run.value, run.stderr**2) for run in runs]).T
        crude_variances = [
            run.diagnostics["equivalent_crude_calls"] * run.stderr**2 / run.n_calls
            for run in runs
            if run.stderr > 0 and "equivalent_crude_calls" in run.diagnostics
        ]
        ratio = float(np.mean(crude_variances) / variances.mean()) if crude_variances else math.nan
        seconds = float(np.median([run.seconds for run in runs]))
        return cls(
            repeats=len(runs),
            mean=float(values.mean()),
            stderr=math.sqrt(variances.mean()),
            spread=float(values.std(ddof=1)),
            variance_ratio=ratio,
            efficiency_ratio=ratio * crude.seconds / seconds,
            seconds=seconds,
            crude_seconds=crude.seconds,
        )

    def __str__(self) -> str:
        return (
            f"  {self.repeats} repeats: mean {self.mean:.6g}, standard error of a run {self.stderr:.2g}, "
            f"spread {self.spread:.2g}, {self.seconds:.2g} s a run\n"
            f"  variance ratio {self.variance_ratio:.3g}, efficiency ratio {self.efficiency_ratio:.3g}"
        )
