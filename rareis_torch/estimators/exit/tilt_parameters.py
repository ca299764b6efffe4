"""The few ways in which tuning may move the optimal tilts.

The optimal tilts aim at the moment when the wrong coordinates arrive. At a finite threshold the walk stops
later, when the slowest of all the others does. So the tuned tilts are weaker on the wrong coordinates, and
hurry the others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from rareis_torch.estimators.exit.feedback import whitening
from rareis_torch.estimators.exit.proposal import Exits
from rareis_torch.walks.rules import FlipRule, Rule
from rareis_torch.walks.tilts import Tilts

_MOST_FAMILIES = 6
_N_PARAMETERS = 7


@dataclass(frozen=True, eq=False)
class ParametrisedTilts:
    """`base` tilts, weighted by their bounds, and moved alike within each family of orbits.

    Attributes:
        family: `(K,)`.
        moves: `(families, 7)`: scales of each side's flips and of the rest, and steps along `directions`.
        directions: `(4, G)`. For each side, all its coordinates alike, and each by how often it is late.
        logits, power: The families' weights, and the power of the bounds that share them out.
        whitener: `(families, 7, 7)`, after which a unit of a move changes a path's log density by about 1.
    """

    base: Tilts
    rule: Rule
    sides: Tensor
    family: Tensor
    parameters: Tensor
    directions: Tensor
    logits: Tensor
    power: Tensor
    whitener: Tensor

    @classmethod
    def of(cls, base: Tilts, rule: Rule) -> ParametrisedTilts:
        dist, family = base.dist, _families(base)
        sides = rule.sides(dist) if isinstance(rule, FlipRule) else -torch.ones_like(dist.sizes)
        bounds = dist.sizes.new_zeros(int(family.max()) + 1).index_add_(0, family, base.log_weight.softmax(0))
        parameters = bounds.new_zeros(len(bounds), _N_PARAMETERS)
        directions = bounds.new_zeros(4, dist.n_groups)
        # The bounds are rough, so at first every family gets a good share.
        logits = (bounds + 1 / len(bounds)).log()
        return cls(
            base,
            rule,
            sides,
            family,
            parameters,
            directions,
            logits,
            bounds.new_ones(()),
            parameters.diag_embed(),
        )

    @property
    def n_parameters(self) -> int:
        return self.parameters.numel() + len(self.logits) + 1

    def stepped(self, x: Tensor) -> ParametrisedTilts:
        parameters, logits, power = x.split([self.parameters.numel(), len(self.logits), 1])
        parameters = self.parameters + (self.whitener @ parameters.view(-1, _N_PARAMETERS, 1))[..., 0]
        return replace(
            self,
            parameters=parameters,
            logits=self.logits + 2 * logits,
            power=(self.power + power[0] / 4).clamp(0, 2),
        )

    def ready_for(self, exits: Exits, steps: float, is_rich: bool) -> ParametrisedTilts:
        """With directions and a whitener that suit these exits, of about this many `steps`."""
        ready = self
        if isinstance(self.rule, FlipRule) and not (is_rich and self.directions.any()):
            ready = replace(self, directions=self._directions(self.rule, exits))
        return replace(
            ready, whitener=torch.stack([ready._whitener(member, steps) for member in self._members])
        )

    @cached_property
    def _members(self) -> Tensor:
        return self.family == torch.arange(len(self.logits), device=self.family.device)[:, None]

    @cached_property
    def tilts(self) -> Tilts:
        base, dist = self.base, self.base.dist
        flipped, other = self._change(base, self.parameters[self.family])
        within = base.log_size + self.power * (base.log_weight - base.log_size)
        within = within.where(self._members, -torch.inf).log_softmax(1).gather(0, self.family[None])[0]
        flipped, other = dist.inside(base.flipped + flipped), dist.inside(base.other + other)
        return Tilts(dist, base.counts, flipped, other, within + self.logits.log_softmax(0)[self.family])

    def _change(self, base: Tilts, parameters: Tensor) -> tuple[Tensor, Tensor]:
        flipped = base.flipped * torch.where(self.sides > 0, parameters[:, :1], parameters[:, 1:2])
        other = base.other * parameters[:, 2:3] + parameters[:, 3:] @ self.directions
        if isinstance(self.rule, FlipRule) and self.rule.balanced:
            total = (base.counts * flipped + (base.dist.sizes - base.counts) * other).sum(1, keepdim=True)
            return flipped - total / base.dist.dim, other - total / base.dist.dim
        return flipped, other

    def _directions(self, rule: FlipRule, exits: Exits) -> Tensor:
        dist = self.base.dist
        unit = torch.where(dist.deviation > 0, 1 / dist.deviation, 0.0)
        clearance = rule.clearance(dist, exits.position).where(~rule.flipped(dist, exits.position), torch.inf)
        root_steps = exits.steps[:, None].to(unit.dtype).sqrt()
        lead = (clearance - clearance.amin(1, keepdim=True)) * unit[dist.group] / root_steps
        lateness = exits.log_weight.softmax(0) @ (-4 * lead).nan_to_num(-torch.inf).exp()
        lateness = dist.totals(lateness[None])[0] / dist.sizes
        return torch.stack([unit * each * (self.sides == side) for side in (1, -1) for each in (1, lateness)])

    def _whitener(self, member: Tensor, steps: float) -> Tensor:
        dist = self.base.dist
        rows = self.tilts.log_weight.where(member, -torch.inf).topk(min(int(member.sum()), 8)).indices
        base = self.base[rows.repeat_interleave(_N_PARAMETERS)]
        units = torch.eye(_N_PARAMETERS, dtype=torch.float64, device=dist.device).repeat(len(rows), 1)
        change = Tilts(dist, base.counts, *self._change(base, units), base.log_weight).first_members()
        change = change.view(len(rows), _N_PARAMETERS, -1)
        covariance = dist.covariance(change, self.tilts[rows].first_members())
        # Under a singular covariance a move may change nothing but the rounding, and must not grow for that.
        apart = change * dist.deviation[dist.group] ** 2 @ change.mT
        return whitening(steps * (covariance + 1e-6 * apart).mean(0))


def _families(base: Tilts) -> Tensor:
    """`(K,)`. Few orbits each have their own, and many share by their number of flips, or else by weight."""
    if len(base) <= _MOST_FAMILIES:
        return torch.arange(len(base), device=base.dist.device)
    levels, family = base.counts.sum(1).unique(return_inverse=True)
    if not levels.any():
        return base.log_weight.argsort(descending=True).argsort().clamp(max=_MOST_FAMILIES - 1)
    if len(levels) <= _MOST_FAMILIES:
        return family
    # The first two levels keep their own: no flip at all, or the smallest regions, are among them.
    return torch.where(family < 2, family, 2 + (family - 2) * (_MOST_FAMILIES - 2) // (len(levels) - 2))
