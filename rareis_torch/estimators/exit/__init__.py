"""Importance sampling for the wrong exits of random walks."""

from rareis_torch.estimators.exit.estimator import SequentialExit

__all__ = ["SequentialExit"]
