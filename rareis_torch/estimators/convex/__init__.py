"""Estimators for convex events under Gaussian inputs, after Ahn, Chen and Zheng. They call no model."""

from rareis_torch.estimators.convex.cis import CIS
from rareis_torch.estimators.convex.dris import DRIS
from rareis_torch.estimators.convex.twisting import Twisting

__all__ = ["CIS", "DRIS", "Twisting"]
