"""The file of a saved estimate, as the fields of an `Estimate`."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from rareis_torch import storage
from rareis_torch.analysis.setup import Setup
from rareis_torch.sample import Batch, Sample

if TYPE_CHECKING:
    from rareis_torch.result import Estimate

FORMAT_VERSION = 1
_FILE = storage.FileKind("rareis_torch.estimate", FORMAT_VERSION, writer="Estimate.save")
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


def summary(result: Estimate) -> dict[str, Any]:
    return {name: getattr(result, name) for name in _SUMMARY_FIELDS}


def write(path: str | os.PathLike[str], result: Estimate) -> None:
    names = {"input_names": result.input_names, "part_names": result.part_names}
    _FILE.write(
        path, summary(result) | names | {"setup": result.setup.stored(result.sample)}, result.sample.batches
    )


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    return _FILE.read(path, _restored)


def _restored(document: dict[str, Any], batches: list[Batch]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, kind in {**_SUMMARY_FIELDS, "input_names": list, "part_names": list}.items():
        value = document[name]
        is_interval = name in ("ci", "log_ci") and isinstance(value, list)
        if not isinstance(value, kind) or (
            is_interval and [isinstance(v, _NUMBER) for v in value] != [True] * 2
        ):
            raise ValueError(f"{name} cannot be {value!r:.50}")
        values[name] = tuple(value) if is_interval or name.endswith("_names") else value
    sample = Sample(tuple(batches))
    setup = Setup.restored(document.get("setup"), values["measure"], sample)
    return values | {"sample": sample, "_saved_setup": setup}
