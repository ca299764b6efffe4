"""`DRM` for a `NestedModel`. Start with `estimator`, which shows the algorithm.

    estimator    the rounds, and the number of scenarios and of inner paths in each
    learning     the proxy's fit to the calls, and the variance of its error
    regression   Bayesian least squares on noisy means
    pool         the proxy's distribution, and where the answer is sensitive to its error
    screening    the further round for a loss that the proxy cannot learn

`analysis.deconvolution` reads the answer from the final sample.
"""

from rareis_torch.estimators.drm.nested.estimator import NestedRun

__all__ = ["NestedRun"]
