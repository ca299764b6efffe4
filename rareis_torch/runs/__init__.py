"""The state of a run, which the driver advances: its budget, its batches, its store and its progress."""
