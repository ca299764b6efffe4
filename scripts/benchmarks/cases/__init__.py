"""Every benchmark problem with its true answer, by name."""

from benchmarks.cases import (
    distortion,
    finance,
    held_out,
    integrated_life,
    own,
    realistic,
    realistic_held_out,
    reliability,
    scaling,
)
from benchmarks.cases.case import Case

_MODULES = (
    reliability,
    finance,
    distortion,
    own,
    held_out,
    realistic,
    integrated_life,
    realistic_held_out,
    scaling,
)

CASES: dict[str, Case] = {case.name: case for module in _MODULES for case in module.cases()}

__all__ = ["CASES", "Case"]
