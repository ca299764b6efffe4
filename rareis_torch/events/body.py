"""What estimators know of a convex set. Everything here is in standard normal coordinates z, in float64."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize
from torch import Tensor


class EmptySetError(Exception):
    """No value of the inputs lies in the set. The text says why."""


@dataclass(frozen=True)
class Tangent:
    """A polyhedron {z: normals z ≤ offsets} that holds a body and has the same nearest point to the origin.

    Attributes:
        normals: `(k, dim)`, of length 1.
        offsets, multipliers: `(k,)`. The rows with a positive multiplier are linearly independent.
    """

    normals: Tensor
    offsets: Tensor
    multipliers: Tensor

    @classmethod
    def of(cls, normals: Tensor, offsets: Tensor) -> Tangent | None:
        """Lawson and Hanson's least-distance programme. None if the half-spaces share no point."""
        if not len(offsets) or offsets.min() >= 0:
            return cls(normals, offsets, torch.zeros_like(offsets))
        scale = -float(offsets.min())
        system = -torch.cat([normals.T, offsets[None] / scale]).cpu().numpy()
        wanted = np.append(np.zeros(normals.shape[1]), 1.0)
        weights, residual = optimize.nnls(system, wanted, maxiter=30 * max(system.shape))
        if residual < 1e-7:
            return None
        return cls(normals, offsets, offsets.new_tensor(weights * scale / residual**2))

    @property
    def point(self) -> Tensor:
        """The nearest point `(dim,)`: the origin itself if the body holds it."""
        return -self.multipliers @ self.normals

    @property
    def distance(self) -> float:
        return float(self.point.norm())

    @property
    def direction(self) -> Tensor:
        """The unit vector `(dim,)` to the nearest point, or the first axis if that is the origin."""
        point = self.point
        if not point.any():
            point[0] = 1
        return point / point.norm()


@dataclass(frozen=True)
class Quadratic:
    """A body's constraints, summed by their multipliers, to second order at the nearest point."""

    value: float
    gradient: Tensor
    hessian: Tensor


class Body(ABC):
    """A closed convex set that is not empty."""

    tangent: Tangent

    @abstractmethod
    def contains(self, z: Tensor) -> Tensor:
        """`(n, dim)` to `(n,)`."""

    @abstractmethod
    def chord(self, origins: Tensor, direction: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """The ends `(n,)` of the t in [`low`, `high`] that put `origins` + t `direction` in the body.

        `origins` `(n, dim)` are orthogonal to the unit `direction` `(dim,)`, and `low` is finite. A line that
        misses gets an end that is not above its start.
        """

    @abstractmethod
    def project(self, z: Tensor) -> Tensor:
        """The points `(n, dim)` of the body that are nearest to `z` `(n, dim)`."""

    def quadratic(self) -> Quadratic | None:
        """None for a body without curvature."""
        return None
