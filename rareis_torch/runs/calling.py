"""Making a batch's model calls, and keeping each one as it finishes."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress

import numpy as np
import torch

from rareis_torch._utils.formatting import listed
from rareis_torch._worker.program_outputs import NAMED_PROFIT
from rareis_torch.blackbox import Program
from rareis_torch.blackbox.dispatch import Dispatch, Finished
from rareis_torch.blackbox.piece_sizes import PieceSizes
from rareis_torch.blackbox.program_files import FileWatch
from rareis_torch.blackbox.workers import Workers
from rareis_torch.errors import ModelError
from rareis_torch.problems import Risk
from rareis_torch.runs import recheck
from rareis_torch.runs.checkpoint import Checkpoint
from rareis_torch.runs.pending import PendingBatch, stacked


class Caller:
    """Calls one run's model, with workers that last from `open` until its `resources` are closed.

    Attributes:
        seconds: The time spent waiting for the model.
        n_made: The calls that finished.
        n_submitted: The rows handed to the model, repeats included.
        doubts: Reasons to doubt that the outputs are those of one model, rightly read.
    """

    def __init__(self, problem: Risk) -> None:
        self._problem, self._model = problem, problem.model
        self.seconds, self.n_made, self.n_submitted, self.doubts = 0.0, 0, 0, list[str]()
        self._piece_sizes = PieceSizes()
        self._files: FileWatch | None = None
        self._workers: Workers | None = None

    def open(self, resources: ExitStack, checkpoint: Checkpoint | None) -> None:
        self._resources, self._checkpoint, self._workers = resources, checkpoint, None
        if checkpoint is not None:
            self.doubts = list(dict.fromkeys([*self.doubts, *checkpoint.doubts]))

    def call(self, pending: PendingBatch, is_shown: bool, on_finished: Callable[[np.ndarray], None]) -> None:
        """Make the batch's open calls. `on_finished` gets the rows of each piece once it is kept."""
        dispatch, started = self._dispatch(pending.x), time.perf_counter()
        piece_sizes = self._piece_sizes if is_shown or self._checkpoint is not None else None
        try:
            with closing(
                dispatch.run(np.flatnonzero(~pending.done), piece_sizes, pending.budget_slice.calls)
            ) as calls:
                for finished in calls:
                    self._keep(pending, finished)
                    on_finished(finished.rows)
                    self._note_own_files()
        except BaseException:
            for finished in dispatch.already_done():
                if not pending.done[finished.rows].all():
                    self._keep(pending, finished)
            if dispatch.is_edited and self._checkpoint is not None and self._files is not None:
                with suppress(OSError):
                    self._checkpoint.provenance.note_mixed_files(self._files.unsettled)
            raise
        finally:
            self.seconds += time.perf_counter() - started
            self.n_submitted += dispatch.n_submitted

    def recheck(self, batches: list[PendingBatch]) -> None:
        """Repeat some of these stored calls, and refuse the store if any output differs."""
        assert self._checkpoint is not None
        x, outputs = stacked(batches, self._problem)
        with np.errstate(invalid="ignore"):
            rows = recheck.rows_to_repeat(
                self._problem.loss_of(torch.from_numpy(outputs)).numpy(), self._model.recheck
            )
        dispatch, started = self._dispatch(x), time.perf_counter()
        try:
            with closing(dispatch.run(rows)) as calls:
                difference = next(filter(None, (recheck.first_difference(outputs, c) for c in calls)), None)
        except ModelError as error:
            difference = f"a stored call now fails. {str(error).splitlines()[0].rstrip('.')}"
        finally:
            self.seconds += time.perf_counter() - started
            self.n_submitted += dispatch.n_submitted
        if difference:
            raise self._checkpoint.refusal(
                f"for another model (on recheck, {difference})",
                " If the model has noise of its own, no two calls agree: set recheck=0.",
            )

    def _dispatch(self, x: np.ndarray) -> Dispatch:
        if self._workers is None:
            self._watch_files()
            self._workers = self._resources.enter_context(self._model.started())
        return Dispatch(self._model, self._workers, x, self._files)

    def _watch_files(self) -> None:
        if not (isinstance(self._model.fn, Program) and self._model.fingerprint):
            return
        own = set() if self._checkpoint is None else set(self._checkpoint.provenance.state)
        if self._files is not None:
            own |= self._files.own
            if self._checkpoint is None and (edited := self._files.changed()):
                self._doubt(
                    f"The program was changed between the steps of this run ({listed(edited, 3)}). Unless "
                    "its outputs are as before, the calls are of two models: start a new run."
                )
        self._files = FileWatch(self._model.fn.dependencies, own)

    def _note_own_files(self) -> None:
        if self._checkpoint is not None and self._files is not None:
            self._checkpoint.provenance.note_own_files(self._files.own)
        if (
            self._files is not None
            and self._files.own
            and self._workers is not None
            and self._workers.count > 1
        ):
            assert isinstance(self._model.fn, Program)
            for path in self._files.own_paths() & self._model.fn.made_absolute:
                self._doubt(
                    f"All calls write to the one file {path}, because it existed when the run began. If the "
                    "program also reads it, calls that ran together have mixed up their results: remove the "
                    "file, and start a new run."
                )

    def _keep(self, pending: PendingBatch, finished: Finished) -> None:
        pending.keep(finished.rows, finished.outputs, finished.cause)
        self.n_made += len(finished.rows)
        if finished.doubt is not None and (finished.doubt != NAMED_PROFIT or self._problem.output == "loss"):
            self._doubt(finished.doubt)

    def _doubt(self, text: str) -> None:
        if text not in self.doubts:
            self.doubts.append(text)
            if self._checkpoint is not None:
                self._checkpoint.add_doubt(text)
