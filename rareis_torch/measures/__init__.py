"""What is asked of the loss, and how it is read from a weighted sample."""

from rareis_torch.measures.base import Measure, Reading
from rareis_torch.measures.distortion import Distortion, ExpectedShortfall, PowerTail
from rareis_torch.measures.exceedance import Exceedance
from rareis_torch.measures.families import (
    Beta,
    DualPower,
    Exponential,
    Gini,
    InverseS,
    MaxMinVaR,
    MaxVaR,
    MinMaxVaR,
    MinVaR,
    ProportionalHazard,
    RangeValueAtRisk,
    Wang,
)
from rareis_torch.measures.partition import PartitionSum
from rareis_torch.measures.value_at_risk import ValueAtRisk

__all__ = [
    "Beta",
    "Distortion",
    "DualPower",
    "Exceedance",
    "ExpectedShortfall",
    "Exponential",
    "Gini",
    "InverseS",
    "MaxMinVaR",
    "MaxVaR",
    "Measure",
    "MinMaxVaR",
    "MinVaR",
    "PartitionSum",
    "PowerTail",
    "ProportionalHazard",
    "RangeValueAtRisk",
    "Reading",
    "ValueAtRisk",
    "Wang",
]
