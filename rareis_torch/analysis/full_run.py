"""What a run of a whole scenario set would give, read from a subset, and the set's own sampling error."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from rareis_torch.analysis.calls import Calls
from rareis_torch.analysis.unrun_scenarios import UnrunScenarios
from rareis_torch.likelihood_ratio.intervals import CONFIDENCE, ErrorBar
from rareis_torch.likelihood_ratio.stratum_weights import (
    N_REPLICATES,
    balanced_groups,
    is_full_run,
    stage_shares,
    with_least_perturbation,
)
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Exceedance, Measure, Reading
from rareis_torch.measures.base import QuantileMeasure, fewest_effective_points, matching_crude_calls
from rareis_torch.sample import Sample

_N_DRAWS = 200
# With more scenarios run, the replicates alone are quicker, and as good.
_MOST_CALLS_TO_BOOTSTRAP = 100_000
# A network may put this share of a tail far down in the body. More such scenarios than these would be met.
_GROSS_SHARE, _MOST_GROSS_ERRORS = 0.02, 4
# With a smaller error than this, beside the tail's median excess, a surrogate has found the loss's formula.
_EXACT_ERROR = 0.03


class FullRun:
    """Reads measures from the sample of a scenario set."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._calls = sample, Calls.of(sample)
        self._losses, self._mass = self._calls.losses, self._calls.column("mass")

    def read(self, measure: Measure) -> Reading:
        """The measure of the full run. Its interval holds those of the replicates and of the bootstrap."""
        losses, as_if_endless = self._losses, measure.read(self._losses)
        if not math.isfinite(value := as_if_endless.value):
            return as_if_endless
        # What a measure says of a thin or heavy tail concerns an endless distribution, and not this set.
        is_about_tail = isinstance(measure, QuantileMeasure) or as_if_endless.rests_on_few_points
        reading = replace(
            as_if_endless, warnings=[] if is_about_tail else as_if_endless.warnings, rests_on_few_points=False
        )
        if is_full_run(self._sample):
            reading.set_interval(value, value)
            reading = replace(reading, stderr=0.0, ci=(value, value), warnings=[], is_exact=True)
            reading.diagnostics.pop("bias", None)
        else:
            self._add_interval(measure, reading)
            self._judge_tail(measure, reading, as_if_endless)
        add_error_of_set(losses, self._mass, measure, reading)
        run_share = min(float(self._mass.sum()), 1.0)
        # A random subset has the set's own variance, times the ratio of unrun to run scenarios.
        random_variance = reading.diagnostics["set_stderr"] ** 2 * (1 / run_share - 1)
        reading.diagnostics.update(
            run_share=run_share,
            equivalent_crude_calls=matching_crude_calls(random_variance * len(losses), reading.stderr),
        )
        return reading

    @property
    def calls(self) -> Calls:
        """The calls for further questions. Their replicates allow for a scenario or two missing from a tail.

        A scenario that fills its stratum has no sampling error, so a tail of these would seem to be exact.
        A wide stratum that is paired with a narrow one gets an error of its own too.
        """
        if is_full_run(self._sample):
            return self._calls
        # Down to rank n, these add up to an error of sqrt(log(n) / 2) scenarios.
        floor = 1 / np.sqrt(2 * np.arange(2, len(self._mass) + 2))
        return replace(self._calls, losses=with_least_perturbation(self._losses, self._mass, floor))

    def _add_interval(self, measure: Measure, reading: Reading) -> None:
        losses, value = self._losses, reading.value
        replicates = np.array(
            [measure.evaluate(_with_weights(losses, own)) for own in losses.replicate_weights()]
        )
        errors = np.array([measure.evaluate(part) - measure.evaluate(whole) for whole, part in self._made_up])
        if not np.isfinite(replicates).all() or not np.isfinite(errors).all():
            return
        bar, bias = ErrorBar.of(replicates - value), float(replicates.mean()) - value
        below, above = (
            np.quantile(errors, [(1 + CONFIDENCE) / 2, (1 - CONFIDENCE) / 2]) * [1, -1]
            if len(errors)
            else (0, 0)
        )
        above = max(above, self._value_with_gross_errors(measure) - value)
        if measure.has_step_influence:
            lower, higher = self._values_across_a_stratum(measure)
            below, above = max(below, value - lower), max(above, higher - value)
        rounding = 1e-12 * abs(value)
        low = value - max(bar.below + max(bias, 0), below, rounding)
        high = value + max(bar.above + max(-bias, 0), above, rounding)
        reading.stderr = max(math.hypot(bar.stderr, bias), (high - low) / 6)
        reading.set_interval(max(low, min(self._least(measure) - rounding, value)), high)

    def _values_across_a_stratum(self, measure: Measure) -> list[float]:
        """The measure if the unrun scenarios of the stratum at its threshold all lie below that, or above.

        Well sorted strata agree with each other, so no replicate shows where in one the threshold lies.
        """
        losses, n = self._losses, measure.tail_length(self._losses)
        if not n:
            return [measure.evaluate(losses)] * 2
        weight = losses.weight
        unrun = (weight - self._mass)[max(n - 2, 0) : n + 1].max(initial=0)
        shares = (1 + np.array([-1.5, 1.5]) * unrun / weight[:n].sum()).clip(1e-3)
        in_tail = np.arange(len(losses)) < n
        return [measure.evaluate(_with_weights(losses, weight * np.where(in_tail, own, 1))) for own in shares]

    def _value_with_gross_errors(self, measure: Measure) -> float:
        """The measure with a few more scenarios in its tail, of a kind that no residual has shown yet."""
        losses, n = self._losses, measure.tail_length(self._losses)
        residual = np.abs(losses.loss - self._calls.column("predicted"))
        if not (n and np.isfinite(residual).any()):
            return -math.inf
        excess = float(np.median(losses.loss[: max(n, 10)]) - losses.loss[min(max(n, 10), len(losses)) - 1])
        error = float(np.quantile(residual[np.isfinite(residual)][:100], 0.75))
        inexactness = 1.0 if error >= _EXACT_ERROR * excess else error / (_EXACT_ERROR * excess)
        tail_mass, typical = float(losses.weight[:n].sum()), float(self._mass[:n].mean())
        missed = min(
            typical + _GROSS_SHARE * tail_mass, _MOST_GROSS_ERRORS * typical, 1 - float(self._mass.sum())
        )
        growth = math.log1p(max(inexactness * missed, 0) / tail_mass)
        return measure.evaluate(
            replace(losses, log_weight=losses.log_weight + growth * (np.arange(len(losses)) < n))
        )

    def _least(self, measure: Measure) -> float:
        """The measure if no unrun scenario has a loss in its tail, which it cannot be below."""
        unrun = 1 - float(self._mass.sum())
        is_monotone = isinstance(measure, Exceedance) or (
            isinstance(measure, QuantileMeasure) and measure.alpha < 1 - unrun
        )
        if not is_monotone:
            return -math.inf
        known = WeightedLosses.of_distribution(np.r_[self._losses.loss, -np.inf], np.r_[self._mass, unrun])
        return measure.evaluate(known)

    def _judge_tail(self, measure: Measure, reading: Reading, as_if_endless: Reading) -> None:
        """A tail that was only sampled gets the interval and the warnings of an endless distribution."""
        losses, n = self._losses, measure.tail_length(self._losses)
        weight, mass = losses.weight[:n], self._mass[:n]
        # The calls at an atom where a quantile's tail begins are rightly few and heavy.
        is_counted = (
            losses.loss[:n] > losses.loss[n - 1] if _starts_at_atom(measure, losses, n) else np.ones(n, bool)
        )
        size = float(weight.sum() ** 2 / ((weight * (weight - mass)) @ is_counted).clip(1e-300))
        has_few = size < fewest_effective_points(len(losses))
        top = slice(max(n // 20, 3))
        if (
            has_few
            or losses.loss[0] == losses.loss[-1]
            or losses.weight[top].sum() > 3 * self._mass[top].sum()
        ):
            low = max(as_if_endless.ci[0], min(self._least(measure), reading.ci[0]))
            reading.set_interval(min(reading.ci[0], low), max(reading.ci[1], as_if_endless.ci[1]))
            reading.warnings, reading.rests_on_few_points = (
                as_if_endless.warnings,
                as_if_endless.rests_on_few_points,
            )
        if has_few and n:
            reading.warn_of_few_points(size)

    @cached_property
    def _made_up(self) -> list[tuple[WeightedLosses, WeightedLosses]]:
        """Pairs of a made-up set and a sample of it. The seed is fixed, so a run has one answer."""
        if len(self._losses) > _MOST_CALLS_TO_BOOTSTRAP:
            return []
        rng, shares = np.random.default_rng(0), stage_shares(self._sample)
        known, parts = [], []
        for number, batch in enumerate(self._sample.batches):
            if not (share := shares[number:].sum()):
                break
            loss, mass = batch.tensors()["loss"].numpy(), batch.tensors()["mass"].numpy()
            weight = share * mass
            if shares[number]:
                stratum_mass = batch.tensors()["stratum_mass"].numpy()
                unrun = UnrunScenarios.of(batch, rng)
                is_made_up = (stratum_mass > mass) & (unrun is not None)
                weight += shares[number] * (np.where(is_made_up, 0, stratum_mass) - mass)
                parts += [] if unrun is None else [(shares[number], unrun)]
            known.append((loss, weight))
        loss = np.concatenate([*(own for own, _ in known), *(unrun.loss.ravel() for _, unrun in parts)])
        fixed, pairs = np.concatenate([weight for _, weight in known]), []
        for _ in range(_N_DRAWS):
            draws = [share * np.array(unrun.draw(rng)) for share, unrun in parts]
            whole, part = (
                WeightedLosses.of_distribution(loss, own) for own in np.hstack([[fixed, fixed], *draws])
            )
            pairs.append((whole, part))
        return pairs


def add_error_of_set(losses: WeightedLosses, mass: np.ndarray, measure: Measure, reading: Reading) -> None:
    """Add how far the full run may lie from the generator's own value, if the scenarios are independent.

    Each of the `losses` stands for its weight over its own `mass` `(n,)` of independent scenarios.
    """
    block, signs = balanced_groups(len(losses))
    weight = losses.weight
    perturbation = signs * np.sqrt(mass / weight).clip(max=1) * 0.999
    # The set's probabilities always add up to 1.
    perturbation -= (
        np.bincount(block, weight * perturbation, N_REPLICATES)
        / np.bincount(block, weight, N_REPLICATES).clip(1e-300)
    )[block]
    own = measure.read(
        replace(losses, block=block, n_blocks=N_REPLICATES, perturbation=perturbation.clip(-0.999, 0.999))
    )
    shift = reading.value - own.value
    reading.diagnostics.update(set_stderr=own.stderr, set_ci=[end + shift for end in own.ci])


def _starts_at_atom(measure: Measure, losses: WeightedLosses, n: int) -> bool:
    return measure.fixed_threshold is None and int((losses.loss == losses.loss[n - 1]).sum()) > 1


def _with_weights(losses: WeightedLosses, weight: np.ndarray) -> WeightedLosses:
    return replace(losses, log_weight=np.log(weight))
