"""The default estimator for black-box risk."""

from rareis_torch.estimators.drm.estimator import DRM

__all__ = ["DRM"]
