"""Signs that a nested model does not return the mean of independent inner paths."""

from __future__ import annotations

import numpy as np

from rareis_torch.likelihood_ratio.inner_means import InnerMeans
from rareis_torch.sample import Sample, joined


def doubts_about_inner_paths(sample: Sample) -> list[str]:
    if _ignores_seeds(sample):
        return [
            "Calls of one scenario with different seeds returned the same mean, so the inner noise is "
            "hidden and the interval may be far too narrow. Draw each row's inner paths from its seed."
        ]
    if _grows_with_paths(sample):
        return [
            "The outputs and their noise grow with the number of inner paths, so the answer is probably "
            "wrong. The model must return the mean of the paths, and not their sum."
        ]
    return []


def _ignores_seeds(sample: Sample) -> bool:
    """Whether the seeds never change a scenario's mean, unless its number of paths never does either."""
    outer = joined(batch.outer for batch in sample.batches).numpy()
    loss, paths = sample.loss.numpy(), sample.paths.numpy()
    is_pair = (outer[1:] == outer[:-1]) & np.isfinite(loss[1:]) & np.isfinite(loss[:-1])
    differs = ~np.isclose(loss[1:], loss[:-1], rtol=1e-12, atol=0)
    has_same_paths = paths[1:] == paths[:-1]
    by_seed, by_paths = differs[is_pair & has_same_paths], differs[is_pair & ~has_same_paths]
    return len(by_seed) > 0 and not by_seed.any() and bool(by_paths.any() or not len(by_paths))


def _grows_with_paths(sample: Sample) -> bool:
    """With r times the paths in a call, a sum is r times as large, and shows r² times a path's variance.

    Noise that is larger in the tail raises the variance too, so a round must also outgrow its predictions.
    """
    first, *later = map(InnerMeans.of, sample.batches)
    for means in later:
        predicted = means.scenarios.predicted
        if predicted is None or not (first.worked.any() and means.worked.any()):
            continue
        ratio = (means.paths.mean() / means.replicates.shape[1]) / (
            first.paths.mean() / first.replicates.shape[1]
        )
        before, after = ((own.noise * own.paths[own.worked]).mean() for own in (first, means))
        has_outgrown = np.abs(means.mean).mean() > 1.5 * np.abs(predicted.numpy()[means.worked]).mean()
        if ratio >= 2 and after > ratio**1.3 * before and has_outgrown:
            return True
    return False
