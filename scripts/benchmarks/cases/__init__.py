"""Every benchmark problem with its true answer, by name."""

from benchmarks.cases import distortion, finance, held_out, own, reliability
from benchmarks.cases.case import Case

CASES: dict[str, Case] = {
    case.name: case for module in (reliability, finance, distortion, own, held_out) for case in module.cases()
}

__all__ = ["CASES", "Case"]
