"""The only place where a user's model runs."""

from rareis_torch.blackbox.model import BlackBox
from rareis_torch.blackbox.program import Program
from rareis_torch.blackbox.store import export_calls

__all__ = ["BlackBox", "Program", "export_calls"]
