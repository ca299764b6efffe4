"""Minimax tilting for polyhedra: Botev, "The normal law under linear restrictions" (2017).

In a basis that makes the rows triangular, each coordinate is drawn from a normal cut to what its rows allow
given the coordinates before it. The means of those normals make the largest possible weight least.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtri

from rareis_torch.estimators.convex.blocks import Part, Terms
from rareis_torch.estimators.convex.integral import payoff_terms
from rareis_torch.estimators.convex.target import Target
from rareis_torch.events.body import Body
from rareis_torch.events.faces import Faces
from rareis_torch.sampling.truncated import TruncatedNormal

_PANEL = 32
_MOST_NEWTON_STEPS = 100


@dataclass(frozen=True)
class Staircase:
    """low ≤ rows y ≤ high for y = basis z, with `basis` `(rank, dim)` orthonormal and `rows` `(m, rank)`.

    Rows `first[k]` to `first[k + 1]` end in coordinate k, with a coefficient of 1.
    """

    basis: Tensor
    rows: Tensor
    low: Tensor
    high: Tensor
    first: list[int]

    @classmethod
    def of(cls, faces: Faces) -> Staircase:
        """By Gram-Schmidt in Genz's order: next is the row least likely to hold, given the means so far."""
        axes, low, high = faces.slabs
        m, dim = axes.shape
        basis, columns = axes.new_zeros(min(m, dim), dim), axes.new_zeros(min(m, dim), m)
        variance, expected = torch.ones_like(low), torch.zeros_like(low)
        waiting, order, first = torch.arange(m, device=axes.device), [], [0]
        while len(waiting):
            k, deviation = len(first) - 1, variance[waiting].sqrt()
            ends = torch.stack([low - expected, high - expected])[:, waiting] / deviation
            chosen = int(TruncatedNormal(*ends).log_mass.argmin())
            pivot = waiting[chosen : chosen + 1]
            residual = axes[pivot[0]] - columns[:k, pivot[0]] @ basis[:k]
            residual -= basis[:k] @ residual @ basis[:k]
            basis[k] = residual / residual.norm()
            columns[k] = axes @ basis[k]
            expected += columns[k] * TruncatedNormal(*ends[:, chosen]).moments()[0]
            variance -= columns[k].square()
            waiting = waiting[waiting != pivot]
            # The subtraction leaves too few digits to tell a small residual from none.
            small = waiting[variance[waiting] < 1e-10]
            variance[small] = (axes[small] - columns[: k + 1, small].T @ basis[: k + 1]).square().sum(1)
            spanned = variance[waiting] < 1e-22
            order += [pivot, waiting[spanned]]
            first.append(first[-1] + 1 + int(spanned.sum()))
            waiting = waiting[~spanned]
        rank, by_step = len(first) - 1, torch.cat(order)
        rows = columns[:rank, by_step].T
        last = rows.gather(1, torch.repeat_interleave(by_step.new_tensor(first).diff())[:, None])[:, 0]
        low, high = (torch.stack([low, high])[:, by_step] / last).sort(0).values
        return cls(basis[:rank], rows / last[:, None], low, high, first)

    def minimax_means(self) -> tuple[Tensor, float]:
        """The tilted means `(rank,)`, and the log of the largest weight, for each coordinate's leading row.

        At the saddle point the rows' centres c solve c + m(c) = rows rows' m(c), where m is the mean of a
        standard normal cut to [low - c, high - c]. Any means leave the estimate unbiased.
        """
        leading = self.first[:-1]
        rows, low, high = self.rows[leading].tril(), self.low[leading], self.high[leading]
        gram = rows @ rows.T

        def state(centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            move, variance = TruncatedNormal(low - centre, high - centre).moments()
            return centre + move - gram @ move, move, variance

        centre = torch.zeros_like(low)
        residual, move, variance = state(centre)
        for _ in range(_MOST_NEWTON_STEPS):
            if not residual.norm() > 1e-7:
                break
            step = torch.linalg.solve_ex(variance.diag() + gram * (1 - variance), residual).result
            trials = (centre - step / 2**halvings for halvings in range(30))
            better = next((trial for trial in trials if state(trial)[0].norm() < residual.norm()), None)
            if better is None:
                break
            centre, (residual, move, variance) = better, state(better)
        means = move @ rows - move
        log_mass = TruncatedNormal(low - centre, high - centre).log_mass
        return means, float((log_mass - means.square() / 2 - means * move).sum())


@dataclass
class Tilting(Part):
    """Points of the polyhedron `body` that lie outside the `earlier` members."""

    target: Target
    body: Faces
    stairs: Staircase
    means: Tensor
    log_size: float
    earlier: tuple[Body, ...] = ()

    def __post_init__(self) -> None:
        self._needs_points = self.target.payoff_fn is not None or bool(self.earlier)
        rank, dim = self.stairs.basis.shape
        self.width = rank + dim * (self._needs_points and rank < dim)

    @classmethod
    def of(cls, target: Target, body: Faces) -> Tilting:
        stairs = Staircase.of(body)
        return cls(target, body, stairs, *stairs.minimax_means())

    @property
    def is_exact(self) -> bool:
        """Whether the rows are independent, so that all points have one weight."""
        return self.target.payoff_fn is None and int((self.stairs.rows.abs() > 1e-13).sum()) == len(
            self.stairs.rows
        )

    @property
    def rows_at_once(self) -> int:
        # Every chunk pays for a loop over the coordinates.
        return min(max(2**22 // max(self.width, len(self.stairs.rows)), 256), 2**15)

    def terms(self, u: Tensor) -> Terms:
        stairs, rank = self.stairs, len(self.means)
        shares, y, log_weight = u[:, :rank].T.contiguous(), u.new_zeros(rank, len(u)), u.new_zeros(len(u))
        for k, mean in enumerate(self.means.tolist()):
            if k % _PANEL == 0:
                # One matrix product serves a whole panel of coordinates.
                done, top = k, stairs.first[k]
                reached = stairs.rows[top : stairs.first[min(k + _PANEL, rank)], :k] @ y[:k]
            a, b = stairs.first[k : k + 2]
            centre = torch.addmm(reached[a - top : b - top], stairs.rows[a:b, done:k], y[done:k]) + mean
            cut = TruncatedNormal(
                (stairs.low[a:b, None] - centre).amax(0), (stairs.high[a:b, None] - centre).amin(0)
            )
            y[k] = mean + cut.quantile(shares[k])
            log_weight += cut.log_mass + mean * (mean / 2 - y[k])
        inside = log_weight > -math.inf
        if not self._needs_points:
            return payoff_terms(log_weight, inside.double())
        z = y.T @ stairs.basis
        if rank < self.width:
            free = ndtri(u[:, rank:])
            z += free - free @ stairs.basis.T @ stairs.basis
        for body in self.earlier:
            inside &= ~body.contains(z)
        return payoff_terms(log_weight, self.target.payoff(z, inside))
