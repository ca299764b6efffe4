"""After the calls: did the final sample find large losses that the surrogates had ruled out?"""

from __future__ import annotations

import numpy as np

from rareis_torch.likelihood_ratio import pooled_log_weight
from rareis_torch.measures import Exceedance, Measure, Reading
from rareis_torch.measures.base import QuantileMeasure
from rareis_torch.sample import Sample

_NOTABLE_SHARE = 0.05
_SURPRISING_MISS = 8


def judge_surprises(sample: Sample, measure: Measure, reading: Reading) -> None:
    """Report the share of the tail that lay where it was predicted not to be, and warn if it is notable."""
    sample = sample.weighted()
    loss, weight = sample.loss.numpy(), np.exp(pooled_log_weight(sample))
    predicted = np.concatenate(
        [
            np.full(len(batch), np.nan) if batch.predicted is None else batch.predicted.numpy()
            for batch in sample.batches
        ]
    )
    if isinstance(measure, Exceedance):
        edge = measure.threshold
    else:
        assert isinstance(measure, QuantileMeasure)
        order = np.argsort(-loss)
        edge = loss[order[min(np.searchsorted(np.cumsum(weight[order]), measure.alpha), len(loss) - 1)]]
    in_tail = (loss > edge) & np.isfinite(loss) & np.isfinite(predicted)
    if not in_tail.any():
        return
    loss, weight, predicted = loss[in_tail], weight[in_tail], predicted[in_tail]
    usual = max(
        np.median(np.abs(loss - predicted)),
        np.quantile(loss - edge, 0.5, weights=weight, method="inverted_cdf") / 4,
    )
    unforeseen = edge - predicted > _SURPRISING_MISS * usual
    share = float(weight[unforeseen].sum() / weight.sum())
    reading.diagnostics["unforeseen_share"] = share
    if share > _NOTABLE_SHARE:
        reading.warnings.append(
            f"The final sample found large losses that no surrogate foresaw ({unforeseen.sum()} calls, "
            f"{share:.0%} of the tail), so there may be more. Raise the budget, or go on with "
            "Pipeline.estimate, which learns from these calls."
        )
