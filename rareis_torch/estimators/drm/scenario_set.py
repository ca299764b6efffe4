"""`DRM` on a fixed set of scenarios: which of them to run, to learn what running them all would give.

The set is the pool, so no proposal is needed. A few rounds of active learning fit the surrogates, and the
scenarios that they run count exactly, each with its own probability p_j. The others are sorted by predicted
loss and cut into strata, and one scenario of each stratum h is run. The full run's mean of f(L) is estimated
by

    S = sum over the learning calls of p_j f(L_j) + sum over the strata of P_h f(L_h),

where P_h is the stratum's probability. A scenario that is likely to matter is a stratum by itself, so a large
enough budget runs the whole tail. S is unbiased however poor the surrogates are, and no scenario runs twice.
Where the tail is too wide for the budget, each round after the first is such a sample, and S is their mean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.estimators.base import BudgetSlice, Proposer
from rareis_torch.estimators.drm.influence import InfluenceFunction
from rareis_torch.estimators.drm.initial_design import first_scaler
from rareis_torch.estimators.drm.review import report_surrogates
from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import (
    TrainingCalls,
    calibrate_noise,
    finite_scaled_loss,
    model_outputs,
)
from rareis_torch.estimators.subsets import (
    RandomSubset,
    batch_of,
    report_proxy,
    rest_of,
    unrun_rows,
    weighted_batch_of,
)
from rareis_torch.inputs import Scenarios
from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch, Sample, joined
from rareis_torch.sampling.stratified import expected_counts, one_per_stratum
from rareis_torch.surrogates.base import Forecast, LossScaler, SurrogateFailed, TrainingSet
from rareis_torch.surrogates.choice import check_choices
from rareis_torch.surrogates.ensemble import Ensemble
from rareis_torch.surrogates.proxy import Proxy
from rareis_torch.surrogates.scenario_features import ScenarioFeatureMap


@dataclass(frozen=True)
class Prediction:
    """The surrogates' view of the whole set.

    Attributes:
        forecast: Every scenario's scaled loss `(N,)`, on the scale of `scaler`.
        influences: One influence function for each measure.
    """

    scaler: LossScaler
    forecast: Forecast
    influences: list[InfluenceFunction]

    @property
    def widest(self) -> InfluenceFunction:
        return min(self.influences, key=lambda function: function.threshold)

    @property
    def mass_in_doubt(self) -> float:
        """The probability of the scenarios whose losses matter. For a step, only its edge does."""
        return max(min(own.mass, 1 - own.mass) / 5 if own.is_step else own.mass for own in self.influences)


class ScenarioSetRun(Proposer):
    """`rounds` is None where the user left their number open."""

    def __init__(
        self,
        problem: Risk,
        scenarios: Scenarios,
        choices: tuple[Any, ...],
        rounds: int | None,
        effort: float,
        device: torch.device,
    ) -> None:
        self._problem, self._scenarios, self._rounds, self._effort = problem, scenarios, rounds, effort
        self._mass = torch.from_numpy(scenarios.weight).to(device)
        self._features = ScenarioFeatureMap(scenarios, device)
        check_choices(choices, self._features)
        self._ensemble = Ensemble(choices, self._features)
        proxies = [own.values_on(scenarios) for own in self._ensemble.chosen if isinstance(own, Proxy)]
        self._proxy = problem.sign * proxies[0].to(device) if proxies else None
        self._prediction: Prediction | None = None
        self._earlier = Sample()

    @torch.no_grad()
    def propose(self, sample: Sample, budget_slice: BudgetSlice, random: Random) -> Batch:
        """One round: learn from the calls so far, and choose the next scenarios."""
        scenarios, left = self._scenarios, unrun_rows(self._scenarios, sample, random.device)
        if budget_slice.stop - len(sample) >= len(left):
            return rest_of(scenarios, left, sample, budget_slice)
        n = self._round_size(sample, budget_slice)
        is_final = not budget_slice.learn_only and len(sample) + n == budget_slice.stop
        calls = Sample(sample.batches + self._earlier.batches)
        prediction = self._prediction = self._learnt(calls, is_final, random) if calls.batches else None
        if prediction is None and not (is_final or (calls.batches and not budget_slice.learn_only)):
            return batch_of(scenarios, self._initial_design(left, n, random))
        if prediction is None:
            batch = RandomSubset(scenarios).propose(
                sample, replace(budget_slice, stop=len(sample) + n), random
            )
            return _with_share(batch, len(sample), 1.0)

        left = left[_rank(prediction, left).argsort(descending=True, stable=True)]
        forecast = Forecast(prediction.forecast.mean[left], prediction.forecast.spread[left])
        density = _allocation(prediction.influences, forecast, self._mass[left])
        # The poorer the surrogates, the nearer to a random subset.
        doubt = float(
            np.interp(self._ensemble.noise / prediction.widest.tail_scale, SETTINGS.set_errors, [0, 1])
        )
        density = torch.lerp(density / density.sum(), self._mass[left] / self._mass[left].sum(), doubt)
        chosen, stratum_mass = one_per_stratum(expected_counts(density, n), self._mass[left], random)
        predicted = prediction.scaler.inverse(forecast.mean[chosen]).cpu()
        # If the budget can run the whole tail, the last sample is so exact that earlier ones would spoil it.
        is_within_reach = (
            doubt < 0.2 and budget_slice.calls > 2 * scenarios.n_scenarios * prediction.mass_in_doubt
        )
        if budget_slice.learn_only or (is_within_reach and not is_final):
            return replace(batch_of(scenarios, left[chosen]), predicted=predicted)
        batch = weighted_batch_of(scenarios, left[chosen], stratum_mass, len(left))
        return _with_share(replace(batch, predicted=predicted), len(sample), doubt)

    def warm_start(self, earlier: Sample) -> None:
        self._earlier = earlier

    def review(self, sample: Sample, measure: Measure, reading: Reading) -> None:
        if not reading.is_exact:
            report_surrogates(self._ensemble, reading)
        if self._proxy is not None:
            report_proxy(self._proxy.cpu(), self._scenarios, self._problem.output, sample, measure, reading)

    def _round_size(self, sample: Sample, budget: BudgetSlice) -> int:
        """The budget is spent in rounds of nearly equal size, and a further budget in one."""
        left, has_proxy = budget.stop - len(sample), self._proxy is not None
        rounds = (self._rounds or SETTINGS.set_rounds - budget.is_asked - has_proxy) - budget.learn_only
        rounds_left = min(rounds, budget.calls // 24) - budget.rounds_done(sample)
        if rounds_left <= 1 or (budget.start and not budget.learn_only):
            return left
        # A proxy needs few calls to be set right, and the first round's calls only teach.
        return min(
            round((0.6 if has_proxy else 0.9) * left / rounds_left),
            left if sample.batches else SETTINGS.most_training_calls // 2,
        )

    def _initial_design(self, left: Tensor, n: int, random: Random) -> Tensor:
        """Rows `(n,)` from all over the set, with as many from each decade of rarity of their extremeness."""
        extremeness = self._features.extremeness(left) if self._proxy is None else self._proxy[left]
        order = extremeness.argsort(descending=True, stable=True)
        rarity = torch.arange(1, len(left) + 1, device=left.device).double() + n / 4
        density = 0.3 / len(left) + 0.7 / rarity / (1 / rarity).sum()
        chosen, _ = one_per_stratum(expected_counts(density, n), torch.ones_like(density), random)
        return left[order[chosen]]

    def _learnt(self, calls: Sample, is_final: bool, random: Random) -> Prediction | None:
        """Fit the surrogates and predict the whole set. Returns None if they have no skill."""
        while True:
            try:
                scaler = self._fit(calls, is_final, random)
                return self._predicted(calls, scaler, random) if self._ensemble.has_skill else None
            except SurrogateFailed as failure:
                self._ensemble.drop(failure)

    def _fit(self, calls: Sample, is_final: bool, random: Random) -> LossScaler:
        # Failed calls come as infinite losses, so the surrogates learn to look for more of them.
        measures, last = self._problem.measures.values(), self._prediction
        step = math.ceil(len(calls) / SETTINGS.most_training_calls)
        training = Sample(tuple(batch.rows(slice(None, None, step)) for batch in calls.batches))
        rows, loss = (
            joined(batch.row for batch in training.batches).to(random.device),
            training.loss.to(random.device),
        )
        if last is None:
            scaler = first_scaler(loss.new_zeros(len(loss), 1), loss, list(measures), (1.0, 1.0, 1.0))
        else:
            threshold = last.scaler.threshold + last.scaler.tail_scale * last.widest.threshold
            scaler = LossScaler(threshold, last.scaler.tail_scale * last.widest.tail_scale)
        scaler = scaler.on_atoms_of(loss)
        data = TrainingSet(
            self._features(rows[:, None]),
            finite_scaled_loss(scaler, loss),
            torch.ones_like(loss),
            len(measures) > 1 or not next(iter(measures)).has_step_influence,
            is_final,
            self._effort,
            None
            if training.failed.any()
            else model_outputs(self._problem.loss_of, training, scaler, random.device),
        )
        self._ensemble.fit(data, random)
        calibrate_noise(self._ensemble, scaler, TrainingCalls(calls, calls), random.device)
        return scaler

    def _predicted(self, calls: Sample, scaler: LossScaler, random: Random) -> Prediction:
        ensemble, forecast = self._ensemble, self._forecast(scaler)
        # The predicted losses include their error, or a weak surrogate would put its quantiles too low.
        loss = (
            forecast.mean + min(ensemble.noise, 1e6) * random.normal(len(forecast.mean)).clamp_(-3, 3)
        ).double()
        loss[joined(batch.row for batch in calls.batches).to(random.device)] = finite_scaled_loss(
            scaler, calls.loss.to(random.device)
        )
        loss, order = loss.sort(descending=True)
        influences = [
            InfluenceFunction.of(
                measure.between_atoms(calls.loss.numpy()),
                loss,
                self._mass[order],
                scaler,
                ensemble.floor,
                ensemble.noise,
            )
            for measure in self._problem.measures.values()
        ]
        return Prediction(scaler, forecast, influences)

    def _forecast(self, scaler: LossScaler) -> Forecast:
        """Every scenario's forecast. In a huge set, those far below the tail keep that of the last round."""
        rows, last = torch.arange(len(self._mass), device=self._mass.device), self._prediction
        n = round(SETTINGS.set_microseconds * self._effort / self._ensemble.cost)
        if (
            last is None
            or last.widest.flipped
            or (n := max(n, round(20 * last.widest.mass * len(rows)))) >= len(rows)
        ):
            return self._ensemble.predict_with_noise(rows[:, None])
        rows = _rank(last, rows).topk(n).indices
        fresh = self._ensemble.predict_with_noise(rows[:, None])
        mean = scaler.transform(last.scaler.inverse(last.forecast.mean)).float()
        spread = last.forecast.spread * (last.scaler.tail_scale / scaler.tail_scale)
        return Forecast(mean.index_copy_(0, rows, fresh.mean), spread.index_copy_(0, rows, fresh.spread))


