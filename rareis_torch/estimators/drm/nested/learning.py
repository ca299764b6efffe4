"""The proxy of a nested model: its fit to the calls so far, and what is known of its error near the tail."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rareis_torch._utils.chunks import in_chunks
from rareis_torch._utils.random import Random
from rareis_torch.estimators.drm.nested.pool import Pool, Sensitivity, importance_pool
from rareis_torch.estimators.drm.nested.regression import fit_regression
from rareis_torch.inputs import Inputs, Scenarios
from rareis_torch.likelihood_ratio.inner_means import InnerMeans
from rareis_torch.measures import Measure
from rareis_torch.sample import Batch, Sample
from rareis_torch.surrogates.choice import build, check_choices, described, is_proxy
from rareis_torch.surrogates.features import FeatureMap, light_tailed
from rareis_torch.surrogates.proxy import Proxy
from rareis_torch.surrogates.scenario_features import ScenarioFeatureMap

_MOST_SCENARIOS = 12_000
# The fit may give up some accuracy this many decay lengths below the tail.
_TAPER = 4


@dataclass(frozen=True)
class OuterScenarios:
    """The outer scenarios that worked, on the run's device.

    Attributes:
        points: Their normal coordinates `(n, dim)`, or their rows `(n, 1)` in a set.
        mean, noise, paths: Each one's mean loss `(n,)`, that mean's estimated variance, and its inner paths.
    """

    points: Tensor
    mean: Tensor
    noise: Tensor
    paths: Tensor

    @classmethod
    def of(cls, batches: Sequence[Batch], device: torch.device) -> OuterScenarios:
        columns = []
        for means in map(InnerMeans.of, batches):
            first = means.scenarios.rows(torch.from_numpy(means.worked))
            numbers = map(
                torch.from_numpy, (means.mean, means.noise, means.paths[means.worked].astype(float))
            )
            columns.append((first.z if first.row is None else first.row[:, None], *numbers))
        step = math.ceil(sum(len(own[0]) for own in columns) / _MOST_SCENARIOS) if len(batches) > 1 else 1
        return cls(*(torch.cat(own)[:: step or 1].to(device) for own in zip(*columns, strict=True)))


@dataclass(frozen=True)
class FittedProxy:
    """A proxy with its pool of scenarios. The variances are those near the tail.

    Attributes:
        predict: Maps the points of scenarios to predicted losses `(n,)`, float64.
        path_variance: The variance s² of one inner path.
        error_variance: The variance v of the proxy's error among scenarios of one predicted loss.
    """

    predict: Callable[[Tensor], Tensor]
    pool: Pool
    sensitivity: Sensitivity
    path_variance: float
    error_variance: float


class Learner:
    """Fits a proxy once a round. The user's own proxies are further inputs of that fit."""

    def __init__(
        self,
        inputs: Inputs | Scenarios,
        measures: list[Measure],
        choices: tuple[Any, ...],
        device: torch.device,
    ) -> None:
        if not all(map(is_proxy, choices)):
            raise TypeError(
                f"A nested model is learnt by least squares, since {described(choices)} would take inner "
                "noise for loss. Leave out the surrogate, or give your own proxy of the loss as a function."
            )
        self._inputs, self._measures, self._device = inputs, measures, device
        self.features = (
            ScenarioFeatureMap(inputs, device)
            if isinstance(inputs, Scenarios)
            else FeatureMap(inputs, device)
        )
        check_choices(choices, self.features)
        self.proxies = [own for own in map(build, choices) if isinstance(own, Proxy)]
        if isinstance(inputs, Scenarios):
            for proxy in self.proxies:
                proxy.values_on(inputs)
        self._proxy_scales: Tensor | None = None
        self.last: FittedProxy | None = None

    def fit(self, sample: Sample, pool_size: int, random: Random) -> FittedProxy | None:
        """The proxy from all the calls so far, or None if they show no variation to learn."""
        calls = OuterScenarios.of(sample.batches, self._device)
        if len(calls.mean) < 8 or calls.mean.min() == calls.mean.max():
            return None
        offset, scale = float(calls.mean.mean()), float(calls.mean.std())
        variance = self._variances(calls) / scale**2 + 1e-6
        regression = fit_regression(
            self._columns(calls.points), (calls.mean - offset) / scale, variance, random
        )

        def predict(points: Tensor) -> Tensor:
            return (
                offset + scale * in_chunks(lambda own: regression(self._columns(own)), 2048, points).double()
            )

        known = self.last.error_variance if self.last else 0.0
        pool = self._pool(predict, math.sqrt(known), pool_size, random)
        near = random.resample(Sensitivity(pool, self._measures, math.sqrt(known)).density(0.0), 512)
        errors = scale * regression.errors(self._columns(pool.points[near.unique()]), 32, random).double()
        path_variance, unlearnt = _variances_above(
            float(pool.predicted[near].quantile(0.1)), calls, predict(calls.points), known + 1e-9 * scale**2
        )
        # The points are in the order of their predictions, so neighbours differ by the error at one level.
        error_variance = float(errors.diff(dim=0).square().mean().nan_to_num(0.0)) / 2 + unlearnt
        # Their shared error moves a fixed threshold against the proxy, so the sample allows for that too.
        is_fixed = any(measure.fixed_threshold is not None for measure in self._measures)
        error = math.sqrt(error_variance + is_fixed * float(errors.mean(0).square().mean()))
        self.last = FittedProxy(
            predict, pool, Sensitivity(pool, self._measures, error), path_variance, error_variance
        )
        return self.last

    def _variances(self, calls: OuterScenarios) -> Tensor:
        """The variances `(n,)` for least squares. A call's own noise moves with its mean, so is no guide."""
        if self.last is None:
            return (calls.noise * calls.paths).mean() / calls.paths
        predicted, tail = self.last.predict(calls.points), self.last.sensitivity
        variance = (
            _running_mean(calls.noise * calls.paths, predicted) / calls.paths + self.last.error_variance
        )
        return variance * (
            1 + ((tail.threshold - predicted).clamp(min=0) / (_TAPER * tail.decay_length)) ** 2
        )

    def _columns(self, points: Tensor) -> Tensor:
        features = self.features(points)
        columns = [features[light_tailed]]
        if self.proxies:
            outputs = torch.cat([features[proxy.output] for proxy in self.proxies], 1)
            if self._proxy_scales is None:
                self._proxy_scales = torch.stack([outputs.mean(0), outputs.std(0).clamp(min=1e-300)])
            columns.append(((outputs - self._proxy_scales[0]) / self._proxy_scales[1]).float())
        return torch.cat(columns, 1)

    def _pool(self, predict: Callable[[Tensor], Tensor], error: float, size: int, random: Random) -> Pool:
        if isinstance(self._inputs, Scenarios):
            mass = torch.from_numpy(self._inputs.weight).to(self._device)
            rows = mass.nonzero()
            return Pool.of([rows], [mass[rows[:, 0]]], predict)
        size = min(size, 2 ** math.floor(math.log2(2**25 / self._inputs.dim)))
        return importance_pool(predict, self._inputs.dim, self._measures, error, size, random)


