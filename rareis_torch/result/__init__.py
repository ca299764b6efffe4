"""`Estimate`, the record that every run returns: printed, saved and asked further questions."""

from rareis_torch.result.estimate import Estimate, load

__all__ = ["Estimate", "load"]
