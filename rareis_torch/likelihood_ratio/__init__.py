"""What estimators share about importance weights: pooled losses, intervals and diagnostics."""
