"""The point of a user's convex set that is nearest to the origin."""

from __future__ import annotations

import torch
from torch import Tensor

from rareis_torch.events.body import EmptySetError, Tangent
from rareis_torch.events.constraints import Constraints

_MOST_ROUNDS = 1000
# Cuts alone are slow where the curvatures differ widely. After this many, Newton's method has a try.
_ROUNDS_BEFORE_NEWTON = 40
_MOST_NEWTON_STEPS = 60
_IDLE_CUTS_KEPT = 50


def cut_down(constraints: Constraints, origin: Tensor) -> tuple[Tangent, Tensor]:
    """Kelley's cutting planes, which need no smoothness, and prove a set empty if it is.

    Returns the cuts, and the multipliers `(k,)` of the constraints themselves. The cuts hold the set even
    if they stop short of its nearest point, which then costs precision and not correctness.
    """
    cuts, point = Tangent(origin.new_zeros(0, len(origin)), origin.new_zeros(0), origin.new_zeros(0)), origin
    # For each cut, its constraint and the length of that one's gradient.
    sources, lengths = origin.new_zeros(0, dtype=torch.long), origin.new_zeros(0)

    def multipliers() -> Tensor:
        return origin.new_zeros(constraints.count).index_add_(0, sources, cuts.multipliers / lengths)

    for number in range(_MOST_ROUNDS):
        solved = _newton(constraints, point, multipliers()) if number == _ROUNDS_BEFORE_NEWTON else None
        point = point if solved is None else solved
        values, gradients = constraints.jacobian(point)
        length = gradients.norm(dim=1)
        cutting = values > (1e-11 if solved is None else -1e-6) * (1 + cuts.distance) * length
        if not (values + length)[values > 0].isfinite().all():
            raise ValueError(
                "The function of a Sublevel overflows. Take logarithms, as with torch.logsumexp."
            )
        if not cutting.any():
            break
        normals = gradients[cutting] / length[cutting, None]
        offsets = normals @ point - (values / length)[cutting]
        rank = (cuts.offsets - cuts.normals @ point).argsort().argsort()
        kept = ((cuts.multipliers > 0) | (rank < _IDLE_CUTS_KEPT)) & (solved is None)
        normals, offsets = torch.cat([cuts.normals[kept], normals]), torch.cat([cuts.offsets[kept], offsets])
        tighter = Tangent.of(normals, offsets) if offsets.isfinite().all() else None
        if tighter is None or tighter.distance > 1e8:
            constraints.check_on_chords(point)
            raise EmptySetError("the function of the Sublevel is above 0 everywhere")
        if tighter.distance <= cuts.distance:
            break
        cuts, point = tighter, tighter.point
        sources = torch.cat([sources[kept], cutting.nonzero()[:, 0]])
        lengths = torch.cat([lengths[kept], length[cutting]])
    return cuts, multipliers()


def _newton(constraints: Constraints, point: Tensor, multipliers: Tensor) -> Tensor | None:
    """Sequential quadratic programming. None unless it converges, as it may not at a kink."""
    identity = torch.eye(len(point), dtype=torch.float64, device=point.device)
    for _ in range(_MOST_NEWTON_STEPS):
        values, gradients = constraints.jacobian(point)
        root, failed = torch.linalg.cholesky_ex(identity + constraints.hessian(point, multipliers))
        if failed:
            return None
        # In the coordinates that whiten the Hessian, the step is a least-distance programme.
        whitener = torch.linalg.solve_triangular(root, identity, upper=False)
        rows, start = gradients @ whitener.T, whitener @ point
        length = rows.norm(dim=1).clamp(min=1e-100)
        offsets = (rows @ start - values) / length
        solution = Tangent.of(rows / length[:, None], offsets) if offsets.isfinite().all() else None
        if solution is None:
            return None
        step = (solution.point - start) @ whitener
        if step.norm() > 10 * (1 + point.norm()):
            return None
        point, multipliers = point + step, solution.multipliers / length
        if step.norm() < 1e-10:
            return point
    return None
