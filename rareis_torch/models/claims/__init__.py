"""The loss of one year, from a table of claims."""

from rareis_torch.models.claims.model import Claims, claims

__all__ = ["Claims", "claims"]
