"""Exception and warning classes, and the checks that give argument errors one voice."""

from __future__ import annotations

import inspect
import math
import secrets
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np


class EstimateWarning(UserWarning):
    """A reason not to take an estimate at face value. `Estimate.warnings` holds the same text."""


class FileKeptWarning(UserWarning):
    """A file that may hold a user's changes stood where another was to be written, and was kept."""


class ModelError(RuntimeError):
    """The model raised, returned NaN or returned the wrong shape.

    Attributes:
        row: The input `(d,)` at fault, where there is one.
        x: The inputs `(m, d)` of all the calls that did finish.
        outputs: What the model returned for them, `(m,)`, or `(m, k)` for a model with parts.
    """

    def __init__(self, message: str, row: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.row = row
        self.x: np.ndarray | None = None
        self.outputs: np.ndarray | None = None


class ModelShapeError(ModelError, ValueError):
    """The model does not take or return what its `BlackBox` declares."""


class ProgramError(RuntimeError):
    """One call of an external program failed."""


class ProgramMisfit(ProgramError):
    """A program's outputs can be read in more than one way. That stops the run, and is no failed call."""


class LossesAwaited(Exception):
    """A run whose model runs elsewhere has written its scenarios. The message says what to do next."""


def missing_extra(what: str, *requirements: str) -> ImportError:
    quoted = " ".join(f'"{requirement}"' for requirement in requirements)
    return ImportError(
        f"{what} needs a package that is not installed. Run: {sys.executable} -m pip install {quoted}"
    )


def finite_number(name: str, value: Any) -> float:
    """Return `value` as a float, or say which argument is not a finite number."""
    try:
        if isinstance(value, (str, bytes, bool)):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}.") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return number


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be above 0, not {value!r}.")
    return number


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an int. A float such as 1e6 is accepted."""
    finite_number(name, value)
    if value != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, options: tuple[Any, ...]) -> Any:
    if not any(type(value) is type(option) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def chosen_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)


def warn_user(texts: Iterable[str], category: type[Warning] = EstimateWarning) -> None:
    """Warn as from the user's own line, which is the first frame outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and Path(__file__).parent in Path(frame.f_code.co_filename).parents:
        level, frame = level + 1, frame.f_back
    for text in texts:
        warnings.warn(text, category, stacklevel=level)
