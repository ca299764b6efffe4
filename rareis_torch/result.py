"""`Estimate`: what every run returns, printed and saved."""

from __future__ import annotations

import base64
import json
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rareis_torch.sample import Batch, Sample

FORMAT_VERSION = 1
_FORMAT = "rareis_torch.estimate"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An answer with its 95% interval.

    Attributes:
        ci: The 95% interval. It covers sampling error only, not the error of the model or its inputs.
        n_calls: All model calls, learning included.
        seed: The seed that repeats the run, also where none was given.
        warnings: Reasons not to take the answer at face value.
        log_value, log_ci: Natural logarithms, for a probability; otherwise None.
        sample: Every call made, with `.x` `(n_calls, d)` and `.loss` `(n_calls,)`.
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

    @property
    def relative_error(self) -> float:
        """The standard error over the size of the value."""
        return self.stderr / abs(self.value) if self.value else math.inf

    @property
    def reliability_index(self) -> float | None:
        """For a probability p, the beta with P(Z > beta) = p; otherwise None."""
        return self.diagnostics.get("reliability_index")

    def __repr__(self) -> str:
        value, low, high = _rounded(self.value, self.ci)
        lines = [f"{self.measure} = {value}", f"  95% interval  [{low}, {high}]"]
        if self.reliability_index is not None and math.isfinite(self.reliability_index):
            lines.append(f"  reliability   index {self.reliability_index:.4f}")
        crude_calls = self.diagnostics.get("equivalent_crude_calls", math.nan)
        worth = f", worth {crude_calls:.2g} crude ones" if 2 * self.n_calls < crude_calls < math.inf else ""
        lines.append(f"  model calls   {self.n_calls:,}{worth}")
        lines.append(f"  run           {self.estimator}, seed {self.seed}, {self.seconds:.1f} s")
        return "\n".join([*lines, *(f"  warning: {text}" for text in self.warnings)])

    def to_dict(self) -> dict[str, Any]:
        """All but the sample, fit for strict JSON: a number that is not finite becomes None."""
        return _without_infinities({**self._summary(), "relative_error": self.relative_error}, tagged=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimate and its sample as one JSON file, which `load` reads without the model."""
        document = {
            "format": _FORMAT,
            "format_version": FORMAT_VERSION,
            **_without_infinities(self._summary(), tagged=True),
            "input_names": self.input_names,
            "part_names": self.part_names,
            "batches": [
                {"share": batch.share, **{name: _packed(value) for name, value in batch.tensors().items()}}
                for batch in self.sample.batches
            ],
        }
        path = Path(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        # Renamed into place, so that a full disk cannot destroy an earlier save.
        partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
        try:
            with partial.open("w", encoding="utf-8") as file:
                json.dump(document, file, allow_nan=False, indent=1)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def _summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SUMMARY_FIELDS}


_SUMMARY_FIELDS = (
    *("measure", "value", "stderr", "ci", "log_value", "log_ci", "n_calls", "seconds", "seed", "estimator"),
    *("warnings", "diagnostics"),
)


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read a file written by `Estimate.save`."""
    try:
        document = json.loads(Path(path).read_bytes(), object_hook=_untagged)
    except ValueError:
        document = None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a file written by Estimate.save, or it is damaged.")
    if document.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {document.get('format_version')}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade rareis_torch."
        )
    try:
        values = {name: document[name] for name in (*_SUMMARY_FIELDS, "input_names", "part_names")}
        for name in ("ci", "log_ci", "input_names", "part_names"):
            values[name] = None if values[name] is None else tuple(values[name])
        batches = [
            Batch(share=stored.pop("share"), **{name: _unpacked(value) for name, value in stored.items()})
            for stored in document["batches"]
        ]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}.") from None
    return Estimate(**values, sample=Sample(tuple(batches)))


def _rounded(value: float, ci: tuple[float, float]) -> list[str]:
    """The value and its interval, with the digits that the interval's width can support."""
    width, size = ci[1] - ci[0], abs(value)
    digits = 6
    if 0 < width < math.inf and 0 < size < math.inf:
        digits = min(max(math.floor(math.log10(size)) - math.floor(math.log10(width)) + 2, 3), 12)
    return [
        f"{number:,.0f}" if 10**digits <= abs(number) < 1e15 else f"{number:.{digits}g}"
        for number in (value, *ci)
    ]


def _without_infinities(value: Any, tagged: bool) -> Any:
    if isinstance(value, dict):
        return {key: _without_infinities(item, tagged) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_without_infinities(item, tagged) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(float(value))} if tagged else None
    return value


def _untagged(stored: dict[str, Any]) -> Any:
    return float(stored["float"]) if stored.keys() == {"float"} else stored


def _packed(tensor: torch.Tensor) -> dict[str, Any]:
    array = tensor.numpy()
    return {
        "dtype": array.dtype.str,
        "shape": array.shape,
        "base64": base64.b64encode(array.tobytes()).decode(),
    }


def _unpacked(stored: dict[str, Any]) -> torch.Tensor:
    array = np.frombuffer(base64.b64decode(stored["base64"]), np.dtype(stored["dtype"]))
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")).reshape(stored["shape"]))
