"""Estimators propose batches of points. They never call the model."""

from rareis_torch.estimators.base import Estimator
from rareis_torch.estimators.convex import CIS, DRIS, Twisting
from rareis_torch.estimators.crude import Crude
from rareis_torch.estimators.drm import DRM
from rareis_torch.estimators.exit import SequentialExit
from rareis_torch.estimators.pivot import PivotDRM
from rareis_torch.problems import Problem, Risk, WorstCase, WrongExit

__all__ = [
    "CIS",
    "DRIS",
    "DRM",
    "Crude",
    "Estimator",
    "PivotDRM",
    "SequentialExit",
    "Twisting",
    "default_estimator",
]


def default_estimator(problem: Problem) -> Estimator:
    if isinstance(problem, WrongExit):
        return SequentialExit()
    return DRM() if isinstance(problem, Risk) else DRIS() if isinstance(problem, WorstCase) else CIS()
