"""Plots, and the HTML page of a run. Importing this package loads neither matplotlib nor Jinja."""
