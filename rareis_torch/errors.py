"""Exception and warning classes."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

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


def warn_user(texts: Iterable[str], category: type[Warning] = EstimateWarning) -> None:
    """Warn as from the user's own line, which is the first frame outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and Path(__file__).parent in Path(frame.f_code.co_filename).parents:
        level, frame = level + 1, frame.f_back
    for text in texts:
        warnings.warn(text, category, stacklevel=level)
