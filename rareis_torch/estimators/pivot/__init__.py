"""Algorithm 1 of Bettels and Weber: a pivot sample, one exponential tilt per quantile, and their mixture."""

from rareis_torch.estimators.pivot.estimator import PivotDRM

__all__ = ["PivotDRM"]