def _with_share(batch: Batch, n_before: int, doubt: float) -> Batch:
    """A guided sample counts for more than a random one, and a later one more, as it has learnt more."""
    return replace(batch, share=batch.share * (n_before + len(batch)) ** 2 * 30 ** (1 - doubt))


def _rank(prediction: Prediction, rows: Tensor) -> Tensor:
    """An order in which neighbours have a like influence, or a like chance of reaching a tail."""
    forecast, widest = (
        Forecast(prediction.forecast.mean[rows], prediction.forecast.spread[rows]),
        prediction.widest,
    )
    margin = widest.margin(forecast) * (-1 if widest.flipped else 1)
    return margin.where(margin < 0, forecast.mean - widest.threshold)


def _allocation(influences: list[InfluenceFunction], forecast: Forecast, mass: Tensor) -> Tensor:
    """Where the calls should go among scenarios `(m,)` in the order of their rank, on any scale."""
    total, shares = torch.zeros_like(mass), SETTINGS.set_shares
    for function in influences:
        moments = function.moments(forecast)
        order = moments.margin.argsort(descending=True)
        likelier = torch.empty_like(mass).index_copy_(0, order, mass[order].cumsum(0))
        for share, density in (
            (shares.variance, mass * moments.deviation),
            (shares.robust_variance, mass * moments.mean_in_tail / (2 + moments.margin**2)),
            (shares.resolution, (mass * moments.mean.diff(prepend=moments.mean[:1]).abs()).sqrt()),
            (
                shares.importance,
                mass / (likelier + min(function.mass, 1 - function.mass)).clamp(min=1e-100) ** 2,
            ),
            (shares.body, mass),
        ):
            # A wide tail needs more calls than a narrow one for the same gain.
            total += share * (function.mass + 1e-9) ** (1 / 3) * density / density.sum().clamp(min=1e-300)
    return total
