"""A convex problem in standard normal coordinates."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from rareis_torch.events.body import Body, EmptySetError
from rareis_torch.events.gaussian import GaussianMap
from rareis_torch.problems import ConvexProblem, Expectation

_MOST_MEMBERS_SHOWN, _MOST_INPUTS_SHOWN, _LONGEST_PROFILE = 12, 8, 128


class Target:
    """The members of the event that are not empty, the reasons why the others are, and the payoff."""

    def __init__(self, problem: ConvexProblem, device: torch.device) -> None:
        self.gaussian = GaussianMap(problem.inputs, device)
        self.dim = self.gaussian.dim
        self.origin = self.gaussian.mean.new_zeros(self.dim)
        self.payoff_fn = problem.payoff if isinstance(problem, Expectation) else None
        self.bodies: list[Body] = []
        self.why_empty: list[str] = []
        self._names, self._labels = problem.names, []
        for number, member in enumerate(problem.event.members, 1):
            try:
                self.bodies.append(member.body(self.gaussian))
                self._labels.append(f"{number}: {member}")
            except EmptySetError as reason:
                self.why_empty.append(str(reason))

    @property
    def nearest(self) -> float:
        """The distance from the origin to the event."""
        return min(body.tangent.distance for body in self.bodies)

    def label(self, body: Body) -> str:
        """The member's place in the union, from 1, and its name."""
        return next(label for label, known in zip(self._labels, self.bodies, strict=True) if known is body)

    @cached_property
    def geometry(self) -> dict[str, Any]:
        """Diagnostics of bounded size: the likeliest points of the members that are nearest to the mean."""
        deviation, found = self.gaussian.factor.norm(dim=1).clamp(min=1e-300), []
        for body in sorted(self.bodies, key=lambda body: body.tangent.distance)[:_MOST_MEMBERS_SHOWN]:
            x = self.gaussian(body.tangent.point[None])[0]
            scores = (x - self.gaussian.mean) / deviation
            columns = scores.abs().argsort(descending=True, stable=True)[:_MOST_INPUTS_SHOWN].tolist()
            inputs = [
                {"name": self._names[j], "value": float(x[j]), "score": float(scores[j])} for j in columns
            ]
            found.append(
                ({"member": self.label(body), "distance": body.tangent.distance, "inputs": inputs}, scores)
            )
        step = math.ceil(len(self._names) / _LONGEST_PROFILE)
        profile = {"step": step, "score": found[0][1][::step].tolist()}
        return {"nearest_points": [point for point, _ in found], "nearest_profile": profile}

    def contains(self, z: Tensor) -> Tensor:
        """`(n, dim)` to `(n,)`."""
        return torch.stack([body.contains(z) for body in self.bodies]).any(0)

    def distance(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The distances `(n,)` of `z` `(n, dim)` from the event, and the nearest members `(n,)`."""
        # A member needs no projection where its supporting plane is farther than another member.
        at_least = torch.stack(
            [
                body.tangent.distance - z @ body.tangent.direction * bool(body.tangent.distance)
                for body in self.bodies
            ]
        )
        distance, member = torch.full_like(at_least[0], math.inf), torch.zeros_like(at_least[0]).long()
        for number in at_least.mean(1).argsort().tolist():
            rows = (at_least[number] < distance).nonzero()[:, 0]
            if len(rows):
                found = (z[rows] - self.bodies[number].project(z[rows])).norm(dim=1)
                nearer = found < distance[rows]
                distance[rows[nearer]], member[rows[nearer]] = found[nearer], number
        return distance, member

    @torch.no_grad()
    def payoff(self, z: Tensor, inside: Tensor) -> Tensor:
        """`(n,)`: 0 but for the rows that are `inside`, and only those reach the user's function."""
        values = inside.double()
        if self.payoff_fn is None or not inside.any():
            return values
        x = self.gaussian(z if inside.all() else z[inside])
        paid = self.payoff_fn(x)
        if not isinstance(paid, Tensor) or paid.shape not in ((len(x),), (len(x), 1)):
            found = tuple(paid.shape) if isinstance(paid, Tensor) else f"a {type(paid).__name__}"
            raise ValueError(
                f"payoff must map a tensor {tuple(x.shape)} to a tensor ({len(x)},), not to {found}."
            )
        if not paid.isfinite().all():
            raise ValueError("payoff returned a value that is not finite, at a point of the event.")
        return values.masked_scatter(inside, paid.double())
