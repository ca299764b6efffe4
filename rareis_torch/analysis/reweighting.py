"""The density of changed input distributions over that of a run's own, at the calls that it made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rareis_torch._utils.formatting import listed
from rareis_torch.inputs import Inputs
from rareis_torch.inputs.copulas import Copula
from rareis_torch.inputs.marginal import Marginal

_PROBES = np.linspace(-7, 7, 281)
_FINE_PROBES = np.linspace(-5, 5, 20_001)
_RUN_AGAIN = "Run again with the new inputs."


@dataclass(frozen=True)
class Change:
    """New distributions for some of the `old` inputs. `marginals` has those that differ, by index."""

    old: Inputs
    marginals: dict[int, Marginal]
    copula: Copula | None

    @classmethod
    def of(cls, old: Inputs, changes: Mapping[str, Any] | Inputs, copula: Copula | None) -> Change:
        """Refuses a change that reweighting cannot follow."""
        if not isinstance(changes, Mapping | Inputs):
            raise TypeError(
                f"Give new distributions as a dict by name, or as an rt.Inputs, not {changes!r:.80}."
            )
        if isinstance(changes, Inputs):
            _check_same_columns(old, changes)
            given, kept = changes._marginals(), changes.copula
        else:
            given = {}
            for name, distribution in changes.items():
                steps = [old.names[column] for column in old.series.get(str(name), ())] or [str(name)]
                given |= dict.fromkeys(steps, _marginal(old, steps[0], distribution))
            kept = old.copula
        marginals = {}
        for index, (name, before) in enumerate(old._marginals().items()):
            if name in given and _differs(name, before, given[name]):
                marginals[index] = given[name]
        return cls(old, marginals, kept if copula is None else old._on_random_inputs(copula))

    def log_ratio(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """`(n,)`, for calls with the normals `z` `(n, dim)` and the inputs `x` `(n, d)`."""
        old, x, ratio = list(self.old._marginals().values()), x[:, self.old.random_columns], np.zeros(len(x))
        for j, new in self.marginals.items():
            ratio += _marginal_log_ratio(old[j], new, x[:, j])
        if self.copula is not self.old.copula or (self.copula is not None and self.marginals):
            ratio += self._copula_log_ratio(z, x, np.isfinite(ratio))
        if not (ratio < np.inf).all():
            raise ValueError(
                f"The distributions' densities cannot be compared at some of the calls. {_RUN_AGAIN}"
            )
        return ratio

    def _copula_log_ratio(self, z: np.ndarray, x: np.ndarray, possible: np.ndarray) -> np.ndarray:
        before = z[possible] if self.old.copula is None else self.old.copula.scores(z[possible])
        # Drawing an atom's score anew leaves the weights unbiased. The seed is fixed, so the answer is too.
        after, rng, ratio = before.copy(), np.random.default_rng(0), np.zeros(len(z))
        for j, new in self.marginals.items():
            after[:, j] = new.score(x[possible, j], rng)
        for sign, copula, scores in ((1, self.copula, after), (-1, self.old.copula, before)):
            if copula is not None:
                ratio[possible] += sign * copula.log_density(scores)
        return ratio

    def is_much_heavier(self) -> bool:
        """Whether the integrand of the weights' variance still rises at the far end of a new distribution."""
        ends = np.array([[-6.0, -7.0], [6.0, 7.0]])
        for old, new in self.pairs().values():
            x = new.quantile(ends)
            with np.errstate(invalid="ignore"):
                if (np.diff(new.log_density(x) - old.log_density(x) - ends**2 / 2) > 0).any():
                    return True
        return False

    def names(self) -> list[str]:
        return [self.old.names[column] for column in self.pairs()] + ["copula"] * (
            self.copula is not self.old.copula
        )

    def pairs(self) -> dict[int, tuple[Marginal, Marginal]]:
        """The old and the new marginal of each changed column of x."""
        old = list(self.old._marginals().values())
        return {self.old.random_columns[j]: (old[j], new) for j, new in self.marginals.items()}


