"""The figures that the command gives beside the estimates of a risk: standalone capital and solvency."""

from __future__ import annotations

from typing import Any

from rareis_torch._utils.formatting import rounded
from rareis_torch.analysis.standalone import Standalone, has_standalone
from rareis_torch.fitting.report import labelled, number
from rareis_torch.result import Estimate
from rareis_torch.result.solvency import own_funds, solvency_ratio


def standalone_lines(result: Estimate, found: Standalone | None) -> list[str]:
    if not result.part_names:
        return []
    is_callable = result.problem.model.fn is not None
    if found is not None:
        how = (
            "standalone_budget=N"
            if is_callable
            else "a run of each, with problem.outputs and problem.combine"
        )
        return labelled("standalone", found.lines(how))
    if result.sample.is_nested and has_standalone(result.setup.measure):
        advice = "; set standalone_budget=N" * is_callable
        return labelled("standalone", [f"a nested run cannot read its parts from the same calls{advice}"])
    return []


def solvency_entries(estimates: dict[str, Estimate]) -> dict[str, dict[str, Any]]:
    """Further entries of result.json for the estimates of those names."""
    return {
        name: {"solvency_ratio": {"value": ratio.value, "ci": ratio.ci}}
        for name, result in estimates.items()
        if (ratio := solvency_ratio(result))
    }


def print_solvency(estimates: dict[str, Estimate]) -> None:
    if (funds := own_funds(next(iter(estimates.values())))) is None:
        return
    text = "not given, since it needs a VaR 99.5% above 0 among the measures"
    if ratio := next(filter(None, map(solvency_ratio, estimates.values())), None):
        percents = rounded(100 * ratio.value, (100 * ratio.ci[0], 100 * ratio.ci[1]))
        text = "{}% [{}%, {}%], own funds over VaR 99.5%".format(*percents)
    print(f"Own funds today = {number(funds)}", *labelled("solvency ratio", [text]), sep="\n", flush=True)
