"""Stored files: strict JSON with a format version, tensors as checksummed arrays, and no pickle."""

from __future__ import annotations

import base64
import json
import math
import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from rareis_torch.io.files import replacing

Restored = TypeVar("Restored")


@dataclass(frozen=True)
class FileKind:
    name: str
    version: int
    writer: str

    def write(self, path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
        document = {"format": self.name, "format_version": self.version, **plain(fields, tagged=True)}
        with replacing(path) as partial, partial.open("w", encoding="utf-8") as file:
            json.dump(document, file, allow_nan=False, indent=1)

    def read(self, path: str | os.PathLike[str], restore: Callable[[dict[str, Any]], Restored]) -> Restored:
        """Whatever `restore` makes of the fields. Its errors are reported as damage."""
        try:
            document = json.loads(Path(path).read_bytes(), object_hook=untagged)
        except (ValueError, TypeError):
            document = None
        if not isinstance(document, dict) or document.get("format") != self.name:
            raise ValueError(f"{path} is not a file written by {self.writer}, or it is damaged.")
        version = document.get("format_version")
        if isinstance(version, int) and version > self.version:
            raise ValueError(
                f"{path} has format version {version}, and this release reads version {self.version}. "
                "Upgrade rareis_torch."
            )
        try:
            if version != self.version:
                raise ValueError(f"there is no format version {version!r}")
            return restore(document)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is damaged: {cause}.") from None


def plain(value: Any, tagged: bool) -> Any:
    """`value` in JSON's types. A number that is not finite becomes a tag, or None."""
    if isinstance(value, (np.generic, np.ndarray, torch.Tensor)):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item, tagged) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item, tagged) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(float(value))} if tagged else None
    return value


def untagged(stored: dict[str, Any]) -> Any:
    return float(stored["float"]) if stored.keys() == {"float"} else stored


def packed(tensor: torch.Tensor) -> dict[str, Any]:
    array = tensor.detach().cpu().numpy()
    return {
        "dtype": array.dtype.str,
        "shape": array.shape,
        "crc32": zlib.crc32(array.tobytes()),
        "base64": base64.b64encode(array.tobytes()).decode(),
    }


def unpacked(stored: dict[str, Any]) -> torch.Tensor:
    data = base64.b64decode(stored["base64"])
    if zlib.crc32(data) != stored["crc32"]:
        raise ValueError("an array fails its checksum")
    array = np.frombuffer(data, np.dtype(stored["dtype"]))
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")).reshape(stored["shape"]))
