"""`Estimate`: what every run returns, printed and saved."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from typing import Any

from rareis_torch import storage
from rareis_torch.normal import SMALLEST_LOG
from rareis_torch.sample import Batch, Sample

FORMAT_VERSION = 1
_FILE = storage.FileKind("rareis_torch.estimate", FORMAT_VERSION, writer="Estimate.save")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An answer with its 95% interval.

    Attributes:
        ci: The 95% interval. It covers sampling error only, not the error of the model or its inputs.
        n_calls: All model calls, learning included; for a problem without a model, all points.
        seed: The seed that repeats the run, also where none was given.
        warnings: Reasons not to take the answer at face value.
        log_value, log_ci: Natural logarithms, for a probability or a positive expectation; otherwise None.
        sample: Every model call made, with `.x` `(n_calls, d)` and `.loss` `(n_calls,)`.
        problem, key: The problem solved, and this measure's key among its measures. They are not saved.
    """

    value: float
    stderr: float
    ci: tuple[float, float]
    n_calls: int
    seconds: float
    seed: int
    measure: str
    estimator: str
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    log_value: float | None = None
    log_ci: tuple[float, float] | None = None
    input_names: tuple[str, ...] = ()
    part_names: tuple[str, ...] = ()
    sample: Sample = field(default_factory=Sample)
    problem: Any = None
    key: str | None = None

    @property
    def relative_error(self) -> float:
        """The standard error over the size of the value."""
        if self._is_below_floats:
            return self.diagnostics.get("relative_error", math.inf)
        return self.stderr / abs(self.value) if self.value else math.inf

    @property
    def _is_below_floats(self) -> bool:
        return self.log_value is not None and -math.inf < self.log_value < SMALLEST_LOG

    @property
    def reliability_index(self) -> float | None:
        """For a probability p, the beta with P(Z > beta) = p; otherwise None."""
        return self.diagnostics.get("reliability_index")

    @property
    def break_even_seconds(self) -> float:
        """The cost of one model call above which this run was quicker than crude Monte Carlo of equal error.

        It is the run's time outside the model over the calls that it saved (Bettels and Weber, section
        2.5): infinite if it saved none, and NaN where the error of crude Monte Carlo is unknown.
        """
        found = self.diagnostics
        in_model = found.get("model_seconds", 0.0) + found.get("surrogate_model_seconds", 0.0)
        spent = self.n_calls + found.get("surrogate_model_calls", 0)
        saved = found.get("equivalent_crude_calls", math.nan) - spent
        # The crude run's own error bar is noisy, so it may seem to save calls over itself.
        return math.inf if saved <= 0 or self.estimator == "Crude()" else (self.seconds - in_model) / saved

    def __repr__(self) -> str:
        value, low, high = _rounded(self.value, self.ci)
        if self._is_below_floats and self.log_value is not None and self.log_ci is not None:
            value, low, high = _in_powers_of_ten(self.log_value, self.log_ci)
        lines = [f"{self.measure} = {value}", f"  95% interval  [{low}, {high}]"]
        if self.reliability_index is not None and math.isfinite(self.reliability_index):
            lines.append(f"  reliability   index {self.reliability_index:.4f}")
        if "inflation" in self.diagnostics:
            lines.append(f"  inflation     {self.diagnostics['inflation']:.5g}")
        crude_calls = self.diagnostics.get("equivalent_crude_calls", math.nan)
        worth = (
            f", worth {_count(crude_calls)} crude ones" if 2 * self.n_calls < crude_calls < math.inf else ""
        )
        # A run without a model has batches of points, where one with a model has rounds of calls.
        unit = "points" if "batches" in self.diagnostics else "model calls"
        lines.append(f"  {unit:<14}{self.n_calls:,}{worth}")
        if extra_calls := self.diagnostics.get("surrogate_model_calls"):
            lines.append(f"                and {extra_calls:,} beyond the budget, as its own surrogate")
        lines.append(f"  run           {self.estimator}, seed {self.seed}, {self.seconds:.1f} s")
        return "\n".join([*lines, *(f"  warning: {text}" for text in self.warnings)])

    def to_dict(self) -> dict[str, Any]:
        """All but the sample, fit for strict JSON: a number that is not finite becomes None."""
        return storage.plain({**self._summary(), "relative_error": self.relative_error}, tagged=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimate and its sample as one JSON file, which `load` reads without the model."""
        names = {"input_names": self.input_names, "part_names": self.part_names}
        _FILE.write(path, self._summary() | names, self.sample.batches)

    def _summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SUMMARY_FIELDS}


_NUMBER = (int, float)
# Each with its type in JSON.
_SUMMARY_FIELDS: dict[str, Any] = {
    "measure": str,
    "value": _NUMBER,
    "stderr": _NUMBER,
    "ci": list,
    "log_value": (*_NUMBER, type(None)),
    "log_ci": (list, type(None)),
    "n_calls": int,
    "seconds": _NUMBER,
    "seed": int,
    "estimator": str,
    "warnings": list,
    "diagnostics": dict,
}


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read a file written by `Estimate.save`."""
    return _FILE.read(path, _restored)


def _restored(document: dict[str, Any], batches: list[Batch]) -> Estimate:
    values: dict[str, Any] = {}
    for name, kind in {**_SUMMARY_FIELDS, "input_names": list, "part_names": list}.items():
        value = document[name]
        is_interval = name in ("ci", "log_ci") and isinstance(value, list)
        if not isinstance(value, kind) or (
            is_interval and [isinstance(v, _NUMBER) for v in value] != [True] * 2
        ):
            raise ValueError(f"{name} cannot be {value!r:.50}")
        values[name] = tuple(value) if is_interval or name.endswith("_names") else value
    return Estimate(**values, sample=Sample(tuple(batches)))


def _rounded(value: float, ci: tuple[float, float]) -> list[str]:
    """The value and its interval, to the second digit of the interval's width, or the value's third."""
    numbers = (value, *ci)
    finite = [number for number in numbers if math.isfinite(number)]
    width = max(finite, default=0) - min(finite, default=0)
    if not 0 < width < math.inf:
        return [f"{number:.6g}" for number in numbers]
    size = max(map(abs, finite))
    # A value that is small beside its interval does not earn more digits.
    first = _exponent(abs(value) if width / 100 < abs(value) < math.inf else size)
    last = max(min(_exponent(width) - 1, first - 2), first - 14)
    if 1e-3 <= size < 1e12:
        return [f"{number:z,.{max(-last, 0)}f}" for number in numbers]
    return [f"{number:.{first - last}e}" if number else "0" for number in numbers]


def _in_powers_of_ten(log_value: float, log_ci: tuple[float, float]) -> list[str]:
    """The same for numbers that no float can hold."""
    power = math.floor(log_value / math.log(10))
    value, low, high = (math.exp(min(log - power * math.log(10), 700)) for log in (log_value, *log_ci))
    return [text if text == "0" else f"{text}e{power}" for text in _rounded(value, (low, high))]


def _exponent(number: float) -> int:
    return math.floor(math.log10(number))


def _count(number: float) -> str:
    """Two digits of a large count."""
    return f"{float(f'{number:.2g}'):,.0f}" if number < 1e9 else f"{number:.1e}"
