"""An estimate as a few lines of text."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from rareis_torch import digits

if TYPE_CHECKING:
    from rareis_torch.result import Estimate


def printed(result: Estimate) -> str:
    found = result.diagnostics
    value, low, high = digits.of_answer(result.value, result.ci, result.log_value, result.log_ci)
    lines = [f"{result.measure} = {value}", f"  95% interval  [{low}, {high}]"]
    if result.reliability_index is not None and math.isfinite(result.reliability_index):
        lines.append(f"  reliability   index {result.reliability_index:.4f}")
    if "inflation" in found:
        lines.append(f"  inflation     {found['inflation']:.5g}")
    if not math.isnan(found.get("decay_rate", math.nan)):
        lines.append(f"  decay rate    {found['decay_rate']:.5g}")
    if "efficiency" in found:
        lines.append(f"  sampler       {digits.efficiency(found['efficiency'])}")
    if "changed" in found:
        changed = digits.listed(found["changed"]) or "nothing"
        lines.append(f"  what if       {changed} changed; it was {found['baseline']:.6g}")
    lines.append(f"  {digits.unit(found):<14}{result.n_calls:,}")
    if extra_calls := found.get("surrogate_model_calls"):
        lines.append(f"                and {extra_calls:,} beyond the budget, as its own surrogate")
    if stored := digits.stored_calls(found):
        lines.append(f"  stored calls  {stored}")
    if (gain := digits.gain_over_crude(found, result.n_calls, result.estimator)) and math.isfinite(
        result.ci[1]
    ):
        lines.append(f"  std. error    {gain} times smaller than crude Monte Carlo's")
    lines.append(f"  run           {result.estimator}, seed {result.seed}, {result.seconds:.1f} s")
    return "\n".join([*lines, *(f"  warning: {text}" for text in result.warnings)])
