"""What every measure offers, and the sign and level conventions: large losses are the bad ones."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from rareis_torch._utils.normal import reliability_index
from rareis_torch._utils.validation import finite_number
from rareis_torch.likelihood_ratio.diagnostics import effective_sample_size, pareto_k
from rareis_torch.likelihood_ratio.intervals import RULE_OF_THREE, ErrorBar
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses


@dataclass
class Reading:
    """A measure as it is read from one sample, before it becomes an `Estimate`.

    Attributes:
        value: The estimate.
        stderr: Its standard error.
        ci: The 95% interval.
        log_value: The natural logarithm of a probability, and otherwise None.
        log_ci: The interval of `log_value`.
        warnings: Reasons not to take the value at face value.
        diagnostics: Further figures, by name.
        rests_on_few_points: Whether the interval is too uncertain for `rtol` to stop on it.
        is_exact: Whether no further call could change the value.
    """

    value: float
    stderr: float
    ci: tuple[float, float]
    log_value: float | None = None
    log_ci: tuple[float, float] | None = None
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    rests_on_few_points: bool = False
    is_exact: bool = False

    @classmethod
    def of_mean(cls, losses: WeightedLosses, values: np.ndarray) -> Reading:
        """Estimate the mean of a function of the loss.

        Args:
            losses: The sample's losses and weights.
            values: The function's values `(n,)` at `losses.loss`.

        Returns:
            The mean with its interval, and a warning if few or no points contribute to it.
        """
        terms = losses.weight * values
        value, error = float(terms.sum()), ErrorBar.of(losses.block_deviations(terms))
        reading = cls(value, error.stderr, (value - error.below, value + error.above))
        reading.judge_terms(terms, len(losses), matching_crude_calls(terms @ values - value**2, error.stderr))
        if not terms.any():
            reading.ci, reading.rests_on_few_points = (-math.inf, math.inf), True
            reading.warnings.append(
                "No call of the final sample contributes to this measure. Raise the budget."
            )
        return reading

    @classmethod
    def of_probability(cls, value: float, stderr: float, ci: tuple[float, float]) -> Reading:
        """A probability with its logarithms and its reliability index."""
        log_value = math.log(min(value, 1)) if value > 0 else -math.inf
        reading = cls(
            min(value, 1),
            stderr,
            ci,
            log_value,
            ci,
            diagnostics={"reliability_index": reliability_index(log_value)},
        )
        reading.set_interval(*ci)
        return reading

    def warn_of_few_points(self, size: float) -> None:
        if not self.rests_on_few_points:
            self.warnings.append(
                f"A few points carry the answer (effective sample size {size:.1f}), so the interval may be "
                "too narrow. Raise the budget."
            )
        self.rests_on_few_points = True

    def warn_of_constant_loss(self, losses: WeightedLosses) -> None:
        self.rests_on_few_points = True
        self.warnings.append(
            f"Every call of the final sample returned {losses.loss[0]:.6g}. A larger loss with a "
            f"probability below about {losses.unsampled_mass_bound():.1g} could have been missed: if there "
            "can be one, raise the budget."
        )

    def set_log_ci(self, low: float, high: float) -> None:
        self.log_ci = (low, min(high, 0.0))
        self.ci = (math.exp(low), math.exp(min(high, 0.0)))

    def set_interval(self, low: float, high: float) -> None:
        """Replace the interval. That of a probability is cut to what it can be."""
        if self.log_ci is None:
            self.ci = (low, high)
        else:
            self.set_log_ci(*(math.log(end) if end > 0 else -math.inf for end in (low, high)))

    def allow_for_shift(self, shift: float) -> None:
        """Widen the interval for a value that may be off by up to `shift`, on that side."""
        if not abs(shift) > 0:
            return
        low, high = self.ci
        if shift < 0:
            low = self.value - math.hypot(self.value - low, shift)
        else:
            high = self.value + math.hypot(high - self.value, shift)
        self.stderr = math.hypot(self.stderr, shift / RULE_OF_THREE)
        self.set_interval(low, high)

    def take_in(self, other: Reading) -> None:
        """Widen the interval to hold that of another reading of the same measure."""
        self.stderr = max(self.stderr, other.stderr, abs(other.value - self.value) / 2)
        self.diagnostics.pop("equivalent_crude_calls", None)
        if self.log_ci is None or other.log_ci is None:
            self.ci = (min(self.ci[0], other.ci[0]), max(self.ci[1], other.ci[1]))
        else:
            self.set_log_ci(min(self.log_ci[0], other.log_ci[0]), max(self.log_ci[1], other.log_ci[1]))

    def stretch(self, factor: float) -> None:
        """Multiply the standard error, and the interval's reach from the value."""
        self.stderr *= factor
        self.diagnostics["equivalent_crude_calls"] = (
            self.diagnostics.get("equivalent_crude_calls", math.nan) / factor**2
        )
        if self.log_ci is None or self.log_value is None:
            self.ci = (
                self.value + factor * (self.ci[0] - self.value),
                self.value + factor * (self.ci[1] - self.value),
            )
        else:
            self.set_log_ci(*(self.log_value + factor * (end - self.log_value) for end in self.log_ci))

    def judge_terms(self, terms: np.ndarray, n_calls: int, crude_calls: float) -> None:
        """Add the diagnostics of the weighted terms `(n,)` that make up the answer, and warn of them."""
        size = effective_sample_size(terms)
        self.diagnostics.update(
            effective_sample_size=size, pareto_k=pareto_k(terms), equivalent_crude_calls=crude_calls
        )
        if 0 < size < fewest_effective_points(n_calls):
            self.warn_of_few_points(size)


