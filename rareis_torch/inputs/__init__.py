"""The distribution of a model's inputs, as a map from standard normal coordinates."""

from rareis_torch.inputs.copulas import GaussianCopula, StudentCopula
from rareis_torch.inputs.gumbel import GumbelCopula
from rareis_torch.inputs.joint import Inputs
from rareis_torch.inputs.scenarios import Scenarios
from rareis_torch.inputs.time_series import TimeSeries

__all__ = ["GaussianCopula", "GumbelCopula", "Inputs", "Scenarios", "StudentCopula", "TimeSeries"]
