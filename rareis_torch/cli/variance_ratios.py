"""Repeated runs whose truth is unknown: their spread, and the two ratios of Ahn and Zheng."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from rareis_torch.result import Estimate


@dataclass(frozen=True)
class Spread:
    """How the runs' own errors compare with their scatter.

    Attributes:
        stderr: The root mean square of the runs' own standard errors, which should match `spread`.
        spread: The standard deviation of their values.
    """

    repeats: int
    mean: float
    stderr: float
    spread: float

    @staticmethod
    def among(runs: Sequence[Estimate]) -> Spread:
        values = np.array([run.value for run in runs])
        # By hypot, since the square of 1e-200 is no float.
        return Spread(
            repeats=len(runs),
            mean=float(values.mean()),
            stderr=math.hypot(*(run.stderr for run in runs)) / math.sqrt(len(runs)),
            spread=math.hypot(*(values - values.mean())) / math.sqrt(len(runs) - 1),
        )

    def __str__(self) -> str:
        return (
            f"  {self.repeats} repeats: mean {self.mean:.6g}, standard error of a run {self.stderr:.2g}, "
            f"spread {self.spread:.2g}"
        )


@dataclass(frozen=True)
class Ratios(Spread):
    """Repeated runs against crude Monte Carlo with as many points.

    Attributes:
        variance_ratio: The variance of crude Monte Carlo over `stderr`². The runs' own weighted points
            estimate it, since a crude run may never meet the event.
        efficiency_ratio: That times `crude_seconds` / `seconds`.
        seconds: The median time of a run.
    """

    variance_ratio: float
    efficiency_ratio: float
    seconds: float
    crude_seconds: float

    @classmethod
    def of(cls, runs: Sequence[Estimate], crude: Estimate) -> Ratios:
        spread = Spread.among(runs)
        ratios = [
            run.diagnostics["equivalent_crude_calls"] / run.n_calls * (run.stderr / spread.stderr) ** 2
            for run in runs
            if run.stderr > 0 and "equivalent_crude_calls" in run.diagnostics
        ]
        ratio = float(np.mean(ratios)) if ratios else math.nan
        seconds = float(np.median([run.seconds for run in runs]))
        return cls(
            **asdict(spread),
            variance_ratio=ratio,
            efficiency_ratio=ratio * crude.seconds / seconds,
            seconds=seconds,
            crude_seconds=crude.seconds,
        )

    def __str__(self) -> str:
        return (
            f"{super().__str__()}, {self.seconds:.2g} s a run\n"
            f"  variance ratio {self.variance_ratio:.3g}, efficiency ratio {self.efficiency_ratio:.3g}"
        )
