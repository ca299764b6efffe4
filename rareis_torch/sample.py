"""Batches of points, and the sample that they add up to: plain records of CPU tensors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from rareis_torch.io.json_files import packed, unpacked


@dataclass(frozen=True)
class Batch:
    """One round of model calls, with all that is needed to weigh it.

    A batch without weights is for learning only and never enters an answer. In a batch with weights,
    the sum of weight × f(z) over the whole batch is unbiased for E f(Z), and the blocks are independent
    and equal parts of that sum.

    Attributes:
        z: Standard normal coordinates `(n, dim)`, float32.
        log_weight: `(n,)`, float64.
        block: The block `(n,)` of each point, counted from 0. Outside chains, the blocks are in order.
        share: How much the batch counts beside the others. Fixed before it is drawn, so that it adds no bias.
        predicted: The surrogates' forecast `(n,)` of the loss, made before the calls.
        tilt: For `PivotDRM`, the tilt `(n,)` that each point was drawn from.
        tilt_log_weight: For `PivotDRM`, the log weights `(n,)` that each tilt's points have by themselves.
            In a batch for learning, the weights of the whole batch, which only serve to place the tilts.
        x: The model's inputs `(n, d)`, once known.
        loss: The losses `(n,)`, once known.
        parts: The parts `(n, k)` of the loss, for a model that has them.
        failed: Which calls `(n,)` failed, if any did. Their loss is what `on_failure` counts them as.
        log_weight_if_failed: Until the calls are in, the log weight `(n,)` that a call has if it fails.
            A point that only looks for failures has a `log_weight` of minus infinity.
        outputs: What a model with `outputs` returned `(n, k)`. The rows of failed calls are NaN.
        parent: For a step of Markov chains, the call `(n,)` that each chain stood at. Rows count from the
            weighted batch that the chains began in. That batch and the steps after it are unbiased only
            together, and each step takes its weights from the earlier ones once its calls are in.
        level: For such a step, the loss `(n,)` that a call must exceed to be accepted.
    """

    z: Tensor
    log_weight: Tensor | None = None
    block: Tensor | None = None
    share: float = 0.0
    predicted: Tensor | None = None
    x: Tensor | None = None
    loss: Tensor | None = None
    parts: Tensor | None = None
    tilt: Tensor | None = None
    tilt_log_weight: Tensor | None = None
    failed: Tensor | None = None
    log_weight_if_failed: Tensor | None = None
    outputs: Tensor | None = None
    parent: Tensor | None = None
    level: Tensor | None = None

    def __len__(self) -> int:
        return len(self.z)

    @property
    def n_blocks(self) -> int:
        return 0 if self.block is None or not len(self) else int(self.block.max()) + 1

    def tensors(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def stored(self) -> dict[str, Any]:
        """The batch as plain data for a JSON file."""
        return {"share": self.share, **{name: packed(value) for name, value in self.tensors().items()}}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Batch:
        """A finished batch, from what `stored` returned."""
        batch = cls(share=stored.pop("share"), **{name: unpacked(value) for name, value in stored.items()})
        if any(len(column) != len(batch) for column in batch.tensors().values()):
            raise ValueError("the columns of a batch differ in length")
        if batch.x is None or batch.loss is None:
            raise ValueError("a batch lacks its inputs or losses")
        return batch

    def with_forecasts(self) -> Batch:
        """Without the points that were chosen to find failures, for which no loss was predicted."""
        return self if self.predicted is None else self.rows(~self.predicted.isnan())

    def head(self, n: int) -> Batch:
        return self.rows(slice(n))

    def rows(self, chosen: Tensor | slice) -> Batch:
        return replace(self, **{name: value[chosen] for name, value in self.tensors().items()})  # type: ignore[arg-type]


@dataclass(frozen=True)
class Sample:
    """Every finished batch of a run, in order. `x`, `z` and `loss` have a row for each model call."""

    batches: tuple[Batch, ...] = ()

    def __len__(self) -> int:
        return sum(len(batch) for batch in self.batches)

    def __repr__(self) -> str:
        return f"Sample({len(self)} calls in {len(self.batches)} batches)"

    def extended(self, batch: Batch) -> Sample:
        return Sample((*self.batches, batch))

    def without_failures(self) -> Sample:
        return Sample(
            tuple(batch if batch.failed is None else batch.rows(~batch.failed) for batch in self.batches)
        )

    def weighted(self) -> Sample:
        """The calls that enter the answer."""
        batches = []
        for batch in self.batches:
            if batch.log_weight is not None:
                is_void = batch.log_weight.isneginf()
                batches.append(batch.rows(~is_void) if is_void.any() else batch)
        return Sample(tuple(batches))

    @property
    def n_blocks(self) -> int:
        return max((batch.n_blocks for batch in self.batches), default=0)

    @property
    def z(self) -> Tensor:
        return joined(batch.z for batch in self.batches)

    @property
    def x(self) -> Tensor:
        return joined(batch.x for batch in self.batches)

    @property
    def loss(self) -> Tensor:
        return joined(batch.loss for batch in self.batches)

    @property
    def failed(self) -> Tensor:
        return joined(
            batch.z.new_zeros(len(batch), dtype=torch.bool) if batch.failed is None else batch.failed
            for batch in self.batches
        )

    @property
    def parts(self) -> Tensor:
        return joined(batch.parts for batch in self.batches)

    @property
    def outputs(self) -> Tensor:
        return joined(batch.outputs for batch in self.batches)


def joined(columns: Iterable[Tensor | None]) -> Tensor:
    present = [column for column in columns if column is not None]
    if not present:
        raise ValueError("The sample does not hold this column.")
    return torch.cat(present)
