"""Tilts for the threshold in use, tuned on the wrong exits of a pilot.

The optimal tilts aim at the moment when the wrong coordinates arrive. At a finite threshold the walk stops
later, when the slowest of all the others does. So the tuned tilts are weaker on the wrong coordinates, and
hurry the others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from rareis_torch.walks.rules import FlipRule, Rule
from rareis_torch.walks.tilts import Tilts

_MOST_FAMILIES = 6
_N_FEATURES = 7
# Fewer effective exits than this are flattened, and fitted by cross-entropy, which is steadier.
_FEWEST_EFFECTIVE = 40
_ENOUGH_FOR_VARIANCE = 120
_WORK_PER_EVALUATION = 2e6


@dataclass(frozen=True)
class Exits:
    """Wrong exits: `position` `(n, d)`, `steps` `(n,)`, and `log_weight` `(n,)` against the nominal law."""

    position: Tensor
    steps: Tensor
    log_weight: Tensor

    @property
    def effective_size(self) -> float:
        return _effective_size(self.log_weight) if len(self.steps) else 0.0


class TunedTilts:
    """`base` tilts, moved by a few parameters for each family of orbits. `tilts` are the current ones."""

    def __init__(self, base: Tilts, rule: Rule) -> None:
        self.base, self.rule, law = base, rule, base.law
        self._sides = rule.sides(law) if isinstance(rule, FlipRule) else -torch.ones_like(law.sizes)
        self._family = _families(base)
        self._member = self._family == torch.arange(int(self._family.max()) + 1, device=law.device)[:, None]
        self._log_bound = base.log_weight - base.log_size
        self._moves = law.sizes.new_zeros(len(self._member), _N_FEATURES)
        self._directions = law.sizes.new_zeros(4, law.n_groups)
        # The bounds are rough, so at first every family gets a good share.
        bounds = base.log_weight.where(self._member, -torch.inf).logsumexp(1).softmax(0)
        self._logits, self._power = (bounds + 1 / len(bounds)).log(), law.sizes.new_ones(())
        self.tilts = self._built(self._moves, self._logits, self._power)

    def fit(self, exits: Exits, safe: Tilts) -> None:
        """Minimise the second moment of the weights under these tilts, mixed with `safe` at its weight."""
        if len(exits.steps) < 8:
            return
        is_rich = exits.effective_size >= _ENOUGH_FOR_VARIANCE
        exits = _thinned(_flattened(exits), max(int(_WORK_PER_EVALUATION / self.base.work), 300))
        weight, size = exits.log_weight.softmax(0), exits.effective_size
        log_safe = safe.log_density(exits.position, exits.steps)
        log_share = math.log1p(-float(safe.log_weight.logsumexp(0).exp()))
        if not is_rich or not self._directions.any():
            self._directions = self._bulk_directions(exits, weight)
        whitener = self._whitener(float(weight @ exits.steps.double()))
        n_families, start = len(self._member), (self._moves, self._logits, self._power)

        def moved(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            moves, logits, power = x.split([n_families * _N_FEATURES, n_families, 1])
            moves = (whitener @ moves.view(n_families, -1, 1))[..., 0]
            return start[0] + moves, start[1] + logits, (start[2] + power[0] / 4).clamp(0, 2)

        @torch.enable_grad()
        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            x = self.base.law.tensor(values).requires_grad_()
            moves, logits, power = moved(x)
            log_density = self._built(moves, logits, power).log_density(exits.position, exits.steps)
            log_density = torch.logaddexp(log_density + log_share, log_safe)
            misfit = (exits.log_weight - log_density).logsumexp(0) if is_rich else -weight @ log_density
            # A prior worth half an exit holds still what the pilot says nothing about.
            total = misfit + (x @ x / 4 - logits.log_softmax(0).sum() / 2) / size
            (gradient,) = torch.autograd.grad(total, x)
            if not gradient.isfinite().all():
                return math.inf, np.zeros_like(values)
            return float(total.detach()), gradient.cpu().numpy()

        options = {"maxfun": 25, "maxiter": 20, "gtol": 5e-3, "ftol": 0}
        zero = np.zeros(n_families * (_N_FEATURES + 1) + 1)
        best = optimize.minimize(loss, zero, jac=True, method="L-BFGS-B", options=options)
        if math.isfinite(best.fun):
            self._moves, self._logits, self._power = moved(self.base.law.tensor(best.x))
            self.tilts = self._built(self._moves, self._logits, self._power)

    def _built(self, moves: Tensor, logits: Tensor, power: Tensor) -> Tilts:
        base, law = self.base, self.base.law
        flipped, other = self._change(base, moves[self._family])
        within = (base.log_size + power * self._log_bound).where(self._member, -torch.inf).log_softmax(1)
        log_weight = within.gather(0, self._family[None])[0] + logits.log_softmax(0)[self._family]
        flipped, other = law.inside(base.flipped + flipped), law.inside(base.other + other)
        return Tilts(law, base.counts, flipped, other, log_weight)

    def _change(self, base: Tilts, moves: Tensor) -> tuple[Tensor, Tensor]:
        """Linear in `moves` `(K, 7)`: scales for each side's flips and for the rest, and four shifts."""
        flipped = base.flipped * torch.where(self._sides > 0, moves[:, :1], moves[:, 1:2])
        other = base.other * moves[:, 2:3] + moves[:, 3:] @ self._directions
        if isinstance(self.rule, FlipRule) and self.rule.balanced:
            total = (base.counts * flipped + (base.law.sizes - base.counts) * other).sum(1, keepdim=True)
            return flipped - total / base.law.dim, other - total / base.law.dim
        return flipped, other

    def _bulk_directions(self, exits: Exits, weight: Tensor) -> Tensor:
        """`(4, G)`. For each side, all its coordinates alike, and each by how often it is among the last."""
        law = self.base.law
        unit = torch.where(law.deviation > 0, 1 / law.deviation, 0.0)
        if not isinstance(self.rule, FlipRule):
            return self._directions
        clearance = self.rule.clearance(law, exits.position)
        clearance = clearance.where(~self.rule.flipped(law, exits.position), torch.inf)
        lateness = (clearance.amin(1, keepdim=True) - clearance) * unit[law.group]
        closeness = (lateness * 4 / exits.steps[:, None].sqrt()).nan_to_num(-torch.inf).exp()
        late = law.totals((weight @ closeness)[None])[0] / law.sizes
        return torch.stack([unit * each * (self._sides == side) for side in (1, -1) for each in (1, late)])

    def _whitener(self, steps: float) -> Tensor:
        """`(families, 7, 7)`, after which a unit of any move changes a path's log density by about 1."""
        law, whiteners = self.base.law, []
        for member in self._member:
            rows = self.tilts.log_weight.where(member, -torch.inf).topk(min(int(member.sum()), 8)).indices
            base = self.base[rows.repeat_interleave(_N_FEATURES)]
            units = torch.eye(_N_FEATURES, dtype=torch.float64, device=law.device).repeat(len(rows), 1)
            change = Tilts(law, base.counts, *self._change(base, units), base.log_weight).first_members()
            theta = self.tilts[rows].first_members()
            information = steps * law.covariance(change.view(len(rows), _N_FEATURES, -1), theta).mean(0)
            size = information.diagonal().clamp(min=0).sqrt()
            # A feature that is only the solver's rounding must not be blown up.
            unit = torch.where(size > 1e-4 * size.max(), 1 / size, 0.0)
            values, vectors = torch.linalg.eigh(information * unit * unit[:, None])
            whiteners.append(unit[:, None] * vectors * torch.where(values > 1e-5, values.rsqrt(), 0.0))
        return torch.stack(whiteners)


