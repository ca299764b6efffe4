"""The moments of inputs, by quadrature over their normal scores, and the Nataf transformation."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial
from scipy import optimize, special, stats

from rareis_torch.inputs.marginal import Marginal

_SCORES, _FINE_SCORES = np.linspace(-13, 13, 1301), np.linspace(-13, 13, 26_001)
# A moment is taken to be infinite if this share of it lies beyond this score.
_FAR, _MOST_FAR_SHARE = 12, 1e-3
_N_TERMS = 100


class Moments:
    """An input's `mean` and standard `deviation`. One that does not exist is NaN or infinite."""

    def __init__(self, marginal: Marginal) -> None:
        self._is_discrete = marginal.steps is not None
        if marginal.steps is None:
            # The quantile function has a sharp corner at a point mass, which needs a finer grid.
            has_atom = not np.diff(marginal.quantile(np.linspace(-4, 4, 81))).all()
            self._scores = _FINE_SCORES if has_atom else _SCORES
            self._values = marginal.quantile(self._scores).clip(-1e150, 1e150)
            masses = special.softmax(-0.5 * self._scores**2)
        else:
            # The scores at which the input steps from one value to the next.
            self._values, self._scores = marginal.steps[0], marginal.steps[1][:-1]
            masses = np.diff(special.ndtr(self._scores), prepend=0, append=1)
        self._masses = masses
        self.mean = float(masses @ self._values)
        sizes = masses * np.abs(self._values - self.mean) ** np.array([[1], [2]])
        self.deviation = math.sqrt(sizes[1].sum())
        if marginal.steps is None:
            has_no_mean, has_no_variance = sizes[:, np.abs(self._scores) > _FAR].sum(
                1
            ) > _MOST_FAR_SHARE * sizes.sum(1)
            self.mean = math.nan if has_no_mean else self.mean
            self.deviation = math.inf if has_no_variance else self.deviation

    @cached_property
    def hermite_coefficients(self) -> np.ndarray:
        """Those `(_N_TERMS,)` of the standardised input, in the orthonormal polynomials from degree 1 on."""
        if not self._is_discrete:
            standardised = (self._values - self.mean) / self.deviation
            return _hermite_polynomials(self._scores)[1:] @ (self._masses * standardised)
        # By parts, which is exact for the jumps of a discrete input.
        edges = self._scores.clip(-40, 40)
        rises = np.diff(self._values) * stats.norm.pdf(edges) / self.deviation
        return _hermite_polynomials(edges)[:-1] @ rises / np.sqrt(np.arange(1, _N_TERMS + 1))


def _hermite_polynomials(z: np.ndarray) -> np.ndarray:
    """The orthonormal polynomials of degree 0 to `_N_TERMS`, one in each row."""
    rows = [np.ones(len(z)), z]
    for degree in range(2, _N_TERMS + 1):
        rows.append((z * rows[-1] - math.sqrt(degree - 1) * rows[-2]) / math.sqrt(degree))
    return np.array(rows)


def normal_correlation(first: Moments, second: Moments, pearson: float) -> float:
    """The correlation of two inputs' normal scores at which they have this linear correlation.

    By Mehler's formula, the linear correlation is a power series in that of the scores.
    """
    series = np.append(0, first.hermite_coefficients * second.hermite_coefficients)
    least, most = polynomial.polyval([-1, 1], series)
    # The series ends a little short of the full range, most of all for discrete inputs.
    if not least - 0.005 <= pearson <= most + 0.005:
        raise ValueError(f"their distributions allow only {least:.3f} to {most:.3f}")
    if not least < pearson < most:
        return math.copysign(1, pearson)
    return optimize.brentq(lambda rho: polynomial.polyval(rho, series) - pearson, -1, 1)
