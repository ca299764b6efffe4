"""Gaussian functions that stay exact far into both tails."""

import math

import numpy as np
from scipy import special

# The normal tail beyond this score is below 1e-300, the edge of float64.
LARGEST_SCORE = 37.0
# Below exp of this, a value and its error no longer both fit in a float64.
SMALLEST_LOG = -670.0


def score_from_tails(log_lower: np.ndarray, log_upper: np.ndarray) -> np.ndarray:
    """The normal score with these log tail probabilities, read from the smaller, more exact one."""
    score = np.where(log_lower < log_upper, special.ndtri_exp(log_lower), -special.ndtri_exp(log_upper))
    return np.clip(score, -LARGEST_SCORE, LARGEST_SCORE)


def exponential_of(z: np.ndarray) -> np.ndarray:
    """-log P(Z <= z): a standard exponential that falls as z rises, and is never 0."""
    return -special.log_ndtr(z.clip(max=LARGEST_SCORE))


def score_of_exponential(x: np.ndarray) -> np.ndarray:
    return special.ndtri_exp(-x).clip(-LARGEST_SCORE, LARGEST_SCORE)


def log_density(z: np.ndarray) -> np.ndarray:
    return -0.5 * (z * z + math.log(2 * math.pi))


def reliability_index(log_probability: float) -> float:
    """The beta with P(Z > beta) equal to the probability."""
    return -float(special.ndtri_exp(log_probability)) + 0.0
