"""Thousands of Metropolis-Hastings chains at once, and subset simulation of a cheap score with them."""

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
_MOST_KEPT_LEVELS = 8


def crank_nicolson(z: Tensor, step: float | Tensor, random: Random) -> Tensor:
    """Proposals `(n, dim)` that leave the standard normal invariant, for one step size or sizes `(n, 1)`."""
    size = torch.as_tensor(step, dtype=z.dtype, device=z.device)
    return random.normal(*z.shape).mul_(size).addcmul_(z, (1 - size * size).sqrt())


def scattered_crank_nicolson(z: Tensor, step: float, random: Random) -> Tensor:
    """The same with a step of its own for each chain, since the regions of a tail may differ in size."""
    return crank_nicolson(z, (random.uniform(len(z), 1).mul_(2).sub_(1).exp_() * step).clamp_(max=1), random)


def adapted_step(step: float, acceptance: float) -> float:
    """The next step size of a kernel that had this acceptance rate."""
    return min(step * math.exp(2 * (acceptance - _TARGET_ACCEPTANCE)), 0.9)


def orthogonal_crank_nicolson(z: Tensor, step: float, random: Random) -> Tensor:
    """The same across the chains' common direction only, where a level set leaves far more room."""
    direction = torch.nn.functional.normalize(z.mean(0), dim=0)
    proposal = scattered_crank_nicolson(z, step, random)
    return proposal.addr_((z - proposal) @ direction, direction)


def redraw_coordinates(z: Tensor, step: float, random: Random) -> Tensor:
    """Fresh values for a random share `step` of the coordinates, which frees those that do not matter."""
    return torch.where(random.uniform(*z.shape) < step, random.normal(*z.shape), z)


@dataclass(frozen=True)
class Particles:
    """Points `(n, dim)` whose weights `(n,)`, float64, stand for the standard normal distribution.

    `values` `(n, k)` are whatever was computed at the points on the way.
    """

    z: Tensor
    weight: Tensor
    values: Tensor | None = None


class Chains:
    """Chains on the standard normal restricted to score >= level: `z` `(n, dim)`, `scores` `(n,)`."""

    def __init__(self, score: Score, z: Tensor) -> None:
        self.score, self.z, self.scores = score, z, score(z)
        others = (
            [scattered_crank_nicolson] if z.shape[1] <= 3 else [orthogonal_crank_nicolson, redraw_coordinates]
        )
        self._kernels = [scattered_crank_nicolson, *others]
        self._steps = dict.fromkeys(self._kernels, 0.5)

    def step(self, proposal: Tensor, level: Tensor | float) -> Tensor:
        """Accept the proposals that stay above `level`, and return which `(n,)` did."""
        scores = self.score(proposal)
        accepted = scores >= level
        self.z = torch.where(accepted[:, None], proposal, self.z)
        self.scores = torch.where(accepted, scores, self.scores)
        return accepted

    def mix(self, level: float, sweeps: int, random: Random) -> None:
        for kernel in self._kernels * sweeps:
            accepted = self.step(kernel(self.z, self._steps[kernel], random), level)
            self._steps[kernel] = adapted_step(self._steps[kernel], float(accepted.float().mean()))


def subset_simulation(
    score: Score,
    z: Tensor,
    is_high_enough: Callable[[float, float], bool],
    sweeps: int,
    random: Random,
    keeps_all_levels: bool = False,
) -> Particles:
    """Weighted points far into the upper tail of `score`, by the method of Au and Beck.

    The chains start from the normal points `z` `(n, dim)`. At each level the top fifth are copied and mixed,
    and the others stay behind with the probability that they stand for. The simulation ends once
    `is_high_enough(level, probability)` holds, or where the score is flat.
    """
    chains, n, mass = Chains(score, z), len(z), 1.0
    levels: list[tuple[Tensor, float]] = []
    while True:
        level = float(chains.scores.kthvalue(round(n * (1 - _KEPT_SHARE))).values)
        above = chains.scores > level
        n_above = int(above.sum())
        if n_above == 0 or is_high_enough(level, mass * n_above / n):
            break
        levels.append((chains.z[~above], mass / n))
        if len(levels) > 2 * _MOST_KEPT_LEVELS and not keeps_all_levels:
            # A very deep tail needs the body and the last levels, not all that lies between.
            del levels[_MOST_KEPT_LEVELS]
        mass *= n_above / n
        parents = random.resample(above, n)
        chains.z, chains.scores = chains.z[parents], chains.scores[parents]
        chains.mix(float(chains.scores.min()), sweeps, random)
    levels.append((chains.z, mass / n))
    weights = [z.new_full((len(points),), weight, dtype=torch.float64) for points, weight in levels]
    return Particles(torch.cat([points for points, _ in levels]), torch.cat(weights))
