"""One call of a nested model, whose rows end with their number of inner paths and their seed."""

from __future__ import annotations

from typing import Any

import numpy as np

from rareis_torch._worker.model_call import Doubted, Fault, ModelCall, Outcome

# A vectorised model usually holds all the paths of one call in memory.
_MOST_PATHS_PER_CALL = 2**18


class NestedCall(ModelCall):
    """Maps rows `(m, d + 2)` to a `Fault`, or to outputs `(m, k)`."""

    _shape_hint = "It must return one mean for each row of x."
    _columns_hint = (
        "Return each row's mean over its inner paths. If the columns are parts, name them in parts."
    )

    def __call__(self, x: np.ndarray) -> Outcome:
        outputs, doubt = np.empty((len(x), self.n_outputs)), None
        for paths in np.unique(x[:, -2]):
            rows, size = np.flatnonzero(x[:, -2] == paths), max(int(_MOST_PATHS_PER_CALL // paths), 1)
            for piece in np.split(rows, range(size, len(rows), size)):
                outcome = super().__call__(x[piece])
                if isinstance(outcome, Fault):
                    return outcome
                if isinstance(outcome, Doubted):
                    doubt, outcome = outcome.doubt, outcome.outputs
                assert isinstance(outcome, np.ndarray)
                outputs[piece] = outcome
        return outputs if doubt is None else Doubted(outputs, doubt)

    def _arguments(self, x: np.ndarray) -> tuple[Any, ...]:
        seeds = x[:, -1].astype(np.int64) if self.vectorized else int(x[-1])
        return x[..., :-2].copy(), int(x[..., -2].flat[0]), seeds
