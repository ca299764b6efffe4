"""The only place where a user's model runs."""

from rareis_torch.blackbox.export import export_calls
from rareis_torch.blackbox.model import BlackBox
from rareis_torch.blackbox.program import Program

__all__ = ["BlackBox", "Program", "export_calls"]
