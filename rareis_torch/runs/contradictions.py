"""Rounds whose losses do not fit the earlier rounds, as when a file comes back in other units.

Each round is set beside two forecasts: the surrogates' own, and a kernel ridge regression on the earlier
rounds as they stand now. The second serves any estimator, and follows a round that was replaced.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from rareis_torch.sample import Batch, Sample

_MOST_CALLS, _MOST_ROUNDS, _FEWEST_CALLS = 500, 12, 8
# No poor forecast is off by this factor throughout. A smaller one counts only beside a good forecast.
_EVIDENT_FACTOR = 30
_GOOD_RANK_CORRELATION = 0.8


@dataclass(frozen=True)
class Contradiction:
    """Round number `round` (from 1), which ends at call `n_calls`. Its losses may be off by a `factor`."""

    round: int
    n_calls: int
    finding: str
    factor: float | None = None

    def __str__(self) -> str:
        return (
            f"Round {self.round} contradicts the earlier calls: {self.finding} Correct the outputs that are "
            "wrong and return them again; they replace those that were taken."
        )


def contradictions(sample: Sample) -> list[Contradiction]:
    found, trusted, n_calls = list[Contradiction](), list[Batch](), 0
    for number, whole in enumerate(sample.batches[:_MOST_ROUNDS], 1):
        n_calls += len(whole)
        batch = whole.head(_MOST_CALLS)
        calls = Sample((batch,))
        usable = calls.loss.isfinite() & ~calls.failed
        batch = batch.rows(usable if batch.predicted is None else usable & batch.predicted.isfinite())
        finding = _repeat_of(whole, sample.batches[: number - 1])
        if finding is None and min(len(batch), sum(map(len, trusted))) >= _FEWEST_CALLS:
            finding = _misfit(batch, Sample(tuple(trusted)))
        if finding is None:
            trusted.append(batch)
        else:
            found.append(Contradiction(number, n_calls, *finding))
    return found


def with_factors_undone(sample: Sample, found: list[Contradiction]) -> Sample:
    factors = {own.round: own.factor for own in found if own.factor}
    return Sample(
        tuple(
            replace(batch, loss=Sample((batch,)).loss / factors.get(number, 1))
            for number, batch in enumerate(sample.batches, 1)
        )
    )


def _repeat_of(batch: Batch, earlier: tuple[Batch, ...]) -> tuple[str, float | None] | None:
    loss = Sample((batch,)).loss.numpy()
    for number, other in enumerate(earlier, 1):
        old = Sample((other,)).loss.numpy()[: len(loss)]
        same = old[(old == loss[: len(old)]) & np.isfinite(old)]
        if len(np.unique(same)) >= max(_FEWEST_CALLS, len(old) / 4):
            return (
                f"{len(same):,} of its losses repeat those of round {number}. Were old values left in place?",
                None,
            )
    return None


def _misfit(batch: Batch, earlier: Sample) -> tuple[str, float | None] | None:
    loss, known = Sample((batch,)).loss.numpy(), earlier.loss.numpy()[:_MOST_CALLS]
    if np.ptp(loss) == 0 or np.ptp(known) == 0:
        return None
    left_out, regressed = _kernel_ridge(earlier, batch)
    forecast = regressed if batch.predicted is None else batch.predicted.numpy()
    is_good = _rank_correlation(known, left_out) > _GOOD_RANK_CORRELATION

    factor, second_opinion = _factor(loss, forecast, is_good), _median_ratio(loss, regressed)[0]
    if batch.predicted is None and factor is not None and 1 / 3 < factor < 3:
        factor = None
    if factor is not None and _agree(factor, second_opinion):
        if factor < 0 and 0.5 < -factor < 2:
            return (
                "its losses have the opposite sign of what they lead one to expect. Are they profits?",
                -1.0,
            )
        unit = math.copysign(10 ** round(math.log10(abs(factor))), factor)
        factor = unit if abs(math.log(abs(factor))) > math.log(5) and 0.7 < factor / unit < 1.4 else factor
        return (
            f"its losses are about {factor:.3g} times what they lead one to expect. Are they in other units?",
            factor,
        )

    chance = 3 / math.sqrt(len(loss))
    is_unrelated = all(abs(_rank_correlation(loss, own)) < min(chance, 0.3) for own in (forecast, regressed))
    if is_good and is_unrelated and _large_error(loss, forecast) > 4 * _large_error(known, left_out):
        return "its losses are unrelated to its scenarios. Were they sorted apart from their ids?", None
    return None


def _factor(loss: np.ndarray, forecast: np.ndarray, is_good: bool) -> float | None:
    """The factor between the losses and their forecasts, if it is steady and clearly not 1."""
    ratio, scatter = _median_ratio(loss, forecast)
    follows = _rank_correlation(loss / ratio, forecast) > 3 / math.sqrt(len(loss))
    size = abs(math.log(abs(ratio)))
    if ratio < 0:
        return ratio if follows and scatter < 0.5 else None
    is_evident = size > math.log(_EVIDENT_FACTOR) and scatter < 0.8
    return ratio if is_evident or (is_good and follows and size > max(math.log(1.05), 8 * scatter)) else None


def _median_ratio(loss: np.ndarray, forecast: np.ndarray) -> tuple[float, float]:
    """The median of loss / forecast where the forecast is large, and the ratios' relative scatter."""
    used = (np.abs(forecast) >= np.median(np.abs(forecast))) & (forecast != 0) & (loss != 0)
    ratios = loss[used] / forecast[used]
    if len(ratios) < 5 or not (ratio := float(np.median(ratios))):
        return 1.0, math.inf
    return ratio, float(np.median(np.abs(ratios / ratio - 1)))


