"""Every benchmark problem with its true answer, by name."""

from benchmarks.cases import distortion, finance, held_out, own, realistic, reliability, scaling
from benchmarks.cases.case import Case

_MODULES = (reliability, finance, distortion, own, held_out, realistic, scaling)

CASES: dict[str, Case] = {case.name: case for module in _MODULES for case in module.cases()}

__all__ = ["CASES", "Case"]
