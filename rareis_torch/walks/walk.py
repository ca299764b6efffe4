"""The walks that a user writes down."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.arrays import Labelled, Labels
from rareis_torch._utils.validation import whole_number
from rareis_torch.inputs.correlation_matrices import symmetric_matrix
from rareis_torch.walks.noise import Noise
from rareis_torch.walks.step_distribution import StepDistribution
from rareis_torch.walks.steps import Step, step_of

MOST_COORDINATES = 100_000
_SAME = 1e-12


class Walk(ABC):
    """Sums of independent, identically distributed steps, from 0. `mean` `(d,)` is that of a step."""

    mean: np.ndarray
    names: tuple[str, ...]
    # What a user's labelled arrays call the coordinates.
    labels: Labels

    @property
    def dim(self) -> int:
        return len(self.mean)

    @abstractmethod
    def step_distribution(self, device: torch.device, grouped: bool = True) -> StepDistribution:
        """Unless `grouped`, each coordinate is a group of its own."""

    def cumulant(self, theta: Any) -> Tensor:
        """Evaluate a step's cumulant generating function, log E exp(θ · step).

        Args:
            theta: The tilts `(..., d)`.

        Returns:
            The values `(...)`, which are infinite where the moment does not exist.
        """
        tilts = self._tilts("theta", theta)
        return (
            self.step_distribution(tilts.device).cumulant(tilts.reshape(-1, self.dim)).view(tilts.shape[:-1])
        )

    def sample(self, n: int, *, tilt: Any = 0.0, seed: int | None = None) -> Tensor:
        """Draw steps, under an exponential tilt if one is given.

        Args:
            n: The number of steps.
            tilt: A number or `(d,)`. The density is multiplied by exp(tilt · x − cumulant(tilt)).
            seed: A whole number that fixes the steps.

        Returns:
            The steps `(n, d)`.
        """
        n, theta = whole_number("n", n, 1), self._tilts("tilt", tilt)
        if theta.ndim != 1:
            raise ValueError(f"tilt must have shape ({self.dim},), not {tuple(theta.shape)}.")
        dist = self.step_distribution(theta.device)
        if not dist.cumulant(theta[None]).isfinite():
            raise ValueError("The steps have no exponential moment at this tilt.")
        noise = Noise(None if seed is None else whole_number("seed", seed, 0), theta.device)
        return dist.draw(dist.tilted(theta[None], torch.float64), n, noise, torch.float64)[:, 0]

    def _tilts(self, name: str, values: Any) -> Tensor:
        if torch.is_tensor(values):
            tilts = values.double()
        else:
            given = _numbers(name, values)
            tilts = torch.from_numpy(given.ordered(*[None] * (given.values.ndim - 1), self.labels))
        if tilts.ndim and tilts.shape[-1] != self.dim:
            raise ValueError(f"{name} must have {self.dim} coordinates, not shape {tuple(tilts.shape)}.")
        return tilts if tilts.ndim else tilts.expand(self.dim)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim} coordinate{'s' * (self.dim > 1)})"


class GaussianWalk(Walk):
    """A random walk with independent, identically distributed normal steps.

    Args:
        mean: A step's mean `(d,)`, or one number for every coordinate.
        cov: A step's covariance `(d, d)`, which may be singular. One variance, or `(d,)`, gives independent
            coordinates.
    """

    def __init__(self, mean: Any, cov: Any) -> None:
        means, covariances = _numbers("mean", mean), _numbers("cov", cov)
        labels = means.names(0) or covariances.names(-1)
        mean, cov = means.ordered(), covariances.ordered(labels, labels)
        d = mean.size if mean.ndim or not cov.ndim else len(cov)
        if mean.ndim > 1 or not d or cov.shape not in ((), (d,), (d, d)):
            raise ValueError(f"mean must have shape (d,) and cov (d, d), not {mean.shape} and {cov.shape}.")
        self.mean, self.names = np.broadcast_to(mean, d), _names(d)
        self.labels = labels or self.names
        self._variance = np.broadcast_to(cov.diagonal() if cov.ndim == 2 else cov, d)
        if (self._variance < 0).any():
            raise ValueError("cov has a negative variance.")
        is_diagonal = cov.ndim < 2 or np.count_nonzero(cov) == np.count_nonzero(self._variance)
        self._cov = None if is_diagonal else symmetric_matrix("cov", cov)[0]
        if self._cov is None:
            self._group = _numbered(list(zip(self.mean.tolist(), self._variance.tolist(), strict=True)))
        else:
            self._group = _exchangeable(self.mean, self._cov)
            self._check_definite()

    def step_distribution(self, device: torch.device, grouped: bool = True) -> StepDistribution:
        group = self._group if grouped else np.arange(self.dim)
        first, own, coupling = self._blocks(group)
        deviations = np.sqrt(np.maximum(own, 0)).tolist()
        steps = [Step("normal", *pair) for pair in zip(self.mean[first].tolist(), deviations, strict=True)]
        return StepDistribution(steps, group, coupling, device)

    def _blocks(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """A member `(G,)` of each group, the variance that it does not share, and the rest `(G, G)`."""
        first = np.unique(group, return_index=True)[1]
        if self._cov is None:
            return first, self._variance[first], None
        last = self.dim - 1 - np.unique(group[::-1], return_index=True)[1]
        coupling = self._cov[np.ix_(first, first)]
        np.fill_diagonal(coupling, self._cov[first, last])
        return first, self._variance[first] - coupling.diagonal(), coupling

    def _check_definite(self) -> None:
        first, own, coupling = self._blocks(self._group)
        unit = np.sqrt(np.where(self._variance > 0, self._variance, self._variance.max() or 1))[first]
        of_means = (coupling + np.diag(own / np.bincount(self._group))) / np.outer(unit, unit)
        if min(np.linalg.eigvalsh(of_means)[0], (own / unit**2).min()) < -1e-9:
            raise ValueError("cov must be positive semidefinite, as every covariance matrix is.")


class IndependentWalk(Walk):
    """A random walk whose coordinates are independent. Coordinate k steps by shift[k] + scale[k] × steps[k].

    Args:
        steps: A list, or a dict by name, of normal, exponential, gamma, Poisson or finite discrete
            distributions.
        scale: A number or `(d,)`, for what SciPy cannot express, such as a scaled or negated count.
        shift: A number or `(d,)`.
    """

    def __init__(
        self, steps: Sequence[Any] | Mapping[str, Any], *, scale: Any = 1.0, shift: Any = 0.0
    ) -> None:
        if isinstance(steps, str) or not isinstance(steps, (Sequence, Mapping)):
            raise TypeError(f"steps must be a list of distributions, one for each coordinate, not {steps!r}.")
        if not steps:
            raise ValueError("steps is empty.")
        self.names = _names(len(steps))
        if isinstance(steps, Mapping):
            self.names, steps = tuple(map(str, steps)), list(steps.values())
        self.labels = self.names
        moves = [_numbers("scale", scale).ordered(self.names), _numbers("shift", shift).ordered(self.names)]
        if any(move.shape not in ((), (len(steps),)) for move in moves):
            raise ValueError(f"scale and shift must be numbers or have shape ({len(steps)},).")
        known: dict[int, Step] = {}
        for name, given in zip(self.names, steps, strict=True):
            try:
                known[id(given)] = known.get(id(given)) or step_of(given)
            except (TypeError, ValueError) as error:
                raise type(error)(f"The step of {name} cannot be used: {error}.") from None
        scales, shifts = (np.broadcast_to(move, len(steps)).tolist() for move in moves)
        self._steps = [
            known[id(given)].moved(*move) for given, *move in zip(steps, scales, shifts, strict=True)
        ]
        self._group = _numbered(self._steps)
        self.mean = np.array([step.mean for step in dict.fromkeys(self._steps)])[self._group]

    def step_distribution(self, device: torch.device, grouped: bool = True) -> StepDistribution:
        if not grouped:
            return StepDistribution(self._steps, np.arange(self.dim), None, device)
        return StepDistribution(list(dict.fromkeys(self._steps)), self._group, None, device)


def _names(d: int) -> tuple[str, ...]:
    if d > MOST_COORDINATES:
        raise ValueError(f"A walk can have at most {MOST_COORDINATES:,} coordinates, not {d:,}.")
    return tuple(f"x{k}" for k in range(d))


def _numbers(name: str, values: Any) -> Labelled:
    array = Labelled.of(name, values)
    if not np.isfinite(array.values).all():
        raise ValueError(f"{name} has entries that are not finite.")
    return array


def _numbered(keys: Sequence[Any]) -> np.ndarray:
    """Equal keys get equal numbers, in order of first appearance."""
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _exchangeable(mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Groups `(d,)` of coordinates that can be swapped without a change to the distribution."""
    d, variance = len(mean), cov.diagonal()
    deviation, group = np.sqrt(variance), np.full(d, -1)
    # One product with an irregular vector rules out nearly every pair, which keeps the search O(d²).
    probe = np.sin(np.arange(1.0, d + 1) ** 2)
    image, slack = cov @ probe, 10 * _SAME * deviation * deviation.sum()
    for i in range(d):
        if group[i] >= 0:
            continue
        group[i] = group.max() + 1
        alike = (group < 0) & (np.abs(mean - mean[i]) <= _SAME * abs(mean[i]))
        alike &= np.abs(variance - variance[i]) <= _SAME * variance[i]
        alike &= np.abs(image[i] - image - (variance[i] - cov[i]) * (probe[i] - probe)) <= slack[i]
        for j in np.flatnonzero(alike):
            differs = np.abs(cov[i] - cov[j]) > _SAME * deviation[i] * deviation
            differs[[i, j]] = False
            if not differs.any():
                group[j] = group[i]
    return group
