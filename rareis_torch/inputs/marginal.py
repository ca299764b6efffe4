"""One input: the map from a normal score to its value and back, exact far into both tails."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from scipy import special

from rareis_torch.inputs.laws import Law
from rareis_torch.normal import LARGEST_SCORE, score_from_tails

# Quantile functions that go through 1 - p start to lose digits beyond this score.
_TRUSTED_SCORE = 5.0
_LARGEST_VALUE = 1e300
_MOST_LISTED_ATOMS = 20_000
_LISTED_SCORE = 8.0


@contextmanager
def _quiet() -> Iterator[None]:
    """Far-tail overflow inside SciPy is expected here, and is repaired."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class Marginal:
    def __init__(self, law: Law) -> None:
        self.law = law

    def quantile(self, score: np.ndarray) -> np.ndarray:
        """Finite values with the normal scores `score`, of any shape."""
        if self.law.normal is not None:
            return self.law.normal[0] + self.law.normal[1] * score
        score = np.clip(score, -LARGEST_SCORE, LARGEST_SCORE)
        with _quiet():
            if self.steps is None:
                return self._checked_quantile(score)
            atoms, edges = self.steps
            x = atoms[np.searchsorted(edges, score).clip(max=len(atoms) - 1)]
            unlisted = np.abs(score) > _LISTED_SCORE
            if unlisted.any() and self.law.atoms is None:
                x[unlisted] = self._solve(score[unlisted])
            return x

    def score(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The normal scores of `x`. An atom's score is drawn at random from those that map to it."""
        if self.law.normal is not None:
            return (x - self.law.normal[0]) / self.law.normal[1]
        with _quiet():
            if not self.law.discrete:
                return self._upper_edge(x)
            share, log_mass = rng.random(x.shape), self.law.log_density(x)
            log_cdf = self.law.log_cdf(x)
            log_lower = log_cdf + np.log1p(-share * np.exp(np.minimum(log_mass - log_cdf, 0)))
            return score_from_tails(log_lower, np.logaddexp(self.law.log_sf(x), np.log(share) + log_mass))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        with _quiet():
            return self.law.log_density(x)

    @cached_property
    def steps(self) -> tuple[np.ndarray, np.ndarray] | None:
        """A discrete law's atoms `(k,)` and the highest score `(k,)` of each, if they are few."""
        if not self.law.discrete:
            return None
        with _quiet():
            atoms = self.law.atoms
            if atoms is None:
                ends = np.array([-_LISTED_SCORE, _LISTED_SCORE])
                low, high = self._solve(ends, farthest=10 * _MOST_LISTED_ATOMS)
                if high - low > _MOST_LISTED_ATOMS:
                    return None
                atoms = low + np.arange(round(high - low) + 1)
            return atoms.astype(float), np.maximum.accumulate(self._upper_edge(atoms))

    def _upper_edge(self, x: np.ndarray) -> np.ndarray:
        return score_from_tails(self.law.log_cdf(x), self.law.log_sf(x))

    def _native_quantile(self, score: np.ndarray) -> np.ndarray:
        x = np.full(score.shape, np.nan)
        for side, function in ((score <= 0, self.law.ppf), (score > 0, self.law.isf)):
            if side.any():
                try:
                    x[side] = function(special.ndtr(-np.abs(score[side])))
                except (ArithmeticError, RuntimeError, ValueError):
                    continue  # SciPy's own root finder gave up; `_solve` takes over.
        return x

    def _checked_quantile(self, score: np.ndarray) -> np.ndarray:
        """The law's own quantile function, with a search wherever its far tail fails a round trip."""
        x = self._native_quantile(score)
        wrong = ~np.isfinite(x)
        far = ~wrong & (np.abs(score) > _TRUSTED_SCORE)
        if far.any() and not self.law.discrete:
            wrong[far] = self._fails_round_trip(x[far], score[far])
        if wrong.any():
            x[wrong] = self._solve(score[wrong])
        # A continuous input never sits on the end of its range, where a model may divide by zero.
        low, high = (
            self.law.support if self.law.discrete else np.nextafter(self.law.support, self.law.support[::-1])
        )
        return np.clip(x, max(low, -_LARGEST_VALUE), min(high, _LARGEST_VALUE))

    def _fails_round_trip(self, x: np.ndarray, score: np.ndarray) -> np.ndarray:
        slack = 1e-10 * np.abs(x) + 1e-300
        below, above = self._upper_edge(x - slack), self._upper_edge(x + slack)
        # Where the distribution function has itself run out of digits, it cannot judge or mend.
        judged = (np.abs(below) < LARGEST_SCORE) & (np.abs(above) < LARGEST_SCORE)
        return judged & ((score < below - 1e-7) | (score > above + 1e-7))

    @cached_property
    def _centre(self) -> float:
        median = self._native_quantile(np.zeros(1))[0]
        return float(median if np.isfinite(median) else np.clip(0.0, *self.law.support))

    def _solve(self, score: np.ndarray, farthest: float = _LARGEST_VALUE) -> np.ndarray:
        """The least x with F(x) >= Phi(score), by bisection, at most `farthest` from the median."""
        centre = np.full(score.shape, self._centre)
        upward = self._upper_edge(centre) < score
        near, far, reach = centre.copy(), centre.copy(), 1.0
        open_ended = np.ones(score.shape, bool)
        while open_ended.any() and reach < farthest:
            near[open_ended] = far[open_ended]
            far[open_ended] = (centre + np.where(upward, reach, -reach))[open_ended]
            edge = self._upper_edge(far[open_ended])
            open_ended[open_ended] = np.where(
                upward[open_ended], edge < score[open_ended], edge >= score[open_ended]
            )
            reach *= 4
        low, high = np.minimum(near, far), np.maximum(near, far)
        for _ in range(64):
            middle = low + np.floor((high - low) / 2) if self.law.discrete else _middle_float(low, high)
            if (middle == low).all():
                break
            reached = self._upper_edge(middle) >= score
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high


def _middle_float(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The float halfway between in rank, so that 64 halvings reach the last bit at any magnitude."""

    def rank(x: np.ndarray) -> np.ndarray:
        return np.where(x < 0, -1, 1) * np.abs(x).view(np.int64)

    a, b = rank(low), rank(high)
    middle = (a >> 1) + (b >> 1) + (a & b & 1)
    return np.copysign(np.abs(middle).view(np.float64), middle)
