"""A nested model's calls, gathered by outer scenario."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rareis_torch.sample import Batch


@dataclass(frozen=True)
class InnerMeans:
    """The `n` outer scenarios of one batch, each of which was called `k` times.

    Attributes:
        scenarios: Each one's first call.
        replicates: The losses `(n, k)` that its calls returned.
        paths: Its inner paths `(n,)` in all.
        is_bad: Which of those calls `(n, k)` failed or gave an infinite loss.
    """

    scenarios: Batch
    replicates: np.ndarray
    paths: np.ndarray
    is_bad: np.ndarray

    @classmethod
    def of(cls, batch: Batch) -> InnerMeans:
        columns = batch.tensors()
        n = int(columns["outer"][-1]) + 1
        replicates, paths = (columns[name].numpy().reshape(n, -1) for name in ("loss", "paths"))
        is_bad = ~np.isfinite(replicates) | (
            False if batch.failed is None else batch.failed.numpy().reshape(n, -1)
        )
        return cls(batch.rows(slice(None, None, replicates.shape[1])), replicates, paths.sum(1), is_bad)

    @cached_property
    def worked(self) -> np.ndarray:
        """Whether `(n,)` all of a scenario's calls gave a finite loss."""
        return np.asarray(~self.is_bad.any(1))

    def failed_loss(self) -> np.ndarray:
        """For each scenario `(n,)` that did not work, the loss that its first such call counts as."""
        return self.replicates[np.arange(len(self.is_bad)), self.is_bad.argmax(1)]

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean loss `(m,)` of the scenarios that worked."""
        return self.replicates[self.worked].mean(1)

    @cached_property
    def noise(self) -> np.ndarray:
        """An unbiased estimate `(m,)` of the variance that the inner paths leave in each of those means."""
        return self.replicates[self.worked].var(1, ddof=1) / self.replicates.shape[1]