def _families(base: Tilts) -> Tensor:
    """`(K,)`. Few orbits each have their own, and many share by their number of flips, or else by weight."""
    if len(base) <= _MOST_FAMILIES:
        return torch.arange(len(base), device=base.law.device)
    levels, family = base.counts.sum(1).unique(return_inverse=True)
    if not levels.any():
        return base.log_weight.argsort(descending=True).argsort().clamp(max=_MOST_FAMILIES - 1)
    if len(levels) <= _MOST_FAMILIES:
        return family
    # The first two levels keep their own: no flip at all, or the smallest regions, are among them.
    return torch.where(family < 2, family, 2 + (family - 2) * (_MOST_FAMILIES - 2) // (len(levels) - 2))


def _effective_size(log_weight: Tensor) -> float:
    return 1 / float(log_weight.softmax(0).square().sum())


def _flattened(exits: Exits) -> Exits:
    """With the weights raised to a power below 1, if a few would otherwise decide the fit."""
    log_weight = exits.log_weight
    while _effective_size(log_weight) < min(_FEWEST_EFFECTIVE, len(log_weight) / 4):
        log_weight = 0.85 * log_weight
    return Exits(exits.position, exits.steps, log_weight)


def _thinned(exits: Exits, most: int) -> Exits:
    """At most `most`, by systematic resampling. The exits come in random order."""
    if len(exits.steps) <= most:
        return exits
    reached = (exits.log_weight.softmax(0).cumsum(0) * most + 0.5).floor()
    copies = reached.diff(prepend=reached.new_zeros(1))
    return Exits(exits.position[copies > 0], exits.steps[copies > 0], copies[copies > 0].log())
