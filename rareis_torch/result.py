"""`Estimate`: what every run returns, printed and saved."""

from __future__ import annotations

import base64
import json
import math
import os
import zlib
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
        worth = (
            f", worth {_count(crude_calls)} crude ones" if 2 * self.n_calls < crude_calls < math.inf else ""
        )
        lines.append(f"  model calls   {self.n_calls:,}{worth}")
        lines.append(f"  run           {self.estimator}, seed {self.seed}, {self.seconds:.1f} s")
        return "\n".join([*lines, *(f"  warning: {text}" for text in self.warnings)])

    def to_dict(self) -> dict[str, Any]:
        """All but the sample, fit for strict JSON: a number that is not finite becomes None."""
        return _plain({**self._summary(), "relative_error": self.relative_error}, tagged=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimate and its sample as one JSON file, which `load` reads without the model."""
        document = {
            "format": _FORMAT,
            "format_version": FORMAT_VERSION,
            **_plain(self._summary(), tagged=True),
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
    try:
        document = json.loads(Path(path).read_bytes(), object_hook=_untagged)
    except (ValueError, TypeError):
        document = None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a file written by Estimate.save, or it is damaged.")
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads version {FORMAT_VERSION}. "
            "Upgrade rareis_torch."
        )
    try:
        if version != FORMAT_VERSION:
            raise ValueError(f"there is no format version {version!r}")
        return _restored(document)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {cause}.") from None


def _restored(document: dict[str, Any]) -> Estimate:
    values: dict[str, Any] = {}
    for name, kind in {**_SUMMARY_FIELDS, "input_names": list, "part_names": list}.items():
        value = document[name]
        is_interval = name in ("ci", "log_ci") and isinstance(value, list)
        if not isinstance(value, kind) or (
            is_interval and [isinstance(v, _NUMBER) for v in value] != [True] * 2
        ):
            raise ValueError(f"{name} cannot be {value!r:.50}")
        values[name] = tuple(value) if is_interval or name.endswith("_names") else value
    batches = [
        Batch(share=stored.pop("share"), **{name: _unpacked(value) for name, value in stored.items()})
        for stored in document["batches"]
    ]
    if any(len(column) != len(batch) for batch in batches for column in batch.tensors().values()):
        raise ValueError("the columns of a batch differ in length")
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


def _exponent(number: float) -> int:
    return math.floor(math.log10(number))


def _count(number: float) -> str:
    """Two digits of a large count."""
    return f"{float(f'{number:.2g}'):,.0f}" if number < 1e9 else f"{number:.1e}"


def _plain(value: Any, tagged: bool) -> Any:
    """`value` in JSON's types. A number that is not finite becomes a tag, or None."""
    if isinstance(value, (np.generic, np.ndarray, torch.Tensor)):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item, tagged) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item, tagged) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(float(value))} if tagged else None
    return value


def _untagged(stored: dict[str, Any]) -> Any:
    return float(stored["float"]) if stored.keys() == {"float"} else stored


def _packed(tensor: torch.Tensor) -> dict[str, Any]:
    array = tensor.detach().cpu().numpy()
    return {
        "dtype": array.dtype.str,
        "shape": array.shape,
        "crc32": zlib.crc32(array.tobytes()),
        "base64": base64.b64encode(array.tobytes()).decode(),
    }


def _unpacked(stored: dict[str, Any]) -> torch.Tensor:
    data = base64.b64decode(stored["base64"])
    if zlib.crc32(data) != stored["crc32"]:
        raise ValueError("an array fails its checksum")
    array = np.frombuffer(data, np.dtype(stored["dtype"]))
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")).reshape(stored["shape"]))
