"""After the calls: regions of the tail that the final sample may have left out.

A separate region is sized by taking it for a half-space in a random direction.
"""

from __future__ import annotations

import math

from scipy import optimize, special
from torch import Tensor

from rareis_torch.estimators.drm.settings import SETTINGS
from rareis_torch.estimators.drm.state import State
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure, Reading
from rareis_torch.sample import Sample
from rareis_torch.surrogates.selection import MANY_INPUTS


def allow_for_unlearnt_region(sample: Sample, state: State, measure: Measure, reading: Reading) -> None:
    """Widen and warn where the learning calls met a region that the surrogates still take for the body."""
    calls = state.calls.working
    if state.cross_validated is None or sample.failed.any():
        return
    losses = WeightedLosses.of(sample)
    threshold = measure.tail_start(losses.edge)
    miss = SETTINGS.surprising_miss * max(state.ensemble.noise, 1 / 3) * state.scaler.tail_scale
    in_body = state.cross_validated < threshold - miss
    unlearnt = calls.loss[in_body & (calls.loss > threshold)]
    if len(unlearnt) < SETTINGS.enough_hits:
        return
    mass = _half_space_probability(calls.z[in_body], len(unlearnt))
    with_region = measure.read(losses.with_mass_at(float(unlearnt.median()), mass)).value
    if not (shift := with_region - reading.value) > reading.ci[1] - reading.value:
        return
    reading.allow_for_shift(shift)
    reading.warnings.append(
        f"{len(unlearnt)} calls met large losses that the surrogates could not learn, as behind a jump in "
        "the loss. The interval was widened upwards to allow for that region. Raise the budget."
    )


def keeps_underestimating(state: State, threshold: float) -> bool:
    """Whether a general surrogate, among many inputs, has lately predicted a tail loss well below the tail.

    Most final samples then meet no such scenario, so their blocks agree on too low a value. The networks for
    paths and portfolios get calls of their own for such scenarios.
    """
    ensemble = state.ensemble
    if state.dim < MANY_INPUTS or not ensemble.has_skill or ensemble.training_cost:
        return False
    far_below = threshold - state.scaler.tail_scale
    recent = [batch.with_forecasts() for batch in state.calls.working.batches[-2:]]
    return any(
        ((batch.loss > threshold) & (batch.predicted < far_below)).any()
        for batch in recent
        if batch and batch.loss is not None and batch.predicted is not None
    )


def allow_for_unmet_region(sample: Sample, state: State, measure: Measure, reading: Reading) -> None:
    """Widen and warn where the tail has several regions and the calls were too few to have met them all.

    No sample can show a region that no call touched. What can be known is whether this loss is of the kind
    that has several, and how many calls would have fallen into one more.
    """
    ensemble, proposal = state.ensemble, state.proposal
    if proposal is None or not ensemble.has_skill or ensemble.error < SETTINGS.formula_error:
        return
    influence = proposal.influences[state.measures.index(measure)]
    if influence.is_broad or not 0 < influence.mass < 1:
        return
    in_tail = proposal.pilot.weight * (influence.margin(proposal.pilot_forecast) > 0)
    centre = in_tail @ proposal.pilot.z.double() / in_tail.sum().clamp(min=1e-300)
    # One convex region has its centre beyond the half-space of the same probability. Several pull it in.
    is_scattered = float(centre.norm()) < -0.85 * special.ndtri(influence.mass)
    # A path has a region for each step at which it can fail, and a sequential surrogate learns them as one.
    if not ((is_scattered and not ensemble.is_sequential) or ensemble.surprise.any()):
        return
    threshold = proposal.scaler.threshold + proposal.scaler.tail_scale * influence.threshold
    outside = sample.loss <= threshold
    hits = _expected_hits(sample.z[outside], -special.ndtri(SETTINGS.missed_share * influence.mass / 2))
    reading.diagnostics["expected_search_hits"] = hits
    if hits >= SETTINGS.enough_hits:
        return
    low, high = reading.ci
    if reading.log_ci is None and measure.fixed_threshold is not None:
        reading.ci = (low, high + SETTINGS.missed_share * abs(reading.value))
    elif reading.log_ci is None:
        shift = proposal.scaler.tail_scale * influence.tail_scale * math.log2(1 + SETTINGS.missed_share)
        reading.ci = (low, high + max(shift, SETTINGS.missed_share * (reading.value - threshold)))
    else:
        reading.set_log_ci(reading.log_ci[0], reading.log_ci[1] + math.log1p(SETTINGS.missed_share))
    reading.warnings.append(
        "The tail seems to have several separate regions, and these calls were too few to be sure of finding "
        "them all. The interval was widened upwards to allow for one more. Raise the budget."
    )


def _expected_hits(z: Tensor, distance: float) -> float:
    """How many of the points `(n, dim)` a half-space at this distance, in a random direction, would hold."""
    radius = z.norm(dim=1).double().numpy()
    sine_squared = 1 - (distance / radius[radius > max(distance, 0)]) ** 2
    return float(0.5 * special.betainc(max(z.shape[1] - 1, 1e-9) / 2, 0.5, sine_squared.clip(0)).sum())


def _half_space_probability(z: Tensor, hits: int) -> float:
    """The probability of a half-space that would hold this many of the points `(n, dim)`."""
    if _expected_hits(z, 0) <= hits:
        return 0.5
    distance = optimize.brentq(
        lambda distance: _expected_hits(z, distance) - hits, 0, float(z.norm(dim=1).max())
    )
    return max(float(special.ndtr(-distance)), 1e-300)
