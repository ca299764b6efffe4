"""The events that a user writes down, in the inputs' own units."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import linalg

from rareis_torch._utils.arrays import Labelled, Labels
from rareis_torch._utils.validation import positive_number
from rareis_torch.events.body import Body
from rareis_torch.events.faces import Faces
from rareis_torch.events.gaussian import GaussianMap
from rareis_torch.events.level_set import LevelSet
from rareis_torch.events.limits import MOST_ENTRIES, MOST_INPUTS, MOST_MEMBERS, MOST_ROWS, check_size
from rareis_torch.events.quadric import Quadric
from rareis_torch.inputs.correlation_matrices import symmetric_matrix


class Event:
    """A closed convex set, or a union of them: `a | b`."""

    members: tuple[ConvexEvent, ...]

    def __or__(self, other: Event) -> Event:
        return Union(self.members + other.members) if isinstance(other, Event) else NotImplemented


class Union(Event):
    def __init__(self, members: tuple[ConvexEvent, ...]) -> None:
        check_size(len(members), MOST_MEMBERS, "members")
        self.members = members

    def __repr__(self) -> str:
        if len(self.members) > 3:
            return f"union of {len(self.members)} sets"
        return " | ".join(map(repr, self.members))


class ConvexEvent(Event, ABC):
    """`labels` name the set's coordinates, if the user's arrays did."""

    def __init__(self, n_inputs: int | None, labels: Labels | None = None) -> None:
        self.n_inputs, self.labels = n_inputs, labels
        self.members = (self,)

    @abstractmethod
    def body(self, gaussian: GaussianMap) -> Body:
        """The z that `gaussian` maps into this set. Raises `EmptySetError` if there are none."""


class Polyhedron(ConvexEvent):
    """The set of points x with A x ≤ b.

    Args:
        A: One row `(m, d)` for each constraint. Rows may repeat.
        b: The bounds `(m,)`, which may be infinite.
    """

    def __init__(self, A: Any, b: Any) -> None:
        _check_matrix(A)
        normals, limits = _checked("A", A), _checked("b", b, finite=False)
        self.A, bounds = np.atleast_2d(normals.with_columns_in_order()), limits.row_for_row(normals)
        if self.A.ndim != 2 or not self.A.shape[1] or bounds.shape not in ((), self.A.shape[:1]):
            raise ValueError(f"A must have shape (m, d) and b (m,), not {self.A.shape} and {bounds.shape}.")
        self.b = np.broadcast_to(bounds, len(self.A))
        super().__init__(self.A.shape[1], normals.names(-1))

    def __repr__(self) -> str:
        return f"Polyhedron({len(self.A)} × {self.n_inputs})"

    def body(self, gaussian: GaussianMap) -> Body:
        return Faces.of(
            gaussian.tensor(self.A[:, gaussian.order(self.labels)]), gaussian.tensor(self.b), gaussian
        )


class Ellipsoid(ConvexEvent):
    """The set of points x with (x − center)' shape⁻¹ (x − center) ≤ radius².

    Args:
        center: The centre `(d,)`.
        shape: A positive definite matrix `(d, d)`, such as a covariance.
        radius: The radius in the metric of `shape`.
    """

    def __init__(self, center: Any, shape: Any, radius: float = 1.0) -> None:
        (self.center, labels), self.radius = _center(center), positive_number("radius", radius)
        (shape, labels), d = symmetric_matrix("shape", shape, labels), len(self.center)
        if len(shape) != d:
            raise ValueError(f"center has {d} entries, so shape must be {d} by {d}, not {shape.shape}.")
        try:
            self._whitener = linalg.solve_triangular(np.linalg.cholesky(shape), np.eye(d), lower=True)
        except np.linalg.LinAlgError:
            raise ValueError(
                "shape must be positive definite, as a covariance matrix of full rank is."
            ) from None
        super().__init__(d, labels)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(radius {self.radius:g} in {self.n_inputs} dimensions)"

    def body(self, gaussian: GaussianMap) -> Body:
        order = gaussian.order(self.labels)
        whitener, center = map(gaussian.tensor, (self._whitener[:, order] / self.radius, self.center[order]))
        return Quadric(whitener @ gaussian.factor, whitener @ (center - gaussian.mean))


class Ball(Ellipsoid):
    """The set of points x with |x − center| ≤ radius.

    Args:
        center: The centre `(d,)`.
        radius: The Euclidean radius.
    """

    def __init__(self, center: Any, radius: float) -> None:
        super().__init__(center, np.eye(len(_center(center)[0])), radius)


class Sublevel(ConvexEvent):
    """The set of points x with f(x) ≤ 0, for a convex function f.

    Args:
        f: A torch function from float64 points `(n, d)` to `(n,)`, or to `(n, k)` for `k` constraints that
            must all hold. Its derivatives come from autograd, and it may have kinks.
    """

    def __init__(self, f: Callable[[torch.Tensor], torch.Tensor]) -> None:
        if not callable(f):
            raise TypeError(f"f must be a torch function from (n, d) to (n,) or (n, k), not {f!r}.")
        self.f = f
        super().__init__(None)

    def __repr__(self) -> str:
        name = getattr(self.f, "__name__", "f")
        return f"Sublevel({name if name.isidentifier() else 'f'})"

    def body(self, gaussian: GaussianMap) -> Body:
        return LevelSet(self.f, gaussian)


def _checked(name: str, values: Any, finite: bool = True) -> Labelled:
    array = Labelled.of(name, values)
    if np.isnan(array.values).any() or (finite and np.isinf(array.values).any()):
        raise ValueError(f"{name} has entries that are {'not finite' if finite else 'NaN'}.")
    return array


def _extent(values: Any) -> tuple[int, int]:
    """The rows and columns of a vector or a matrix, found without a copy. Zeros for anything else."""
    try:
        return (len(values), len(values[0])) if np.ndim(values[0]) else (1, len(values))
    except (TypeError, ValueError, LookupError):
        shape: Any = getattr(values, "shape", ())
        return (shape[0], shape[1]) if len(shape) == 2 else (0, 0)


def _check_matrix(values: Any) -> None:
    rows, columns = _extent(values)
    check_size(rows, MOST_ROWS, "rows")
    check_size(columns, MOST_INPUTS, "inputs")
    check_size(rows * columns, MOST_ENTRIES, "entries in A")


def _center(values: Any) -> tuple[np.ndarray, Labels | None]:
    check_size(_extent(values)[1], MOST_INPUTS, "inputs")
    given = _checked("center", values)
    center = np.atleast_1d(given.ordered())
    if center.ndim != 1 or not center.size:
        raise ValueError(f"center must have shape (d,), not {center.shape}.")
    return center, given.names(0)
