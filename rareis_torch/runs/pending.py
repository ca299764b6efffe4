"""A proposed batch while its model calls come in."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from rareis_torch._utils.formatting import listed
from rareis_torch.analysis.failures import counted_loss
from rareis_torch.estimators.base import BudgetSlice, Estimator
from rareis_torch.inputs import Scenarios
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch


@dataclass(frozen=True)
class Purpose:
    """What a batch was drawn for: the printed estimator and measures."""

    estimator: str
    measures: tuple[str, ...]

    @classmethod
    def of(cls, problem: Risk, estimator: Estimator) -> Purpose:
        """The calls of a worst case are also drawn for its nominal measures."""
        nominal, labels = tuple(map(repr, problem.measures.values())), problem._labels().values()
        return cls(repr(estimator), (*nominal, *(label for label in labels if label not in nominal)))


@dataclass
class PendingBatch:
    """Holds the model's `columns` `x` `(n, c)`, its `outputs` `(n, k)` and which calls are `done` `(n,)`.

    Attributes:
        failures: The cause of each call that is done and failed, by row.
        unsaved: Calls that the store has yet to take, as (rows, cause of failure).
        is_saved: Whether the store has the batch itself.
        is_changed: Set whenever calls are kept.
    """

    batch: Batch
    problem: Risk
    budget_slice: BudgetSlice
    purpose: Purpose
    x: np.ndarray
    outputs: np.ndarray
    done: np.ndarray
    failures: dict[int, str] = field(default_factory=dict)
    unsaved: list[tuple[np.ndarray, str | None]] = field(default_factory=list)
    is_saved: bool = False
    is_changed: bool = False

    @classmethod
    def proposed(
        cls, batch: Batch, problem: Risk, budget_slice: BudgetSlice, purpose: Purpose
    ) -> PendingBatch:
        inputs, n = problem.model.inputs, len(batch)
        if isinstance(inputs, Scenarios):
            x = inputs.values[batch.tensors()["row"].numpy()]
        else:
            x = inputs.from_normal(batch.z)
        if batch.paths is not None and batch.seed is not None:
            x = np.column_stack([x, batch.paths.numpy(), batch.seed.numpy()])
        outputs = np.full((n, problem.model.n_outputs), np.nan)
        return cls(batch, problem, budget_slice, purpose, x, outputs, np.zeros(n, bool))

    @property
    def phase(self) -> str:
        return "learning" if self.batch.block is None and self.batch.parent is None else "sampling"

    @property
    def paid(self) -> int:
        """What the finished calls take of the budget."""
        return int(self.done.sum() if self.batch.paths is None else self.batch.paths.numpy() @ self.done)

    @property
    def first_cause(self) -> str | None:
        return self.failures[min(self.failures)] if self.failures else None

    def keep(self, rows: np.ndarray, outputs: np.ndarray, cause: str | None) -> None:
        self.outputs[rows] = outputs
        if cause is not None:
            self.failures.update(dict.fromkeys(rows.tolist(), cause))
        elif self.failures and self.done[rows].any():
            for row in rows.tolist():
                self.failures.pop(row, None)
        if self.problem.model.store is not None:
            self.unsaved.append((rows, cause))
        self.done[rows], self.is_changed = True, True

    def take_from(self, other: PendingBatch) -> int:
        """Answer open scenarios from the finished calls of `other` on the same set, and count them."""
        mine, theirs = np.flatnonzero(~self.done), np.flatnonzero(other.done)
        own_rows, other_rows = (pending.batch.tensors()["row"].numpy() for pending in (self, other))
        _, here, there = np.intersect1d(own_rows[mine], other_rows[theirs], return_indices=True)
        mine, theirs = mine[here], theirs[there]
        has_failed = np.isin(theirs, list(other.failures))
        if not has_failed.all():
            self.keep(mine[~has_failed], other.outputs[theirs[~has_failed]], None)
        for row, source in zip(mine[has_failed], theirs[has_failed], strict=True):
            self.keep(np.array([row]), other.outputs[[source]], other.failures[source])
        return len(mine)

    def forget_failures(self) -> None:
        """Have the calls that failed made again."""
        self.done[list(self.failures)], self.failures = False, {}

    def finished(self) -> Batch:
        model, batch = self.problem.model, self.batch
        parts, failed = torch.from_numpy(self.problem.sign * self.outputs + 0.0), None
        loss, log_weight = self.problem.loss_of(torch.from_numpy(self.outputs)), batch.log_weight
        if self.failures:
            failed = torch.zeros(len(batch), dtype=torch.bool, device="cpu")
            failed[list(self.failures)] = True
            loss[failed] = counted_loss(model.on_failure)
            parts[failed] = counted_loss(model.on_failure) / model.n_outputs
            if log_weight is not None and batch.log_weight_if_failed is not None:
                log_weight = batch.log_weight_if_failed.where(failed, log_weight)
        if (is_undefined := loss.isnan().numpy() & self.done).any():
            outputs = listed([f"{value:g}" for value in self.outputs[is_undefined][0]], 12)
            raise ValueError(f"combine gave NaN for the outputs {outputs}.")
        return replace(
            batch,
            x=torch.from_numpy(self.x[:, : len(model.inputs)]),
            loss=loss,
            parts=parts if model.returned.parts else None,
            outputs=None if model.outputs is None else torch.from_numpy(self.outputs.copy()),
            failed=failed,
            log_weight=log_weight,
            log_weight_if_failed=None,
        )

    def first_blocks(self, n_rows: int, fraction: float) -> Batch:
        """The leading rows, which are this `fraction` of the blocks, weighted to stand for them all."""
        head = self.finished().head(n_rows)
        assert head.log_weight is not None
        return replace(head, log_weight=head.log_weight - math.log(fraction))


def stacked(batches: list[PendingBatch], problem: Risk) -> tuple[np.ndarray, np.ndarray]:
    """The inputs `(n, d)` and outputs `(n, k)` of all these batches; NaN where there is no output."""
    x, outputs = np.empty((0, len(problem.model.columns))), np.empty((0, problem.model.n_outputs))
    return np.vstack([x, *(b.x for b in batches)]), np.vstack([outputs, *(b.outputs for b in batches)])
