"""The only place where a user's model runs."""

from rareis_torch.blackbox.model import BlackBox

__all__ = ["BlackBox"]
