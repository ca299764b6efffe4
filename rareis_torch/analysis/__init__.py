"""Further answers from the calls that a run has made. `Estimate`'s methods are the way in."""
