"""An estimate as a few lines of text."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from rareis_torch._utils import formatting
from rareis_torch.analysis.calls import Quantity
from rareis_torch.analysis.worst_case import tightness_in_words
from rareis_torch.measures import Exceedance
from rareis_torch.problems import Risk
from rareis_torch.transport.ball import radius_in_words

if TYPE_CHECKING:
    from rareis_torch.result.estimate import Estimate

_MOST_INPUTS, _LEAST_SHARE = 3, 0.02


def printed(result: Estimate) -> str:
    found = result.diagnostics
    value, low, high = formatting.of_answer(result.value, result.ci, result.log_value, result.log_ci)
    lines = [f"{result.measure} = {value}", f"  95% interval  [{low}, {high}]"]
    if "set_ci" in found:
        lines[1] += ", for the full run of the set"
        own = "[{}, {}]".format(*formatting.rounded(result.value, tuple(found["set_ci"]))[1:])
        lines.append(f"  set's error   {own}, for the set's own sampling")
        bound = formatting.rounded(result.value, (result.ci[0], result.upper_bound()))[2]
        lines.append(f"  upper bound   {bound}, one-sided at 95%")
    if result.is_worst_case:
        lines += [f"  {name:<14}{text}" for name, text in _of_worst_case(result)]
    if "proxy_value" in found:
        lines.append(f"  proxy alone   {formatting.proxy_alone(found['proxy_value'], result.value)}")
    if result.reliability_index is not None and math.isfinite(result.reliability_index):
        lines.append(f"  reliability   index {result.reliability_index:.4f}")
        is_negated = isinstance(result.problem, Risk) and result.problem.output != "loss"
        if result.reliability_index < 0 and result.measure == repr(Exceedance(0)) and not is_negated:
            lines[-1] += "; if negative outputs mean failure, the output must be limit_state"
    if "inflation" in found:
        lines.append(f"  inflation     {found['inflation']:.5g}")
    if not math.isnan(found.get("decay_rate", math.nan)):
        lines.append(f"  decay rate    {found['decay_rate']:.5g}")
    if "efficiency" in found:
        lines.append(f"  sampler       {formatting.efficiency(found['efficiency'])}")
    if "changed" in found:
        changed = formatting.listed(found["changed"]) or "nothing"
        lines.append(f"  what if       {changed} changed; it was {found['baseline']:.6g}")
    lines.append(f"  {formatting.unit(found):<14}{result.n_calls:,}")
    if extra_calls := found.get("surrogate_model_calls"):
        lines.append(f"                and {extra_calls:,} beyond the budget, as its own surrogate")
    if stored := formatting.stored_calls(found):
        lines.append(f"  stored calls  {stored}")
    if (gain := formatting.gain_over_crude(found, result.n_calls, result.estimator)) and math.isfinite(
        result.ci[1]
    ):
        lines.append(f"  std. error    {gain} times smaller than crude Monte Carlo's")
    lines.append(f"  run           {result.estimator}, seed {result.seed}, {result.seconds:.1f} s")
    return "\n".join([*lines, *(f"  warning: {text}" for text in result.warnings)])


def _of_worst_case(result: Estimate) -> list[tuple[str, str]]:
    found, nominal = result.diagnostics, result.nominal
    if not found["radius"]:
        return []
    curve = list(zip(*(found["curve"][key] for key in ("radius", "value", "low", "high")), strict=True))[1:]
    rows = [
        ("lower bound", tightness_in_words(found["tightness"])),
        ("nominal", repr(Quantity(nominal.value, nominal.ci))),
        (
            "by radius",
            ", ".join(
                f"{formatting.rounded(value, (low, high))[0]} at {radius:g}"
                for radius, value, low, high in curve
            ),
        ),
        ("this radius", radius_in_words(found["radius"], found["order"])),
        ("what moves", moves_in_words(result)),
    ]
    changes = list(found["adverse_change"].items())[:_MOST_INPUTS]
    return rows + [
        (
            "",
            f"among them, the mean of {name} goes from {own['before']:.4g} to {own['after']:.4g} "
            f"({own['share']:.0%} of the change)",
        )
        for name, own in changes
        if own["share"] >= _LEAST_SHARE
    ]


def moves_in_words(result: Estimate) -> str:
    found = result.diagnostics
    cap = f" (the cap is {found['max_move']:.3g})" if math.isfinite(found["max_move"]) else ""
    return (
        f"{100 * min(found['moved_probability'], 1):.3g}% of all outcomes, by up to "
        f"{found['longest_move']:.3g} standard deviations{cap}"
    )
