"""One call of a user's model, wherever it runs. Workers import this module, so it needs NumPy alone."""

from __future__ import annotations

import itertools
import os
import re
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from rareis_torch._utils.arrays import LabelError, Labelled, are_positions
from rareis_torch.errors import ProgramError, ProgramMisfit

ROW_BY_ROW_HINT = "If it takes one point at a time, pass vectorized=False."
_SHUFFLED = (
    "The model returned rows whose index is out of order, and is not 0 to n - 1. They were taken as they "
    "stood. If the model sorts or groups its rows, the answer is wrong: return them in the order of the "
    "inputs."
)
_FEWEST_TO_LOOK_SHUFFLED = 8


@dataclass(frozen=True)
class Fault:
    """Why a call gave no outputs.

    Attributes:
        place: Where the model raised.
        error: What it raised, if it ran in this process.
        is_misfit: Whether it returned something other than its `BlackBox` declares, which no retry mends.
    """

    cause: str
    place: str = ""
    error: BaseException | None = None
    is_misfit: bool = False

    @classmethod
    def of(cls, error: BaseException) -> Fault:
        if isinstance(error, ProgramError):
            return cls(str(error), is_misfit=isinstance(error, ProgramMisfit))
        place = ""
        for frame, line in traceback.walk_tb(error.__traceback__):
            # Code that came by cloudpickle has lost its file's name, but its globals have it.
            name = frame.f_code.co_filename
            place = (
                f"Raised in {frame.f_globals.get('__file__', name) if name[0] == '<' else name}, line {line}."
            )
        return cls(f"The model raised {type(error).__name__}: {error}", place, error)

    def __getstate__(self) -> dict[str, Any]:
        # Not every exception survives pickling, and one that does not would break the pool.
        return vars(replace(self, error=None))


@dataclass(frozen=True)
class Doubted:
    """Outputs `(m, k)`, and a reason to doubt that they are what the model meant."""

    outputs: np.ndarray
    doubt: str


@dataclass(frozen=True)
class Explained:
    """Outputs `(m, k)`, and the `cause` of the first row that is NaN, if any is."""

    outputs: np.ndarray
    cause: str


Outcome = np.ndarray | Doubted | Explained | Fault


