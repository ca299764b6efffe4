# P(loss > threshold).
name: exceedance
threshold: ???
inclusive: false  # true also counts a loss that equals the threshold
