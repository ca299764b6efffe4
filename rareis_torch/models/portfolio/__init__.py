"""The loss of a portfolio, from a table of prices or returns."""

from rareis_torch.models.portfolio.model import Portfolio, portfolio

__all__ = ["Portfolio", "portfolio"]
