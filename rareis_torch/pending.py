"""A proposed batch while its model calls come in."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch

from rareis_torch.problems import Risk
from rareis_torch.sample import Batch


class PendingBatch:
    """Holds the inputs `x` `(n, d)`, the model's `outputs` `(n, k)` and which calls are `done` `(n,)`."""

    def __init__(self, batch: Batch, problem: Risk) -> None:
        self.batch, self.problem = batch, problem
        self.x = problem.model.inputs.from_normal(batch.z)
        self.outputs = np.zeros((len(batch), problem.model.n_outputs))
        self.done = np.zeros(len(batch), bool)

    def finished(self) -> Batch:
        parts = torch.from_numpy(self.problem.sign * self.outputs + 0.0)
        has_parts = self.problem.model.parts is not None
        return replace(
            self.batch, x=torch.from_numpy(self.x), loss=parts.sum(1), parts=parts if has_parts else None
        )

    def first_blocks(self, n_rows: int, fraction: float) -> Batch:
        """The leading rows, which are this `fraction` of the blocks, weighted to stand for them all."""
        head = self.finished().head(n_rows)
        assert head.log_weight is not None
        return replace(head, log_weight=head.log_weight - math.log(fraction))