@dataclass
class ModelCall:
    """Maps inputs `(m, d)` to a `Fault`, or to outputs `(m, k)`."""

    fn: Callable[..., Any]
    vectorized: bool
    labels: tuple[str, ...] | None
    n_outputs: int
    _index_numbers_rows: bool = True
    _shape_hint = ROW_BY_ROW_HINT
    _columns_hint = f"Name its columns in parts=[...], or give outputs= and combine=. {ROW_BY_ROW_HINT}"

    def __call__(self, x: np.ndarray) -> Outcome:
        try:
            # A copy, since the model may write to it, and the rows that Dask delivers are read-only.
            returned = self._returned(np.array(x if self.vectorized else x[0]))
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and _is_from_signal_handler(error):
                raise
            return Fault.of(error)
        return returned if isinstance(returned, Doubted | Explained) else self._as_outputs(returned, len(x))

    def _arguments(self, x: np.ndarray) -> tuple[Any, ...]:
        return (x,)

    def _returned(self, x: np.ndarray) -> Any:
        x, *others = self._arguments(x)
        torch = sys.modules.get("torch")
        if torch is None or not isinstance(self.fn, torch.nn.Module):
            return self.fn(x, *others)
        module: Any = self.fn
        tensors = itertools.chain(module.parameters(), module.buffers())
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), torch.from_numpy(x))
        with torch.no_grad():
            return module(torch.from_numpy(x).to(like), *others)

    def _as_outputs(self, returned: Any, n: int) -> Outcome:
        try:
            outputs = self._in_order(labelled := Labelled.of("The model's output", returned))
        except LabelError as error:
            return _misfit(str(error))
        except TypeError:
            hint = f" {self._shape_hint}" if self.vectorized else ""
            return _misfit(f"The model must return real numbers, but returned {returned!r:.200}.{hint}")
        k = self.n_outputs
        if not self.vectorized:
            if outputs.size != k:
                return _misfit(f"The model returned {outputs.size} numbers for one row, not {k}.")
        elif outputs.shape != (n, k) and not (k == 1 and outputs.shape == (n,)):
            hint = self._shape_hint
            if outputs.shape == (k, n) and k > 1:
                hint = f"Return the outputs as columns, with np.column_stack. {hint}"
            elif outputs.ndim > 2 and outputs.size == n * k:
                hint = "Flatten each row's outputs, with reshape(n, -1)."
            elif outputs.ndim == 2 and len(outputs) == n and k > 1:
                hint = f"It was declared with {k} outputs."
            elif outputs.ndim == 2 and len(outputs) == n:
                hint = self._columns_hint
            return _misfit(
                f"The model returned shape {outputs.shape} for {n} rows, "
                f"not {(n,) if k == 1 else (n, k)}. {hint}"
            )
        if self.vectorized and _looks_shuffled(labelled.labels[0]):
            return Doubted(outputs.reshape(n, k), _SHUFFLED)
        return outputs.reshape(n, k)

    def _in_order(self, returned: Labelled) -> np.ndarray:
        """The outputs with their rows in the order of the inputs, and their columns in that of `labels`."""
        if returned.values.ndim == 0 or (returned.values.ndim == 1 and not self.vectorized):
            return returned.ordered(self.labels)
        # The result of a look-up in a table has the table's keys as its index. In a small batch these can
        # be 0 to n - 1 by chance, so an index that was once anything else is not trusted again.
        if returned.labels[0] is not None and not are_positions(returned.labels[0]):
            self._index_numbers_rows = False
        if not self._index_numbers_rows:
            returned = replace(returned, labels=(None, *returned.labels[1:]))
        return returned.ordered(None, self.labels)


def _looks_shuffled(index: tuple[Any, ...] | None) -> bool:
    """Whether an index numbers the rows, as 1 to n or "row 7" do, and is out of order."""
    if index is None or len(index) < _FEWEST_TO_LOOK_SHUFFLED or are_positions(index):
        return False
    found = [re.search(r"[0-9]+$", str(label)) for label in index]
    numbers = [int(number[0]) for number in found if number]
    return len(set(numbers)) == len(index) > max(numbers) - min(numbers) and numbers != sorted(numbers)


def _is_from_signal_handler(error: BaseException) -> bool:
    """A model's own sys.exit is a failed call, but a handler of SIGTERM means to end the run."""
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def _misfit(cause: str) -> Fault:
    return Fault(cause, is_misfit=True)


# What follows runs in a worker. It unpickles a model once, and keeps the latest few by their tokens.
_MOST_KEPT = 4
_unpacked: dict[str, ModelCall] = {}
_resident: list[bytes] = []


def call_packed(token: str, packed: bytes | None, x: np.ndarray) -> Outcome:
    """Call the pickled model, which is the one that `start_worker` got if `packed` is None."""
    call = _unpacked.get(token)
    if call is None:
        try:
            call = cloudpickle.loads(_resident[0] if packed is None else packed)
        except Exception as error:
            return _misfit(f"A worker could not load the model ({type(error).__name__}: {error}).")
        _unpacked[token] = call
        for old in list(_unpacked)[:-_MOST_KEPT]:
            _unpacked.pop(old, None)
    return call(x)


def start_worker(packed: bytes, parent: int) -> None:
    _resident.append(packed)
    # Ctrl-C reaches the whole process group. The parent ends its workers once it has kept their results.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """A parent that is killed cannot end its workers, and they would wait for work for ever."""
    import psutil

    try:
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    except psutil.NoSuchProcess:
        pass
    os._exit(1)
