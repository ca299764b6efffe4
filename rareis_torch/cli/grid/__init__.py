"""From the folder of a sweep to one table and one plot."""
