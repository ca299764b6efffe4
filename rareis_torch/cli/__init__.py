"""The `rareis` command: Hydra, jobs, sweeps and repeats."""

from rareis_torch.cli.app import main

__all__ = ["main"]