def _agree(factor: float, other: float) -> bool:
    """Whether `other` lies nearer to `factor` than to 1."""
    return factor * other > 0 and (factor < 0 or abs(math.log(other / factor)) < abs(math.log(other)))


def _large_error(loss: np.ndarray, forecast: np.ndarray) -> float:
    return float(np.quantile(np.abs(loss - forecast), 0.9))


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(stats.spearmanr(first, second).statistic) if np.ptp(first) and np.ptp(second) else 0.0


def _kernel_ridge(earlier: Sample, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Leave-one-out forecasts of the first earlier losses, and forecasts of those of the batch."""
    calls = Sample((*(own.head(_MOST_CALLS) for own in earlier.batches), batch))
    n = min(len(earlier), _MOST_CALLS)
    rows = np.r_[:n, len(calls) - len(batch) : len(calls)]
    z, x, loss = calls.z.double().numpy()[rows], calls.x.numpy()[rows], calls.loss.numpy()[:n]
    centred = x - np.median(x[:n], 0)
    spread = np.quantile(np.abs(centred[:n]), 0.75, axis=0)
    features = np.hstack([z, 4 * np.arcsinh(centred / np.where(spread > 0, 4 * spread, np.inf))])
    features /= math.sqrt((features[:n] ** 2).sum(1).mean())
    products, squares = features @ features[:n].T, (features**2).sum(1)
    centre = np.median(loss)
    scale = 3 * np.quantile(np.abs(loss - centre), 0.75) or np.ptp(loss)
    target, fits = np.arcsinh((loss - centre) / scale), []
    for squared_length in (4, 1, 0.25):
        kernel = 1 + products + np.exp((2 * products - squares[:, None] - squares[:n]) / (2 * squared_length))
        values, vectors = np.linalg.eigh(kernel[:n])
        for ridge in np.geomspace(1e-6, 10, 8):
            inverse = 1 / (values.clip(0) + ridge)
            weights = vectors @ (inverse * (target @ vectors))
            fits.append((weights / (vectors**2 @ inverse), kernel[n:] @ weights))
    residual, forecast = min(fits, key=lambda fit: np.abs(fit[0]).mean())
    return centre + scale * np.sinh((target - residual).clip(-20, 20)), centre + scale * np.sinh(
        forecast.clip(-20, 20)
    )
