"""Accuracy, coverage and cost of rareis_torch, beside crude Monte Carlo and OpenTURNS."""
