"""The convex programs behind optimal tilts, solved as a batch by a primal-dual interior-point method."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

_MOST_ITERATIONS = 120
_TOLERANCE = 1e-11
# A value this many times its first bound is taken for a region that cannot be reached.
_UNBOUNDED = 1e9


class Surface(ABC):
    """K cumulant functions of P variables y ≥ 0 each. Variables that are not `live` `(K, P)` do nothing."""

    live: Tensor

    @abstractmethod
    def at(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The values `(K,)` and gradients `(K, P)`."""

    @abstractmethod
    def hessian(self, y: Tensor) -> Tensor:
        """`(K, P, P)`, or `(K, P)` if diagonal. The caller may overwrite it."""

    @abstractmethod
    def __getitem__(self, rows: Tensor) -> Surface: ...


def root_along(surface: Surface, y: Tensor) -> Tensor:
    """The largest s `(K,)` with Λ(s y) ≤ 0, for directions in which Λ first falls. It may be infinite."""
    slope, hessian = (surface.at(0 * y)[1] * y).sum(1), surface.hessian(0 * y)
    curvature = ((hessian * y if hessian.ndim == 2 else (hessian @ y[..., None])[..., 0]) * y).sum(1)
    s = guess = (-2 * slope / curvature).where(curvature > 0, 1.0)
    low, high = torch.zeros_like(s), torch.full_like(s, torch.inf)
    for _ in range(_MOST_ITERATIONS):
        value, gradient = surface.at(s[:, None] * y)
        low, high = s.where(value <= 0, low), high.where(value <= 0, s)
        rise = (gradient * y).sum(1)
        newton = s - value / rise
        usable = (rise > 0) & (newton >= low) & (newton <= torch.minimum(high, 4 * s))
        following = newton.where(usable, torch.where(high.isinf(), 4 * s, (low + high) / 2))
        endless = low > 1e15 * guess
        if (endless | ((following - s).abs() <= 1e-13 * s)).all():
            break
        s = s.where(endless, following)
    return s.where(~endless & (curvature > 0), torch.inf)


