"""From what a user passes as `surrogate=` to fresh surrogates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rareis_torch.surrogates.base import Surrogate
from rareis_torch.surrogates.gaussian_process import GaussianProcess
from rareis_torch.surrogates.polynomial import Polynomial
from rareis_torch.surrogates.scikit import NearestNeighbours, Regressor, SupportVectors


def _neural() -> Surrogate:
    # Importing Lightning takes seconds, and most runs never need it.
    from rareis_torch.surrogates.neural import Neural

    return Neural()


BUILT_IN: dict[str, Callable[[], Surrogate]] = {
    "linear": lambda: Polynomial(degree=1),
    "polynomial": Polynomial,
    "svm": SupportVectors,
    "knn": NearestNeighbours,
    "gaussian_process": GaussianProcess,
    "neural": _neural,
}


def checked_choices(surrogate: Any) -> tuple[Any, ...]:
    """The names and regressors in `surrogate`. None gives no choice, which leaves it to the committee."""
    if surrogate is None:
        return ()
    choices = tuple(surrogate) if isinstance(surrogate, (list, tuple)) else (surrogate,)
    offer = f"one of {', '.join(map(repr, BUILT_IN))}, a scikit-learn regressor, or a list of these"
    if not choices:
        raise ValueError(f"The list of surrogates is empty; give {offer}.")
    for choice in choices:
        if isinstance(choice, str):
            if choice not in BUILT_IN:
                raise ValueError(f"There is no surrogate {choice!r}; give {offer}.")
        elif isinstance(choice, type) or not (hasattr(choice, "fit") and hasattr(choice, "predict")):
            raise TypeError(f"surrogate must be {offer}, not {choice!r}.")
    return choices


def build(choice: Any) -> Surrogate:
    return BUILT_IN[choice]() if isinstance(choice, str) else Regressor(choice)
