"""`BlackBox`: a user's model, the distribution of its inputs, and how it is to be run."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from rareis_torch._utils.validation import finite_number, one_of, whole_number
from rareis_torch._worker.model_call import ModelCall
from rareis_torch._worker.program_outputs import NAMED_PROFIT
from rareis_torch._worker.watchdog import new_marker, watched_run
from rareis_torch.blackbox import openturns
from rareis_torch.blackbox.dispatch import Dispatch
from rareis_torch.blackbox.outputs import Outputs
from rareis_torch.blackbox.program import Program
from rareis_torch.blackbox.workbook import Workbook
from rareis_torch.blackbox.workers import Workers, start_workers
from rareis_torch.errors import warn_user
from rareis_torch.inputs import Inputs, Scenarios

_POLICIES = ("raise", "worst", "best")
# Windows can wait for at most 63 handles at once, of which the pool needs a few.
_MOST_WORKERS = 60 if sys.platform == "win32" else 1024
_MOST_INPUTS_SHOWN = 50
# A type checker then knows whether `model.inputs` can be sampled.
_InputsT = TypeVar("_InputsT", bound=Inputs | Scenarios)


class BlackBox(nn.Module, Generic[_InputsT]):
    """A model and the distribution of its inputs.

    Args:
        fn: Maps a float64 NumPy array `(n, d)` to `(n,)` or `(n, 1)`. An `nn.Module` gets tensors on its
            own device and dtype, in evaluation mode and without gradients. A `Program` is run as a command,
            and a `Workbook` is recalculated. None is a model that runs elsewhere; see `Pipeline.ask`.
        inputs: The distribution of the `d` columns, or a fixed set of `Scenarios`.
        vectorized: If False, `fn` maps one row `(d,)` to one number.
        parts: The names of `k` parts. `fn` then returns `(n, k)`, and its output is their sum.
        on_failure: What a call counts as if it raises, returns NaN or dies: the `"worst"` outcome, the
            `"best"`, or a loss of this size. With `"raise"`, the run stops.
        workers: How many local processes run the model.
        executor: A `concurrent.futures` executor or a Dask `Client` that runs it instead.
        store: An SQLite file that keeps every call as it finishes, and from which a run goes on.
        retries: How often a failed call is tried again.
        batch_size: The most rows in one call of a vectorised model.
        version: A label for the model. A store refuses another one.
        fingerprint: Whether a store also refuses a model whose code, or the values that it uses, changed.
        recheck: How many of a store's calls to repeat, before it is trusted. It is refused if they differ.
        outputs: The number `k` of the model's outputs, or their names, such as a history over time or several
            limit states. `fn` then returns `(n, k)`. The surrogates learn each output, and all are kept.
        combine: How the outputs give the model's one output: `"sum"`, `"max"`, `"min"`, `"max_abs"`, the name
            of one of them, or a torch function from float64 `(n, k)` to `(n,)`.
    """

    # Whole numbers that each call gets after its inputs, and what hands a row to a Python function.
    _extra_columns: tuple[str, ...] = ()
    _call_type = ModelCall

    def __init__(
        self,
        fn: Callable[..., Any] | Program | None,
        inputs: _InputsT,
        *,
        vectorized: bool = True,
        parts: Sequence[str] | None = None,
        on_failure: str | float = "raise",
        workers: int = 1,
        executor: Any = None,
        store: str | os.PathLike[str] | None = None,
        retries: int = 0,
        batch_size: int | None = None,
        version: str | int | float | None = None,
        fingerprint: bool = True,
        recheck: int = 0,
        outputs: int | Sequence[str] | None = None,
        combine: str | Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        if not (fn is None or callable(fn) or isinstance(fn, Program)):
            raise TypeError(
                f"fn must be a function, a torch module or an rt.Program, not {type(fn).__name__}."
            )
        if not isinstance(inputs, (Inputs, Scenarios)):
            raise TypeError(
                f"inputs must be an rt.Inputs, not {type(inputs).__name__}; write rt.Inputs(...), or "
                "rt.Scenarios(table) for a fixed set of scenarios."
            )
        if isinstance(fn, Workbook) and fn.output_names and parts is None and outputs is None:
            outputs = fn.output_names
        self.returned = Outputs.of(parts, outputs, combine)
        self.fn, self.inputs, self.combine = fn, inputs, combine
        self.parts = None if parts is None else self.returned.names
        self.outputs = None if outputs is None else self.returned.labels or len(self.returned)
        self.vectorized = vectorized
        if isinstance(fn, Program):
            fn.check_placeholders(self.columns)
            self.vectorized = vectorized and not fn.takes_one_row
        if isinstance(fn, Workbook):
            if len(fn._bound(self.columns, self.returned.labels).outputs) != self.n_outputs:
                raise ValueError(
                    f"The model has {self.n_outputs} outputs, so output_cell needs a cell for each."
                )
            warn_user(fn._far_from_saved(inputs, self.columns))
        if openturns.is_function(fn):
            openturns.check_columns(fn, self.columns, self.returned.labels, self.n_outputs)
        self.on_failure = _checked_policy(on_failure)
        self.workers, self.executor = _checked_workers(workers, executor), executor
        if not (store is None or isinstance(store, (str, os.PathLike))):
            raise TypeError(f"store must be the path of a file, not {store!r}.")
        self.store = None if store is None else Path(store).expanduser().absolute()
        self.retries = whole_number("retries", retries, 0)
        self.batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
        if self.batch_size not in (None, 1) and not self.vectorized:
            raise ValueError("batch_size is for a vectorised model; this one takes one row at a time.")
        self.version = None if version is None else str(version)
        self.fingerprint = one_of("fingerprint", fingerprint, (True, False))
        self.recheck = whole_number("recheck", recheck, 0)
        if self.recheck and fn is None:
            raise ValueError("recheck repeats calls, which a model that runs elsewhere cannot do.")

    @property
    def n_outputs(self) -> int:
        return len(self.returned)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the values that make up one call."""
        return (*self.inputs.names, *self._extra_columns)

    def extra_repr(self) -> str:
        return repr(self.inputs)

    def with_settings(self, **changes: Any) -> BlackBox:
        """Copy the model with other settings.

        Args:
            **changes: Any arguments of `BlackBox`.

        Returns:
            The new model. This one is left as it is.
        """
        return BlackBox(**self._settings() | changes)

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(BlackBox).parameters}

    def forward(self, x: Any) -> Tensor:
        """The model's output `(n,)`, float64, for inputs `(n, d)`: NaN where a call fails and may.

        These calls bypass the store.
        """
        return self._combined(self.inputs.rows_of("x", x)).to(x.device if isinstance(x, Tensor) else "cpu")

    def _combined(self, x: np.ndarray) -> Tensor:
        total = np.empty(len(x))
        for rows, outputs in self.run(x, np.arange(len(x))):
            total[rows] = self.returned.combined(torch.from_numpy(outputs)).numpy()
        return torch.from_numpy(total)

    def run(self, x: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Call the model on `x[rows]`, yielding rows `(m,)` and outputs `(m, n_outputs)` as they finish."""
        # A proxy model is called in this way thousands of times, and a watchdog would slow it down.
        with self.started(is_watched=isinstance(self.fn, Program) or self.workers > 1) as workers:
            for finished in Dispatch(self, workers, x).run(rows):
                if finished.doubt is not None and finished.doubt != NAMED_PROFIT:
                    warn_user([finished.doubt])
                yield finished.rows, finished.outputs

    @contextmanager
    def started(self, is_watched: bool = True) -> Iterator[Workers]:
        """Workers that are ready to call the model. Whatever they still run is ended on leaving.

        If they are watched, it is also ended if this process is killed.
        """
        if self.fn is None:
            raise TypeError("This model runs elsewhere, so it cannot be called. Use Pipeline.ask and tell.")
        with ExitStack() as stack:
            owns_processes = isinstance(self.fn, Program) or self.workers > 1
            marker = stack.enter_context(watched_run(owns_processes)) if is_watched else new_marker()
            if isinstance(self.fn, Program):
                counts = self.inputs.counts().union(self._extra_columns)
                program = self.fn.bound(self.columns, counts, self.returned, marker)
                call = ModelCall(program, True, None, self.n_outputs)
            elif isinstance(self.fn, Workbook):
                call = ModelCall(
                    self.fn._bound(self.columns, self.returned.labels), True, None, self.n_outputs
                )
            else:
                stack.enter_context(evaluation_mode(self.fn))
                call = self._call_type(self.fn, self.vectorized, self.returned.labels, self.n_outputs)
            yield stack.enter_context(closing(start_workers(call, self.workers, self.executor, marker)))

    def shown(self, row: np.ndarray) -> str:
        """One input `(d,)`, by name."""
        pairs = [f"{name}={value!r}" for name, value in zip(self.columns, row.tolist(), strict=True)]
        more = ", ... (the error's .row has them all)" if len(pairs) > _MOST_INPUTS_SHOWN else ""
        return ", ".join(pairs[:_MOST_INPUTS_SHOWN]) + more


def _checked_policy(on_failure: Any) -> str | float:
    if not isinstance(on_failure, str) and on_failure is not None:
        return finite_number("on_failure", on_failure)
    if on_failure not in _POLICIES:
        raise ValueError(f"on_failure must be 'raise', 'worst', 'best' or a number, not {on_failure!r}.")
    return on_failure


def _checked_workers(workers: int, executor: Any) -> int:
    workers = whole_number("workers", workers, 1)
    if workers > _MOST_WORKERS:
        raise ValueError(f"workers can be at most {_MOST_WORKERS}. For more machines, pass a Dask executor.")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}.")
    if executor is not None and workers > 1:
        raise ValueError("Give workers or executor, not both: an executor has its own workers.")
    return workers


@contextmanager
def evaluation_mode(fn: Any) -> Iterator[None]:
    """In training mode, batch normalisation would make a row's loss depend on the other rows."""
    modes = [(module, module.training) for module in fn.modules()] if isinstance(fn, nn.Module) else []
    if modes:
        fn.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training
