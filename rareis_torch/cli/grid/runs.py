"""What one job says about one estimate, whether it made one run or many with `repeats`."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

# Decimals, since a probability may be 1e-500, and the square of 1e-200 is no float either.
NAN = Decimal("NaN")
RATIOS = ("ratio", "variance_ratio", "efficiency_ratio")
_SMALLEST_LOG = -700


@dataclass(frozen=True)
class Runs:
    """NaN stands for a figure that is unknown or not finite.

    Attributes:
        scatter: The sum of the values' squared distances from `mean`.
        stderr: The root mean square of the runs' own standard errors.
        ci: The interval, if there was one run.
        truth, coverage: What repeated runs were judged against, and the share of intervals that held it.
    """

    count: int
    mean: Decimal
    scatter: Decimal
    stderr: Decimal
    warned: Decimal
    calls: int
    seconds: float
    ci: tuple[Decimal, Decimal] | None = None
    truth: Decimal = NAN
    coverage: Decimal = NAN

    @classmethod
    def of(cls, entry: dict[str, Any]) -> Runs:
        """From an estimate of result.json."""
        return _repeated(entry, entry["repeated"]) if entry.get("repeated") else _single(entry)

    def held(self, truth: Decimal) -> Decimal:
        """The share of the intervals that hold `truth`."""
        if truth.is_nan():
            return NAN
        if self.ci is None:
            return self.coverage if truth == self.truth else NAN
        return Decimal(self.ci[0] <= truth <= self.ci[1])


def number(value: float | None) -> Decimal:
    return NAN if value is None else Decimal(repr(value))


def _single(entry: dict[str, Any]) -> Runs:
    value, stderr, (low, high) = number(entry["value"]), number(entry["stderr"]), map(number, entry["ci"])
    if (entry.get("log_value") or 0) < _SMALLEST_LOG and entry.get("log_ci"):
        value, low, high = (number(log).exp() for log in (entry["log_value"], *entry["log_ci"]))
        stderr = value * number(entry.get("relative_error"))
    # JSON has no infinity, so an open end is null. A run without a value has no interval at all.
    ci = Decimal("-inf") if low.is_nan() else low, Decimal("inf") if high.is_nan() else high
    warned = Decimal(bool(entry["warnings"]))
    return Runs(
        1,
        value,
        Decimal(0),
        stderr,
        warned,
        entry["n_calls"],
        entry["seconds"],
        None if value.is_nan() else ci,
    )


def _repeated(entry: dict[str, Any], repeated: dict[str, Any]) -> Runs:
    count = int(repeated["repeats"])
    mean, stderr, spread, truth, rmse, coverage, warned = (
        number(repeated.get(key))
        for key in ("mean", "stderr", "spread", "truth", "rmse", "coverage", "warned")
    )
    scatter = count * (rmse**2 - (mean - truth) ** 2) if spread.is_nan() else (count - 1) * spread**2
    seconds = repeated.get("seconds") or entry["seconds"]
    # Rounding can leave a difference of squares just below 0.
    return Runs(count, mean, abs(scatter), stderr, warned, entry["n_calls"], seconds, None, truth, coverage)
