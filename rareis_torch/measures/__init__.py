"""What is asked of the loss, and how it is read from a weighted sample."""

from rareis_torch.measures.base import Measure, Reading
from rareis_torch.measures.distortion import Distortion, ExpectedShortfall, PowerTail
from rareis_torch.measures.exceedance import Exceedance
from rareis_torch.measures.value_at_risk import ValueAtRisk

__all__ = ["Distortion", "Exceedance", "ExpectedShortfall", "Measure", "PowerTail", "Reading", "ValueAtRisk"]
