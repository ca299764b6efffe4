"""Handing rows to workers: in pieces, again after a fault, and one by one to find the row at fault."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue
from typing import Any, Protocol

import numpy as np

from rareis_torch._worker.model_call import ROW_BY_ROW_HINT, Doubted, Explained, Fault
from rareis_torch.blackbox import openturns
from rareis_torch.blackbox.piece_sizes import PieceSizes
from rareis_torch.blackbox.program_files import FileWatch
from rareis_torch.blackbox.workers import ThisProcess, Workers
from rareis_torch.errors import ModelError, ModelShapeError

_MOST_VALUES_PER_CALL = 2**22
_PIECES_PER_WORKER = 8
# On Windows, Ctrl-C cannot interrupt a wait without a time limit.
_WAIT_SECONDS = 0.2
# BLAS sums rows in fours, so pieces of whole fours round as the whole batch does.
_ROWS_PER_KERNEL = 4
# A worker may die through no fault of the model, as when its machine is taken away.
_DEATHS_FORGIVEN = 2
_FAILURES_OF_A_BROKEN_MODEL = 8


class CallSettings(Protocol):
    """How a model is to be called. `BlackBox` describes each of these."""

    fn: Any
    vectorized: bool
    batch_size: int | None
    on_failure: str | float
    retries: int

    @property
    def n_outputs(self) -> int: ...

    def shown(self, row: np.ndarray) -> str: ...


@dataclass(frozen=True)
class Finished:
    """Rows `(m,)` and their outputs `(m, k)`. With a `cause`, they failed, and the outputs are NaN."""

    rows: np.ndarray
    outputs: np.ndarray
    cause: str | None = None
    doubt: str | None = None


@dataclass(frozen=True)
class _Task:
    rows: np.ndarray
    retries: int = 0
    deaths: int = 0
    is_split: bool = False
    checks_at_start: int = 0


class Dispatch:
    """One pass over rows of `x` `(n, d)`.

    Attributes:
        n_submitted: The rows handed to the model so far, repeats included.
        is_edited: Whether the pass was stopped because one of the program's `files` was edited.
    """

    def __init__(
        self, model: CallSettings, workers: Workers, x: np.ndarray, files: FileWatch | None = None
    ) -> None:
        self._model, self._workers, self._x, self._files = model, workers, x, files
        self._piece_sizes: PieceSizes | None = None
        self.is_edited = False
        self._waiting: deque[_Task] = deque()
        self._running: dict[Future, _Task] = {}
        self._done: SimpleQueue[Future] = SimpleQueue()
        self._error: ModelError | None = None
        self._unexplained: ModelError | None = None
        self._failures_in_a_row = self.n_submitted = 0
        self._is_stopped = False

    def run(
        self, rows: np.ndarray, piece_sizes: PieceSizes | None = None, budget: int = 0
    ) -> Generator[Finished, None, None]:
        """Yield calls as they finish. All that finished is yielded before an error is raised.

        Args:
            piece_sizes: Given where the calls are stored or shown as they come in.
            budget: The calls of the whole request that these rows belong to.
        """
        is_timed = isinstance(self._workers, ThisProcess) and self._model.vectorized
        self._piece_sizes = piece_sizes if is_timed else None
        fresh = self._pieces(rows, budget)
        try:
            with self._workers.marker.on_children():
                while self._fill(fresh):
                    with suppress(Empty):
                        future = self._done.get(timeout=_WAIT_SECONDS)
                        yield from self._settled(self._running[future], future)
                        del self._running[future]
        finally:
            for future in self._running:
                self._workers.withdraw(future)
        if error := self._error or self._unexplained:
            raise error

    def already_done(self) -> Iterator[Finished]:
        """After an interrupt, the calls that had succeeded. One of them may have been yielded before."""
        self._is_stopped = True
        for future, task in list(self._running.items()):
            # A fault now may be the interrupt's own doing.
            if future.done() and not future.cancelled() and future.exception() is None:
                yield from (calls for calls in self._settled(task, future) if calls.cause is None)

    def _pieces(self, rows: np.ndarray, budget: int) -> Iterator[_Task]:
        start = 0
        while start < len(rows):
            size = self._piece_size(len(rows), budget)
            yield _Task(rows[start : start + size])
            start += size

    def _piece_size(self, n: int, budget: int) -> int:
        model = self._model
        if not model.vectorized or model.batch_size is not None:
            return model.batch_size or 1
        if self._piece_sizes is not None:
            wanted: float = self._piece_sizes.next_size(n, budget)
        elif isinstance(self._workers, ThisProcess):
            wanted = n
        else:
            wanted = n / (_PIECES_PER_WORKER * self._workers.count)
        size = min(wanted, _MOST_VALUES_PER_CALL / self._x.shape[1])
        size = _ROWS_PER_KERNEL * max(math.ceil(size / _ROWS_PER_KERNEL), 1)
        while self._is_ambiguous(size):
            size += _ROWS_PER_KERNEL
        return size

    def _is_ambiguous(self, n_rows: int) -> bool:
        """On a square array, a one-point model such as x[0] + x[1] would return the right shape.

        So would one that returns its parts as rows.
        """
        return n_rows > 1 and n_rows in (self._x.shape[1], self._model.n_outputs)

    def _fill(self, fresh: Iterator[_Task]) -> bool:
        """Give the workers what they can take, and say whether anything is running."""
        while not self._is_stopped and len(self._running) < self._workers.most_submitted:
            task = self._waiting.popleft() if self._waiting else next(fresh, None)
            if task is None:
                break
            if self._is_ambiguous(len(task.rows)):
                self._waiting.extendleft(replace(task, rows=h) for h in np.array_split(task.rows, 2)[::-1])
                continue
            self.n_submitted += len(task.rows)
            task = task if self._files is None else replace(task, checks_at_start=self._files.n_checks)
            started = time.perf_counter()
            try:
                future = self._workers.submit(self._x[task.rows])
            except ModelError as error:
                self._stop(error)
                break
            self._running[future] = task
            if self._piece_sizes is not None and not isinstance(future.result(), Fault):
                self._piece_sizes.record(len(task.rows), time.perf_counter() - started)
            future.add_done_callback(self._done.put)
        return bool(self._running)

    def _settled(self, task: _Task, future: Future) -> Iterator[Finished]:
        if future.cancelled() and self._is_stopped:
            self.n_submitted -= len(task.rows)
            return
        if self._is_of_an_edited_program(task):
            return
        broke = CancelledError("it was cancelled") if future.cancelled() else future.exception()
        if broke is not None:
            yield from self._after_death(task, broke)
        elif isinstance(outcome := future.result(), Fault):
            yield from self._after_fault(task, outcome)
        else:
            doubt = outcome.doubt if isinstance(outcome, Doubted) else None
            cause = outcome.cause if isinstance(outcome, Explained) else None
            outcome = outcome if isinstance(outcome, np.ndarray) else outcome.outputs
            with np.errstate(invalid="ignore"):
                failed = np.isnan(outcome.sum(1))
            if not failed.all():
                self._failures_in_a_row = 0
                yield Finished(task.rows[~failed], outcome[~failed], doubt=doubt)
            if failed.any():
                count = f" for {failed.sum()} of {len(failed)} rows" if len(failed) > 1 else ""
                fault = Fault(
                    cause or f"The model returned NaN{count * (self._model.on_failure == 'raise')}."
                )
                yield from self._after_failure(replace(task, rows=task.rows[failed]), fault)

    def _is_of_an_edited_program(self, task: _Task) -> bool:
        """From an edit on, no call is kept: one that was running may have read either version."""
        if self._files is not None and not self.is_edited:
            try:
                self._files.check(task.checks_at_start)
            except ModelError as error:
                self._error, self.is_edited = error, True
                self._stop(error)
        return self.is_edited

    def _after_death(self, task: _Task, error: BaseException) -> Iterator[Finished]:
        try:
            fault = self._workers.death(error)
        except ModelError as fatal:
            self._stop(fatal)
            return
        if task.deaths < _DEATHS_FORGIVEN:
            self._waiting.appendleft(replace(task, deaths=task.deaths + 1))
        else:
            yield from self._after_fault(task, fault)

    def _after_fault(self, task: _Task, fault: Fault) -> Iterator[Finished]:
        if fault.is_misfit:
            row = None if self._model.vectorized else task.rows[0]
            self._stop(self._model_error(ModelShapeError, fault, row))
        elif len(task.rows) == 1:
            yield from self._after_failure(task, fault)
        else:
            self._search(task, fault)

    def _search(self, task: _Task, fault: Fault) -> None:
        """Split rows that raised together: into √m pieces, then singly, so none is run over three times."""
        model, n = self._model, len(task.rows)
        if model.on_failure == "raise" and not model.retries and self._unexplained is None:
            hint = f"It raised on {n} rows together, but on none alone. {ROW_BY_ROW_HINT}"
            self._unexplained = self._model_error(ModelError, fault, None, hint)
        pieces = np.array_split(task.rows, n if task.is_split else math.isqrt(n - 1) + 1)
        self._waiting.extendleft(_Task(rows, deaths=task.deaths, is_split=True) for rows in pieces[::-1])

    def _after_failure(self, task: _Task, fault: Fault) -> Iterator[Finished]:
        model = self._model
        if task.retries < model.retries:
            self._waiting.appendleft(replace(task, retries=task.retries + 1))
        elif model.on_failure != "raise":
            yield Finished(task.rows, np.full((len(task.rows), model.n_outputs), np.nan), fault.cause)
        else:
            may_want_one_row = model.vectorized and not openturns.is_function(model.fn)
            hint = ROW_BY_ROW_HINT if may_want_one_row and fault.place else ""
            if fault.cause.startswith("The workbook gave"):
                hint = "A number is needed. Bound the inputs, catch errors with IFERROR, or set on_failure."
            if "Tensor" in fault.cause and "numpy.ndarray" in fault.cause:
                hint = "A function gets NumPy arrays. Convert them, or pass the torch module itself."
            self._error = self._error or self._model_error(ModelError, fault, task.rows[0], hint)
            self._failures_in_a_row += 1
            # The rows that shared a call with this one were paid for, so a search goes on to save them.
            if self._failures_in_a_row >= _FAILURES_OF_A_BROKEN_MODEL or not model.vectorized:
                self._stop(self._error)

    def _stop(self, error: ModelError) -> None:
        """Start nothing more, but let the calls that are running finish."""
        self._error, self._is_stopped = self._error or error, True
        for future in self._running:
            self._workers.withdraw(future)

    def _model_error(
        self, kind: type[ModelError], fault: Fault, row: int | None, hint: str = ""
    ) -> ModelError:
        at = None if row is None else self._x[row].copy()
        lines = [fault.cause, "" if at is None else f"Input: {self._model.shown(at)}", hint]
        error = kind("\n".join(filter(None, lines)), at)
        error.__cause__ = fault.error
        if fault.place:
            error.add_note(fault.place)
        return error
