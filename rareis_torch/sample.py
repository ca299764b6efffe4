"""Batches of points, and the sample that they add up to: plain records of CPU tensors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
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
        predicted_gradient: That forecast's gradient `(n, random inputs)` in the normal scores, float32.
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
        row: For a scenario set, each scenario's row `(n,)` in it, from 0.
        ids: The user's ids of those scenarios: numbers `(n,)`, or the code points `(n, width)` of texts.
        mass: Their own probabilities `(n,)`.
        stratum_mass: In a weighted batch of a set or a nested model, the probability `(n,)` of each
            scenario's stratum. The strata are in the order of their predicted losses, the largest first.
            A nested model's screening round has it too, but no `log_weight`.
        perturbation: For such strata, the signed share `(n,)` of a weight by which a replicate moves it.
        paths, seed: For a nested model, each call's number of inner paths `(n,)` and their seed `(n,)`.
        outer: Each call's outer scenario `(n,)`, counted from 0. Calls of one scenario follow each other,
            and the first one carries its weight.
        stratum_quantiles: Evenly spaced quantiles `(n, q)` of the predicted loss in that scenario's stratum.
        pool_error: The relative standard error `(n,)` of the stratum's probability.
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
    row: Tensor | None = None
    ids: Tensor | None = None
    mass: Tensor | None = None
    stratum_mass: Tensor | None = None
    perturbation: Tensor | None = None
    paths: Tensor | None = None
    seed: Tensor | None = None
    outer: Tensor | None = None
    stratum_quantiles: Tensor | None = None
    pool_error: Tensor | None = None
    predicted_gradient: Tensor | None = None

    def __len__(self) -> int:
        return len(self.z)

    @property
    def cost(self) -> int:
        """What the batch takes of a budget: its calls, or for a nested model their inner paths."""
        return len(self) if self.paths is None else int(self.paths.sum())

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

    @property
    def cost(self) -> int:
        return sum(batch.cost for batch in self.batches)

    @property
    def is_nested(self) -> bool:
        return any(batch.paths is not None for batch in self.batches)

    @property
    def is_of_set(self) -> bool:
        return any(batch.row is not None for batch in self.batches)

    @property
    def has_independent_blocks(self) -> bool:
        """Otherwise the weighted calls are one stratified sample, as for a scenario set or a nested model."""
        return not (self.is_nested or self.is_of_set)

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

    @property
    def paths(self) -> Tensor:
        return joined(batch.paths for batch in self.batches)

    @property
    def ids(self) -> Tensor | np.ndarray:
        """Each call's id `(n,)`: the user's own for a scenario set, and else its place in the run, from 1.

        Ids that are texts come as a NumPy array.
        """
        if not self.is_of_set:
            return torch.arange(1, len(self) + 1, device="cpu")
        ids = joined(batch.ids for batch in self.batches)
        return ids if ids.ndim == 1 else decoded_ids(ids.numpy())


def encoded_ids(ids: np.ndarray) -> Tensor:
    """Numbers `(n,)` as they are, and texts as their code points `(n, width)`, which a file can hold."""
    return torch.tensor(
        ids if ids.dtype.kind == "i" else ids.view(np.int32).reshape(len(ids), -1), device="cpu"
    )


def decoded_ids(ids: np.ndarray) -> np.ndarray:
    return ids if ids.ndim == 1 else np.ascontiguousarray(ids).view(f"U{ids.shape[1]}")[:, 0]


def joined(columns: Iterable[Tensor | None]) -> Tensor:
    present = [column for column in columns if column is not None]
    if not present:
        raise ValueError("The sample does not hold this column.")
    return torch.cat(present)
