"""The numerical studies of Song and Fellouris. Each stream is a log-likelihood ratio, of drift ± 1/2."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import stats

from rareis_torch._utils.validation import finite_number, positive_number, whole_number
from rareis_torch.problems import WrongExit
from rareis_torch.walks import Gap, GaussianWalk, IndependentWalk, Siegmund, SumIntersection
from rareis_torch.walks.walk import MOST_COORDINATES

MOST_CORRELATED_STREAMS = 5000


def siegmund(
    *, streams: int = 100, correlation: float = 0.2, threshold: float = 20, ratio: float = 1
) -> WrongExit:
    """Examples 1 and 2: equicorrelated normals. `ratio` is the upper barrier over the lower."""
    return WrongExit(_normal_streams(streams, correlation), _barriers(threshold, ratio))


def siegmund_exponential(*, streams: int = 400, threshold: float = 21, ratio: float = 1) -> WrongExit:
    """Section 4.4: independent steps Exp(2) − log 2."""
    steps = [stats.expon(-math.log(2), 0.5)] * _count(streams, MOST_COORDINATES)
    return WrongExit(IndependentWalk(steps), _barriers(threshold, ratio))


def half_wrong(*, streams: int = 10, correlation: float = 0, threshold: float = 2) -> WrongExit:
    """Section 4.5: exactly half of the streams above, before all are below."""
    walk, threshold = _normal_streams(streams, correlation), positive_number("threshold", threshold)
    if walk.dim % 2:
        raise ValueError(f"streams must be even, not {streams!r}.")
    return WrongExit(walk, Siegmund(upper=threshold, lower=threshold, exactly=walk.dim // 2))


def gap(
    *,
    streams: int = 100,
    signals: int = 50,
    correlation: float = 0.1,
    variance: float = 1,
    threshold: float = 21,
) -> WrongExit:
    """Examples 3 and 4. `variance` is that of the streams without a signal."""
    rule = Gap(signals=signals, gap=positive_number("threshold", threshold))
    return WrongExit(_normal_streams(streams, correlation, rule.signals, variance), rule)


def sum_intersection(
    *, streams: int = 50, errors: int = 2, correlation: float = 0.1, threshold: float = 22.5
) -> WrongExit:
    """Example 6."""
    return WrongExit(
        _normal_streams(streams, correlation), SumIntersection(errors=errors, threshold=threshold)
    )


def _barriers(threshold: float, ratio: float) -> Siegmund:
    threshold = positive_number("threshold", threshold)
    return Siegmund(upper=positive_number("ratio", ratio) * threshold, lower=threshold)


def _count(streams: int, most: int) -> int:
    if whole_number("streams", streams, 1) > most:
        raise ValueError(f"streams can be at most {most:,}, not {streams!r}.")
    return int(streams)


def _normal_streams(streams: int, correlation: float, signals: int = 0, variance: float = 1) -> GaussianWalk:
    correlation = finite_number("correlation", correlation)
    d = _count(streams, MOST_CORRELATED_STREAMS if correlation else MOST_COORDINATES)
    if not -1 / max(d - 1, 1) <= correlation <= 1:
        raise ValueError(f"correlation must be from {-1 / max(d - 1, 1):.3g} to 1, not {correlation:g}.")
    has_signal = np.arange(d) < signals
    cov = np.where(has_signal, 1.0, positive_number("variance", variance))
    if correlation:
        variances, cov = cov, correlation * np.sqrt(np.outer(cov, cov))
        np.fill_diagonal(cov, variances)
    return GaussianWalk(np.where(has_signal, 0.5, -0.5), cov)


_EXAMPLES: tuple[Callable[..., WrongExit], ...] = (
    siegmund,
    siegmund_exponential,
    half_wrong,
    gap,
    sum_intersection,
)
EXIT_EXAMPLES = {example.__name__: example for example in _EXAMPLES}
