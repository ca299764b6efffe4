"""How a measure is read from a sample, for each kind of sample."""

from __future__ import annotations

from collections.abc import Callable

from rareis_torch.analysis.calls import Calls
from rareis_torch.analysis.conditional_mean import ConditionalMean
from rareis_torch.analysis.full_run import FullRun
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure, Reading
from rareis_torch.sample import Sample


def reader_of(sample: Sample) -> Callable[[Measure], Reading]:
    """A function that reads any measure, and does the work that they share only once."""
    if sample.is_nested:
        return ConditionalMean(sample).read
    if sample.is_of_set:
        return FullRun(sample).read
    losses = WeightedLosses.of(sample)
    return lambda measure: measure.read(losses)


def calls_of(sample: Sample, condensed_beyond: float | None = None) -> Calls:
    """The calls that answer further questions. A huge run may be thinned beyond a tail probability."""
    if sample.is_nested:
        return ConditionalMean(sample).calls
    if sample.is_of_set:
        return FullRun(sample).calls
    return Calls.of(sample) if condensed_beyond is None else Calls.condensed(sample, condensed_beyond or 1.0)
