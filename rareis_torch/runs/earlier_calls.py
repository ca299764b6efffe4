"""Model calls from outside a run, handed to `Pipeline.fit` or saved with a pipeline. They only teach."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from rareis_torch._utils.arrays import Labelled
from rareis_torch.blackbox import NestedModel
from rareis_torch.inputs import Inputs
from rareis_torch.io import json_files
from rareis_torch.problems import Risk
from rareis_torch.sample import Batch, Sample

_FILE = json_files.FileKind("rareis_torch.pipeline", version=1, writer="Pipeline.save")
_FEWEST_CALLS = 8


def from_table(problem: Risk, data: Any) -> Sample:
    """From a pair of inputs `(n, d)` and the model's outputs `(n,)`, or `(n, k)` if it has several."""
    _distribution_of(problem)
    if not isinstance(data, (tuple, list)) or len(data) != 2:
        raise TypeError("data must be a pair (x, outputs) of the model's inputs and what it returned.")
    (x, outputs), names = data, problem.model.inputs.names
    if set(names) <= set(getattr(x, "columns", ())):
        x = x[list(names)]
    given = Labelled.of("x", x)
    x = given.values[:, None] if given.values.ndim == 1 == len(names) else given.values
    if given.values.shape[1:] == (len(names),):
        x = problem.model.inputs.rows_of("x", given)
    outputs = Labelled.of("outputs", outputs).row_for_row(given)
    n, widths = len(outputs) if outputs.ndim else 0, ((), (1,), (problem.model.n_outputs,))
    if x.shape != (n, len(names)) or outputs.shape[1:] not in widths:
        raise ValueError(
            f"data must hold inputs of shape (n, {len(names)}) and an output for each row, but has shapes "
            f"{x.shape} and {outputs.shape}."
        )
    is_whole = outputs.ndim == 2 and outputs.shape[1] == problem.model.n_outputs
    loss = problem.loss_of(torch.from_numpy(outputs)).numpy() if is_whole else problem.sign * outputs.ravel()
    if (bad := np.isnan(loss) | ~np.isfinite(x).all(1)).any():
        raise ValueError(f"Row {np.flatnonzero(bad)[0]} of data has a missing value.")
    return _usable(
        problem,
        [
            Batch(
                torch.zeros(n, 0, device="cpu"),
                x=torch.from_numpy(x),
                loss=torch.from_numpy(loss),
                outputs=torch.from_numpy(outputs) if is_whole else None,
            )
        ],
    )


def save(path: str | os.PathLike[str], problem: Risk, calls: Sample) -> None:
    _distribution_of(problem)
    if not calls.batches:
        raise ValueError("There is nothing to save yet; call fit or estimate first.")
    batches = [
        replace(batch, predicted=None, predicted_gradient=None, parent=None, level=None).stored()
        for batch in calls.batches
    ]
    _FILE.write(
        path, {"input_names": problem.model.inputs.names, "output": problem.output, "batches": batches}
    )


def load(path: str | os.PathLike[str], problem: Risk) -> Sample:
    def restored(document: dict[str, Any]) -> tuple[tuple[str, ...], str, list[Batch]]:
        return (
            tuple(document["input_names"]),
            document["output"],
            list(map(Batch.restored, document["batches"])),
        )

    _distribution_of(problem)
    names, output, batches = _FILE.read(path, restored)
    if names != problem.model.inputs.names:
        raise ValueError(
            f"{path} was saved for the inputs {names}, but the model has {problem.model.inputs.names}."
        )
    if output != problem.output:
        raise ValueError(f"{path} was saved with output={output!r}, but the problem has {problem.output!r}.")
    widths = {own.shape[1] for batch in batches for own in (batch.parts, batch.outputs) if own is not None}
    if widths != {problem.model.n_outputs}:
        batches = [replace(batch, parts=None, outputs=None) for batch in batches]
    return _usable(problem, batches)


def _distribution_of(problem: Risk) -> Inputs:
    """Refuses the problems that cannot start from earlier calls."""
    if isinstance(problem.model, NestedModel) or not isinstance(problem.model.inputs, Inputs):
        raise TypeError(
            "A scenario set or a nested model cannot start from earlier calls, since its rounds rest on its "
            "own. Fit a proxy to those calls and pass it as rt.DRM(surrogate=proxy), or go on from a store."
        )
    return problem.model.inputs


def _usable(problem: Risk, batches: list[Batch]) -> Sample:
    calls = Sample(tuple(placed for batch in batches if len(placed := _placed(problem, batch))))
    if len(calls) < _FEWEST_CALLS:
        raise ValueError(
            f"Only {len(calls)} of {sum(map(len, batches))} earlier calls lie within the inputs' ranges, "
            f"and learning needs at least {_FEWEST_CALLS}. Are the columns in the inputs' order?"
        )
    return calls


def _placed(problem: Risk, batch: Batch) -> Batch:
    """The batch in the normal coordinates of today's inputs, without the rows that they rule out."""
    assert batch.x is not None and batch.loss is not None
    inputs, x = _distribution_of(problem), batch.x.numpy()
    if batch.z.shape[1] == inputs.dim and np.allclose(inputs.from_normal(batch.z), x, rtol=1e-9, atol=0):
        return batch
    z = inputs.to_normal(x, seed=0)
    columns = inputs.random_columns
    slack = 1e-4 * (x[:, columns].std(0) + np.abs(x[:, columns]))
    kept = (np.abs(inputs.from_normal(z)[:, columns] - x[:, columns]) <= slack).all(1) & (np.abs(z) < 30).all(
        1
    )
    rows = torch.from_numpy(kept)
    placed = Batch(torch.from_numpy(z).float(), x=batch.x, loss=batch.loss, failed=batch.failed)
    return replace(placed, parts=batch.parts, outputs=batch.outputs).rows(rows)