def maximise(surface: Surface, faces: Tensor, balance: Tensor | None, start: Tensor) -> Tensor:
    """The y ≥ 0 with Λ(y) ≤ 0 and `balance` · y = 0 that maximises the least of `faces` `(K, J, P)` @ y.

    `start` `(K, P)` is positive and of the right size. Rows that grow without bound come back infinite.
    """
    n_faces, found = faces.shape[1], start.clone()
    rows, y = torch.arange(len(start), device=start.device), start.where(surface.live, 1.0)
    first = (faces @ y[..., None])[..., 0].amin(1, keepdim=True)
    # The multiplier of Λ is the time that the walk takes to its exit, at threshold 1.
    time = first / (surface.at(y)[1] * y).abs().sum(1, keepdim=True).clamp(min=1e-300)
    multiplier = torch.cat([torch.full_like(faces[..., 0], 1 / n_faces), time], 1)
    each = first / (surface.live.sum(1, keepdim=True) + n_faces + 1)
    z, slack, centring = each / y * surface.live, each / multiplier, torch.full_like(first, 0.3)
    for _ in range(_MOST_ITERATIONS):
        value, gradient = surface.at(y)
        time = multiplier[:, -1:]
        gap = (y * z).sum(1, keepdim=True) + (multiplier * slack).sum(1, keepdim=True)
        unmet = time * (value[:, None] + slack[:, -1:]).abs()
        mu = centring * torch.maximum(gap, unmet / 10) / (surface.live.sum(1, keepdim=True) + n_faces + 1)

        normals = torch.cat([faces, -gradient[:, None], *([] if balance is None else [balance[:, None]])], 1)
        levels = (normals @ y[..., None])[..., 0]
        levels[:, n_faces] = -value
        levels[:, : n_faces + 1] -= slack + mu / multiplier
        inverse = _solved(surface, y, z, time, torch.cat([normals, (mu / y * surface.live)[:, None]], 1).mT)
        wanted = _multipliers(normals @ inverse, levels, slack / multiplier)
        dy = (inverse[..., :-1] @ wanted[..., None])[..., 0] + inverse[..., -1]
        wanted = wanted[:, : n_faces + 1]
        dz, d_slack = (mu - z * (y + dy)) / y * surface.live, (mu - slack * wanted) / multiplier
        d_multiplier = wanted - multiplier

        objective = (faces @ y[..., None])[..., 0].amin(1, keepdim=True)
        shrinking = torch.cat(
            [dy / y, dz / z.clamp(min=1e-300), d_slack / slack, d_multiplier / multiplier], 1
        )
        # The time may only halve: it scales the curvature, and with it the length of the next step.
        shrinking[:, -1] *= 2
        step = 0.995 / (-shrinking).amax(1, keepdim=True).clamp(min=0.995)
        step = _trusted(surface, y, dy, step, value, gradient, (0.5 * objective.abs() / time)[:, 0])

        unbounded = objective > _UNBOUNDED * first
        settled = (gap + unmet < _TOLERANCE * objective) & (centring < 0.1)
        done = (settled | unbounded | ~(step > 0) | ~dy.isfinite().all(1, keepdim=True))[:, 0]
        found[rows] = y.where(~unbounded, torch.inf)
        y, z, slack = y + step * dy, z + step * dz, slack + step * d_slack
        multiplier, centring = multiplier + step * d_multiplier, ((1 - step) ** 2).clamp(0.03, 0.8)
        if done.all():
            break
        if done.any():
            left = (~done).nonzero()[:, 0]
            rows, y, z, slack, multiplier, centring, first, faces = (
                part[left] for part in (rows, y, z, slack, multiplier, centring, first, faces)
            )
            surface, balance = surface[left], None if balance is None else balance[left]
    return found


def _solved(surface: Surface, y: Tensor, z: Tensor, time: Tensor, right: Tensor) -> Tensor:
    """Solve with the Hessian of the Lagrangian, which a ridge keeps definite for a singular covariance."""
    hessian, barrier = surface.hessian(y), (z / y).where(surface.live, 1.0) / time
    if hessian.ndim == 2:
        return right / ((hessian + barrier) * time)[..., None]
    hessian.diagonal(0, 1, 2).mul_(1 + 1e-12).add_(barrier)
    root = torch.linalg.cholesky_ex(hessian).L
    half = torch.linalg.solve_triangular(root, right, upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True) / time[..., None]


def _multipliers(products: Tensor, levels: Tensor, softness: Tensor) -> Tensor:
    """The next multipliers `(K, R)` of the faces, of Λ and of the balance. Those of the faces sum to 1."""
    n_rows, n_soft = levels.shape[1], softness.shape[1]
    system = products.new_zeros(len(products), n_rows + 1, n_rows + 1)
    system[:, :-1, :-1] = products[..., :-1]
    system.diagonal(0, 1, 2)[:, :n_soft] += softness
    system[:, : n_soft - 1, -1], system[:, -1, : n_soft - 1] = -1, 1
    right = torch.cat([-levels - products[..., -1], torch.ones_like(levels[:, :1])], 1)
    return torch.linalg.solve_ex(system, right).result[:, :-1]


def _trusted(
    surface: Surface, y: Tensor, dy: Tensor, step: Tensor, value: Tensor, gradient: Tensor, allowed: Tensor
) -> Tensor:
    """Shorten `step` `(K, 1)` until Λ strays from its tangent by at most `allowed` `(K,)`."""
    for _ in range(40):
        strays = surface.at(y + step * dy)[0] - value - (gradient * step * dy).sum(1)
        too_long = ~(strays <= allowed) & dy.isfinite().all(1)
        if not too_long.any():
            break
        step = step.where(~too_long[:, None], step / 2)
    return step
