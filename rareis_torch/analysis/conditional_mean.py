"""Measures of a nested model's conditional mean, with intervals for the noise and the remaining bias."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from rareis_torch.analysis.calls import Calls
from rareis_torch.analysis.curves import Curve, TailCurve
from rareis_torch.analysis.deconvolution import Deconvolution
from rareis_torch.analysis.full_run import add_error_of_set
from rareis_torch.analysis.inner_path_checks import doubts_about_inner_paths
from rareis_torch.likelihood_ratio.diagnostics import effective_sample_size
from rareis_torch.likelihood_ratio.intervals import CONFIDENCE, student_quantile
from rareis_torch.likelihood_ratio.stratum_weights import stage_shares, with_least_perturbation
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure, Reading
from rareis_torch.sample import Batch, Sample

_N_DRAWS, _N_SET_DRAWS = 200, 32
# A level is reached if this many scenarios have tail probabilities within this factor of its own.
_FEWEST_NEAR, _NEAR = 24, 1.5
_ENDS = [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2]

Statistic = Callable[[WeightedLosses], "float | np.ndarray"]


class ConditionalMean:
    """Reads measures from the sample of a nested model. The seed is fixed, so a run has one answer."""

    def __init__(self, sample: Sample) -> None:
        self._sample, shares = sample, stage_shares(sample)
        self._stages = {
            number: Deconvolution(batch) for number, batch in enumerate(sample.batches) if shares[number]
        }
        self._shares = shares[shares > 0]

    def read(self, measure: Measure) -> Reading:
        value, low, high, stderr = map(float, self.interval(measure.evaluate))
        reading = Reading(value, stderr, (low, high))
        as_sample = measure.read(self._calls.losses)
        if not math.isfinite(value):
            return as_sample
        if as_sample.log_ci is not None:
            reading = Reading.of_probability(value, stderr, (low, high))
        self._judge_tail(measure, reading, as_sample)
        reading.warnings += doubts_about_inner_paths(self._sample)
        if self._sample.is_of_set:
            add_error_of_set(self._calls.losses, self._calls.column("mass"), measure, reading)
        return reading

    def interval(self, statistic: Statistic) -> tuple[np.ndarray, ...]:
        """A statistic of the loss's distribution, the ends of its 95% interval, and its standard error."""
        with np.errstate(invalid="ignore"):
            value, noisier, draws = (self._values(statistic, own) for own in self._distributions)
            value, stderr = value.mean(0), draws.std(0)
            # The bootstrap is too narrow by about as much as a normal interval is beside Student's.
            n = sum(len(stage.weight) for stage in self._stages.values())
            stretch = student_quantile(n // 4) / student_quantile(10**6)
            low, high = stretch * (
                np.quantile(draws, _ENDS, axis=0, method="nearest") - draws.mean(0)
            ) + draws.mean(0)
            # What twice the noise does to the error's shape shows what the noise itself has done to it.
            bias = 2 * (noisier.mean(0) - value)
            below = np.hypot(np.maximum(value - low, stderr), np.maximum(bias, 0))
            # Noise in the local fits spreads the losses, and the draws show how much that raises the value.
            below = below + np.maximum(draws.mean(0) - value, 0)
            above = np.hypot(np.maximum(high - value, stderr), np.maximum(-bias, 0))
        below, above, stderr = (
            np.nan_to_num(own, nan=np.inf, posinf=np.inf)
            for own in (below, above, np.hypot(stderr, bias / 2))
        )
        return value, value - below, value + above, stderr

    def _values(self, statistic: Statistic, distributions: list[list[WeightedLosses]]) -> np.ndarray:
        return np.array([self._shares @ np.array(list(map(statistic, stages))) for stages in distributions])

    @cached_property
    def _distributions(self) -> tuple[list[list[WeightedLosses]], ...]:
        """The estimate, those from half of the calls, and bootstrap draws: each with one for every stage."""
        rng, stages = np.random.default_rng(0), list(self._stages.values())
        n_calls, n_estimates = (
            stages[0].means.replicates.shape[1],
            _N_SET_DRAWS if self._sample.is_of_set else 1,
        )
        halves = list(itertools.combinations(range(n_calls), n_calls // 2)) * math.ceil(n_estimates / 6)
        return (
            [[stage.estimate(rng) for stage in stages] for _ in range(n_estimates)],
            [[stage.with_more_noise(half, rng) for stage in stages] for half in halves],
            [[stage.bootstrap(rng) for stage in stages] for _ in range(_N_DRAWS)],
        )

    def _judge_tail(self, measure: Measure, reading: Reading, as_sample: Reading) -> None:
        """Warn where the proxy does not place the tail, and too few scenarios lie in it."""
        losses, predicted = self._calls.losses, np.nan_to_num(self._calls.column("predicted"))
        n, stage = measure.tail_length(losses), next(reversed(self._stages.values()))
        near = np.argsort(
            np.abs(stage.predicted + stage.errors.bias - losses.loss[max(n - 1, 0)]), kind="stable"
        )[: len(stage.weight) // 4]
        reading.diagnostics.update(
            outer_scenarios=len(losses),
            proxy_error=float(np.sqrt(stage.errors.variance[near].mean())),
            inner_noise=float(np.sqrt(stage.errors.noise[near].mean())),
        )
        # The part of the tail that lies where the proxy puts it is known from the pool.
        order = np.argsort(-predicted, kind="stable")
        rarity = np.empty(len(order))
        rarity[order] = np.cumsum(losses.weight[order])
        weight = losses.weight[:n]
        is_unforeseen = (rarity[:n] > 4 * weight.sum()) | (np.ptp(predicted) == 0)
        size = effective_sample_size(weight)
        if not n or (size < 6 and weight[is_unforeseen].sum() > weight.sum() / 2):
            reading.take_in(as_sample)
            reading.warnings += [text for text in as_sample.warnings if not as_sample.rests_on_few_points]
            reading.warn_of_few_points(size)

    @cached_property
    def _calls(self) -> Calls:
        """One row for each outer scenario, with its denoised loss."""
        batches = [_denoised(self._sample.batches[number], stage) for number, stage in self._stages.items()]
        return Calls.of(Sample(tuple(batches)))

    @property
    def calls(self) -> Calls:
        """The scenarios for further questions. A wide stratum beside narrow ones gets an error of its own."""
        losses = with_least_perturbation(self._calls.losses, np.nan_to_num(self._calls.column("mass")))
        return replace(self._calls, losses=losses, own_curve=_BootstrapCurve(losses, self))


class _BootstrapCurve(TailCurve):
    def __init__(self, losses: WeightedLosses, reader: ConditionalMean) -> None:
        super().__init__(losses)
        self._reader = reader
        # The pool gives the probability, so a level needs scenarios near it, and none far beyond it.
        start, stop = np.searchsorted(self.probability, self.probability * [[1 / _NEAR], [_NEAR]])
        self.reached |= (stop - start >= _FEWEST_NEAR) & (self.probability > 0)

    def exceedance(self, thresholds: np.ndarray | None = None) -> Curve:
        plain = super().exceedance(thresholds)
        found = self._reader.interval(
            lambda own: np.r_[0, np.cumsum(own.weight)][np.searchsorted(-own.loss, -plain.at)]
        )
        return _with_band(plain, *(own.clip(0, 1) for own in found[:3]))

    def value_at_risk(self, tails: np.ndarray | None = None) -> Curve:
        plain = super().value_at_risk(tails)
        places = (1 - plain.at) * (1 + 1e-10)
        found = self._reader.interval(
            lambda own: own.loss[
                np.searchsorted(np.cumsum(own.weight), places, "right").clip(max=len(own) - 1)
            ]
        )
        return _with_band(plain, *found[:3])


def _with_band(plain: Curve, value: np.ndarray, low: np.ndarray, high: np.ndarray) -> Curve:
    """Where few scenarios fell, the band also holds that of a plain sample of them."""
    low, high = (
        np.where(plain.reached, low, np.minimum(low, plain.low)),
        np.where(plain.reached, high, np.maximum(high, plain.high)),
    )
    return replace(plain, value=value, low=low, high=high)


def _denoised(batch: Batch, stage: Deconvolution) -> Batch:
    means, loss = stage.means, stage.denoised()
    scenarios = replace(means.scenarios, loss=torch.from_numpy(loss))
    if batch.failed is not None:
        scenarios = replace(scenarios, failed=batch.failed.view(len(loss), -1).any(1))
    if batch.parts is None:
        return scenarios
    # Each part gives up its share of the noise, so that the parts still add up to the loss.
    parts = batch.parts.numpy().reshape(*means.replicates.shape, -1)
    spread = parts[means.worked] - parts[means.worked].mean(1, keepdims=True)
    covariance = np.einsum("nrk,nr->k", spread, spread.sum(2))
    mean = parts.mean(1)
    if covariance.sum() > 0:
        mean[means.worked] += np.outer(loss[means.worked] - means.mean, covariance / covariance.sum())
    return replace(scenarios, parts=torch.from_numpy(mean))
