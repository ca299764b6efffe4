"""The weighted calls of a run, and the weight that a measure gives to each of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rareis_torch._utils.formatting import rounded
from rareis_torch.analysis.curves import TailCurve
from rareis_torch.likelihood_ratio.diagnostics import effective_sample_size
from rareis_torch.likelihood_ratio.intervals import ErrorBar
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses, pooled_log_weight
from rareis_torch.measures import ExpectedShortfall, Measure, ValueAtRisk
from rareis_torch.measures.base import survival
from rareis_torch.measures.distortion import DistortionMeasure
from rareis_torch.sample import Sample, joined

_FEWEST_EFFECTIVE = 20
_MOST_WHOLE, _MOST_THINNED = 250_000, 80_000
BEYOND_CALLS = (
    "A nested run for a quantile or a probability puts its scenarios at the threshold. To describe the "
    "outcomes beyond it, run the expected shortfall at that level."
)


@dataclass(frozen=True)
class Quantity:
    """A value with its 95% interval.

    Attributes:
        value: The estimate.
        ci: The interval's lower and upper end.
    """

    value: float
    ci: tuple[float, float]

    @classmethod
    def of(cls, values: np.ndarray, least: float = -math.inf, most: float = math.inf) -> Quantity:
        """From a statistic and then its replicates, `(1 + n_blocks,)`, cut to what it can be."""
        value, error = values[0], ErrorBar.of(values[1:] - values[0])
        value, low, high = np.clip([value, value - error.below, value + error.above], least, most).tolist()
        is_rounding = high - low < 1e-13 * abs(value)
        return cls(value, (value, value) if is_rounding else (low, high))

    def __repr__(self) -> str:
        return "{} [{}, {}]".format(*rounded(self.value, self.ci))


@dataclass(frozen=True, eq=False)
class Calls:
    """The calls that enter the answer, largest loss first.

    Attributes:
        rows: Theirs `(n,)` in `sample`, which has the weighted batches only.
        whole_down_to: The tail probability within which no call has been left out.
        own_curve: The tail curve, where the weights alone do not show its error.
    """

    sample: Sample
    losses: WeightedLosses
    rows: np.ndarray
    whole_down_to: float = math.inf
    own_curve: TailCurve | None = None

    @classmethod
    def of(cls, sample: Sample) -> Calls:
        return cls(sample.weighted(), *WeightedLosses.with_rows(sample))

    @classmethod
    def condensed(cls, sample: Sample, probability: float) -> Calls:
        """Few calls: all of the worst `probability` of outcomes if they fit, and a part of the rest."""
        if len(sample) <= _MOST_WHOLE:
            return cls.of(sample)
        sample = sample.weighted()
        loss, log_weight = sample.loss.numpy(), pooled_log_weight(sample)
        step = math.ceil(len(loss) / _MOST_THINNED)
        falling = np.argsort(-loss[::step])
        running = step * np.cumsum(np.exp(log_weight[::step][falling]))
        last = max(int(np.searchsorted(running, probability)), _MOST_THINNED // 4 // step)
        last = min(last, len(running) - 1) if last * step <= _MOST_WHOLE else _MOST_THINNED // 4 // step
        # Strictly above, since an atom may hold most of the calls.
        is_whole = loss > loss[::step][falling[last]]
        rows = np.union1d(np.flatnonzero(is_whole), np.arange(0, len(loss), step))
        rows = rows[np.argsort(-loss[rows], kind="stable")]
        block = joined(batch.block for batch in sample.batches).numpy()[rows]
        log_weight = log_weight[rows] + math.log(step) * ~is_whole[rows]
        whole_down_to = float(np.exp(log_weight[is_whole[rows]]).sum())
        return cls(
            sample, WeightedLosses(loss[rows], log_weight, block, sample.n_blocks), rows, whole_down_to
        )

    @cached_property
    def curve(self) -> TailCurve:
        return self.own_curve or TailCurve(self.losses)

    def column(self, name: str, n: int | None = None) -> np.ndarray:
        """A column of the batches for the `n` largest losses, without a copy of it all. NaN where absent."""
        rows, start = self.rows[:n], 0
        columns = [batch.tensors().get(name) for batch in self.sample.batches]
        shape = next((column.shape[1:] for column in columns if column is not None), ())
        found = np.full((len(rows), *shape), np.nan)
        for batch, column in zip(self.sample.batches, columns, strict=True):
            if column is not None:
                own = (start <= rows) & (rows < start + len(batch))
                found[own] = column.numpy()[rows[own] - start]
            start += len(batch)
        return found

    def thinned(self, step: int) -> Calls:
        """One in every `step` of the calls, each standing for as many."""
        kept = slice(step // 2, None, step)
        fewer = replace(self.losses.rows(kept), log_weight=self.losses.log_weight[kept] + math.log(step))
        return Calls(self.sample, fewer, self.rows[kept], 0.0)

    def down_to(self, probability: float) -> WeightedLosses:
        """The largest losses that hold `probability` in every replicate, without cutting through a tie."""
        losses = self.losses
        if probability > 0.5:
            return losses
        last = min(int(np.searchsorted(self.curve.probability, losses.reach(probability))), len(losses) - 1)
        return losses.head(int(np.count_nonzero(losses.loss >= losses.loss[last])))


class Tail:
    """The outcomes that a measure is about, as a distribution on the largest losses.

    That is the measure's tail, such as an event or the worst `alpha` of outcomes. Another distortion
    weighs each call by its own rise, so that the mean loss of the distribution is the measure.

    Attributes:
        mass: Of each of `losses`, `(m,)`, adding up to 1.
    """

    def __init__(self, calls: Calls, measure: Measure) -> None:
        self.calls = calls
        self._is_step = measure.has_step_influence
        self._mass_of: Callable[[np.ndarray], np.ndarray]
        if isinstance(measure, ValueAtRisk | DistortionMeasure):
            distortion = (
                ExpectedShortfall(alpha=measure.alpha) if isinstance(measure, ValueAtRisk) else measure
            )
            self.losses = calls.down_to(measure.alpha)
            ties = np.flatnonzero(np.append(True, self.losses.loss[1:] != self.losses.loss[:-1]))
            self._mass_of = lambda weight: _distorted(weight, ties, distortion)
        else:
            self.losses = calls.losses.head(measure.tail_length(calls.losses))
            if not self.losses.weight.any():
                start = getattr(measure, "threshold", measure.fixed_threshold)
                raise ValueError(f"No call passed {start:g}, so there is no tail to describe.")
            self._mass_of = lambda weight: weight / weight.sum()
        self.mass = self._mass_of(self.losses.weight)

    def __len__(self) -> int:
        return len(self.mass)

    def replicated(self, statistic: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`statistic` of the masses and then of each replicate's, `(1 + n_blocks, ...)`."""
        replicates = (self._mass_of(weight) for weight in self.losses.replicate_weights())
        return np.array([statistic(self.mass), *map(statistic, replicates)])

    @property
    def lies_beyond_calls(self) -> bool:
        """Whether a nested run has put nearly all its scenarios at the threshold, as a quantile needs."""
        is_few = effective_sample_size(self.mass) < _FEWEST_EFFECTIVE
        return self.calls.sample.is_nested and self._is_step and is_few

    def _is_all_run(self) -> bool:
        """Whether every call in the tail is a scenario of a set that stands only for itself."""
        in_tail = self.mass > 0
        return not self.calls.sample.is_nested and np.allclose(
            self.losses.weight[in_tail], self.calls.column("mass", len(self))[in_tail], atol=0
        )

    def doubts(self) -> list[str]:
        size = effective_sample_size(self.mass)
        if size >= _FEWEST_EFFECTIVE or self._is_all_run():
            return []
        advice = (
            BEYOND_CALLS if self.lies_beyond_calls else "Raise the budget, or run again for this measure."
        )
        return [
            f"Only about {max(size, 1):.0f} effective calls describe this tail, so the intervals may be too "
            f"narrow. {advice}"
        ]


def _distorted(weight: np.ndarray, ties: np.ndarray, measure: DistortionMeasure) -> np.ndarray:
    """The distortion's rise `(m,)` at each call. Calls with one loss, starting at `ties`, share theirs."""
    tied = np.add.reduceat(weight, ties)
    running = survival(tied, measure.alpha)
    running[-1] = 1
    rise, sizes = np.diff(measure.distort(running), prepend=0), np.diff(ties, append=len(weight))
    return weight / np.repeat(tied.clip(5e-324), sizes) * np.repeat(rise, sizes)
