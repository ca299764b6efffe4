"""A run on a black-box model: batches are proposed, stored, called and added to the sample."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rareis_torch._utils.torch_settings import usual_torch_settings
from rareis_torch.analysis.failures import Failures, counted_loss, with_failures_as
from rareis_torch.analysis.few_chains import allow_for_few_chains
from rareis_torch.analysis.reach import judge_reach
from rareis_torch.analysis.readers import reader_of
from rareis_torch.blackbox import BlackBox, NestedModel
from rareis_torch.errors import ModelError
from rareis_torch.estimators.base import BudgetSlice, ModelEstimator, Proposer
from rareis_torch.inputs import Scenarios
from rareis_torch.likelihood_ratio.chain_weights import with_batch
from rareis_torch.likelihood_ratio.weighted_losses import WeightedLosses
from rareis_torch.measures import Measure, Reading
from rareis_torch.problems import Risk
from rareis_torch.runs.base import Run
from rareis_torch.runs.calling import Caller
from rareis_torch.runs.checkpoint import Checkpoint
from rareis_torch.runs.contradictions import Contradiction, contradictions, with_factors_undone
from rareis_torch.runs.pending import PendingBatch, Purpose, stacked
from rareis_torch.runs.progress import Progress
from rareis_torch.sample import Batch, Sample

_FEWEST_BLOCKS_SHOWN = 4
_MOST_CALLS = 10**8
_MOST_VALUES = 2 * 10**9
# A proposal is fitted in the space of all inputs, at a memory cost of their number squared.
_MOST_INPUTS_LEARNT = 10_000
LEAST_PATHS, _OPENING_PATHS = 1000, 20_000


def most_calls(model: BlackBox) -> int | None:
    """The largest budget whose calls fit into memory. Scenario sets and nested models have none."""
    if isinstance(model, NestedModel) or isinstance(model.inputs, Scenarios):
        return None
    return min(_MOST_CALLS, _MOST_VALUES // len(model.inputs))


class ModelRun(Run):
    """It keeps every finished call, also of a batch that was cut short.

    A run that finds batches in its store takes them as if it had just proposed and called them.
    """

    def __init__(self, problem: Risk, estimator: ModelEstimator, seed: int, device: torch.device) -> None:
        inputs, self._is_nested = problem.model.inputs, isinstance(problem.model, NestedModel)
        # The paths of a scenario set are coarsened before anything is learnt from them.
        dim = inputs.dim - isinstance(inputs, Scenarios) * sum(map(len, inputs.series.values()))
        if estimator.learns and dim > _MOST_INPUTS_LEARNT:
            raise ValueError(
                f"{estimator} takes at most {_MOST_INPUTS_LEARNT:,} random inputs, not {dim:,}. Use Crude()."
            )
        for measure in problem.measures.values():
            _try_out(measure)
        super().__init__(problem._labels(), problem.model.inputs.names, seed, device)
        self.problem, self.estimator, self.part_names = problem, estimator, problem.model.returned.parts
        if not self._is_nested and isinstance(inputs, Scenarios):
            self.capacity = int(np.count_nonzero(inputs.weight))
        self.most_budget = most_calls(problem.model) or self.most_budget
        # The other runs of this model on the same scenario set, whose calls need not be made again.
        self.relatives: list[ModelRun] = []
        self.earlier = Sample()
        self._proposer = self._new_proposer()
        self._purpose = Purpose.of(problem, estimator)
        self._waiting: list[PendingBatch] = []
        self._finished: list[PendingBatch] = []
        # The rounds whose proposing this process has been through.
        self._n_rehearsed = 0
        self._checkpoint: Checkpoint | None = None
        self._store_identity: str | None = None
        self._caller = Caller(problem)
        self._n_told = self._n_shared = 0
        self._is_rechecked = False
        self._contradictions: tuple[Sample, list[Contradiction]] = self.sample, []
        self._store_dates: list[str] = []
        self._store_doubts: list[str] = []

    @property
    def spent(self) -> int:
        return self.sample.cost

    @property
    def n_rounds(self) -> int:
        return len(self.sample.batches)

    @property
    def has_answer(self) -> bool:
        return bool(self.sample.n_blocks)

    @property
    def n_calls(self) -> int:
        return self.spent

    def least_budget(self) -> int:
        if self._is_nested:
            return LEAST_PATHS
        # A scenario set's replicates are no blocks that each need calls of their own.
        least = self.estimator.least_budget(self.sample if self.sample.has_independent_blocks else Sample())
        return min(least, self.capacity - self.spent)

    def opening_budget(self) -> int:
        return _OPENING_PATHS if self._is_nested else self.estimator.opening_budget(self.problem)

    def warm_start(self, calls: Sample) -> None:
        self._catch_up()
        self.earlier = Sample(calls.batches + self.earlier.batches)
        with usual_torch_settings(self.device):
            self._proposer.warm_start(with_failures_as(self.earlier, math.inf))

    @contextmanager
    def working(self) -> Iterator[None]:
        """Hold the store, and any workers once they are needed."""
        with ExitStack() as resources:
            resources.callback(self._let_go)
            if (path := self.problem.model.store) is not None:
                checkpoint = resources.enter_context(
                    closing(Checkpoint(path, self.problem, self.estimator, self.seed))
                )
                self._take_up(checkpoint)
            self._caller.open(resources, self._checkpoint)
            if self._checkpoint is not None and self.problem.model.recheck and not self._is_rechecked:
                self._caller.recheck(self._waiting)
                self._is_rechecked = True
            try:
                yield
            except BaseException as error:
                if isinstance(error, ModelError):
                    error.x, error.outputs = self.finished_calls()
                # An interrupt may have come between a call and its record.
                with suppress(OSError):
                    self.save()
                raise

    def begun_slice(self) -> BudgetSlice | None:
        if self._waiting:
            return self._waiting[0].budget_slice
        last = self._finished[-1].budget_slice if self._finished else None
        return last if last is not None and last.stop > self.spent else None

    def is_paid_up_to(self, stop: int) -> bool:
        paid = self.spent
        for pending in self._waiting:
            if not pending.done.all():
                break
            paid += pending.paid
        return paid >= stop

    def open_batch(self) -> PendingBatch | None:
        """The batch that waits for calls, if any, once the finished ones of a store are in the sample."""
        while self._waiting and self._waiting[0].done.all():
            self.finish_batch()
        return self._waiting[0] if self._waiting else None

    def next_batch(self, budget_slice: BudgetSlice) -> PendingBatch:
        """The batch whose calls come next. It is in the store before any of them is made."""
        if not self._waiting:
            self._catch_up()
            batch = self._proposed(self.n_rounds, self.sample, budget_slice)
            self._waiting.append(PendingBatch.proposed(batch, self.problem, budget_slice, self._purpose))
        self.save()
        return self._waiting[0]

    def save(self) -> None:
        if self._checkpoint is not None and self._waiting:
            self._checkpoint.save(self.n_rounds, self._waiting[0])
            self._store_identity = self._store_identity or self._checkpoint.identity

    def advance(self, budget_slice: BudgetSlice, bar: Progress) -> str | None:
        if self.problem.model.fn is None and not self.is_paid_up_to(self.spent + 1):
            raise TypeError("This model runs elsewhere, so it cannot be called. Use Pipeline.ask and tell.")
        bar.phase("planning")
        pending = self.next_batch(budget_slice)
        bar.phase(pending.phase)
        is_new = not pending.done.all()
        if is_new and self.relatives:
            for known in (batch for run in self.relatives for batch in run._finished + run._waiting):
                self._n_shared += pending.take_from(known)
            self.save()
        bar.reached(self.spent + pending.paid)
        if not pending.done.all():
            self._call_model(pending, bar)
        self.finish_batch()
        return pending.phase if is_new else None

    def finish_batch(self) -> None:
        pending = self._waiting[0]
        cause = pending.first_cause
        if len(pending.failures) == len(pending.done) and not self.sample.batches:
            pending.forget_failures()
            raise ModelError(
                f"Each of the first {len(pending.done):,} calls failed. {cause}", pending.x[0].copy()
            )
        extended = with_batch(self.sample, pending.finished())
        self.sample, self._finished, self._waiting = extended, [*self._finished, pending], self._waiting[1:]

    def asked(self) -> list[PendingBatch]:
        """Every batch whose scenarios have been handed out."""
        return self._finished + self._waiting[:1]

    @contextmanager
    def being_told(self) -> Iterator[None]:
        """Afterwards, store the outputs that were told, also where they replace earlier ones."""
        n_done = sum(int(pending.done.sum()) for pending in self.asked())
        for pending in self.asked():
            pending.is_changed = False
        try:
            yield
        finally:
            self._n_told += sum(int(pending.done.sum()) for pending in self.asked()) - n_done
            self._take_up_changes()

    def contradictions(self) -> list[Contradiction]:
        """Rounds that do not fit the earlier ones, where the outputs came from elsewhere."""
        were_told = self._n_told or (self._n_stored and self.problem.model.fn is None)
        if self._contradictions[0] is not self.sample and were_told:
            self._contradictions = self.sample, contradictions(self.sample)
        return self._contradictions[1]

    @property
    def _n_stored(self) -> int:
        """The calls of the sample that an earlier run made."""
        return max(len(self.sample) - self._caller.n_made - self._n_told - self._n_shared, 0)

    def _take_up_changes(self) -> None:
        has_changed = any(pending.is_changed for pending in self._finished)
        for number, pending in enumerate(self.asked()):
            if self._checkpoint is not None:
                self._checkpoint.save(number, pending)
        if has_changed:
            self.sample = self._sample_before(self.n_rounds)
            # The surrogates learn anew, as they would in a run that read these outputs from the store.
            self._proposer, self._n_rehearsed = self._new_proposer(), 0

    def finished_calls(self) -> tuple[np.ndarray, np.ndarray]:
        """The inputs `(m, d)` and the model's outputs, `(m,)` or `(m, k)`, of all calls that gave any."""
        x, outputs = stacked(self._finished + self._waiting, self.problem)
        has_output = ~np.isnan(outputs).any(1)
        return x[has_output], outputs[has_output] if self.problem.model.returned.names else outputs[
            has_output, 0
        ]

    def read(self) -> dict[str, Reading]:
        if not self.has_answer:
            return {}
        readings, contradicted = self._readings(), self.contradictions()
        for name, reading in readings.items():
            reading.warnings[:0] = map(str, contradicted)
            reading.warnings += self._caller.doubts + self._store_doubts * bool(self._n_stored)
            if any(found.factor for found in contradicted):
                undone = with_factors_undone(self.sample, contradicted)
                reading.take_in(reader_of(undone)(self.problem.measures[name]))
        return readings

    def _readings(self) -> dict[str, Reading]:
        measures, policy = self.problem.measures, self.problem.model.on_failure
        cause = next(filter(None, (done.first_cause for done in self._finished)), None)
        if cause is None:
            read = reader_of(self.sample)
            return {name: self._reviewed(measure, read(measure)) for name, measure in measures.items()}
        failures, readings = Failures(self.sample, policy, cause), {}
        for name, measure in measures.items():
            readings[name] = self._reviewed(measure, failures.read(measure, counted_loss(policy)))
            failures.report(measure, readings[name])
        return readings

    def diagnostics(self) -> dict[str, Any]:
        caller = self._caller
        found: dict[str, Any] = {"rounds": self.n_rounds, "model_seconds": caller.seconds}
        if self._is_nested:
            found |= {"unit": "inner paths", "nested_calls": len(self.sample)}
        if caller.n_submitted > caller.n_made:
            found["repeated_calls"] = caller.n_submitted - caller.n_made
        if self._n_stored:
            found |= {"stored_calls": self._n_stored, "stored_dates": list(self._store_dates)}
        return found

    def last_calls(self) -> tuple[Tensor, Tensor]:
        last = Sample(self.sample.batches[-1:])
        return last.x, last.loss

    def cautions(self, name: str) -> list[str]:
        return self.problem.measures[name].cautions()

    def _take_up(self, checkpoint: Checkpoint) -> None:
        """Read what the store holds beyond the sample, which another process may have added to."""
        if self._store_identity not in (None, checkpoint.identity):
            raise ValueError(
                f"The store {self.problem.model.store} was removed or replaced. Start a new run."
            )
        stored = checkpoint.batches_from(self.n_rounds)
        if self._waiting and (not stored or (self._waiting[0].is_saved and self._waiting[0].unsaved)):
            checkpoint.save(self.n_rounds, self._waiting[0])
            stored = checkpoint.batches_from(self.n_rounds)
        self._checkpoint, self._waiting, self._store_identity = checkpoint, stored, checkpoint.identity
        self._store_dates, self._store_doubts = checkpoint.provenance.dates, checkpoint.provenance.doubts
        last = stored[-1] if stored else None
        if (
            last
            and last.purpose.estimator != self._purpose.estimator
            and not self.is_paid_up_to(last.budget_slice.stop)
        ):
            raise ValueError(
                f"The store {self.problem.model.store} holds an unfinished run of {last.purpose.estimator}. "
                f"Finish it with that estimator before going on with {self.estimator}."
            )

    def _checksum(self) -> int:
        """Of all the losses, since a learning round can be replaced without changing the value."""
        return zlib.crc32(self.sample.loss.numpy().tobytes())

    def _new_proposer(self) -> Proposer:
        with usual_torch_settings(self.device):
            proposer = self.estimator.start(self.problem, self.device)
            if self.earlier.batches:
                proposer.warm_start(with_failures_as(self.earlier, math.inf))
        return proposer

    def _let_go(self) -> None:
        self._checkpoint = None

    def _proposed(self, number: int, sample: Sample, budget_slice: BudgetSlice) -> Batch:
        # Failures are offered as the largest losses, so that any estimator looks for more of them.
        sample = with_failures_as(sample, math.inf)
        with usual_torch_settings(self.device):
            batch = self._proposer.propose(sample, budget_slice, self._random(number))
        self._n_rehearsed = number + 1
        return batch

    def _sample_before(self, number: int) -> Sample:
        return reduce(with_batch, (pending.finished() for pending in self._finished[:number]), Sample())

    def _catch_up(self) -> None:
        """Propose the stored batches again, to bring the surrogates to where an unbroken run has them."""
        if not self.estimator.learns:
            return
        sample = Sample() if self._n_rehearsed >= self.n_rounds else self._sample_before(self._n_rehearsed)
        for number in range(self._n_rehearsed, self.n_rounds):
            budget_slice, purpose = self._finished[number].budget_slice, self._finished[number].purpose
            is_last = number == self.n_rounds - 1
            if purpose == self._purpose or (is_last and number):
                # The budget slice of another estimator's batch may not fit this one's plan.
                start = budget_slice.start if purpose.estimator == self._purpose.estimator else 1
                self._proposed(number, sample, replace(budget_slice, start=start))
            sample = with_batch(sample, self._finished[number].finished())

    def _call_model(self, pending: PendingBatch, bar: Progress) -> None:
        block = pending.batch.block if pending.batch.stratum_mass is None else None
        ends = block.bincount().cumsum(0).tolist() if bar.shown and block is not None else []
        n_blocks_shown = _FEWEST_BLOCKS_SHOWN - 1

        def store_and_show(rows: np.ndarray) -> None:
            nonlocal n_blocks_shown
            self.save()
            bar.spent(pending.batch.rows(torch.from_numpy(rows)).cost if self._is_nested else len(rows))
            while n_blocks_shown < len(ends) and pending.done[: ends[n_blocks_shown]].all():
                n_blocks_shown += 1
                self._show_interval(pending, ends, n_blocks_shown, bar)

        self._caller.call(pending, bar.shown, store_and_show)

    def _show_interval(self, pending: PendingBatch, ends: list[int], n_blocks: int, bar: Progress) -> None:
        if not self.sample.n_blocks or n_blocks == len(ends):
            so_far = self.sample.extended(pending.first_blocks(ends[n_blocks - 1], n_blocks / len(ends)))
            bar.interval(next(iter(self.problem.measures.values())).read(WeightedLosses.of(so_far)).ci)

    def _reviewed(self, measure: Measure, reading: Reading) -> Reading:
        if reading.is_exact and self.sample.has_independent_blocks:
            return reading
        question = (self.n_rounds, self._purpose, repr(measure), reading.value, reading.ci, self._checksum())
        if self._checkpoint is not None and (known := self._checkpoint.recall(question)):
            return known
        self._catch_up()
        with usual_torch_settings(self.device):
            self._proposer.review(self.sample, measure, reading)
        if self.sample.has_independent_blocks:
            self._judge_blocks(measure, reading)
        if self._checkpoint is not None:
            self._checkpoint.remember(question, reading)
        return reading

    def _judge_blocks(self, measure: Measure, reading: Reading) -> None:
        aimed_at = [done.purpose.measures for done in self._finished if not done.budget_slice.learn_only]
        if self.estimator.learns and not all(repr(measure) in measures for measures in aimed_at):
            judge_reach(self.sample, measure, reading)
        losses = WeightedLosses.of(self.sample)
        allow_for_few_chains(self.sample, losses, measure, reading)
        measure.clip_interval(reading, losses)


def _try_out(measure: Measure) -> None:
    """Show a slip in a user's own `read` before any call is paid for."""
    if type(measure).__module__.startswith("rareis_torch."):
        return
    losses = WeightedLosses(np.linspace(3, -3, 256), np.full(256, -math.log(256)), np.arange(256) % 8, 8)
    # A measure may rightly refuse these made-up losses.
    with suppress(ValueError, ArithmeticError, LookupError, AssertionError), np.errstate(all="ignore"):
        if not isinstance(reading := measure.read(losses), Reading):
            raise TypeError(
                f"{type(measure).__name__}.read must return a Reading, not a {type(reading).__name__}."
            )
