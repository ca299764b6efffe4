"""`FittedInputs`: inputs that know the data that they came from."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from rareis_torch.fitting.dependence import MOST_RANKED_ROWS, CopulaFit
from rareis_torch.fitting.fit_error import FitError, Points, checked_resamples, measure_of, resample_counts
from rareis_torch.fitting.marginals import MarginalFit
from rareis_torch.fitting.observations import Observations
from rareis_torch.fitting.report import figure_of, labelled, number
from rareis_torch.inputs.declared_marginals import declared_marginal
from rareis_torch.inputs.joint import Inputs
from rareis_torch.inputs.marginal import Marginal
from rareis_torch.inputs.univariate import Univariate, quiet
from rareis_torch.io.yaml_file import write_yaml

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12


class FittedInputs(Inputs):
    """What `Inputs.fit` returns. Printing it shows the fit.

    Attributes:
        marginals: The fit of each column that varies, by name.
        notes: How the table was read.
        warnings: Reasons not to take the fit at face value.
    """

    _is_fitted = True

    def __init__(
        self,
        source: str,
        n_rows: int,
        columns: Mapping[str, MarginalFit | float],
        dependence: CopulaFit | None,
        notes: Sequence[str],
        warnings: Sequence[str],
    ) -> None:
        self._source, self._n_rows, self._dependence = source, n_rows, dependence
        self.marginals = {name: fit for name, fit in columns.items() if isinstance(fit, MarginalFit)}
        self.notes, self.warnings = tuple(notes), tuple(warnings)
        self._declared = {
            n: fit.declaration() if isinstance(fit, MarginalFit) else fit for n, fit in columns.items()
        }
        distributions = {name: declared_marginal(entry) for name, entry in self._declared.items()}
        super().__init__(distributions, dependence.copula if dependence else None)

    def __str__(self) -> str:
        lines = [f"Inputs fitted to {self._source}"]
        for column, name in enumerate(self.names):
            is_fixed = column in self.fixed
            lines += labelled(
                name, [f"fixed at {number(self.fixed[column])}"] if is_fixed else self.marginals[name].lines()
            )
        if len(self.marginals) > 1:
            lines += labelled(
                "copula",
                self._dependence.lines(list(self.marginals)) if self._dependence else ["independent"],
            )
        notes, warnings = (f"  note: {t}" for t in self.notes), (f"  warning: {t}" for t in self.warnings)
        return "\n".join([*lines, *notes, *warnings])

    def plot(self, columns: Sequence[str] | None = None) -> Figure:
        """Plot the upper tails of the data beside those of the fit.

        Args:
            columns: The columns to plot. The default is the first twelve.

        Returns:
            A matplotlib figure.
        """
        names = list(self.marginals)[:_MOST_PANELS] if columns is None else columns
        names = [names] if isinstance(names, str) else list(names)
        if not names or not set(names) <= set(self.marginals):
            raise ValueError(f"columns must be among {', '.join(self.marginals)}, not {columns!r}.")
        return figure_of([self.marginals[name].tail_plot(name) for name in names])

    def to_yaml(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted distribution, without the data, for `Inputs.from_yaml`.

        Args:
            path: The YAML file to write.
        """
        copula = {"copula": self._dependence.declaration()} if self._dependence else {}
        write_yaml(Path(path).expanduser(), {"inputs": self._declared, **copula})

    def fit_error(self, result: Any, *, measure: Any = None, resamples: int = 200, seed: int = 0) -> FitError:
        """Estimate the error that a result has from this fit, with no further model call.

        The table's rows are resampled and fitted anew, and the run's calls are reweighted to each fit.

        Args:
            result: An `Estimate` of a model with these inputs.
            measure: Its measure. It is needed only for an estimate that was loaded from a file.
            resamples: The number of bootstrap resamples.
            seed: A whole number that fixes the resamples.

        Returns:
            The spread of the result over the resampled fits.
        """
        resamples, rng = checked_resamples(resamples), np.random.default_rng(seed)
        points, measure = Points.of(result, self, rng), measure_of(result, measure)
        x = points.x[:, self.random_columns].T
        scores = points.z if self.copula is None else self.copula.scores(points.z)
        distributions = [fit.distribution for fit in self.marginals.values()]
        readings, missed = [], []
        with quiet():
            shares = [
                _share_of_atom_above(*column) for column in zip(distributions, x, scores.T, strict=True)
            ]
            log_density = np.sum(
                [
                    distribution.log_density(values)
                    for distribution, values in zip(distributions, x, strict=True)
                ],
                0,
            )
            log_density += 0 if self.copula is None else self.copula.log_density(scores)
            for _ in range(resamples):
                counts = resample_counts(self._n_rows, rng)
                refits = [fit.refitted(counts) for fit in self.marginals.values()]
                log_ratio = self._log_density(refits, counts, x, shares, rng) - log_density
                readings.append(
                    measure.read(points.reweighted(np.nan_to_num(log_ratio, nan=-np.inf, posinf=-np.inf)))
                )
                missed.append(
                    sum(
                        _mass_outside(new.distribution, old)
                        for new, old in zip(refits, distributions, strict=True)
                    )
                )
        error = FitError.of([reading.value for reading in readings])
        noise = float(np.median([reading.stderr for reading in readings]))
        return replace(error, warnings=_doubts(error, noise, missed, getattr(measure, "alpha", result.value)))

    def _log_density(
        self,
        refits: list[MarginalFit],
        counts: np.ndarray,
        x: np.ndarray,
        shares: list[np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Of the fit to one resample, at the random inputs `x` `(d, n)`."""
        total = np.sum(
            [fit.distribution.log_density(values) for fit, values in zip(refits, x, strict=True)], 0
        )
        if self._dependence is None:
            return total
        rows, untied = np.repeat(np.arange(self._n_rows), counts), self._dependence.untied
        if untied is None:
            ranks = ranks_by_row([fit.data for fit in refits], self._n_rows, rows)
        else:
            # Of a long table, `untied` holds one row in every few.
            ranks = untied[rows[:: _stride(len(rows))] // _stride(len(rows))]
        copula = self._dependence.refitted(ranks, rng)
        scores = [
            Marginal(fit.distribution).score_within_atom(values, fit.distribution.log_mass(values), share)
            for fit, values, share in zip(refits, x, shares, strict=True)
        ]
        return total + copula.log_density(np.nan_to_num(np.column_stack(scores)))


def ranks_by_row(columns: Sequence[Observations], n_rows: int, rows: np.ndarray) -> np.ndarray:
    """The ranks `(n, d)` in these rows of the table, or in an even share of them; NaN where missing."""
    ranks = np.full((n_rows, len(columns)), np.nan)
    for j, data in enumerate(columns):
        ranks[data.rows, j] = data.ranks()
    return ranks[rows[:: _stride(len(rows))]]


def _stride(n_rows: int) -> int:
    return math.ceil(n_rows / MOST_RANKED_ROWS)


def _share_of_atom_above(distribution: Univariate, x: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Where each point lies within its atom. A copula sees that, so a refit must keep it."""
    above = special.ndtr(-score) - np.exp(distribution.log_sf(x))
    return np.nan_to_num(above / np.exp(distribution.log_mass(x))).clip(1e-9, 1 - 1e-9)


def _mass_outside(new: Univariate, old: Univariate) -> float:
    low, high = old.support
    outside = np.r_[
        new.log_cdf(np.array([np.nextafter(low, -np.inf) - old.discrete])), new.log_sf(np.array([high]))
    ]
    return float(np.nansum(np.exp(outside)))


def _doubts(error: FitError, noise: float, missed: list[float], tail: float) -> tuple[str, ...]:
    doubts = []
    if noise > error.stderr / 2:
        doubts.append(
            f"Reweighting is itself uncertain by about {noise:.2g}, which blurs this interval. "
            "Raise the budget."
        )
    if np.quantile(missed, 0.95) > tail / 4:
        doubts.append(
            "Some refits reach beyond the range of the fitted inputs, where the model was never called, so "
            "this interval may be too narrow. Choose a family without an end."
        )
    return tuple(doubts)
