"""`Inputs`: marginals joined by a copula."""

from __future__ import annotations

import copy
import itertools
import numbers
import os
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from rareis_torch._utils.arrays import Labelled, Labels, label_order
from rareis_torch._utils.validation import finite_number, whole_number
from rareis_torch.inputs import openturns
from rareis_torch.inputs.adapters import as_univariate
from rareis_torch.inputs.columns import Columns, checked_rows
from rareis_torch.inputs.copulas import Copula, GaussianCopula
from rareis_torch.inputs.correlation_matrices import is_semidefinite, not_semidefinite, symmetric_matrix
from rareis_torch.inputs.descriptions import summary
from rareis_torch.inputs.entries import as_entry
from rareis_torch.inputs.marginal import Marginal
from rareis_torch.inputs.time_series import TimeSeries, columns_of

if TYPE_CHECKING:
    from rareis_torch.fitting.fitted import FittedInputs

MOST_INPUTS = 100_000
# On another processor, a fit to the same data has moved scenarios by up to 3e-4 of their spread.
_FIT_RTOL = 1e-3


class Inputs(Columns):
    """The joint distribution of a model's inputs.

    Args:
        marginals: A list, or a dict by name, of SciPy distributions (frozen or new-style, continuous or
            discrete), `torch.distributions`, OpenTURNS distributions, declarations such as
            `{"distribution": "lognormal", "mean": 300, "cv": 0.1}`, `TimeSeries`, or plain numbers for fixed
            inputs. The model gets its columns in this order. It may also be a joint distribution of
            OpenTURNS, which brings its names and its copula.
        copula: The dependence, with a row for each input or for each random one. None is independence.
            If its matrix is labelled with the inputs' names, the labels decide the order.

    Attributes:
        names: The name of each of the model's `d` columns.
        labels: What a user's labelled arrays call the columns. These are the names, unless the inputs
            were made from a labelled mean, covariance or series.
        series: The columns of each time series by name, in the order of its steps.
        dim: How many standard normals make one row. A fixed input takes none.
    """

    _is_fitted = False

    def __init__(
        self, marginals: Mapping[str, Any] | Iterable[Any] | TimeSeries, copula: Copula | None = None
    ) -> None:
        if isinstance(marginals, TimeSeries):
            marginals = [marginals]
        if openturns.is_openturns(marginals):
            marginals, own_copula = openturns.marginals_and_copula(marginals)
            if copula is not None and own_copula is not None:
                raise ValueError("This joint distribution has a copula of its own, so leave out copula.")
            copula = copula or own_copula
        elif (
            isinstance(marginals, list | tuple)
            and len({*map(openturns.own_name, marginals)} - {None}) == len(marginals) > 0
        ):
            marginals = {openturns.own_name(own) or "": own for own in marginals}
        if isinstance(marginals, (str, bytes, set, frozenset)) or not isinstance(marginals, Iterable):
            raise TypeError(
                "marginals must be a list or a dict of distributions; put a single one in a list. "
                "For a joint distribution, give its marginals and a copula, or use rt.Inputs.normal(mean=, "
                "cov=)."
            )
        columns = list(itertools.islice(columns_of(marginals, as_entry), MOST_INPUTS + 1))
        _check_count(len(columns))
        self.names = tuple(name for name, _, _ in columns)
        self.series: dict[str, list[int]] = {}
        for column, (_, _, series) in enumerate(columns):
            if series is not None:
                self.series.setdefault(series, []).append(column)
        counts = Counter([*self.names, *self.series])
        if self.series and (repeated := [name for name, count in counts.items() if count > 1]):
            raise ValueError(f"Two inputs are named {repeated[0]!r}. Give each series a name of its own.")
        is_labelled = hasattr(marginals, "keys") and not self.series
        self.labels: Labels = tuple(marginals.keys()) if is_labelled else self.names  # type: ignore[union-attr]
        self.fixed: dict[int, float] = {}
        self._whole_constants: list[int] = []
        self.random_columns: list[int] = []
        # Inputs with one distribution share a marginal, and are mapped in one call.
        self.groups: list[tuple[Marginal, list[int]]] = []
        known: dict[Hashable, list[int]] = {}
        for column, (name, given, _) in enumerate(columns):
            if isinstance(given, numbers.Real) or getattr(given, "ndim", None) == 0:
                self.fixed[column] = finite_number(f"The fixed input {name!r}", given)
                if isinstance(given.item() if hasattr(given, "item") else given, int):
                    self._whole_constants.append(column)
                continue
            key = _identity(given)
            if key not in known:
                known[key] = []
                self.groups.append((_marginal(name, given), known[key]))
            known[key].append(len(self.random_columns))
            self.random_columns.append(column)
        if not self.random_columns:
            raise ValueError("Inputs need at least one random input.")
        self.copula = self._on_random_inputs(copula)
        self.dim = len(self.random_columns) if self.copula is None else self.copula.dim

    @classmethod
    def normal(cls, d: int | None = None, *, mean: Any = None, cov: Any = None) -> Inputs:
        """Make jointly Gaussian inputs.

        Args:
            d: The number of inputs. Alone, it gives independent standard normals.
            mean: The means `(d,)`, which also set the order of the columns.
            cov: The covariance matrix `(d, d)`. If both it and `mean` have labels, they are matched by label.

        Returns:
            The inputs.
        """
        means = Labelled.of("mean", 0.0 if mean is None else mean)
        mean, labels = means.ordered(), means.names(0)
        if cov is not None:
            cov, labels = symmetric_matrix("cov", cov, labels)
        if d is None:
            if cov is None and mean.ndim != 1:
                raise TypeError("Give the number of inputs, or a list of means, or cov.")
            d = len(mean if cov is None else cov)
        d = whole_number("The number of inputs", d, 1)
        _check_count(d)
        if mean.shape not in ((), (d,)) or (cov is not None and len(cov) != d):
            raise ValueError(f"For {d} inputs, mean must have {d} entries and cov must be {d} by {d}.")
        if not np.isfinite(mean).all():
            raise ValueError("mean has entries that are not finite.")
        deviation, copula = np.ones(d), None
        if cov is not None:
            deviation = np.sqrt(np.abs(np.diag(cov)))
            divisor = np.where(deviation > 0, deviation, 1)
            corr = cov / np.outer(divisor, divisor)
            if not is_semidefinite(corr):
                raise not_semidefinite("cov", cov)
            np.fill_diagonal(corr, 1)
            copula = None if np.array_equal(corr, np.eye(d)) else GaussianCopula(corr)
        pairs = list(zip(np.broadcast_to(mean, d).tolist(), deviation.tolist(), strict=True))
        distributions = {pair: stats.norm(*pair) if pair[1] > 0 else pair[0] for pair in set(pairs)}
        inputs = cls([distributions[pair] for pair in pairs], copula)
        inputs.labels = labels or inputs.labels
        return inputs

    @staticmethod
    def fit(
        table: Any,
        columns: Sequence[str] | None = None,
        *,
        marginals: str | Sequence[str] | Mapping[str, str | Sequence[str]] = "auto",
        copula: str | None = "auto",
        criterion: str = "bic",
        threshold: float | Mapping[str, float] | None = None,
        censored: str | float | Mapping[str, str | float] | None = None,
        recorded_above: float | Mapping[str, float] | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> FittedInputs:
        """Fit marginal distributions and a copula to a table with a row for each observation.

        Args:
            table: The path of a text file or a workbook, or a data frame, a dict of columns or an array.
            columns: The columns to fit, in order. The default is every column of numbers, other than dates
                and row counters.
            marginals: `"auto"`, `"empirical"` (with Pareto tails), a family, or a list of families to choose
                among. Give one choice for all columns, or a dict by name. `"auto"` takes the best family, or
                the empirical distribution if the data reject that family.
            copula: `"auto"`, `"gaussian"`, `"student"`, `"gumbel"` or `"independent"`.
            criterion: The information criterion that chooses among families and copulas: `"bic"` or `"aic"`.
            threshold: By column, the value at which an empirical distribution's upper tail starts.
            censored: By column, its limit, or the name of a column of limits or of flags 1 and 0.
            recorded_above: By column, the value below which nothing was recorded.
            decimal: `"point"` or `"comma"`, for a file whose numbers can be read either way.
            encoding: The encoding of a text file, where it cannot be recognised.
            sheet: The sheet of a workbook that has several.

        Returns:
            The fitted inputs. Print them to see the fit.
        """
        from rareis_torch.fitting.table_fit import fit_table
        from rareis_torch.io.tables.table import read_table

        read = read_table(table, decimal=decimal, encoding=encoding, sheet=sheet)
        return fit_table(read, columns, marginals, copula, criterion, threshold, censored, recorded_above)

    @staticmethod
    def from_yaml(path: str | os.PathLike[str], *, encoding: str | None = None) -> Inputs:
        """Read inputs from a YAML file.

        Args:
            path: A file with the key `inputs` and, for dependent inputs, the key `copula`.
            encoding: The file's encoding, where it cannot be recognised.

        Returns:
            The inputs that the file declares.
        """
        from rareis_torch.inputs.declared import declared_in_yaml

        return declared_in_yaml(path, encoding)[0]

    def __repr__(self) -> str:
        shown = ", ".join(self.names[:6]) + (f", ... {len(self)} in all" if len(self) > 6 else "")
        return f"Inputs({shown}{'' if self.copula is None else f'; {self.copula}'})"

    def from_normal(self, z: Any) -> np.ndarray:
        """Map standard normal coordinates to the model's inputs.

        Args:
            z: Independent standard normals `(n, dim)`.

        Returns:
            The inputs `(n, d)`, float64. They are always finite.
        """
        z = checked_rows("z", Labelled.of("z", z).values, self.dim)
        if not np.isfinite(z).all():
            raise ValueError("z has entries that are not finite.")
        scores = z if self.copula is None else self.copula.scores(z)
        x = np.empty((len(z), len(self)))
        x[:, list(self.fixed)] = list(self.fixed.values())
        for marginal, members in self.groups:
            x[:, [self.random_columns[j] for j in members]] = marginal.quantile(scores[:, members])
        return x

    def to_normal(self, x: Any, seed: int | None = None) -> np.ndarray:
        """Map the model's inputs back to standard normal coordinates.

        Args:
            x: The model's inputs `(n, d)`.
            seed: Fixes the random choice where the coordinates are not unique, as for a discrete input.

        Returns:
            The coordinates `(n, dim)`.
        """
        rng = np.random.default_rng(seed)
        scores = self._scores(self.rows_of("x", x), rng)
        return scores if self.copula is None else self.copula.to_normal(scores, rng)

    def log_density(self, x: Any) -> np.ndarray:
        """Evaluate the joint density of the random inputs. A discrete input contributes its probability mass.

        Args:
            x: The model's inputs `(n, d)`.

        Returns:
            The natural logarithms `(n,)`.
        """
        x = self.rows_of("x", x)
        random = x[:, self.random_columns]
        total = np.sum(
            [marginal.log_density(random[:, members]).sum(1) for marginal, members in self.groups], 0
        )
        if self.copula is None:
            return total
        if any(
            marginal.distribution.discrete or marginal.distribution.log_atom for marginal, _ in self.groups
        ):
            raise ValueError("Under a copula, discrete inputs and others with atoms have no density.")
        return total + self.copula.log_density(self._scores(x, np.random.default_rng(0)))

    def sample(self, n: int, seed: int | None = None) -> np.ndarray:
        """Draw independent scenarios.

        Args:
            n: Their number.
            seed: A whole number that fixes them.

        Returns:
            The model's inputs `(n, d)`, float64.
        """
        return self.from_normal(
            np.random.default_rng(seed).standard_normal((whole_number("n", n, 0), self.dim))
        )

    def summary(self) -> str:
        """Describe each input by its mean, its standard deviation and its 1% and 99% quantiles.

        Returns:
            A table to print, in which a slip in a parameter is easy to see.
        """
        return summary(self)

    def counts(self) -> frozenset[str]:
        """The names of the inputs that are counts, or constants given as integers."""
        columns = list(self._whole_constants)
        for marginal, members in self.groups:
            distribution = marginal.distribution
            if (
                distribution.discrete
                and not (
                    (marginal.quantile(np.zeros(1)) if distribution.atoms is None else distribution.atoms) % 1
                ).any()
            ):
                columns += [self.random_columns[j] for j in members]
        return frozenset(self.names[column] for column in columns)

    def _without_copula(self) -> Inputs:
        own = copy.copy(self)
        own.copula, own.dim = None, len(self.random_columns)
        return own

    def _scores(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        scores = x[:, self.random_columns]
        for marginal, members in self.groups:
            scores[:, members] = marginal.score(scores[:, members], rng)
        return scores

    def _marginals(self) -> dict[str, Marginal]:
        """By name, in the order of the random inputs."""
        by_index = {j: marginal for marginal, members in self.groups for j in members}
        return {self.names[column]: by_index[j] for j, column in enumerate(self.random_columns)}

    def _on_random_inputs(self, copula: Copula | None) -> Copula | None:
        copula = self._in_order(openturns.as_copula(copula) if openturns.is_openturns(copula) else copula)
        return copula and copula.for_marginals(self._marginals())

    def _in_order(self, copula: Copula | None) -> Copula | None:
        if copula is not None and not isinstance(copula, Copula):
            raise TypeError(
                f"copula must be a GaussianCopula, StudentCopula or the like, not {type(copula).__name__}."
            )
        if copula is not None and copula.joins_any_number:
            return copula.restricted(self.random_columns)
        if copula is None:
            return None
        if copula.size not in (len(self), len(self.random_columns)):
            raise ValueError(
                f"The copula joins {copula.size} inputs, but there are {len(self)}, "
                f"of which {len(self.random_columns)} are random."
                + " Correlate the shocks of a time series inside the model."
                * bool(self.series)
            )
        has_fixed = copula.size > len(self.random_columns)
        labels = self.labels if has_fixed else [self.labels[column] for column in self.random_columns]
        order = label_order("The copula's matrix", copula.labels, labels)
        if has_fixed:
            order = self.random_columns if order is None else [order[j] for j in self.random_columns]
        return copula if order is None else copula.restricted(order)


def _check_count(count: int) -> None:
    if count > MOST_INPUTS:
        raise ValueError(f"There are more than {MOST_INPUTS:,} inputs, which is the limit.")


def _marginal(name: str, distribution: Any) -> Marginal:
    try:
        univariate = as_univariate(distribution)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Input {name!r}: {error}.") from None
    return Marginal(univariate)


def _identity(distribution: Any) -> Hashable:
    """Equal for two frozen distributions of one SciPy family with the same parameters."""
    family = getattr(distribution, "dist", None)
    if family is not None and type(getattr(stats, str(getattr(family, "name", "")), None)) is type(family):
        parameters = [*distribution.args, *distribution.kwds.values()]
        if all(isinstance(value, numbers.Real) for value in parameters):
            return distribution.dist.name, distribution.args, tuple(sorted(distribution.kwds.items()))
    return id(distribution)


def as_fitted(inputs: Inputs) -> Inputs:
    """Mark inputs whose parameters come from an optimiser, and so differ a little between machines."""
    inputs._is_fitted = True
    return inputs


def mismatch(
    inputs: Inputs, z: np.ndarray, x: np.ndarray, rtol: float, fit_rtol: float = _FIT_RTOL
) -> str | None:
    """Why stored normals `z` `(n, dim)` do not give the stored scenarios `x` `(n, d)`, or None if they do.

    Stored weights hold only for the inputs that they were drawn from. A large batch is checked in part.
    Fitted inputs may also differ by `fit_rtol` of their spread.
    """
    if z.shape[1] != inputs.dim:
        return "another copula, or others are fixed"
    step = max(min(x.size // 2**16, len(x) // 256), 1)
    then, now = x[::step], inputs.from_normal(z[::step])
    atol = rtol * np.median(np.abs(then), 0)
    if inputs._is_fitted:
        deviation = np.abs(then - np.median(then, 0))
        atol = atol + fit_rtol * (deviation + np.median(deviation, 0))
    differs = ~np.isclose(now, then, rtol=rtol, atol=atol).all(0)
    found = f"the distribution of {inputs.names[differs.argmax()]!r} differs"
    return found + ", or the copula" * (inputs.copula is not None) if differs.any() else None
