"""Random walks, the rules that stop them, and their exponential tilts."""

from rareis_torch.walks.regions import Regions
from rareis_torch.walks.rules import Gap, Siegmund, SumIntersection
from rareis_torch.walks.walk import GaussianWalk, IndependentWalk

__all__ = ["Gap", "GaussianWalk", "IndependentWalk", "Regions", "Siegmund", "SumIntersection"]