def _marginal_log_ratio(old: Marginal, new: Marginal, x: np.ndarray) -> np.ndarray:
    """At an atom the masses are compared, since each distribution spreads one over a width of its own."""
    ratio = new.log_density(x) - old.log_density(x)
    if old.distribution.log_atom is None:
        return ratio
    mass = old.distribution.log_mass(x)
    at_atom = mass > -np.inf
    ratio[at_atom] = new.distribution.log_mass(x[at_atom]) - mass[at_atom]
    return ratio


def _marginal(old: Inputs, name: str, distribution: Any) -> Marginal:
    if name not in old.names:
        series = f" Its time series are {listed(list(old.series))}." if old.series else ""
        raise ValueError(f"There is no input {name!r} in {old!r}.{series}")
    if old.names.index(name) in old.fixed:
        raise ValueError(f"{name!r} was fixed, so no call tells of another value. {_RUN_AGAIN}")
    if np.isscalar(distribution) and not isinstance(distribution, str):
        raise ValueError(f"Reweighting cannot fix {name!r} at one value. Give a distribution. {_RUN_AGAIN}")
    return Inputs({name: distribution}).groups[0][0]


def _check_same_columns(old: Inputs, new: Inputs) -> None:
    if new.names != old.names:
        raise ValueError(f"The new inputs must have the run's names, in its order: {old!r}, not {new!r}.")
    for column in old.fixed.keys() | new.fixed.keys():
        if old.fixed.get(column) != new.fixed.get(column):
            raise ValueError(
                f"Reweighting cannot fix, free or move the fixed {old.names[column]!r}. {_RUN_AGAIN}"
            )


def _differs(name: str, old: Marginal, new: Marginal) -> bool:
    """Refuses a new distribution that allows what the old one did not."""
    if old.distribution.discrete != new.distribution.discrete:
        raise ValueError(
            f"Reweighting cannot swap a discrete and a continuous distribution for {name!r}. {_RUN_AGAIN}"
        )
    (low, high), (new_low, new_high) = old.distribution.support, new.distribution.support
    before, after = old.quantile(_PROBES), new.quantile(_PROBES)
    if new.distribution.discrete:
        # A discrete support may end where its masses underflow, so the atoms are what counts.
        values = after if new.steps is None else new.steps[0]
        outside = values[old.log_density(values) == -np.inf]
    else:
        slack = 1e-12 * (before[-1] - before[0] if np.isfinite(high - low) else 0)
        if new_low < low - slack or new_high > high + slack:
            raise ValueError(
                f"The new distribution widens the range of {name!r} from [{low:g}, {high:g}] to "
                f"[{new_low:g}, {new_high:g}]. No call was made there, so reweighting cannot answer. "
                f"{_RUN_AGAIN}"
            )
        inner = after[(before[0] < after) & (after < before[-1])]
        outside = inner[old.log_density(inner) == -np.inf]
        # An empirical distribution has many small atoms, which the probes would step over.
        values = new.quantile(_FINE_PROBES) if new.distribution.log_atom else after[:0]
        added = np.isfinite(new.distribution.log_mass(values)) & ~np.isfinite(
            old.distribution.log_mass(values)
        )
        if added.any():
            raise ValueError(
                f"The new distribution gives {name!r} the value {values[added][0]:g} with a probability "
                "above 0, and the run's did not. No call was made there, so reweighting cannot answer. "
                f"{_RUN_AGAIN}"
            )
    if len(outside):
        raise ValueError(
            f"The new distribution widens the range of {name!r}: it allows {outside[0]:g}, and the run's did "
            f"not. No call was made there, so reweighting cannot answer. {_RUN_AGAIN}"
        )
    return not (
        np.array_equal(before, after) and np.array_equal(old.log_density(after), new.log_density(after))
    )