def _variances_above(
    level: float, calls: OuterScenarios, predicted: Tensor, known: float
) -> tuple[float, float]:
    """Among the calls predicted above `level`: one path's variance, and what the proxy cannot learn.

    That is what the residuals vary by beyond their noise, if it is significant. `known` is the last v.
    """
    near = predicted >= min(level, float(predicted.quantile(0.8)))
    path_variance = float((calls.noise * calls.paths)[near].mean())
    weight = (known / (path_variance / calls.paths[near] + known)) ** 2
    weight = weight / weight.sum()
    excess = ((calls.mean - predicted).square() - calls.noise)[near]
    unlearnt = float(weight @ excess)
    return path_variance, unlearnt * (unlearnt > 3 * float((weight * (excess - unlearnt)).norm()))


def _running_mean(values: Tensor, along: Tensor) -> Tensor:
    """The mean `(n,)` of `values` `(n,)` over the fifth of the points that are nearest in rank of `along`."""
    order, n = along.argsort(), len(values)
    sums, place = (
        torch.nn.functional.pad(values[order].cumsum(0), (1, 0)),
        torch.arange(n, device=values.device),
    )
    start, stop = (place - n // 10 - 8).clamp(min=0), (place + n // 10 + 9).clamp(max=n)
    local = torch.empty_like(values).index_copy_(0, order, (sums[stop] - sums[start]) / (stop - start))
    return local.clamp(min=0.05 * float(values.mean()))
