"""Thousands of Metropolis-Hastings chains at once, climbing a ladder of levels of a cheap score."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rareis_torch._utils.random import Random

Score = Callable[[Tensor], Tensor]

_KEPT_SHARE = 0.2
_TARGET_ACCEPTANCE = 0.35
_MOST_KEPT_RUNGS = 8


def crank_nicolson(z: Tensor, step: float, random: Random) -> Tensor:
    """Proposals `(n, dim)` that leave the standard normal law invariant. Each chain has its own step."""
    size = (random.uniform(len(z), 1).mul_(2).sub_(1).exp_() * step).clamp_(max=1)
    return random.normal(*z.shape).mul_(size).addcmul_(z, (1 - size * size).sqrt())


def sideways(z: Tensor, step: float, random: Random) -> Tensor:
    """The same across the chains' common direction only, where a level set leaves far more room."""
    direction = torch.nn.functional.normalize(z.mean(0), dim=0)
    proposal = crank_nicolson(z, step, random)
    return proposal.addr_((z - proposal) @ direction, direction)


def redrawn(z: Tensor, step: float, random: Random) -> Tensor:
    """Fresh values for a random share `step` of the coordinates, which frees those that do not matter."""
    return torch.where(random.uniform(*z.shape) < step, random.normal(*z.shape), z)


@dataclass(frozen=True)
class Particles:
    """Points `(n, dim)` whose weights `(n,)`, float64, stand for the standard normal law."""

    z: Tensor
    weight: Tensor


class Chains:
    """Chains on the standard normal law restricted to score >= level: `z` `(n, dim)`, `height` `(n,)`."""

    def __init__(self, score: Score, z: Tensor) -> None:
        self.score, self.z, self.height = score, z, score(z)
        self._kernels = [crank_nicolson] * 2 if z.shape[1] <= 3 else [crank_nicolson, sideways, redrawn]
        self._steps = dict.fromkeys(self._kernels, 0.5)

    def step(self, proposal: Tensor, level: Tensor | float) -> Tensor:
        """Accept the proposals that stay above `level`, and return which `(n,)` did."""
        height = self.score(proposal)
        accepted = height >= level
        self.z = torch.where(accepted[:, None], proposal, self.z)
        self.height = torch.where(accepted, height, self.height)
        return accepted

    def mix(self, level: float, sweeps: int, random: Random) -> None:
        for kernel in self._kernels * sweeps:
            accepted = self.step(kernel(self.z, self._steps[kernel], random), level)
            surplus = float(accepted.float().mean()) - _TARGET_ACCEPTANCE
            self._steps[kernel] = min(self._steps[kernel] * math.exp(2 * surplus), 0.9)


def climb(
    score: Score, z: Tensor, is_high_enough: Callable[[float, float], bool], sweeps: int, random: Random
) -> Particles:
    """Subset simulation from the normal points `z` `(n, dim)`, until `is_high_enough(level, mass)`.

    At each rung the top chains are copied and mixed, and the others stay behind with the mass that they
    stand for. The climb also ends where the score is flat.
    """
    chains, n, mass = Chains(score, z), len(z), 1.0
    rungs: list[tuple[Tensor, float]] = []
    while True:
        level = float(chains.height.kthvalue(round(n * (1 - _KEPT_SHARE))).values)
        above = chains.height > level
        n_above = int(above.sum())
        if n_above == 0 or is_high_enough(level, mass * n_above / n):
            break
        rungs.append((chains.z[~above], mass / n))
        if len(rungs) > 2 * _MOST_KEPT_RUNGS:
            # A very deep tail needs the body and the last rungs, not all that lies between.
            del rungs[_MOST_KEPT_RUNGS]
        mass *= n_above / n
        parents = random.resample(above, n)
        chains.z, chains.height = chains.z[parents], chains.height[parents]
        chains.mix(float(chains.height.min()), sweeps, random)
    rungs.append((chains.z, mass / n))
    weights = [z.new_full((len(points),), weight, dtype=torch.float64) for points, weight in rungs]
    return Particles(torch.cat([points for points, _ in rungs]), torch.cat(weights))
