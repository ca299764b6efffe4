"""The file of a saved estimate, as the fields of an `Estimate`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from rareis_torch.analysis.calls import Quantity
from rareis_torch.analysis.sensitivities import Sensitivity
from rareis_torch.analysis.setup import Setup
from rareis_torch.io import json_files
from rareis_torch.sample import Batch, Sample

FORMAT_VERSION = 1
_FILE = json_files.FileKind("rareis_torch.estimate", FORMAT_VERSION, writer="Estimate.save")
_NUMBER = (int, float)
# Each with its type in JSON.
SUMMARY_FIELDS: dict[str, Any] = {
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


def write(
    path: str | os.PathLike[str],
    fields: Mapping[str, Any],
    setup: Setup,
    sample: Sample,
    sensitivities: Mapping[str, Mapping[str, Sensitivity]],
) -> None:
    stored = {name: fields[name] for name in (*SUMMARY_FIELDS, "input_names", "part_names")}
    stored["sensitivities"] = {
        measure: {name: asdict(own) for name, own in found.items()}
        for measure, found in sensitivities.items()
        if found
    }
    _FILE.write(
        path, stored | {"setup": setup.stored(sample), "batches": [b.stored() for b in sample.batches]}
    )


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    return _FILE.read(path, _restored)


def _restored(document: dict[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, kind in {**SUMMARY_FIELDS, "input_names": list, "part_names": list}.items():
        value = document[name]
        is_interval = name in ("ci", "log_ci") and isinstance(value, list)
        if not isinstance(value, kind) or (
            is_interval and [isinstance(v, _NUMBER) for v in value] != [True] * 2
        ):
            raise ValueError(f"{name} cannot be {value!r:.50}")
        values[name] = tuple(value) if is_interval or name.endswith("_names") else value
    sample = Sample(tuple(map(Batch.restored, document["batches"])))
    setup = Setup.restored(document.get("setup"), values["measure"], sample)
    sensitivities = {
        measure: {name: _sensitivity(**own) for name, own in dict(found).items()}
        for measure, found in dict(document.get("sensitivities", {})).items()
    }
    return values | {"sample": sample, "_saved_setup": setup, "_saved_sensitivities": sensitivities}


def _sensitivity(location: dict[str, Any], scale: dict[str, Any], spread: float) -> Sensitivity:
    first, second = (
        Quantity(float(own["value"]), (float(own["ci"][0]), float(own["ci"][1]))) for own in (location, scale)
    )
    return Sensitivity(first, second, float(spread))
