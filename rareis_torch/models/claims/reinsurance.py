"""Reinsurance layers, and what the insurer keeps after them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rareis_torch._utils.validation import finite_number, positive_number
from rareis_torch.fitting.report import number

_AMOUNT = r"([0-9.]+(?:e[-+]?[0-9]+)?)"
_WRITTEN = re.compile(rf"(?:{_AMOUNT} *% *(?:of)? *)?(?:{_AMOUNT}|unlimited|inf) *xs *{_AMOUNT}", re.I)
_FORMS = "200xs50, or {retention:50,limit:200,share:1}"


@dataclass(frozen=True)
class Layer:
    """The reinsurer pays `share` of the part of a loss above `retention`, up to `limit` of that part."""

    retention: float
    limit: float
    share: float

    def __str__(self) -> str:
        limit = "unlimited" if math.isinf(self.limit) else number(self.limit)
        return f"{f'{100 * self.share:.4g}% of ' * (self.share < 1)}{limit} xs {number(self.retention)}"


class Cover:
    """Layers on one loss. Past the last of `edges`, the insurer keeps the share `slope` of any more."""

    def __init__(self, name: str, given: Any) -> None:
        entries = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        self.layers = [] if given is None else [_layer(name, entry) for entry in entries]
        ends = [end for layer in self.layers for end in (layer.retention, layer.retention + layer.limit)]
        self.edges = np.unique([0.0, *(end for end in ends if end < math.inf)])
        kept = np.ones(len(self.edges))
        for layer in self.layers:
            top = (layer.retention + layer.limit) * (1 - 1e-12)
            kept -= layer.share * ((self.edges >= layer.retention) & (self.edges < top))
        if kept.min() < -1e-9:
            raise ValueError(
                f"The layers of {name}={self} overlap above {number(self.edges[kept.argmin()])}."
            )
        kept[kept < 1e-9] = 0
        self.slope = float(kept[-1])
        self._net_at_edges = np.r_[0, np.cumsum(kept[:-1] * np.diff(self.edges))]

    def __bool__(self) -> bool:
        return bool(self.layers)

    def __str__(self) -> str:
        return ", ".join(map(str, self.layers))

    def net(self, loss: np.ndarray) -> np.ndarray:
        """Not the loss less the recoveries, which would leave only rounding of a huge loss."""
        within = np.interp(loss, self.edges, self._net_at_edges)
        return within + self.slope * (loss - self.edges[-1]).clip(0) if self.slope else within


def _layer(name: str, entry: Any) -> Layer:
    if isinstance(entry, str) and (found := _WRITTEN.fullmatch(entry.strip())):
        percent, limit, retention = (text and float(text) for text in found.groups())
        entry = {
            "retention": retention,
            "limit": limit,
            "share": 1 if percent is None else float(percent) / 100,
        }
    if not isinstance(entry, Mapping) or not {"retention"} <= set(entry) <= {"retention", "limit", "share"}:
        raise ValueError(f"Write a layer as {name}={_FORMS}, and several in a list; not {entry!r}.")
    retention = finite_number(f"The retention of {name}", entry["retention"])
    is_unlimited = entry.get("limit") in (None, math.inf)
    limit = math.inf if is_unlimited else positive_number(f"The limit of {name}", entry["limit"])
    share = positive_number(f"The share of {name}", entry.get("share", 1))
    if retention < 0 or share > 1:
        raise ValueError(f"A layer of {name} needs a retention of at least 0 and a share of at most 1.")
    return Layer(retention, limit, share)
