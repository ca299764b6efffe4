"""Recalculating a workbook, wherever it runs. It needs only NumPy and the engine, and not the file."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rareis_torch._worker.model_call import Explained


@dataclass
class WorkbookCall:
    """`inputs` are (sheet, row, column), and `outputs` also have the cell's name.

    Attributes:
        packed: The engine's own serialisation of the workbook.
    """

    packed: bytes
    inputs: list[tuple[int, ...]]
    outputs: list[tuple[int, int, int, str]]
    # Each thread has a workbook of its own, since a call writes into it.
    _own: threading.local = field(default_factory=threading.local, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return WorkbookCall, (self.packed, self.inputs, self.outputs)

    def __call__(self, x: np.ndarray) -> Explained:
        """The outputs `(n, k)` for the inputs `(n, d)`."""
        if not hasattr(self._own, "model"):
            import ironcalc

            self._own.model = ironcalc.load_from_bytes(self.packed)
        model, found, cause = self._own.model, np.full((len(x), len(self.outputs)), np.nan), ""
        for row, values in enumerate(x.tolist()):
            for cell, value in zip(self.inputs, values, strict=True):
                model.update_cell_with_number(*cell, value)
            model.evaluate()
            results = [model.get_cell_value(*output[:3]) for output in self.outputs]
            if faults := [
                (own, out[3])
                for own, out in zip(results, self.outputs, strict=True)
                if isinstance(own, str | None)
            ]:
                cause = cause or "The workbook gave {!r:.60} in {}.".format(*faults[0])
            else:
                found[row] = results
        return Explained(found, cause)
