"""`BlackBox`: a user's function or torch module, called safely and checked."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rareis_torch.errors import ModelError, ModelShapeError
from rareis_torch.inputs import Inputs

_MOST_VALUES_PER_CALL = 2**22
_ROW_BY_ROW_HINT = "If it takes one point at a time, pass vectorized=False."


class BlackBox(nn.Module):
    """A model and the law of its inputs.

    Args:
        fn: Maps a float64 NumPy array `(n, d)` to `(n,)` or `(n, 1)`. An `nn.Module` gets tensors on its
            own device and dtype, in evaluation mode and without gradients.
        inputs: The law of the `d` columns.
        vectorized: If False, `fn` maps one row `(d,)` to one number.
        parts: The names of `k` parts. `fn` then returns `(n, k)`, and its output is their sum.
    """

    def __init__(
        self,
        fn: Callable[[Any], Any],
        inputs: Inputs,
        *,
        vectorized: bool = True,
        parts: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn must be a function or a torch module, not {type(fn).__name__}.")
        if not isinstance(inputs, Inputs):
            raise TypeError(
                f"inputs must be an rt.Inputs, not {type(inputs).__name__}; write rt.Inputs([...])."
            )
        names = () if parts is None or isinstance(parts, str) else tuple(map(str, parts))
        if parts is not None and not 0 < len(names) == len(set(names)):
            raise ValueError(f"parts must be a list of different names, not {parts!r}.")
        self.fn = fn
        self.inputs = inputs
        self.vectorized = vectorized
        self.parts = names or None

    @property
    def n_outputs(self) -> int:
        return 1 if self.parts is None else len(self.parts)

    def extra_repr(self) -> str:
        return repr(self.inputs)

    def forward(self, x: Any) -> Tensor:
        """The model's output `(n,)`, float64, for inputs `(n, d)`."""
        x = torch.as_tensor(x, dtype=torch.float64)
        if x.ndim != 2 or x.shape[1] != len(self.inputs):
            raise ValueError(f"x must have shape (n, {len(self.inputs)}), not {tuple(x.shape)}.")
        total = np.empty(len(x))
        for rows, outputs in self.run(x.detach().cpu().numpy(), np.arange(len(x))):
            total[rows] = outputs.sum(1)
        return torch.from_numpy(total).to(x.device)

    def run(self, x: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Call the model on `x[rows]`, yielding rows `(m,)` and outputs `(m, n_outputs)` as they finish.

        Whatever finished is yielded before a `ModelError` is raised, so the caller loses nothing.
        """
        size = max(_MOST_VALUES_PER_CALL // x.shape[1], 1) if self.vectorized else 1
        for start in range(0, len(rows), size):
            yield from self._run_chunk(x, rows[start : start + size])

    def _run_chunk(self, x: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if len(rows) > 1 and len(rows) in (x.shape[1], self.n_outputs):
            # On a square array, a one-point model such as x[0] + x[1] would return the right shape,
            # and so would one that returns its parts as rows.
            yield from self._run_halves(x, rows)
            return
        try:
            returned = self._call(x[rows] if self.vectorized else x[rows[0]].copy())
        except Exception as error:
            cause = f"The model raised {type(error).__name__}: {error}"
            if len(rows) == 1:
                hint = f"\n{_ROW_BY_ROW_HINT}" if self.vectorized else ""
                raise ModelError(
                    f"{cause}\nInput: {self._shown(x[rows[0]])}{hint}", x[rows[0]].copy()
                ) from error
            yield from self._search_for_fault(x, rows, cause, error)
            return
        try:
            outputs = self._as_outputs(returned, len(rows))
        except ModelShapeError as error:
            if self.vectorized:
                raise
            row = x[rows[0]].copy()
            raise ModelShapeError(f"{error}\nInput: {self._shown(row)}", row) from None
        with np.errstate(invalid="ignore"):
            failed = np.isnan(outputs.sum(1))
        yield rows[~failed], outputs[~failed]
        if failed.any():
            row = x[rows[failed][0]].copy()
            count = f" for {failed.sum()} of {len(rows)} rows" if len(rows) > 1 else ""
            raise ModelError(f"The model returned NaN{count}.\nInput: {self._shown(row)}", row)

    def _run_halves(self, x: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for half in np.array_split(rows, 2):
            yield from self._run_chunk(x, half)

    def _search_for_fault(
        self, x: np.ndarray, rows: np.ndarray, cause: str, error: Exception
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Halve a batch that raised until one row does. Stop either way, since repeats break the budget."""
        yield from self._run_halves(x, rows)
        raise ModelError(
            f"{cause}\nIt raised on {len(rows)} rows together, but on neither half of them. "
            f"{_ROW_BY_ROW_HINT}\nFirst input: {self._shown(x[rows[0]])}"
        ) from error

    def _call(self, x: np.ndarray) -> Any:
        if not isinstance(self.fn, nn.Module):
            return self.fn(x)
        tensors = itertools.chain(self.fn.parameters(), self.fn.buffers())
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), torch.from_numpy(x))
        modes = [(module, module.training) for module in self.fn.modules()]
        # In training mode, batch normalisation would make a row's loss depend on the other rows.
        self.fn.eval()
        try:
            with torch.no_grad():
                return self.fn(torch.from_numpy(x).to(like))
        finally:
            for module, training in modes:
                module.training = training

    def _as_outputs(self, returned: Any, n: int) -> np.ndarray:
        if isinstance(returned, Tensor) and not returned.is_complex():
            returned = returned.detach().cpu().double().numpy()
        if np.ma.isMaskedArray(returned):
            returned = np.ma.filled(returned.astype(float), np.nan)
        try:
            if returned is None or np.iscomplexobj(returned):
                raise TypeError
            outputs = np.array(returned, dtype=float)
        except (TypeError, ValueError, RuntimeError):
            raise ModelShapeError(
                f"The model must return real numbers, but returned {returned!r:.200}."
                + (f" {_ROW_BY_ROW_HINT}" if self.vectorized else "")
            ) from None
        k = self.n_outputs
        if not self.vectorized:
            if outputs.size != k:
                raise ModelShapeError(f"The model returned {outputs.size} numbers for one row, not {k}.")
        elif outputs.shape != (n, k) and not (k == 1 and outputs.shape == (n,)):
            hint = _ROW_BY_ROW_HINT
            if outputs.shape == (k, n) and k > 1:
                hint = f"Return the parts as columns, with np.column_stack. {hint}"
            elif outputs.ndim == 2 and len(outputs) == n:
                hint = f"Name each column that it returns in parts=[...]. {hint}"
            raise ModelShapeError(
                f"The model returned shape {outputs.shape} for {n} rows, "
                f"not {(n,) if k == 1 else (n, k)}. {hint}"
            )
        return outputs.reshape(n, k)

    def _shown(self, row: np.ndarray) -> str:
        pairs = [f"{name}={value!r}" for name, value in zip(self.inputs.names, row.tolist(), strict=True)]
        return ", ".join(pairs[:50]) + (", ... (the error's .row has them all)" if len(pairs) > 50 else "")
