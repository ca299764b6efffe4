"""Optimal transport of a weighted sample within a Wasserstein ball, which gives a measure's worst case."""
