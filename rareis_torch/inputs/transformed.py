"""Distributions made from others: cut off at bounds, or with a point mass at zero."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rareis_torch.inputs.adapters import as_univariate, listed_distribution
from rareis_torch.inputs.marginal import Marginal
from rareis_torch.inputs.univariate import ATOM_WIDTH, Atom, Univariate, quiet


def truncated(distribution: Any, lower: float, upper: float) -> Univariate:
    """The distribution, given that it lies between these bounds, both included."""
    whole = as_univariate(distribution)
    if not lower < upper:
        raise ValueError(f"lower must be below upper, but they are {lower:g} and {upper:g}.")
    label = f"{whole.label}, cut to [{lower:.10g}, {upper:.10g}]"
    nowhere = ValueError(f"it has no probability between {lower:g} and {upper:g}.")
    if whole.discrete:
        atoms, masses = _atoms(whole)
        masses = masses * ((lower <= atoms) & (atoms <= upper))
        if not masses.any():
            raise nowhere
        return replace(listed_distribution(atoms, masses), label=label)
    with quiet():
        ends = np.array([lower, upper])
        below, above = np.exp(whole.log_cdf(ends)), np.exp(whole.log_sf(ends))
    # Masses are counted from the nearer end of the whole distribution, which keeps a far tail's digits.
    mass = float(above[0] - above[1] if above[0] < 0.5 else below[1] - below[0])
    if not mass > 1e-100:
        raise nowhere

    def log_cdf(x: np.ndarray) -> np.ndarray:
        part = above[0] - np.exp(whole.log_sf(x)) if above[0] < 0.5 else np.exp(whole.log_cdf(x)) - below[0]
        return np.log((part / mass).clip(0, 1))

    def log_sf(x: np.ndarray) -> np.ndarray:
        part = below[1] - np.exp(whole.log_cdf(x)) if below[1] < 0.5 else np.exp(whole.log_sf(x)) - above[1]
        return np.log((part / mass).clip(0, 1))

    support = max(lower, whole.support[0]), min(upper, whole.support[1])
    return Univariate(
        lambda p: (whole.isf(above[0] - mass * p) if above[0] < 0.5 else whole.ppf(below[0] + mass * p)).clip(
            *support
        ),
        lambda p: (whole.ppf(below[1] - mass * p) if below[1] < 0.5 else whole.isf(above[1] + mass * p)).clip(
            *support
        ),
        log_cdf,
        log_sf,
        lambda x: np.where((x < lower) | (x > upper), -np.inf, whole.log_density(x) - math.log(mass)),
        support,
        slow_quantiles=whole.slow_quantiles,
        label=label,
    )


def with_zeros(distribution: Any, probability: float) -> Univariate:
    """0 with this probability, and otherwise the distribution, as for a claim that may not occur."""
    if not 0 < probability < 1:
        raise ValueError(f"zero_probability must be at least 0 and below 1, not {probability:g}.")
    other, rest = as_univariate(distribution), 1 - probability
    label = f"0 with probability {probability:.10g}, and otherwise {other.label}"
    if other.discrete:
        atoms, masses = _atoms(other)
        values, place = np.unique(np.append(atoms, 0), return_inverse=True)
        return replace(
            listed_distribution(values, np.bincount(place, np.append(rest * masses, probability))),
            label=label,
        )
    with quiet():
        negative, positive = (rest * math.exp(own(np.zeros(1))[0]) for own in (other.log_cdf, other.log_sf))
    log_zero, log_rest = math.log(probability), math.log1p(-probability)

    def log_atom(x: np.ndarray) -> np.ndarray:
        return np.where(x == 0, log_zero, -np.inf)

    return Univariate(
        lambda p: np.where(p <= negative, other.ppf(p / rest), other.ppf((p - probability) / rest)),
        lambda p: np.where(p <= positive, other.isf(p / rest), other.isf((p - probability) / rest)),
        lambda x: np.logaddexp(log_rest + other.log_cdf(x), np.where(x >= 0, log_zero, -np.inf)),
        lambda x: np.logaddexp(log_rest + other.log_sf(x), np.where(x < 0, log_zero, -np.inf)),
        lambda x: np.where(x == 0, log_zero - math.log(ATOM_WIDTH), log_rest + other.log_density(x)),
        (min(other.support[0], 0.0), max(other.support[1], 0.0)),
        log_atom=log_atom,
        point_masses=(Atom(0.0, negative, 1 - positive),),
        label=label,
    )


def _atoms(distribution: Univariate) -> tuple[np.ndarray, np.ndarray]:
    if (steps := Marginal(distribution).steps) is None:
        raise ValueError("it has too many values to be cut off or mixed with zeros. Use a continuous one.")
    with quiet():
        return steps[0], np.exp(distribution.log_density(steps[0]))
