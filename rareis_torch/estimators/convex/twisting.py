"""Exponential twisting: the baseline of Ahn and Zheng."""

from __future__ import annotations

import torch
from torch import Tensor

from rareis_torch.errors import one_of
from rareis_torch.estimators.base import Tally
from rareis_torch.estimators.convex import laws
from rareis_torch.estimators.convex.base import ConvexEstimator
from rareis_torch.estimators.convex.integral import FixedLawTally
from rareis_torch.estimators.convex.root_search import RootSearchTally, twisted_at
from rareis_torch.estimators.convex.target import Target
from rareis_torch.events.body import Body
from rareis_torch.problems import Expectation, Probability, WorstCase

_MOST_ASCENT_STEPS = 200


class Twisting(ConvexEstimator):
    """Standard normals moved to each member's nearest point, or to the peak of payoff × density.

    Args:
        stratified: Give each point of a block its own stratum along that direction. This is the method of
            Glasserman, Heidelberger and Shahabuddin.
    """

    solves = (Probability, Expectation, WorstCase)

    def __init__(self, *, stratified: bool = False) -> None:
        self.stratified = one_of("stratified", stratified, (True, False))

    def __repr__(self) -> str:
        return "Twisting(stratified=True)" if self.stratified else "Twisting()"

    def integral(self, target: Target) -> Tally:
        return FixedLawTally(
            target, laws.twisted([_peak(target, body) for body in target.bodies]), self.stratified
        )

    def worst_case(self, target: Target, problem: WorstCase) -> Tally:
        return RootSearchTally(target, problem, twisted_at, stratified=self.stratified)


def _peak(target: Target, body: Body) -> Tensor:
    """By gradient ascent within the body. It is the nearest point where the payoff offers no gradient."""
    tangent = body.tangent
    z = tangent.point + tangent.direction / max(tangent.distance, 1)
    found = _log_height(target, body, z)
    if found is None:
        return tangent.point
    step = 1.0
    for _ in range(_MOST_ASCENT_STEPS):
        trial = _log_height(target, body, z + step * found[1])
        if trial is not None and trial[0] > found[0]:
            z, found, step = z + step * found[1], trial, 1.5 * step
        elif (step := step / 2) < 1e-8:
            break
    return z


@torch.enable_grad()
def _log_height(target: Target, body: Body, z: Tensor) -> tuple[float, Tensor] | None:
    """The log of |payoff| × density at `z` `(dim,)`, and its gradient."""
    if target.payoff_fn is None or not body.contains(z[None]):
        return None
    z = z.detach().requires_grad_()
    try:
        log_payoff = target.payoff_fn(target.gaussian(z[None])).abs().log().sum()
        gradient = torch.autograd.grad(log_payoff, z)[0] - z.detach()
    except (RuntimeError, AttributeError, TypeError):
        return None
    return (float((log_payoff - z @ z / 2).detach()), gradient) if gradient.isfinite().all() else None
