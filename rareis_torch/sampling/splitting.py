"""Subset simulation through fixed levels, as a pool of candidates that needs no fitted density.

With the levels and the steps fixed before a draw, its weights are unbiased. Every state of the chains is
kept, as in the waste-free sequential Monte Carlo of Dau and Chopin.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from rareis_torch._utils.random import Random
from rareis_torch.sampling.metropolis import Particles, adapted_step, crank_nicolson

# About one point in this many passes each level, and a chain then has as many states.
SPLIT = 5


def splitting_variance(n_levels: int) -> float:
    """The relative variance of a pool's tail probability, times the pool's size.

    The states of one chain are taken to be worth a quarter of as many independent ones.
    """
    return 4 * (SPLIT - 1) * n_levels * (n_levels + 1)


class SplittingPool:
    """Independent draws of about `n` weighted points, in equal numbers from each level up.

    `evaluate` maps points `(m, dim)` to values `(m, k)`, whose first column is held against the `levels`.
    """

    def __init__(
        self, evaluate: Callable[[Tensor], Tensor], levels: Sequence[float], dim: int, n: int
    ) -> None:
        self._evaluate, self._levels, self._dim = evaluate, levels, dim
        self._n_chains = max(n // (SPLIT * (len(levels) + 1)), 1)
        self._steps = [0.6] * len(levels)
        self.n = n

    def draw(self, random: Random) -> Particles:
        size, mass, parts = SPLIT * self._n_chains, 1.0, []
        z = random.normal(size, self._dim)
        values = self._evaluate(z)
        for k, level in enumerate(self._levels):
            if not (above := values[:, 0] > level).any():
                break
            parts.append((z[~above], values[~above], mass / size))
            mass *= float(above.double().mean())
            parents = random.resample(above, self._n_chains)
            z, values = self._chains(z[parents], values[parents], k, random)
        parts.append((z, values, mass / size))
        weights = [z.new_full((len(points),), weight, dtype=torch.float64) for points, _, weight in parts]
        return Particles(
            torch.cat([p[0] for p in parts]), torch.cat(weights), torch.cat([p[1] for p in parts])
        )

    def _chains(self, z: Tensor, values: Tensor, k: int, random: Random) -> tuple[Tensor, Tensor]:
        """All the states of chains that stay above level `k`. Their acceptance tunes the next draw's step."""
        states, acceptance = [], 0.0
        for _ in range(SPLIT):
            trial = crank_nicolson(z, self._steps[k], random)
            found = self._evaluate(trial)
            accepted = found[:, :1] > self._levels[k]
            z, values = trial.where(accepted, z), found.where(accepted, values)
            states.append((z, values))
            acceptance += float(accepted.float().mean()) / SPLIT
        self._steps[k] = adapted_step(self._steps[k], acceptance)
        return torch.cat([z for z, _ in states]), torch.cat([values for _, values in states])
