"""An ellipsoid as a body, with everything in closed form but one scalar root."""

from __future__ import annotations

import torch
from torch import Tensor

from rareis_torch.events.body import Body, EmptySetError, Quadratic, Tangent

_MOST_STEPS = 100


class Quadric(Body):
    """{z: |matrix z − target| ≤ 1}, kept as {z: |(z axes − centre) / half_lengths| ≤ 1}."""

    def __init__(self, matrix: Tensor, target: Tensor) -> None:
        left, stiffness, right = torch.linalg.svd(matrix, full_matrices=False)
        reached = left.T @ target
        room = 1 - float((target - left @ reached).square().sum())
        if room <= 0:
            raise EmptySetError("the ellipsoid misses the subspace that holds the inputs")
        self.axes, self.centre, self.half_lengths = right.T, reached / stiffness, room**0.5 / stiffness
        nearest = self.project(target.new_zeros(1, matrix.shape[1]))
        distance = nearest.norm(dim=1)
        outside = distance > 0
        self.tangent = Tangent(
            -nearest[outside] / distance[outside, None], -distance[outside], distance[outside]
        )

    def _scaled(self, z: Tensor) -> Tensor:
        return (z @ self.axes - self.centre) / self.half_lengths

    def contains(self, z: Tensor) -> Tensor:
        return self._scaled(z).square().sum(1) <= 1

    def chord(self, origins: Tensor, direction: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        start, rate = self._scaled(origins), direction @ self.axes / self.half_lengths
        middle = -(start @ rate) / (rate @ rate)
        room = 1 - torch.addr(start, middle, rate).square().sum(1)
        half = room.clamp(min=0).sqrt() / rate.norm()
        return low.maximum(middle - half), high.minimum(middle + half)

    def project(self, z: Tensor) -> Tensor:
        scaled, squares = self._scaled(z), self.half_lengths.square()
        multiplier = z.new_zeros(len(z), 1)
        # Newton's method on 1 / length, which is concave and nearly linear in the multiplier.
        for _ in range(_MOST_STEPS):
            moved = (scaled * squares / (squares + multiplier)).square()
            length = moved.sum(1, keepdim=True).sqrt()
            if not (length > 1 + 1e-14).any():
                break
            slope = (moved / (squares + multiplier)).sum(1, keepdim=True)
            multiplier += torch.where(length > 1, (length - 1) * length.square() / slope, 0)
        return z - (scaled * self.half_lengths * multiplier / (squares + multiplier)) @ self.axes.T

    def quadratic(self) -> Quadratic:
        scaled, stiff_axes = self._scaled(self.tangent.point), self.axes / self.half_lengths
        return Quadratic(float(scaled @ scaled - 1) / 2, stiff_axes @ scaled, stiff_axes @ stiff_axes.T)