def fewest_effective_points(n_calls: int) -> float:
    """A tiny sample that is spread as evenly as it can be is no cause for alarm."""
    return min(10, n_calls / 8)


class Measure(ABC):
    """A functional of the loss's distribution, such as a quantile or a probability.

    A measure says how it is read from a weighted sample, where its tail is, and what its influence function
    is. Estimators aim their model calls by the last two, so those affect only the precision. Set the
    attributes on the class or on the instance.

    Attributes:
        fixed_threshold: The loss at which the tail begins, where the question itself gives it.
        tail_probability: Without a fixed threshold, the probability of the worst outcomes that the measure
            looks at. The default of 1 is the whole distribution.
        has_step_influence: Whether it matters only that a loss lies in the tail, and not how far.
    """

    fixed_threshold: float | None = None
    tail_probability = 1.0
    has_step_influence = False

    def __repr__(self) -> str:
        """The measure's name in results and stores, so it must be the same in every run."""
        shown = [f"{key}={value!r}" for key, value in vars(self).items() if isinstance(value, Real | str)]
        return f"{type(self).__name__}({', '.join(shown)})"

    @abstractmethod
    def read(self, losses: WeightedLosses) -> Reading:
        """Estimate the measure from a sample.

        Args:
            losses: The sample's losses and weights.

        Returns:
            The value and its interval.
        """

    def evaluate(self, losses: WeightedLosses) -> float:
        """The value of `read` alone. A bootstrap asks for it hundreds of times, so it may be made quicker."""
        return self.read(losses).value

    def tail_start(self, quantile: Callable[[float], float]) -> float:
        """The loss at which the tail begins. `quantile(p)` is the loss that is passed with probability p."""
        return quantile(self.tail_probability) if self.fixed_threshold is None else self.fixed_threshold

    def tail_length(self, losses: WeightedLosses) -> int:
        """How many of the sample's largest losses lie in the tail."""
        start = self.tail_start(losses.edge)
        return int((losses.loss >= start if self.fixed_threshold is None else losses.loss > start).sum())

    def influence(self, loss: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """How much the measure moves per unit of weight added at each loss, up to a positive factor.

        Estimators ask for this only where the influence is not a step. The default is the excess over the
        start of the tail, as for a mean or an expected shortfall.

        Args:
            loss: The losses `(n,)`, largest first.
            weight: Their probabilities `(n,)`.

        Returns:
            The influence function `(n,)`.
        """
        start = self.tail_start(lambda tail: float(np.interp(tail, np.cumsum(weight), loss)))
        return (loss - start).clip(0)

    def between_atoms(self, loss: np.ndarray) -> Measure:
        """The same question, put so that a surrogate of these losses `(n,)` need not resolve a tie."""
        return self

    def clip_interval(self, reading: Reading, losses: WeightedLosses) -> None:  # noqa: B027
        """Cut from the finished interval what the measure cannot be, whatever its error."""

    def cautions(self) -> list[str]:
        """Doubts about the question itself, known before any model call."""
        return []


class QuantileMeasure(Measure):
    """A mixture of the loss's quantiles that looks only at the worst `alpha` of outcomes."""

    alpha: float

    @property
    def tail_probability(self) -> float:  # type: ignore[override]
        return self.alpha


class LevelMeasure(QuantileMeasure):
    """A measure of the worst `alpha` = 1 - `level` of outcomes.

    Attributes:
        usual_level: The level that the command takes where none is given.
    """

    usual_level = 0.99

    def __init__(self, *, level: float | None = None, alpha: float | None = None) -> None:
        if (level is None) == (alpha is None):
            raise TypeError("Give either level (such as 0.99) or alpha (such as 0.01).")
        name, given = ("level", level) if alpha is None else ("alpha", alpha)
        number = finite_number(name, given)
        if not 0 < number < 1:
            hint = f" For {number:g}%, write {name}={number / 100:.10g}." if 1 < number < 100 else ""
            raise ValueError(f"{name} must lie strictly between 0 and 1, not {number:g}.{hint}")
        self.level, self.alpha = (number, 1 - number) if alpha is None else (1 - number, number)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._level_text()})"

    def _level_text(self) -> str:
        return f"level={self.level:.12g}" if self.alpha > 1e-7 else f"alpha={self.alpha:.6g}"

    def cautions(self) -> list[str]:
        if self.level >= 0.5:
            return []
        return [
            f"Level {self.level:.10g} lies among the good outcomes, since large losses are the bad ones. "
            f"Did you mean level={self.alpha:.10g}?"
        ]


def survival(weight: np.ndarray, alpha: float) -> np.ndarray:
    """P(loss >= each point) from weights `(n,)`, largest loss first, for a measure of the worst `alpha`.

    A tail measure takes the weights as they are: their total rests on the few points in the body, and
    would only add noise. A measure that reaches past the median needs weights that add up to 1.
    """
    running = np.cumsum(weight)
    return running / running[-1] if alpha > 0.5 else running.clip(max=1)


def matching_crude_calls(variance_per_call: float, stderr: float) -> float:
    if stderr > 0:
        return max(variance_per_call, 0.0) / stderr / stderr
    return np.inf if variance_per_call > 0 else np.nan
