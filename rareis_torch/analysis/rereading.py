"""A finished run, read for a measure that its calls were not drawn for."""

from __future__ import annotations

from typing import Any

from rareis_torch.analysis.calls import Calls
from rareis_torch.analysis.failures import Failures, counted_loss
from rareis_torch.analysis.few_chains import allow_for_few_chains
from rareis_torch.analysis.reach import judge_reach
from rareis_torch.analysis.readers import reader_of
from rareis_torch.estimators.drm.review import Outcome, allow_for_luck, allow_for_overlooked, overlooked_share
from rareis_torch.measures import Measure, Reading
from rareis_torch.sample import Sample

_INHERITED = "From the run for "
# The diagnostics that describe the run, and so hold for any measure.
_OF_THE_RUN = (
    "rounds",
    "unit",
    "nested_calls",
    "model_seconds",
    "repeated_calls",
    "stored_calls",
    "stored_dates",
    "surrogate_model_calls",
    "surrogate_model_seconds",
)


def reread(sample: Sample, calls: Calls, measure: Measure, diagnostics: dict[str, Any]) -> Reading:
    """The run's `diagnostics` tell of its failed calls, and whether its surrogates kept underestimating."""
    if failed := diagnostics.get("failures"):
        failures = Failures(sample, failed["policy"], failed["first_cause"])
        reading = failures.read(measure, counted_loss(failed["policy"]))
    else:
        reading = measure.read(calls.losses) if sample.has_independent_blocks else reader_of(sample)(measure)
    if sample.is_nested:
        judge_reach(calls.sample, measure, reading)
    elif sample.has_independent_blocks and not reading.is_exact:
        outcome = Outcome.of(sample, measure)
        allow_for_luck(outcome, measure, reading)
        if "overlooked_share" in diagnostics:
            allow_for_overlooked(overlooked_share(outcome), calls.losses, measure, reading)
        allow_for_few_chains(sample, calls.losses, measure, reading)
        judge_reach(sample, measure, reading)
        measure.clip_interval(reading, calls.losses)
    if failed:
        failures.report(measure, reading)
    reading.warnings[:0] = measure.cautions()
    return reading


def inherit(reading: Reading, measure: str, warnings: list[str], diagnostics: dict[str, Any]) -> None:
    """Add what holds of the run itself. A doubt about its calls stays a doubt, whatever they are asked."""
    reading.diagnostics |= {name: diagnostics[name] for name in _OF_THE_RUN if name in diagnostics}
    if "drawn_for" in diagnostics:
        reading.warnings += [text for text in warnings if text.startswith(_INHERITED)]
    else:
        reading.warnings += [f"{_INHERITED}{measure}: {text}" for text in warnings]
