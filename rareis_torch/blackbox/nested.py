"""`NestedModel`: a model whose loss is itself the mean of an inner simulation."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn

from rareis_torch._utils.validation import whole_number
from rareis_torch._worker.nested_call import NestedCall
from rareis_torch.blackbox.model import BlackBox
from rareis_torch.blackbox.program import Program
from rareis_torch.inputs import Inputs, Scenarios


class NestedModel(BlackBox):
    """A model with an inner simulation, in place of `BlackBox`. The loss is the mean of endless inner paths.

    A run chooses the outer scenarios and the number of inner paths of each. Its `budget` and `n_calls` count
    inner paths, and its interval covers their noise and the bias that is left.

    Args:
        fn: `fn(x, paths, seeds)` returns for each row of `x` `(n, d)` the mean of `paths` inner paths.
            `paths` is one number, and `seeds` `(n,)` has a whole number below 2**31 for each row. Rows must
            get independent paths, also where their scenario is the same. A `Program`, or None for a model
            that runs elsewhere, gets `paths` and `seed` as two more columns.
        inputs: The distribution of the outer scenarios, or a fixed set of them.
        **settings: Any other arguments of `BlackBox`. Several outputs must be `parts`, or `combine` must be
            `"sum"` or the name of one.
    """

    _extra_columns = ("paths", "seed")
    _call_type = NestedCall

    def __init__(
        self, fn: Callable[..., Any] | Program | None, inputs: Inputs | Scenarios, **settings: Any
    ) -> None:
        super().__init__(fn, inputs, **settings)
        if taken := [name for name in inputs.names if name.strip().casefold() in self._extra_columns]:
            raise ValueError(f"A nested model gets a column {taken[0]!r} of its own, so rename that input.")
        if self.returned.rule not in ("sum", *self.returned.names):
            raise ValueError(
                "A nested model's outputs are noisy means, so only their sum or one of them has the right "
                "mean. Give combine='sum' or the name of one output."
            )
        if callable(fn):
            _check_arguments(fn.forward if isinstance(fn, nn.Module) else fn)

    def with_settings(self, **changes: Any) -> NestedModel:
        """Copy the model with other settings.

        Args:
            **changes: Any arguments of `NestedModel`.

        Returns:
            The new model. This one is left as it is.
        """
        return NestedModel(**self._settings() | changes)

    def forward(self, x: Any, paths: int, seeds: Any) -> Tensor:  # type: ignore[override]
        """The means `(n,)` of `paths` inner paths for scenarios `(n, d)` and seeds `(n,)`. None is stored."""
        rows = self.inputs.rows_of("x", x)
        calls = np.column_stack([rows, np.full(len(rows), whole_number("paths", paths, 1)), seeds])
        return self._combined(calls).to(x.device if isinstance(x, Tensor) else "cpu")


def _check_arguments(fn: Callable[..., Any]) -> None:
    try:
        inspect.signature(fn).bind("x", "paths", "seeds")
    except TypeError as error:
        raise TypeError(
            f"A nested model is called as fn(x, paths, seeds), which fails here: {error}."
        ) from None
    except ValueError:  # A compiled function may not show its signature.
        return
